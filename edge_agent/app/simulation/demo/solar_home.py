"""A made-up home with solar panels, up to the present and on. Its load is a function of the time alone."""

from collections.abc import Iterator
from itertools import count

import numpy as np
from numpy.typing import NDArray

from edge_agent.model.readings import Readings

EVERY_S, DAYS, DAY, HOUR = 5, 16, 86_400, 3600
LEFT_ON_S = 6 * HOUR
# Watts, seconds, and the hours at which each starts.
USES = [(2850, 170, (7.1, 10.5, 16, 20.3)), (1250, 200, (12.6, 19.2)), (2050, 900, (21, 21.9)), (420, 7200, (18,))]


def _watts(times: NDArray[np.float64], began: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The house's, and the panels'."""
    days, seconds = np.divmod(times, DAY)
    house = 130 + 1.5 * np.sin(times) + 95 * (times % 4300 < 1300)
    for index, (watts, length, hours) in enumerate(USES):
        for hour in hours:
            start = HOUR * hour + 900 * np.sin(2.3 * days + index)
            house += watts * ((start <= seconds) & (seconds < start + length * (1 + 0.15 * np.sin(days + hour))))
    house += 1500 * (times > began - LEFT_ON_S)
    return house, 2600 * (0.65 + 0.35 * np.sin(1.7 * days)) * np.maximum(-np.cos(2 * np.pi * seconds / DAY), 0)


def _pieces(times: NDArray[np.float64], began: float) -> Iterator[Readings]:
    house, sun = _watts(times, began)
    yield Readings(times, sun.round(1), role="solar")
    yield Readings(times, (house - sun).round(1))


def past(now: float) -> Iterator[Readings]:
    times = np.arange(now - DAYS * DAY, now, EVERY_S, dtype=float)
    for start in range(0, len(times), 500):
        yield from _pieces(times[start : start + 500], now)


def future(now: float) -> Iterator[Readings]:
    for time in count(now, EVERY_S):
        yield from _pieces(np.array([time], float), now)
