"""Fridges and freezers: small loads that repeat, day and night, for about the same time.

Their steps are small enough to be hidden by others, so once one is known a missed switch-on is inferred from
its usual cycle.

A group is an appliance. Its `sag` is the size of its switch-offs over that of its switch-ons, `scatter` is their
relative spread, `usual_s` is a run's usual length, and `short_rest_s` is the lower quartile of its pauses. A circuit
holds one channel's unpaired switch-ons (`ons`), those recently dropped (`lapsed`) and its base load (`floor`). A cost,
or "surprise", is a negative log-likelihood, and the "rival" is the best ordinary pairing for the same switch-off. Pairs
of constants are (lowest, highest).
"""

from collections.abc import Iterable
from itertools import pairwise
from math import log
from statistics import median
from typing import NamedTuple

from edge_agent._core.appliances import Group
from edge_agent.detectors.appliances.circuit import Circuit, Match, On
from edge_agent.detectors.appliances.switching import PLAIN_POWER
from edge_agent.model.findings import SureCycle, Switching

WATTS, RUN_S, PERIOD_S, DUTY = (35, 450), (240, 7200), (900, 15_000), (0.08, 0.85)
MIN_RUNS, LONGEST_REST, MIN_A_DAY = 4, 4.5, 4
LENGTH_SPREAD, LONG_SPREAD, ON_SPREAD = 0.25, 0.5, 1.5
RIVAL_MARGIN, RIVAL_ERROR_COSTS = 2, 30
MIN_SCATTER, LEARNS_WITHIN, DUE_WITHIN = 0.04, 0.2, 0.12
SURE_OFF, SURE_ON, SURE_LENGTH = 0.2, 0.3, (0.6, 1.9)
WORST_FIT, NO_ON_COSTS, EARLY_COSTS = 6.5, 4.5, 4.0


class Cycle(NamedTuple):
    """A candidate for the cycle that a switch-off ends. The lower its `cost`, the likelier it is."""

    cost: float
    group: Group
    start: float
    on: On | None


def sure_cycle(group: Group, name: str | None, on: On, off: Switching) -> SureCycle | None:
    """Return the cycle between two steps if it is a fridge's or freezer's, and its steps and length are as usual."""
    is_usual = abs(-off.watts / (group.watts * group.sag) - 1) < SURE_OFF and abs(on.watts / group.watts - 1) < SURE_ON
    if not (
        group.kind in ("fridge", "freezer")
        and is_usual
        and SURE_LENGTH[0] < (off.time - on.since) / group.usual_s < SURE_LENGTH[1]
    ):
        return None
    return SureCycle(
        group.id, name or group.kind, on.since, group.watts, group.usual_s + max(1.2 * group.short_rest_s, 0)
    )


def is_cycling(group: Group) -> bool:
    """Return whether a group's recent runs repeat day and night as a compressor's do."""
    if len(group.starts) < MIN_RUNS or not (
        WATTS[0] <= group.watts <= WATTS[1] and RUN_S[0] <= group.usual_s <= RUN_S[1]
    ):
        return False
    periods = [later - earlier for earlier, later in pairwise(group.starts)]
    period = median(periods)
    if not (PERIOD_S[0] <= period <= PERIOD_S[1] and DUTY[0] <= group.usual_s / period <= DUTY[1]):
        return False
    if max(periods) > LONGEST_REST * period:  # a lamp rests at night
        return False
    return _share_near(group.seconds, group.usual_s) >= 0.7 and _share_near(periods, period) >= 0.6


def due_to_start(step: Switching, groups: Iterable[Group]) -> Group | None:
    """Return the fridge or freezer that fits this step and has rested long enough to start.

    The rest matters because a lamp may be of the same size.
    """
    errors = [
        (abs(step.watts / group.watts - 1), group.number, group)
        for group in groups
        if group.channel == step.channel == PLAIN_POWER and step.time - group.last_end > 0.7 * group.short_rest_s
    ]
    return min(errors)[2] if errors and min(errors)[0] < DUE_WITHIN else None


