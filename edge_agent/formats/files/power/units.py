"""What a meter's numbers are: power, energy per interval or a counter, and in which unit."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from edge_agent.formats.files.power.columns.power_columns import listing
from edge_agent.formats.files.power.quantities import Quantity, Sample
from edge_agent.formats.files.power.vocabulary import FUEL, UNITS, Unit, says_energy, unit_in, words
from edge_agent.model.errors import InputError, excerpt


class Evidence(NamedTuple):
    sample: Sample
    unit: Unit | None
    """What the user, the cells, the header or the title states."""


class Measure(NamedTuple):
    quantity: Quantity
    unit: Unit
    lead: str
    """The part that moves most."""
    source: str


def stated_unit(name: str, nearest: list[str], around: list[str]) -> Unit | None:
    """A title or a file's name may be about other columns, so it counts only if it fits this one."""
    own, general = (next(filter(None, map(unit_in, texts)), None) for texts in (nearest, around))
    return own or (general if general and says_energy(name) in (None, general.is_energy) else None)


def fuel_in(text: str) -> str | None:
    """The word that says so, if a text is about gas or water and not about electricity too."""
    said = words(text)
    return None if any(word.startswith(("elec", "elek", "stro")) for word in said) else min(said & FUEL, default=None)


def not_electricity(word: str, more: str = "") -> InputError:
    return InputError(f"it says {excerpt(word)}, so this is gas or water, not electricity{more}")


def judge(parts: Mapping[str, Evidence], label: str, is_counter: bool | None, is_scale_free: bool) -> Measure:
    lead = max(parts, key=lambda name: np.count_nonzero(np.diff(parts[name].sample.values)))
    sample, units, source = parts[lead].sample, [each.unit for each in parts.values() if each.unit], ""
    unit = parts[lead].unit or next(iter(units), None)
    is_energy = unit.is_energy if unit else says_energy(f"{lead} {label}")
    if is_counter is None:
        is_counter = is_energy is not False and sample.is_counter(unit)
    if unit is None and is_scale_free and is_energy is not False:
        unit, source = UNITS["kwh"], " (assumed; --unit)"
    elif unit is None and len(sample.times) > 1:
        unit, source = sample.evident_unit(is_counter, is_energy), " (judged by their size; --unit)"
    if unit is None:
        choices = "Wh or kWh" if is_counter else "W or kW" if is_energy is False else "W, kW, Wh or kWh"
        typical = np.median(sample.values)
        raise InputError(f"{excerpt(lead or label)} has no unit, and values near {typical:g}; give --unit {choices}")
    if is_counter and not unit.is_energy:
        raise InputError(f"a counter is in Wh or kWh, not {unit.name}; set --unit")
    if any(other.is_energy != unit.is_energy for other in units):
        raise InputError(f"power and energy cannot be added: {listing(list(parts))}")
    return Measure(
        "counter" if is_counter else "energy per interval" if unit.is_energy else "power", unit, lead, source
    )
