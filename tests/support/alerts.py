"""Simulated homes with half-hourly readings, in which one known change should raise one alert."""

import numpy as np

from edge_agent.model.readings import Readings
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import StoredMeter
from tests.support.homes import MIDNIGHT

DAY = 48  # half hours
DAYS = 50
CHANGE_DAY = 30
CHANGE_AT = CHANGE_DAY * DAY + 20  # the half hour that starts at 10:00 on that day


def occupied_home(seed=0):
    """Return the half-hourly watts of a home with a base load of 120 W, and activity each morning and evening."""
    random = np.random.default_rng(seed)
    hours = np.arange(DAYS * DAY) % DAY / 2
    is_active = ((hours >= 7) & (hours < 9)) | ((hours >= 17) & (hours < 23))
    return 120 + random.uniform(0, 20, len(hours)) + is_active * random.gamma(3, 220, len(hours))


def changed(kind, seed=0):
    """Return the watts of an occupied home, with a change from day 30 that should raise this kind of alert."""
    watts = occupied_home(seed)
    by_day = watts.reshape(DAYS, DAY)  # a view
    if kind == "always_on":
        watts[CHANGE_AT : CHANGE_AT + 10 * DAY] += 60
    elif kind == "left_on":
        watts[CHANGE_AT : CHANGE_AT + 16] += 1800
    elif kind == "away":
        # The base load falls too, as if the router was switched off.
        watts[CHANGE_AT : CHANGE_AT + 7 * DAY] = np.random.default_rng(seed).uniform(80, 100, 7 * DAY)
    elif kind in ("new_load", "moved_load"):
        by_day[CHANGE_DAY + 1 :, 2:6] += 2400  # 01:00 to 03:00
        if kind == "moved_load":
            by_day[: CHANGE_DAY + 1, 28:32] += 2400  # 14:00 to 16:00
    return watts


def half_hour_times(count):
    """Return the times of this many half-hourly readings from midnight."""
    return MIDNIGHT + 1800.0 * np.arange(count)


def alert_settings(**overrides):
    """Return settings with change points turned off, so that half-hourly readings give only alerts."""
    return DetectionSettings(hours={"enabled": False}, lasting={"enabled": False}, **overrides)


def alerts_in(watts, times=None, **overrides):
    """Return the `alert` and `alert_cleared` messages for a series, by default half-hourly. NaN is a data gap."""
    if times is None:
        times = half_hour_times(len(watts))
    is_known = ~np.isnan(watts)
    messages = StoredMeter("m", alert_settings(**overrides)).process(Readings(times[is_known], watts[is_known]))
    return [message for message in messages if message.type.startswith("alert")]
