"""Decides whether a signal (one payload key on one topic) is electrical power, and in what unit.

The evidence is a declared unit, the meanings of the words in the value's name, the size and trend of its numbers, and
its preset. For example, `grid_power` is power and `power_max` is not. A `total_power` that only creeps upwards is an
energy counter.

A preset is the built-in decoder for one kind of meter gateway. All the signals on a Tasmota's topic have the preset
"tasmota", but it reads only the key that it knows to be power: `ENERGY.Power`, and not `ENERGY.Voltage`.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

from edge_agent.app.onboarding.discover.names import DIRECTION_MEANINGS, SignalName, is_present_flow, name_of
from edge_agent.app.onboarding.discover.neighbours import text_beside
from edge_agent.app.onboarding.discover.survey import GENERIC, NATIVE, Signal, Survey
from edge_agent.app.onboarding.discover.words import Meaning, Words, meanings, words_of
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
UNIT_OF_MEANING = {Meaning.UNIT_KW: "kW", Meaning.UNIT_MILLIWATT: "mW", Meaning.UNIT_W: "W"}
# With these presets, the user's own configuration of the device decides the unit. GENERIC is the fallback preset.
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
    name: SignalName
    """The words of its topic and keys. Those at the end name the value, and the others name the device."""
    unscaled_history: list[float]
    """Its recent numbers, before `unit` and `scale` are applied."""
    unit: str | None = None
    """None until the unit has been found or guessed."""
    scale: float = 1
    """A factor in addition to the unit, from a Home Assistant template or from `rescale`."""
    is_apparent: bool = False
    """It is apparent power (VA), not active power."""
    direction_signal: Signal | None = None
    """Another signal whose text says whether this power is imported or exported."""
    evidence: list[str] = field(default_factory=list)
    """Reasons for the interpretation, for the user."""
    guesses: list[str] = field(default_factory=list)
    """Assumptions that had to be made, for the user."""

    @property
    def direction_key_path(self) -> KeyPath | None:
        """The key path of `direction_signal`."""
        return self.direction_signal.key_path if self.direction_signal else None

    @property
    def watts_per_unit(self) -> float:
        """The factor from an unscaled value to watts."""
        return self.scale * WATTS_PER_UNIT[self.unit or "W"]

    @property
    def latest_watts(self) -> float:
        """The latest value in watts."""
        return self.unscaled_history[-1] * self.watts_per_unit

    def refresh(self) -> None:
        """Update `unscaled_history` with what the signal has received since it was identified."""
        self.unscaled_history = numeric_values(self.signal) or self.unscaled_history

    def rescale(self, factor: float) -> None:
        """Multiply the conversion to watts by a positive factor. The unit becomes W, and `scale` the whole factor."""
        self.scale = round(self.watts_per_unit * factor, 9)  # rounding removes the floating-point error
        self.unit = "W"


def numeric_values(signal: Signal) -> list[float]:
    """Return those of a signal's recent values that are numbers. Text with a unit of power is converted to watts."""
    amounts = []
    for value in signal.values:
        with suppress(RefusedError):  # it is not a number
            amount = parse_watts(value, watts_per_unit=1)
            if amount is not None:  # None stands for a missing value, such as null or "unavailable"
                amounts.append(amount)
    return amounts


def as_power_signal(signal: Signal, survey: Survey) -> PowerSignal | None:
    """Interpret a signal as power, or return None if it is something else."""
    amounts = numeric_values(signal)
    if not amounts or abs(amounts[-1]) > MAX_AMOUNT:
        return None
    name = name_of(signal, survey)
    if name is None:  # its preset knows that this key is not power
        return None
    power = PowerSignal(signal, name, amounts)
    if signal.preset.name == NATIVE:  # one of the agent's own input topics
        power.unit = "W"
        power.evidence.append("it is one of the agent's own topics")
        return power

    _apply_declared_unit(power, survey)
    if not _judge_whether_power(power):
        return None
    if Meaning.APPARENT_POWER in power.name.value_meanings:
        power.is_apparent = True
    power.direction_signal = _find_direction_signal(power, survey)
    if power.direction_signal is not None:
        power.evidence.append(f"{power.direction_signal.key_path[-1]} gives its sign")
    return power


