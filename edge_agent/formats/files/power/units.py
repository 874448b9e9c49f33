"""Decides what a meter's values measure (power, energy per interval, or a cumulative counter) and in which unit.

The first readings of each of the meter's columns come in, with any unit that the file or the user states. A
`Measurement` goes out. A unit that is not stated is inferred only if every other unit would be absurd for a building.
Otherwise the user is asked for `--unit`. `fuel_word` recognises texts about gas or water, which may be in kWh too.

A register is a quantity, such as import, that a label in each row names. It is treated like a column. A step is the
difference between two consecutive values.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from edge_agent.formats.files.power.columns.names import quote_names
from edge_agent.formats.files.power.quantities import ChannelSample, Quantity
from edge_agent.formats.files.power.timestamps import HOUR_S
from edge_agent.formats.files.power.vocabulary import FUEL, UNITS, Dimension, Unit, named_dimension, unit_in, words
from edge_agent.model.errors import InputError, excerpt

# Recognising a counter.
MIN_VALUE_TO_STEP_RATIO = 100  # a counter that has run for a while is over this multiple of its steps
MAX_BUILDING_W = 300_000  # a value that would mean more power than this cannot be one interval's energy
MIN_RISES = 8  # with fewer rises, the pattern of rises and falls shows nothing
MIN_RISES_PER_FALL = 8  # a counter rises at least this many times for each fall
MIN_RISES_PER_GLITCH = 40  # a counter rises at least this many times for each fall that is not a reset
RESET_VALUE_RATIO = 3  # a reset falls to at most this multiple of the mean rise

# Inferring a unit that is not stated. For example, values that add up to 0.4 an hour are 400 W if they are in kWh, but
# an absurd 0.4 W if they are in Wh. Unlike `MAX_BUILDING_W`, these limits only choose the likelier of two units.
MAX_HOURLY_VALUE_IN_KWH = 10  # less per hour would be under 10 W in Wh, so the unit is kWh
MIN_HOURLY_VALUE_IN_WH = 100  # a counter that rises by more per hour would be over 100 kW in kWh, so the unit is Wh
MIN_PEAK_W = 100  # power that reaches this would be over 100 kW in kW, so the unit is W
MIN_ENERGY_INTERVAL_S = 900  # the unit of energy is inferred only at intervals of at least this
MAX_POWER_INTERVAL_S = 300  # values with no descriptive name are taken as power at intervals below this

ELECTRICITY_PREFIXES = ("elec", "elek", "stro")  # electricity, Elektrizität, Strom, stroom


class UnitEvidence(NamedTuple):
    """What is known about one column or register: its first readings, and the unit that is stated for it."""

    sample: ChannelSample
    unit: Unit | None


class Measurement(NamedTuple):
    """What a meter's values measure."""

    quantity: Quantity
    unit: Unit
    """The unit of the main column, and of any other that states none."""
    main_term_name: str
    """The name of the column or register whose value changes most often, on which the decision was based."""
    unit_remark: str
    """For the user, how the unit was chosen. Empty if it was stated."""


def stated_unit(name: str, column_texts: list[str], file_texts: list[str]) -> Unit | None:
    """Return the first unit in the texts that describe a column, or else in those that describe the whole file.

    A title or a file name may be about other columns, so its unit counts only if it suits the column's `name`.
    """
    column_unit = _first_unit(column_texts)
    if column_unit:
        return column_unit
    file_unit = _first_unit(file_texts)
    if file_unit and named_dimension(name) in ("unknown", file_unit.dimension):
        return file_unit
    return None


def fuel_word(text: str) -> str | None:
    """Return a word which shows that a text is about gas or water, unless the text also mentions electricity."""
    if any(word.startswith(ELECTRICITY_PREFIXES) for word in words(text)):
        return None
    return min(words(text) & FUEL, default=None)  # a set has no order, so take the first in the alphabet


def not_electricity_message(word: str) -> str:
    """Return the reason for refusing a file in which `word` indicates gas or water."""
    return f"the word {excerpt(word)} indicates that the file is about gas or water, not electricity"


