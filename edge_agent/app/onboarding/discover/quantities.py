"""Decides whether a signal (one payload key on one topic) is electrical power, and in what unit.

A preset is the built-in decoder for one kind of meter gateway. A signal's `reading` is set if its preset decodes it as
power, and its `route` holds what the preset infers from the topic, such as the unit. A name's meanings, such as "power"
or "import", are the categories of its words. "derived" marks a statistic or a limit, and "other_quantity" a quantity
such as energy or voltage.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

from edge_agent.app.onboarding.discover.names import (
    NAMES_A_DIRECTION,
    implies_power,
    name_levels,
    own_name_start,
    text_beside,
)
from edge_agent.app.onboarding.discover.survey import GENERIC, NATIVE, Signal, Survey
from edge_agent.app.onboarding.discover.words import Words, meanings, words_of
from edge_agent.formats.gateways.payloads import WATTS_PER_UNIT, parse_watts, unit_in_text
from edge_agent.formats.gateways.schema import KeyPath
from edge_agent.model.errors import RefusedError

# Keys that may hold the unit of a value beside them.
UNIT_KEYS = ("unit", "units", "unit_of_measurement", "uom", "$unit", "Unit", "u")
# The values of a key that gives the direction of another value.
DIRECTION_TEXTS = {
    *("consuming", "import", "importing", "in", "forward"),
    *("producing", "export", "exporting", "out", "reverse"),
}
# With these presets, the user's own configuration of the device decides the unit.
PRESETS_WITHOUT_FIXED_UNIT = (GENERIC, "esphome", "ha-statestream", "tasmota-sml")

MAX_AMOUNT = 1e6  # a larger number is not taken for power in any unit
MAX_HOME_W = 25_000  # a larger number is unlikely to be a home's power in W
MAX_HOME_KW = 60  # a larger number is taken as W, even if the preset expects kW
MAX_GUESSED_KW = 20  # a grid value with no unit may be in kW only if it stays below this
MAX_COUNTER_RISE = 0.001  # an energy counter rises by less than this share of its value between messages
MIN_COUNTER_RISES = 2  # this many small rises, with no fall, suggest an energy counter


@dataclass
class PowerSignal:
    """A signal that has been identified as power, with its unit and the reasons for both."""

    signal: Signal
    levels: list[Words]
    """The words of each level of its topic, and then of each of its keys."""
    name_start: int
    """The index of the level at which the value's own name starts. Earlier levels name the device."""
    amounts: list[float]
    """Its recent values, before `unit` and `scale` are applied."""
    unit: str | None = None
    """None until the unit has been found or guessed."""
    scale: float = 1
    is_apparent: bool = False
    """It is apparent power (VA), not active power."""
    direction: Signal | None = None
    """Another signal whose text says whether this power is imported or exported."""
    evidence: list[str] = field(default_factory=list)
    """Reasons for the interpretation, for the user."""
    guesses: list[str] = field(default_factory=list)
    """Assumptions that had to be made, for the user."""

    @property
    def name_meanings(self) -> set[str]:
        """The meanings of the words in the value's own name."""
        return meanings(*self.levels[self.name_start :])

    @property
    def direction_key(self) -> KeyPath | None:
        """The key path of `direction`."""
        return self.direction.path if self.direction else None

    @property
    def watts_per_unit(self) -> float:
        """The factor from an amount to watts."""
        return self.scale * WATTS_PER_UNIT[self.unit or "W"]

    @property
    def watts(self) -> float:
        """The latest amount in watts."""
        return self.amounts[-1] * self.watts_per_unit

    def refresh(self) -> None:
        """Update `amounts` with the values that the signal has received since it was identified."""
        self.amounts = numeric_values(self.signal) or self.amounts

    def rescale(self, factor: float) -> None:
        """Multiply the conversion to watts by a positive factor."""
        self.scale = round(self.watts_per_unit * factor, 9)  # rounding removes the floating-point error
        self.unit = "W"


def numeric_values(signal: Signal) -> list[float]:
    """Return those of a signal's recent values that are numbers. Text with a unit of power is converted to watts."""
    amounts = []
    for value in signal.values:
        with suppress(RefusedError):
            amount = parse_watts(value, 1)
            if amount is not None:
                amounts.append(amount)
    return amounts


def as_power_signal(signal: Signal, survey: Survey) -> PowerSignal | None:
    """Interpret a signal as power, or return None if it is something else."""
    amounts = numeric_values(signal)
    if not amounts or abs(amounts[-1]) > MAX_AMOUNT:
        return None
    levels = name_levels(signal, survey)
    if levels is None:
        return None
    power = PowerSignal(signal, levels, own_name_start(levels), amounts)
    if signal.preset == NATIVE:
        power.unit = "W"
        power.evidence.append("it is one of the agent's own topics")
        return power

    _apply_declared_unit(power, survey)
    if not _judge_whether_power(power):
        return None
    if "apparent" in power.name_meanings:
        power.is_apparent = True
    power.direction = _find_direction_signal(power, survey)
    if power.direction is not None:
        power.evidence.append(f"{power.direction.path[-1]} gives its sign")
    return power


