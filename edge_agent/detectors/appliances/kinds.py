"""Names an appliance's kind from a table of how each kind behaves, on 230 V and on 120 V.

A group that fits no kind, or several, is not named.

A group is an appliance. Its `role` is its pattern of use: "cold" for a compressor, "cycler" for a load on a thermostat,
"washer", "dishwasher", or "plain" for anything else. `has_own_kind` means that the owner set its kind, and a `channel`
other than 0 that it was found in a waveform. To take another's kind, a group needs `USURPS` times as many runs.
"""

from collections.abc import Iterable
from itertools import pairwise
from math import hypot, inf
from typing import NamedTuple

from edge_agent._core.appliances import Group
from edge_agent.detectors.appliances.groups import Role

Range = tuple[float, float]
ANY: Range = (-inf, inf)
HEATER: Range = (-0.1, 0.1)


class KindProfile(NamedTuple):
    """The ranges within which an appliance of one kind usually lies."""

    kind: str
    role: Role
    watts: Range
    minutes: Range
    """Of a usual run."""
    runs: int
    """Before it is sure."""
    duty: Range = ANY
    """The share of a run in which it draws its watts."""
    a_day: Range = ANY
    sag: Range = ANY
    """Its `off` over its `on`."""
    lagging: Range = ANY
    """Reactive over active current. This and the next are known only from waveforms."""
    third: Range = ANY
    """The third harmonic over the active current."""
    needs_waveform: bool = False
    is_timed: bool = False
    """Some of its runs are equally long, which a thermostat's are only by chance."""


KIND_PROFILES = (
    KindProfile("fridge", "cold", (35, 450), (4, 120), 7, a_day=(5, 100)),
    KindProfile("freezer", "cold", (35, 450), (4, 120), 20, a_day=(10, 100)),
    KindProfile("dishwasher", "dishwasher", (800, 2800), (35, 260), 3, a_day=(0, 3), is_timed=True),
    KindProfile("washer", "washer", (1300, 2700), (25, 260), 3),
    KindProfile("kettle", "plain", (1750, 3300), (0.7, 5), 6, a_day=(0.5, 25), lagging=HEATER, third=HEATER),
    KindProfile("kettle", "plain", (1000, 1750), (3, 7), 6, lagging=HEATER, third=HEATER, needs_waveform=True),
    KindProfile("microwave", "plain", (950, 1750), (0.4, 3), 10, a_day=(0.5, 25), third=(0.12, inf)),
    KindProfile("microwave", "plain", (600, 2200), (0.1, 10), 2, third=(0.2, 0.8), needs_waveform=True),
    KindProfile("dryer", "cycler", (4600, 6500), (20, 120), 2, duty=(0.4, 1)),
    KindProfile("dryer", "cycler", (1800, 3000), (40, 180), 4, duty=(0.68, 0.95), a_day=(0, 2)),
    KindProfile("oven", "cycler", (1800, 4500), (20, 150), 4, duty=(0.2, 0.58), a_day=(0, 2), lagging=HEATER),
    KindProfile("shower", "plain", (7000, 11_500), (2, 20), 4, lagging=HEATER),
    KindProfile("water_heater", "plain", (2500, 4800), (20, 110), 8, a_day=(0.7, 8), sag=(0.96, 1.04), lagging=HEATER),
    KindProfile("heat_pump", "plain", (500, 5000), (8, 120), 12, a_day=(4, 60), lagging=(0.2, 1), needs_waveform=True),
    KindProfile("heat_pump", "plain", (900, 5000), (8, 120), 30, a_day=(10, 60), sag=(1.05, 2)),
    KindProfile("car_charger", "plain", (3300, 23_000), (120, 900), 3, a_day=(0, 1.5), lagging=(-0.2, 0.2)),
    KindProfile("car_charger", "plain", (1300, 2400), (360, 1200), 4, a_day=(0, 1.5), lagging=(-0.2, 0.2)),
)
USURPS = 1.5
SECOND_OF_ITS_ROLE = {"fridge": "freezer"}  # the mains cannot tell them apart, but nearly every home has the first


def name_kinds(group: Group, everyone: Iterable[Group], now: float) -> None:
    """Give a group the one kind that fits it, or none.

    A home is assumed to have one of each kind. The group that has a kind keeps it until another is used far more.
    """
    if group.has_own_kind:
        return
    holders = {other.kind: other for other in everyone if other.kind and other is not group}
    runs = min(group.runs, group.count)
    kinds = {
        profile.kind
        for profile in KIND_PROFILES
        if profile.role == group.role and runs >= profile.runs and _fits(group, profile)
    }
    kinds -= {
        kind
        for kind, other in holders.items()
        if other.has_own_kind or group.runs < USURPS * other.runs * _freshness(other, now)
    }
    if group.kind not in kinds:
        kinds -= {second for first, second in SECOND_OF_ITS_ROLE.items() if first in kinds}
        group.kind = kinds.pop() if len(kinds) == 1 else None
        if group.kind in holders:
            holders[group.kind].kind = None


def _freshness(group: Group, now: float) -> float:
    """So that a new kettle gets the old one's name."""
    return 1 / (1 + abs(now - group.last_seen) / (7 * 86_400)) ** 3


def _fits(group: Group, profile: KindProfile) -> bool:
    if profile.needs_waveform and not group.channel:
        return False
    if profile.is_timed and not any(longer < 1.05 * shorter for shorter, longer in pairwise(sorted(group.seconds))):
        return False
    # A name that was given is not taken back for a narrow miss.
    slack = 0.15 if group.kind == profile.kind else 0
    facts = [(group.watts, profile.watts), (group.usual_s / 60, profile.minutes), (group.duty, profile.duty)]
    facts += [(group.runs_a_day, profile.a_day), (group.sag, profile.sag)]
    if group.channel and (active := group.signature[0]) > 0:
        facts += [
            (group.signature[1] / active, profile.lagging),
            (hypot(*group.signature[2:4]) / active, profile.third),
        ]
    return all(low - slack * abs(value) <= value <= high + slack * abs(value) for value, (low, high) in facts)
