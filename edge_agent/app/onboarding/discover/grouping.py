"""Works out which power signals add up to one meter. A signal is one payload key on one topic.

Signals whose names differ only in phase or direction form a family. `families` finds those, and `sums_in` chooses the
members that give the meter's net power.

A signal's name is a list of levels: the parts of its topic, and then its nested keys. The last levels name the value,
and the earlier ones the device. Each level is split into words, and each word has a meaning, which its synonyms share.
Take these keys on the topic `cellar/state`, whose two levels name the device and mean UNKNOWN and FILLER:

    value level     meanings of its words    identity         part of the meter
    power_import    POWER, IMPORT            cellar           inward
    power_export    POWER, EXPORT            cellar           outward
    power_l1        POWER, PHASE             cellar           phase 1
    pv_power        SOLAR, POWER             cellar, pv       the whole

The identity is what remains of the name without fillers and the words for a part. The first three keys share one, so
they are a family, whose sum is import minus export. `pv_power` is another meter.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from edge_agent.app.onboarding.discover.candidate import Term, latest_total_watts
from edge_agent.app.onboarding.discover.quantities import PowerSignal, set_missing_units
from edge_agent.app.onboarding.discover.roles import (
    INWARD,
    NO_DIRECTION,
    OUTWARD,
    WHOLE_HOME_ROLES,
    direction_in,
    role_of,
)
from edge_agent.app.onboarding.discover.survey import NATIVE
from edge_agent.app.onboarding.discover.words import PHASE_OF_LABEL, Meaning, Words, meanings, phase_numbers

# Words with these meanings say which part of a meter a value is, so they do not tell two meters apart.
IGNORED_IN_DEVICE_NAME = {
    *(Meaning.POWER, Meaning.P_FOR_POWER, Meaning.ACTIVE_POWER, Meaning.APPARENT_POWER),  # `power`, `p`, `real`, `va`
    *(Meaning.UNIT_W, Meaning.UNIT_KW, Meaning.UNIT_MILLIWATT),
    *(Meaning.NOW, Meaning.AMPERES_OR_NOW, Meaning.FILLER),  # `actual`, `current`, `state`
    *(Meaning.TOTAL, Meaning.PHASE),
    *(Meaning.IMPORT, Meaning.EXPORT, Meaning.CHARGE, Meaning.DISCHARGE),
}
# The topics `grid/ac/power` and `meter/ac/power` are two devices, but one device's keys `consumption_power` and
# `meter_export_power` are parts of one meter.
IGNORED_IN_VALUE_NAME = IGNORED_IN_DEVICE_NAME | {Meaning.CONSUMPTION, Meaning.PRODUCTION, Meaning.GRID, Meaning.METER}

PHASES = (1, 2, 3)
# Phases agree with a total if their sum differs from it by no more than the larger of these.
PHASE_SUM_TOLERANCE_W = 10
PHASE_SUM_TOLERANCE = 0.05  # the relative tolerance, as a share of the phases' sum


class FamilyMember(NamedTuple):
    """A signal, and the part of its meter that it measures."""

    power: PowerSignal
    """The signal, with its name, its unit and its recent numbers as they were published (`unscaled_history`)."""
    phase: int | None
    direction: int
    """INWARD (1) for import, consumption or discharge, OUTWARD (-1) for export, production or charge, and
    otherwise NO_DIRECTION."""
    is_total: bool


class MeterSum(NamedTuple):
    """The terms that add up to one meter."""

    terms: list[Term]
    """Each is a signal and the sign with which it is added."""
    phase_evidence: str | None = None
    """For the user: that its phases were added, or agree with it."""


class _NumberedInput(NamedTuple):
    """One of a device's measuring inputs, as in `emeter/0` or `power_a`."""

    device: Words
    """The signal's identity without the label."""
    label: str


class _FamilyKey(NamedTuple):
    """What all the members of a family have in common."""

    identity: Words
    is_apparent: bool
    has_payload_key: bool
    """Some gateways publish each value both in JSON and alone on a topic. This keeps the two copies apart."""
    native_topic: str | None
    """Each of the agent's own input topics is a whole meter, so it is alone in its family. None for other topics."""


_SignalsByPart = dict[tuple[int | None, int], PowerSignal]
"""The best signal for each phase (None for the whole meter) and direction."""