def fill_in_units(group: Sequence[PowerSignal], *, is_grid: bool) -> None:
    """Give a unit to those signals that lack one, in a group that adds up to one meter.

    They take the unit of another member, or their preset's. Failing both, the size of the values decides.
    """
    shared_unit = next((power.unit for power in group if power.unit), None)
    magnitudes = [abs(amount) for power in group for amount in power.amounts]
    # Small values with more than one decimal look like a whole home's power in kW.
    has_fine_decimals = any(round(magnitude, 1) != magnitude for magnitude in magnitudes)
    looks_like_kw = is_grid and 0 < max(magnitudes) < MAX_GUESSED_KW and has_fine_decimals

    for power in group:
        if power.unit is not None:
            continue
        signal = power.signal
        preset_expects_kw = signal.reading is not None and signal.route is not None and signal.route.watts_per_unit > 1
        if shared_unit:
            power.unit = shared_unit
        elif preset_expects_kw and max(magnitudes) > MAX_HOME_KW:
            power.unit = "W"
            power.guesses.append("the value is too large for kW, so W is assumed")
        elif preset_expects_kw:
            power.unit = "kW"
        elif signal.reading is not None and signal.preset not in PRESETS_WITHOUT_FIXED_UNIT:
            power.unit = "W"
        elif looks_like_kw:
            power.unit = "kW"
            power.guesses.append("no unit is given and the value is too small for W, so kW is assumed")
        else:
            power.unit = "W"
            power.guesses.append("no unit is given, so W is assumed")


def _apply_declared_unit(power: PowerSignal, survey: Survey) -> None:
    """Set the unit from the most reliable place that declares one. It need not be a unit of power."""
    signal = power.signal
    config = survey.configs.get((signal.topic, signal.path))
    unit_in_payload = unit_in_text(signal.values[-1])
    declarations = {
        "the payload": unit_in_payload,
        "Home Assistant's discovery config": config.unit if config else None,
        "the unit beside it": text_beside(signal, survey, UNIT_KEYS),
        "its name": _unit_in_name(power.name_meanings),
    }
    for place, unit in declarations.items():
        if not unit:
            continue
        # Text such as "1.2 kW" is converted to watts when it is parsed.
        is_already_watts = unit_in_payload in WATTS_PER_UNIT
        power.unit = "W" if is_already_watts else unit
        if config is not None and not is_already_watts:
            power.scale = config.scale
        power.is_apparent = unit.endswith("VA")
        power.evidence.append(f"{place} says {unit}")
        return


def _unit_in_name(name_meanings: set[str]) -> str | None:
    if "other_quantity" in name_meanings:
        return None
    return next((unit for unit in ("kW", "mW", "W") if unit in name_meanings), None)


def _judge_whether_power(power: PowerSignal) -> bool:
    """Return whether the signal is the present power, and record the evidence or the guess behind a yes."""
    name = power.name_meanings
    if "derived" in name:
        return False
    if power.unit is not None:
        return power.unit in WATTS_PER_UNIT
    if "other_quantity" in name:
        return False

    is_read_by_preset = power.signal.reading is not None
    preset_evidence = f"the {power.signal.preset} preset reads it"
    is_counter = _rises_like_a_counter(power.amounts)
    is_large = abs(power.amounts[-1]) > MAX_HOME_W
    if "power" in name:
        # Some devices give their energy counters names such as `total_power`.
        if is_counter and (is_large or "total" in name) and not is_read_by_preset:
            return False
        if is_counter:
            power.guesses.append("the value only ever rose, so it may be an energy counter")
        power.evidence.append(preset_evidence if is_read_by_preset else "its name says power")
        return True

    is_active_flow = "active" in name and bool(name & NAMES_A_DIRECTION)
    name_suggests_power = "maybe_power" in name or implies_power(name) or is_active_flow
    if is_counter or is_large or not (is_read_by_preset or name_suggests_power):
        return False
    if is_read_by_preset and name_suggests_power:
        power.evidence.append(preset_evidence)
    else:
        power.guesses.append("it may not be power, though it does not rise like an energy counter")
    return True


def _rises_like_a_counter(amounts: list[float]) -> bool:
    """Return whether the values only ever rise, and only by a little."""
    rises = [later - earlier for earlier, later in pairwise(amounts)]
    all_small = all(0 <= rise < MAX_COUNTER_RISE * amounts[0] for rise in rises)
    return all_small and sum(rise > 0 for rise in rises) >= MIN_COUNTER_RISES


def _find_direction_signal(power: PowerSignal, survey: Survey) -> Signal | None:
    """Return the key in the same object that gives the direction, as `energy_flow_a` does for `power_a`."""
    own_path = power.signal.path
    if not own_path:
        return None
    for path, other in survey.signals[power.signal.topic].items():
        is_sibling = bool(path) and path[:-1] == own_path[:-1]
        if not is_sibling or str(other.values[-1]).lower() not in DIRECTION_TEXTS:
            continue
        words = words_of(path[-1])
        if "direction" in meanings(words) and _channel_labels(words) == _channel_labels(power.levels[-1]):
            return other
    return None


def _channel_labels(words: Words) -> list[str]:
    return [word.text for word in words if word.meaning in ("index", "phase")]