def set_missing_units(group: Sequence[PowerSignal], *, is_whole_home: bool) -> None:
    """Give a unit to those signals that lack one, in a group that adds up to one meter.

    They take the unit of another member, or their preset's. Failing both, the size of the values decides: 0.742 is
    taken as kW only if the meter measures a whole home, since a plug may well draw less than 1 W.
    """
    shared_unit = next((power.unit for power in group if power.unit), None)
    magnitudes = [abs(amount) for power in group for amount in power.unscaled_history]
    # Small values with more than one decimal look like a whole home's power in kW.
    has_fine_decimals = any(round(magnitude, 1) != magnitude for magnitude in magnitudes)
    looks_like_kw = is_whole_home and 0 < max(magnitudes) < MAX_GUESSED_KW and has_fine_decimals

    for power in group:
        if power.unit is not None:
            continue
        preset = power.signal.preset
        preset_expects_kw = preset.reads_this_signal and preset.watts_per_unit > 1
        if shared_unit:
            power.unit = shared_unit
        elif preset_expects_kw and max(magnitudes) > MAX_HOME_KW:
            power.unit = "W"
            power.guesses.append("the value is too large for kW, so W is assumed")
        elif preset_expects_kw:
            power.unit = "kW"
        elif preset.reads_this_signal and preset.name not in PRESETS_WITHOUT_FIXED_UNIT:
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
    config = survey.home_assistant_config(signal)
    unit_in_payload = unit_in_text(signal.latest_value)
    declarations = {
        "the payload": unit_in_payload,
        "Home Assistant's discovery config": config.unit if config else None,
        "the unit beside it": text_beside(signal, survey, UNIT_KEYS),
        "its name": _unit_in_name(power.name.value_meanings),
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


def _unit_in_name(word_meanings: set[Meaning]) -> str | None:
    if Meaning.NON_POWER_QUANTITY in word_meanings:
        return None
    return next((unit for meaning, unit in UNIT_OF_MEANING.items() if meaning in word_meanings), None)


def _judge_whether_power(power: PowerSignal) -> bool:
    """Return whether the signal is the present power, and record the evidence or the guess behind a yes."""
    value_meanings = power.name.value_meanings
    if Meaning.STATISTIC_OR_LIMIT in value_meanings:
        return False
    if power.unit is not None:
        return power.unit in WATTS_PER_UNIT  # this accepts VA and kVA too, since some meters report nothing else
    if Meaning.NON_POWER_QUANTITY in value_meanings:  # such as energy or voltage
        return False
    return _judge_named_power(power) if Meaning.POWER in value_meanings else _judge_unnamed_power(power)


def _judge_named_power(power: PowerSignal) -> bool:
    """Accept a value whose name says power, unless it is an energy counter with a name such as `total_power`."""
    preset = power.signal.preset
    if _rises_like_a_counter(power.unscaled_history):
        is_large = abs(power.unscaled_history[-1]) > MAX_HOME_W
        if (is_large or Meaning.TOTAL in power.name.value_meanings) and not preset.reads_this_signal:
            return False
        power.guesses.append("the value only ever rose, so it may be an energy counter")
    power.evidence.append(f"the {preset.name} preset reads it" if preset.reads_this_signal else "its name says power")
    return True


def _judge_unnamed_power(power: PowerSignal) -> bool:
    """Accept a value whose name does not say power if it behaves like power, and its name or its preset hints at it."""
    if _rises_like_a_counter(power.unscaled_history) or abs(power.unscaled_history[-1]) > MAX_HOME_W:
        return False
    preset = power.signal.preset
    value_meanings = power.name.value_meanings
    name_hints_at_power = (
        Meaning.P_FOR_POWER in value_meanings  # `P_Grid`
        or is_present_flow(value_meanings)  # `current_consumption`
        or (Meaning.ACTIVE_POWER in value_meanings and bool(value_meanings & DIRECTION_MEANINGS))  # `active_import`
    )
    if preset.reads_this_signal and name_hints_at_power:
        power.evidence.append(f"the {preset.name} preset reads it")
    elif preset.reads_this_signal or name_hints_at_power:
        power.guesses.append("it may not be power, though it does not rise like an energy counter")
    else:
        return False
    return True


def _rises_like_a_counter(amounts: list[float]) -> bool:
    """Return whether the values only ever rise, and only by a little."""
    rises = [later - earlier for earlier, later in pairwise(amounts)]
    all_small = all(0 <= rise < MAX_COUNTER_RISE * amounts[0] for rise in rises)
    return all_small and sum(rise > 0 for rise in rises) >= MIN_COUNTER_RISES


def _find_direction_signal(power: PowerSignal, survey: Survey) -> Signal | None:
    """Return the key in the same object that gives the direction, as `energy_flow_a` does for `power_a`."""
    own_path = power.signal.key_path
    if not own_path:
        return None
    for other in survey.signals_on(power.signal.topic):
        path = other.key_path
        is_sibling = bool(path) and path[:-1] == own_path[:-1]
        if not is_sibling or str(other.latest_value).lower() not in DIRECTION_TEXTS:
            continue
        words = words_of(path[-1])
        if Meaning.FLOW_DIRECTION in meanings(words) and _channel_labels(words) == _channel_labels(
            power.name.levels[-1]
        ):
            return other
    return None


def _channel_labels(words: Words) -> list[str]:
    return [word.text for word in words if word.meaning in (Meaning.NUMBER_OR_LETTER, Meaning.PHASE)]