def infer_measurement(
    evidence: Mapping[str, UnitEvidence], meter_label: str, *, is_counter: bool | None, assume_kwh: bool
) -> Measurement:
    """Decide the quantity and unit of a meter, from the evidence for each of its columns or registers by name.

    `is_counter` is the user's choice, if any. With `assume_kwh`, values without a unit are kWh unless named as power.
    """
    main_term_name = max(evidence, key=lambda name: np.count_nonzero(np.diff(evidence[name].sample.values)))
    sample, unit = evidence[main_term_name]
    stated_units = [each.unit for each in evidence.values() if each.unit]
    if unit is None and stated_units:
        unit = stated_units[0]
    dimension = unit.dimension if unit else named_dimension(f"{main_term_name} {meter_label}")
    if is_counter is None:
        is_counter = dimension != "power" and _looks_like_counter(sample, unit)

    remark = ""
    if unit is None and assume_kwh and dimension != "power":
        unit = UNITS["kwh"]
        remark = " (assumed; --unit overrides)"
    elif unit is None and len(sample.times) > 1:
        unit = _evident_counter_unit(sample) if is_counter else _evident_unit(sample, dimension)
        remark = " (inferred from the size of the values; --unit overrides)"
    if unit is None:
        raise InputError(
            f"{excerpt(main_term_name or meter_label)} has no unit, "
            f"and its values are around {np.median(sample.values):g}; "
            f"give --unit {_possible_units(is_counter, dimension)}"
        )

    if is_counter and not unit.is_energy:
        raise InputError(f"a counter must be in Wh or kWh, not {unit.name}; give --unit")
    if any(other.is_energy != unit.is_energy for other in stated_units):
        raise InputError(f"power and energy cannot be added: {quote_names(list(evidence))}")
    if is_counter:
        return Measurement("counter", unit, main_term_name, remark)
    return Measurement("energy per interval" if unit.is_energy else "power", unit, main_term_name, remark)


def _first_unit(texts: list[str]) -> Unit | None:
    return next(filter(None, map(unit_in, texts)), None)


def _possible_units(is_counter: bool, dimension: Dimension) -> str:
    if is_counter:
        return "Wh or kWh"
    return "W or kW" if dimension == "power" else "W, kW, Wh or kWh"


def _looks_like_counter(sample: ChannelSample, unit: Unit | None) -> bool:
    """Return whether values are cumulative, judging by their size or by how they rise and fall."""
    return _is_far_larger_than_its_steps(sample, unit) or _nearly_always_rises(sample)


def _is_far_larger_than_its_steps(sample: ChannelSample, unit: Unit | None) -> bool:
    """Recognise a counter that has run for a while, such as 8000.1, 8000.4, 8000.6.

    A steady load also changes little. So the values must be too large for one interval's energy, or else never fall.
    """
    steps = np.diff(sample.values)
    typical_value = float(np.median(np.abs(sample.values)))
    has_small_steps = len(steps) > 0 and typical_value > MIN_VALUE_TO_STEP_RATIO * np.median(np.abs(steps))
    if not has_small_steps:
        return False
    if unit:  # this test ignores the direction, because a net meter also runs backwards
        typical_joules = typical_value * unit.factor * HOUR_S  # `factor` gives Wh
        max_joules_per_interval = MAX_BUILDING_W * sample.interval
        if typical_joules > max_joules_per_interval:
            return True
    only_rises = (steps > 0).any() and not (steps < 0).any()
    return bool(only_rises and typical_value > MIN_VALUE_TO_STEP_RATIO * steps.max())


def _nearly_always_rises(sample: ChannelSample) -> bool:
    """Recognise a counter that may be new or reset daily, such as 0, 0.3, 0.5, ..., 9.1, 0, 0.2."""
    steps = np.diff(sample.values)
    rises = steps[steps > 0]
    values_after_falls = sample.values[1:][steps < 0]
    if len(rises) < MIN_RISES:
        return False
    glitch_count = (values_after_falls > RESET_VALUE_RATIO * np.mean(rises)).sum()
    rarely_falls = len(values_after_falls) <= len(rises) / MIN_RISES_PER_FALL
    return bool(rarely_falls and glitch_count <= len(rises) / MIN_RISES_PER_GLITCH)


def _evident_counter_unit(sample: ChannelSample) -> Unit | None:
    """Infer a counter's unit from how fast it rises. The largest 1% of steps are capped, as they may be glitches."""
    steps = np.diff(sample.values)
    capped_rises = np.minimum(steps, np.quantile(steps, 0.99))[steps > 0]
    per_hour = HOUR_S * capped_rises.sum() / np.ptp(sample.times)
    if per_hour < MAX_HOURLY_VALUE_IN_KWH:
        return UNITS["kwh"]
    return UNITS["wh"] if per_hour > MIN_HOURLY_VALUE_IN_WH else None


def _evident_unit(sample: ChannelSample, dimension: Dimension) -> Unit | None:
    """Infer kWh for very small energies, and W for large powers. `dimension` is what the column's name indicates."""
    sizes = np.abs(sample.values)
    if dimension == "energy":
        per_hour = sizes.mean() * HOUR_S / sample.interval
        is_kwh = sample.interval >= MIN_ENERGY_INTERVAL_S and 0 < per_hour < MAX_HOURLY_VALUE_IN_KWH
        return UNITS["kwh"] if is_kwh else None
    is_power = dimension == "power" or sample.interval < MAX_POWER_INTERVAL_S
    return UNITS["w"] if is_power and np.quantile(sizes, 0.95) >= MIN_PEAK_W else None