def identity(power: PowerSignal) -> Words:
    """Return the words of a signal's name that distinguish its meter from others."""
    device_words = [word for level in power.name.device_levels for word in level]
    value_words = [word for level in power.name.value_levels for word in level]
    return (
        *(word for word in device_words if word.meaning not in IGNORED_IN_DEVICE_NAME),
        *(word for word in value_words if word.meaning not in IGNORED_IN_VALUE_NAME),
    )


def families(signals: Sequence[PowerSignal]) -> list[list[FamilyMember]]:
    """Group the signals whose names differ only in phase or direction."""
    inputs = [_numbered_input(power) for power in signals]
    labels_by_device: dict[Words, set[str]] = defaultdict(set)
    for numbered in inputs:
        if numbered is not None:
            labels_by_device[numbered.device].add(numbered.label)

    members_by_key: dict[_FamilyKey, list[FamilyMember]] = defaultdict(list)
    for power, numbered in zip(signals, inputs, strict=True):
        meter = identity(power)
        phases = phase_numbers(*power.name.levels)
        if not phases and numbered is not None:
            labels = labels_by_device[numbered.device]
            phase = _phase_of_input(power, numbered.label, labels)
            if phase is not None:
                meter = numbered.device
                phases = {phase}
            elif len(labels) > 1 and not any(power.unscaled_history):
                continue  # an input that always reads 0 has no clamp connected
        signal = power.signal
        native_topic = signal.topic if signal.preset.name == NATIVE else None
        key = _FamilyKey(meter, power.is_apparent, has_payload_key=bool(signal.key_path), native_topic=native_topic)
        members_by_key[key].append(_as_member(power, phases))
    return list(members_by_key.values())


def sums_in(family: list[FamilyMember]) -> list[MeterSum]:
    """Return the meters in a family: each member that does not fit into the family's sum, and then that sum."""
    sums = []
    parts: _SignalsByPart = {}
    # In `power`, `power_l2` and `power_l3`, the first is phase 1.
    first_phase_is_unnamed = {member.phase for member in family} - {None} == {2, 3}
    for member in sorted(family, key=_preference, reverse=True):
        phase = member.phase
        if phase is None and first_phase_is_unnamed and not member.is_total:
            phase = 1
        if (phase, member.direction) in parts or _is_separate_meter(member, family):
            # As a meter of its own, production or charge is positive. Only export is still negative.
            sign = -1 if Meaning.EXPORT in member.power.name.value_meanings else 1
            sums.append(MeterSum([Term(member.power, sign)]))
        else:
            parts[phase, member.direction] = member.power
    if parts:
        sums.append(_net_sum(parts))
    return sums


def _numbered_input(power: PowerSignal) -> _NumberedInput | None:
    """Return the measuring input that the last number or letter in a signal's identity names, if it names one.

    The topics `emeter/0/power` and `ch/2/power` and the key `power_a` name an input. The topic `plug/2/power` numbers
    a device, and the key `power.0` is a position in an array.
    """
    words = identity(power)
    positions = [position for position, word in enumerate(words) if word.meaning == Meaning.NUMBER_OR_LETTER]
    if not positions:
        return None
    position = positions[-1]
    label = words[position]
    preceding = words[max(position - 2, 0) : position]  # two words, because Shelly's `em1:0` is `em`, `1` and `0`
    follows_channel_word = Meaning.INPUT_CHANNEL in meanings(preceding)  # such as `ch` or `clamp`
    follows_emeter = any(word.text in ("emeter", "em") for word in preceding)
    is_in_value_name = any(label in level for level in power.name.value_levels)
    is_array_index = label.text in power.signal.key_path
    if follows_channel_word or follows_emeter or (is_in_value_name and not is_array_index):
        return _NumberedInput(device=words[:position] + words[position + 1 :], label=label.text)
    return None


def _phase_of_input(power: PowerSignal, label: str, all_labels: set[str]) -> int | None:
    """Return the phase that an input measures, or None if the device's inputs are separate circuits.

    Exactly three inputs are taken for phases. So are the letters b and c alone, whose first phase has no letter.
    The first rule does not apply if another key gives the input's direction, as in `{"power_a": 640, "energy_flow_a":
    "producing"}`, because a meter's sum takes its direction from one key only.
    """
    if len(all_labels) == len(PHASES) and not power.direction_key_path:
        return sorted(all_labels).index(label) + 1
    if {PHASE_OF_LABEL.get(each) for each in all_labels} == {2, 3} and not label.isdecimal():  # b is 2, and c is 3
        return PHASE_OF_LABEL[label]
    return None


