"""The kettle test: the user switches a kettle on and off, and the meter that shows both steps is the right one.

A step is a change in power. A kettle's power is roughly known, so its step also reveals a wrong sign or unit.
The candidates are the possible meters, and their rank is their position in the list, with 0 as the most likely.
"""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from edge_agent.app.onboarding.discover.candidate import MeterCandidate

# A step in this range may be a kettle or a similar load.
MIN_KETTLE_W = 600
MAX_KETTLE_W = 4500
MAX_HOME_W = 100_000  # a unit that makes the power before the step this large must be wrong
UNIT_FACTORS = (1, 1000, 0.001)  # the unit is right, kW was read as W, or W was read as kW
MIN_OFF_SHARE = 0.5  # the kettle is off once more than this share of its step has been reversed

POLL_EVERY_S = 0.2
# After one meter has shown the step, better-ranked but slower ones get time to show it too.
GRACE_INTERVALS = 1.5  # the extra time, in reporting intervals of the slowest of those meters
MAX_INTERVAL_S = 30  # a longer or unknown reporting interval is taken to be this long


class KettleResult(NamedTuple):
    """A meter that showed the kettle's step."""

    candidate: MeterCandidate
    step: float
    """The step as it was read, in watts if the unit is right."""
    factor: float
    """The correction that turns `step` into a kettle's watts. It is 1 if the sign and unit are right."""

    @property
    def has_right_unit(self) -> bool:
        """Whether at most the sign needs correcting."""
        return abs(self.factor) == 1


async def watch_kettle(
    candidates: Sequence[MeterCandidate], seconds: float, prompt: Callable[[str], None]
) -> KettleResult | None:
    """Run the test, and return the best-ranked candidate that showed both steps, or None.

    `candidates` are in order of rank, and `seconds` is the timeout for each step. A candidate whose unit must be wrong
    is chosen only if no other showed the steps.
    """
    baselines = [candidate.refresh_watts() for candidate in candidates]
    prompt(f"Switch a kettle, or another load of 1 to 3 kW, ON now. Waiting up to {seconds:g} s.")
    results = await _wait_for_switch_on(candidates, baselines, seconds)
    if not results:
        return None
    prompt("Now switch it OFF.")
    right_unit = [result for result in results if result.has_right_unit]
    wrong_unit = [result for result in results if not result.has_right_unit]
    return await _wait_for_switch_off(right_unit + wrong_unit, seconds)


async def _wait_for_switch_on(
    candidates: Sequence[MeterCandidate], baselines: list[float], seconds: float
) -> list[KettleResult]:
    """Return the largest kettle-sized step of each candidate that shows one, in order of rank."""
    result_by_rank: dict[int, KettleResult] = {}
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        await asyncio.sleep(POLL_EVERY_S)
        for rank, candidate in enumerate(candidates):
            step = candidate.refresh_watts() - baselines[rank]
            factor = _correction_factor(step, baselines[rank])
            is_largest = rank not in result_by_rank or abs(step) > abs(result_by_rank[rank].step)
            if factor is not None and is_largest:
                result_by_rank[rank] = KettleResult(candidate, step, factor)

        deadline = min(deadline, time.monotonic() + _time_left_for_better_meters(candidates, result_by_rank))
    return [result_by_rank[rank] for rank in sorted(result_by_rank)]


def _time_left_for_better_meters(
    candidates: Sequence[MeterCandidate], result_by_rank: dict[int, KettleResult]
) -> float:
    """Return how many more seconds to wait for better-ranked meters, or infinity if the kettle has not been seen yet.

    A step that fits only in another unit may be noise, so it counts as the kettle only on the most likely meter.
    """
    ranks_with_kettle = [rank for rank, result in result_by_rank.items() if rank == 0 or result.has_right_unit]
    if not ranks_with_kettle:
        return math.inf
    contenders = candidates[: min(ranks_with_kettle) + 1]
    slowest_s = max(candidate.interval_s or MAX_INTERVAL_S for candidate in contenders)
    return GRACE_INTERVALS * min(slowest_s, MAX_INTERVAL_S)


async def _wait_for_switch_off(results: list[KettleResult], seconds: float) -> KettleResult | None:
    """Return the first of the results whose step is reversed in time. Stop as soon as `results[0]` reverses."""
    watts_while_on = [result.candidate.refresh_watts() for result in results]
    reversed_indexes: set[int] = set()
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline and 0 not in reversed_indexes:
        await asyncio.sleep(POLL_EVERY_S)
        for index, result in enumerate(results):
            drop = watts_while_on[index] - result.candidate.refresh_watts()
            if drop / result.step > MIN_OFF_SHARE:
                reversed_indexes.add(index)
    return results[min(reversed_indexes)] if reversed_indexes else None


def _correction_factor(step: float, baseline: float) -> float | None:
    """Return the signed factor that makes a step a kettle switching on, or None if no unit does."""
    for factor in UNIT_FACTORS:
        if MIN_KETTLE_W <= abs(step) * factor <= MAX_KETTLE_W and abs(baseline) * factor < MAX_HOME_W:
            return factor if step > 0 else -factor
    return None
