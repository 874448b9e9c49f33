"""Chooses, from their names alone, the columns or registers that add up to a meter's net power.

A list of names comes in, such as "Import T1", "Import T2", "Export", "Gas" and "Cost". The names to combine go out,
here the first three, or None if the choice is not clear. The aim is to count every flow through the meter exactly
once: a total or its parts but not both, and power or energy but not both.

A register is a quantity that a label in each row names. `words` splits a name into normalised words, which are compared
with these sets from `vocabulary`:

    BOUGHT, SOLD     import, delivered; export, returned     flows at the grid connection
    IMPORT, EXPORT   those, and consumption; production      flows there, or behind the meter
    ENERGY           energy, usage
    ELECTRICITY      all of the above, and power, kwh
    GRID, WHOLE      grid, mains, net; those, and total
    PART             l1, t1, peak                            a phase or a tariff
    VALUE, FILLER    value, reading; active, electricity     no quantity in particular
"""

from collections import defaultdict
from collections.abc import Sequence

from edge_agent.formats.files.power import vocabulary
from edge_agent.formats.files.power.vocabulary import CONTROLLED_LOAD, named_dimension, unit_in, words

# A name with one of these words is probably a measurement of electricity.
DESCRIPTIVE_WORDS = vocabulary.ELECTRICITY | vocabulary.WHOLE | {"l1", "l2", "l3"}
# A name's other words are its subject, such as "kitchen" in "Kitchen power L1 (W)".
GENERIC_WORDS = vocabulary.ELECTRICITY | vocabulary.WHOLE | vocabulary.PART | vocabulary.FILLER | vocabulary.VALUE


def is_export(name: str) -> bool:
    """Return whether a name indicates energy that flows out to the grid, and so must be subtracted."""
    return bool(words(name) & vocabulary.EXPORT) and "net" not in words(name)


def without_other_quantities(names: Sequence[str]) -> list[str]:
    """Return the names that do not indicate some other quantity, such as voltage, gas or money."""
    return [name for name in names if not _is_other_quantity(name)]


def choose_power_names(names: Sequence[str]) -> list[str] | None:
    """Return the names that add up to one meter's net power or energy, or None if that is not clear."""
    possible = without_other_quantities(names)
    at_the_meter = [name for name in possible if not _is_behind_the_meter(name)]
    if at_the_meter:
        possible = at_the_meter
    if len(possible) <= 1:
        return possible or None

    descriptive = _with_any_word(possible, DESCRIPTIVE_WORDS)
    if not descriptive:
        return _total_or_parts(_with_any_word(possible, vocabulary.VALUE)) or None
    groups = _group_by_subject(descriptive, possible)
    if len(groups) == 1:
        return _choose_net(groups[0])

    # There are several subjects. A pair of import and export is the meter, whatever else their names say. An `ENERGY`
    # name without a direction, such as "Usage", counts as the import.
    flows = _with_any_word(descriptive, vocabulary.IMPORT | vocabulary.EXPORT | vocabulary.ENERGY)
    if any(map(is_export, flows)) and not all(map(is_export, flows)):
        chosen = _choose_net(flows)
        if chosen:
            return chosen
    # Otherwise one subject must be the whole building, such as "mains" beside "kitchen".
    whole_building = [group for group in groups if _with_any_word(group, vocabulary.WHOLE)]
    return _choose_net(whole_building[0]) if len(whole_building) == 1 else None


def _with_any_word(names: list[str], wanted: frozenset[str]) -> list[str]:
    return [name for name in names if words(name) & wanted]


def _is_other_quantity(name: str) -> bool:
    name_words = words(name)
    if "current" in name_words and not name_words & vocabulary.ELECTRICITY:  # amperes, unlike "current power"
        return True
    if name_words & vocabulary.MONEY_UNLESS_UNIT and not unit_in(name):  # "Billed" is money, unlike "Billed kWh"
        return True
    other_words = name_words & vocabulary.OTHER_QUANTITY
    if unit_in(name) and any(map(str.isdigit, name)):  # "15 min (kWh)" is not a minimum, nor "Index 1 (kWh)" a row
        other_words -= {"min", "index"}
    return bool(other_words)