def _as_member(power: PowerSignal, phases: set[int]) -> FamilyMember:
    """Describe a signal's part in its meter. One that names several phases, as `L1+L2+L3` does, is a total."""
    direction = direction_in(power.name.value_meanings)
    if direction == NO_DIRECTION:
        # The level before the value's name may give it, as in `import/power`.
        nearby = meanings(*power.name.device_levels[-1:], *power.name.value_levels)
        direction = direction_in(nearby & {Meaning.IMPORT, Meaning.EXPORT})
    phase = next(iter(phases)) if len(phases) == 1 else None
    is_total = Meaning.TOTAL in power.name.value_meanings or len(phases) > 1
    return FamilyMember(power, phase, direction, is_total)


def _preference(member: FamilyMember) -> tuple[bool, ...]:
    """Return a sort key that is highest for the best of several signals for the same part.

    A name that says grid counts most, and then one that says total. Next is being the key that the gateway's preset
    (its built-in decoder) takes for power, and last is a known unit.
    """
    power = member.power
    says_grid = Meaning.GRID in power.name.value_meanings
    return says_grid, member.is_total, power.signal.preset.reads_this_signal, power.unit is not None


def _is_separate_meter(member: FamilyMember, family: list[FamilyMember]) -> bool:
    """Return whether "consumption", "production" or "charge" names a meter of its own, not a direction of the grid.

    It is a direction only in a family that has both directions and no better value for the grid. Other words for a
    direction, including "discharge", never make a separate meter.
    """
    own_meanings = member.power.name.value_meanings
    if not own_meanings & {Meaning.CONSUMPTION, Meaning.PRODUCTION, Meaning.CHARGE}:
        return False
    has_both_directions = {INWARD, OUTWARD} <= {other.direction for other in family}
    has_net_value = any(other.direction == NO_DIRECTION and other.phase is None for other in family)
    any_says_grid = any(Meaning.GRID in other.power.name.value_meanings for other in family)
    another_says_grid = any_says_grid and Meaning.GRID not in own_meanings
    return has_net_value or another_says_grid or not has_both_directions


def _net_sum(parts: _SignalsByPart) -> MeterSum:
    """Return the net power from values for the whole meter if there are any, and otherwise from its phases."""
    signals = list(parts.values())
    is_whole_home = role_of(signals) in WHOLE_HOME_ROLES  # it seems to measure the grid or the house's whole load
    set_missing_units(signals, is_whole_home=is_whole_home)  # the watts that are compared below depend on the units
    whole_terms = _net_terms(parts, phase=None)
    phase_terms = [term for phase in PHASES for term in _net_terms(parts, phase)]
    if not whole_terms:
        has_several_phases = len({phase for phase, _ in parts}) > 1
        return MeterSum(phase_terms, "it has no total, so its phases are added" if has_several_phases else None)

    phase_watts = latest_total_watts(phase_terms)
    tolerance_w = max(PHASE_SUM_TOLERANCE_W, PHASE_SUM_TOLERANCE * abs(phase_watts))
    if phase_terms and abs(latest_total_watts(whole_terms) - phase_watts) <= tolerance_w:
        return MeterSum(whole_terms, "its phases add up to it")
    return MeterSum(whole_terms)


def _net_terms(parts: _SignalsByPart, phase: int | None) -> list[Term]:
    """Return the terms for the net power of one phase, or of the whole meter.

    A value whose name has no direction may be the net power, the import, or only a magnitude. Its watts decide:

        power   import   export   result
            0        -      800   power - export: it is never negative and one of the two is 0, so it is the import
          800        0      800   import - export: it may be a magnitude, or have export positive
         -800        0      800   power: it has shown export as negative
    """
    directed = [Term(parts[phase, sign], sign) for sign in (INWARD, OUTWARD) if (phase, sign) in parts]
    undirected = parts.get((phase, NO_DIRECTION))
    if undirected is None:
        return directed
    has_import = (phase, INWARD) in parts
    has_export = (phase, OUTWARD) in parts
    directed_watts = latest_total_watts(directed)

    one_is_zero = undirected.latest_watts == 0 or directed_watts == 0
    if has_export and not has_import and min(undirected.unscaled_history) >= 0 and one_is_zero:
        return [Term(undirected, 1), *directed]
    both_show_export = undirected.latest_watts < 0 and directed_watts < 0
    if has_import and has_export and not both_show_export:
        return directed
    return [Term(undirected, 1)]
