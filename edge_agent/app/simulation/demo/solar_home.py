"""Generates the power readings of an invented home with solar panels, for the demo's live page.

The power is a function of the time, with no random state, so the past and the live readings join without a step.
Sines of the day's number stand in for random variation from day to day. Their frequencies are arbitrary.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from edge_agent.model.readings import Floats, Readings

HOUR_S = 3600
DAY_S = 86_400

READING_INTERVAL_S = 5
READINGS_PER_MESSAGE = 500
HISTORY_DAYS = 16  # alerts need at least a week of history

BASE_LOAD_W = 130
BASE_RIPPLE_W = 1.5
FRIDGE_W = 95
FRIDGE_CYCLE_S = 4300
FRIDGE_RUN_S = 1300
# A heater was switched on this long before the demo starts, and stays on, so that the page has an alert to show.
HEATER_LEFT_ON_S = 6 * HOUR_S
HEATER_W = 1500
START_VARIATION_S = 900  # a daily use starts up to this much earlier or later
DURATION_VARIATION = 0.15  # a daily use is up to this fraction longer or shorter

SOLAR_PEAK_W = 2600  # the solar power at noon UTC on the clearest day
# A day's clearness is the fraction of SOLAR_PEAK_W that it reaches.
MEAN_CLEARNESS = 0.65
CLEARNESS_VARIATION = 0.35


class DailyUse(NamedTuple):
    """An appliance that runs at about the same hours (UTC) every day."""

    watts: float
    duration_s: float
    start_hours: tuple[float, ...]


DAILY_USES = (
    DailyUse(watts=2850, duration_s=170, start_hours=(7.1, 10.5, 16, 20.3)),  # like a kettle
    DailyUse(watts=1250, duration_s=200, start_hours=(12.6, 19.2)),  # like a microwave
    DailyUse(watts=2050, duration_s=900, start_hours=(21, 21.9)),  # like a dishwasher's two heating phases
    DailyUse(watts=420, duration_s=7200, start_hours=(18,)),  # an evening load
)


def past_readings(now: float) -> Iterator[Readings]:
    """Yield batches of solar and grid readings for the HISTORY_DAYS before the epoch time `now`."""
    times = np.arange(now - HISTORY_DAYS * DAY_S, now, READING_INTERVAL_S, dtype=float)
    for start in range(0, len(times), READINGS_PER_MESSAGE):
        yield from _readings_at(times[start : start + READINGS_PER_MESSAGE], now)


def future_readings(now: float) -> Iterator[Readings]:
    """Yield single solar and grid readings from the epoch time `now`, without end."""
    for time in count(now, READING_INTERVAL_S):
        yield from _readings_at(np.array([time], float), now)


def _readings_at(times: Floats, demo_start: float) -> Iterator[Readings]:
    """Yield the solar readings and then the grid's.

    The agent takes the house's load to be grid plus solar power, so it needs the solar readings before it can use the
    grid's of the same time.
    """
    solar_w = _solar_watts(times)
    grid_w = _house_watts(times, demo_start) - solar_w
    yield Readings(times, solar_w.round(1), role="solar")
    yield Readings(times, grid_w.round(1), role="grid")


def _house_watts(times: Floats, demo_start: float) -> Floats:
    day, second_of_day = np.divmod(times, DAY_S)
    is_fridge_running = times % FRIDGE_CYCLE_S < FRIDGE_RUN_S
    watts: Floats = BASE_LOAD_W + BASE_RIPPLE_W * np.sin(times) + FRIDGE_W * is_fridge_running
    for index, use in enumerate(DAILY_USES):
        for hour in use.start_hours:
            start_s = HOUR_S * hour + START_VARIATION_S * np.sin(2.3 * day + index)
            end_s = start_s + use.duration_s * (1 + DURATION_VARIATION * np.sin(day + hour))
            watts += use.watts * ((start_s <= second_of_day) & (second_of_day < end_s))
    watts += HEATER_W * (times > demo_start - HEATER_LEFT_ON_S)
    return watts


def _solar_watts(times: Floats) -> Floats:
    day, second_of_day = np.divmod(times, DAY_S)
    clearness = MEAN_CLEARNESS + CLEARNESS_VARIATION * np.sin(1.7 * day)
    sun_height = np.maximum(-np.cos(2 * np.pi * second_of_day / DAY_S), 0)
    watts: Floats = SOLAR_PEAK_W * clearness * sun_height
    return watts