def _is_behind_the_meter(name: str) -> bool:
    """Return whether a name indicates solar panels or a battery. "Solar export" is measured at the meter, though."""
    name_words = words(name)
    is_solar_export = "solar" in name_words and bool(name_words & vocabulary.SOLD)
    return bool(name_words & vocabulary.BEHIND_METER) and not is_solar_export


def _group_by_subject(descriptive: list[str], all_names: list[str]) -> list[list[str]]:
    """Group the descriptive names by their subject, and add the vaguer names that clearly belong to a group."""
    groups: dict[frozenset[str], list[str]] = defaultdict(list)
    for name in descriptive:
        groups[words(name) - GENERIC_WORDS].append(name)
    # "Electricity 1" says little by itself, but it belongs with "Electricity 1 returned".
    for name in _with_any_word(all_names, vocabulary.PART | vocabulary.FILLER):
        subject = words(name) - GENERIC_WORDS
        if name not in descriptive and subject in groups:
            groups[subject].append(name)
    return list(groups.values())


def _choose_net(names: list[str]) -> list[str] | None:
    """From the names of one subject, return its net column, or else its imports followed by its exports."""
    names = _of_one_quantity(names)
    nets = [name for name in names if "net" in words(name)]
    if len(nets) == 1:
        return nets
    imports, exports = _imports_and_exports(names)
    chosen_imports = _total_or_parts(imports)
    chosen_exports = _total_or_parts(exports)
    if chosen_imports is None or chosen_exports is None:
        return None
    return chosen_imports + chosen_exports


def _of_one_quantity(names: list[str]) -> list[str]:
    """Return the names of power, or else those of energy in a stated unit, or else the rest, such as "Usage".

    Power comes first because it shows more detail, unless only the energies include the export: of "Import W",
    "Import kWh" and "Export kWh", the last two are returned.
    """
    energies = [name for name in names if named_dimension(name) == "energy" and unit_in(name)]
    powers = [name for name in names if named_dimension(name) == "power"]
    others = [name for name in names if name not in powers and name not in energies]
    if not energies:
        return powers or others

    powers = [name for name in powers if "demand" not in words(name)]  # on a bill, demand is only the peak
    if not any(map(is_export, energies)):  # the export column may lack the unit that the import column states
        energies += filter(is_export, others)
    power_lacks_export = bool(_with_any_word(powers, vocabulary.IMPORT)) and not any(map(is_export, powers))
    if power_lacks_export and any(map(is_export, energies)):
        return energies
    return powers or energies


def _imports_and_exports(names: list[str]) -> tuple[list[str], list[str]]:
    """Split names by direction, and pair flows that are measured at the same point.

    An inverter may report consumption and production as well as what was bought and sold. Either pair gives the net
    power, but a mixture of the two does not. A mixture is returned only if the file has no matching export:

        Imported, Consumed, Exported, Produced   ->   Imported and Exported
        Consumed, Exported, Produced             ->   Consumed and Produced
        Grid, Produced                           ->   Grid alone, which is taken to be net of the production
        Imported, Produced                       ->   both, with Produced taken for the export
    """
    imports = [name for name in names if not is_export(name)]
    exports = [name for name in names if is_export(name)]
    sold = _with_any_word(exports, vocabulary.SOLD)
    bought = _with_any_word(imports, vocabulary.BOUGHT)
    if bought:
        return bought, sold or exports
    from_grid = _with_any_word(imports, vocabulary.GRID)
    if from_grid:
        return from_grid, sold
    produced = [name for name in exports if name not in sold]
    return imports, produced or exports


def _total_or_parts(names: list[str]) -> list[str] | None:
    """Return the total if there is one, or else its distinct phases or tariffs. Return None if the names overlap."""
    totals = [name for name in names if not words(name) & vocabulary.PART]
    if len(totals) > 1:
        named_as_total = _with_any_word(totals, vocabulary.WHOLE)
        return named_as_total if len(named_as_total) == 1 else None
    if totals:
        # A controlled load, such as off-peak water heating, has its own meter and so is not included in the total.
        return [name for name in names if name in totals or CONTROLLED_LOAD in words(name)]
    distinct_parts = {words(name) & vocabulary.PART for name in names}
    return names if len(distinct_parts) == len(names) else None