def best_cycle(off: Switching, circuit: Circuit, groups: Iterable[Group], rival: Match) -> Cycle | None:
    """Return the cycle that this switch-off most likely ends, unless another load's switch-on explains it better."""
    best, size = None, -off.watts
    for group in groups:
        expected = group.watts * group.sag
        if group.channel != off.channel or not 0.6 * expected < size < 2 * expected:
            continue
        ended = group.last_end
        own = _surprise((size / expected - 1) / group.scatter)
        if own > WORST_FIT:
            continue
        if len(off.signature) > 1:
            own += _surprise(_shape_error(off.signature, group.signature) / 0.08)
        held_since = circuit.ledger.held_since(circuit.floor + 0.6 * expected)
        for on in [*circuit.ons, *(on for on in circuit.lapsed if on.since >= held_since)]:
            if 0.6 * group.watts < on.watts < 2 * group.watts and ended <= on.since < off.time:
                cost = own + _surprise((on.watts / group.watts - 1) / (ON_SPREAD * group.scatter))
                cost += _length_cost(group, off.time - on.since)
                cost += _early(group, on.since - ended)
                if cost < (best.cost if best else WORST_FIT):
                    best = Cycle(cost, group, on.since, on)
        start = max(off.time - group.usual_s, held_since)
        if ended < start < off.time:
            cost = own + NO_ON_COSTS + _length_cost(group, off.time - start)
            cost += 2 * _early(group, start - ended)
            if cost < (best.cost if best else WORST_FIT):
                best = Cycle(cost, group, start, None)
    if best and rival.ons and best.on not in rival.ons and best.cost > RIVAL_MARGIN + RIVAL_ERROR_COSTS * rival.error:
        return None
    return best


def learn_sizes(group: Group, on: On, off: Switching) -> None:
    """Update a group's usual step sizes, and their scatter, from one complete cycle."""
    if not on.is_partial and abs(on.watts / group.watts - 1) < LEARNS_WITHIN:
        group.learn_step(on.signature, on.watts, off.time)
    sag = -off.watts / group.watts
    group.scatter = max(group.scatter + 0.1 * (min(abs(sag / group.sag - 1), 0.2) - group.scatter), MIN_SCATTER)
    group.sag += 0.15 * (min(max(sag, 0.85 * group.sag, 0.55), 1.15 * group.sag, 1.2) - group.sag)
    group.last_seen = off.time


def could_end(group: Group, on: On, time: float) -> bool:
    """Return whether a cycle could have ended unseen at `time`, when power fell too low for it to be still running."""
    ended = group.last_end
    return on.since >= ended and 0.5 < (time - on.since) / group.usual_s < 2 and _early(group, on.since - ended) < 2


def _length_cost(group: Group, seconds: float) -> float:
    """After a defrost or an open door it runs long, but nothing cuts it short."""
    stretch = log(seconds / group.usual_s)
    return _surprise(stretch / (LONG_SPREAD if stretch > 0 else LENGTH_SPREAD))


def _early(group: Group, pause: float) -> float:
    """A compressor rests before it starts again."""
    short = group.short_rest_s
    return EARLY_COSTS * max(1 - pause / (0.8 * short), 0) if short > 0 else 0


def _surprise(deviations: float) -> float:
    """Of Student's t, whose tails allow for steps that coincide with others."""
    return 2 * log(1 + deviations * deviations / 3)


def _shape_error(first: list[float], second: list[float]) -> float:
    scale = abs(first[0]) + abs(second[0]) or 1
    return sum(abs(a * second[0] - b * first[0]) for a, b in zip(first[1:4], second[1:4], strict=True)) * 4 / scale**2


def _share_near(values: list[float], usual: float) -> float:
    return sum(usual / 1.5 <= value <= 1.5 * usual for value in values) / len(values)
