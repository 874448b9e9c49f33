"""Watches which meters see a kettle go on and off, and so learns their sign and unit."""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from edge_agent.app.onboarding.discover.findings import Finding

KETTLE_WATTS = (600, 4500)
LOOK_EVERY_S, SLOWEST_WAITED_S = 0.2, 30
OFF_SHARE = 0.5


class Answer(NamedTuple):
    finding: Finding
    step: float
    """As the finding read it."""
    factor: float
    """That makes the step a kettle's."""


async def watch_kettle(findings: Sequence[Finding], seconds: float, say: Callable[[str], None]) -> Answer | None:
    """The likeliest that saw it. One whose unit must be wrong counts only if no other did."""
    before = [each.watts_now() for each in findings]
    say(f"Switch a kettle, or another load of 1 to 3 kW, ON now. Waiting up to {seconds:g} s.")
    steps: dict[int, float] = {}
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        await asyncio.sleep(LOOK_EVERY_S)
        for k, each in enumerate(findings):
            step = each.watts_now() - before[k]
            if _factor(step, before[k]) and abs(step) > abs(steps.get(k, 0)):
                steps[k] = step
        if seen := [k for k, step in steps.items() if k == 0 or abs(_factor(step, before[k])) == 1]:
            # A likelier meter may be slower.
            slowest = max(each.cadence or SLOWEST_WAITED_S for each in findings[: min(seen) + 1])
            deadline = min(deadline, time.monotonic() + 1.5 * min(slowest, SLOWEST_WAITED_S))
    if not steps:
        return None
    say("Now switch it OFF.")
    during, deadline = {k: findings[k].watts_now() for k in steps}, time.monotonic() + seconds
    answers = {k: Answer(findings[k], step, _factor(step, before[k])) for k, step in steps.items()}
    order, ended = sorted(answers, key=lambda k: (abs(answers[k].factor) != 1, k)), set[int]()
    while time.monotonic() < deadline and order[0] not in ended:
        await asyncio.sleep(LOOK_EVERY_S)
        ended |= {k for k in order if (during[k] - findings[k].watts_now()) / steps[k] > OFF_SHARE}
    return next((answers[k] for k in order if k in ended), None)


def _factor(step: float, level: float) -> float:
    """0 if no unit makes it a kettle's. No home draws 100 kW."""
    fits = (f for f in (1, 1000, 0.001) if KETTLE_WATTS[0] <= abs(step) * f <= KETTLE_WATTS[1] and abs(level) * f < 1e5)
    return next(fits, 0) * (1 if step > 0 else -1)
