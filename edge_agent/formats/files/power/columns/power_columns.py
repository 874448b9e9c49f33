"""Which of a file's columns, or registers, make up a meter's power."""

from collections import defaultdict
from collections.abc import Sequence

from edge_agent.formats.files.power import vocabulary as known
from edge_agent.formats.files.power.vocabulary import says_energy, unit_in, words
from edge_agent.model.errors import InputError, excerpt

MAX_LISTED = 8
MEANINGFUL = known.POWER | known.ENERGY | known.IMPORT | known.EXPORT | frozenset(known.UNITS)
UNDERSTOOD = MEANINGFUL | known.WHOLE | known.PART | known.FILLER | known.VALUE


def listing(names: Sequence[str]) -> str:
    more = f" and {len(names) - MAX_LISTED:,} more" if len(names) > MAX_LISTED else ""
    return ", ".join(excerpt(name) for name in names[:MAX_LISTED]) + more


def matching(wanted: str, names: Sequence[str]) -> list[str]:
    """The name itself; or else in another letter case; or else the names that contain it."""
    folded = wanted.strip().casefold()
    return (
        [name for name in names if name == wanted]
        or [name for name in names if name.casefold() == folded]
        or [name for name in names if words(wanted) and words(wanted) <= words(name)]
    )


def find_column(wanted: str, names: Sequence[str], option: str) -> int:
    found = matching(wanted, names)
    if len(found) != 1:
        fault = "fits several columns" if found else "is no column"
        raise InputError(f"{option} {excerpt(wanted)} {fault}; there are {listing(found or names)}")
    return names.index(found[0])


def is_other_quantity(name: str) -> bool:
    said = words(name)
    if ("current" in said and not said & MEANINGFUL) or (said & known.MONEY_UNLESS_UNIT and not unit_in(name)):
        return True
    other = said & known.OTHER_QUANTITY
    return bool(other - {"min", "index"} if unit_in(name) and any(map(str.isdigit, name)) else other)


def is_export(name: str) -> bool:
    return bool(words(name) & known.EXPORT) and "net" not in words(name)


def candidates(names: Sequence[str]) -> list[str]:
    return [name for name in names if not is_other_quantity(name)]


def choose(names: Sequence[str]) -> list[str] | None:
    """The names that add up to one meter, or None if that is not clear."""
    possible = candidates(names)
    if len(possible) > 1:
        possible = [name for name in possible if not _is_behind(name)] or possible
    if len(possible) <= 1:
        return possible or None
    telling = [name for name in possible if words(name) & (MEANINGFUL | known.WHOLE | {"l1", "l2", "l3"})]
    if not telling:
        values = [name for name in possible if words(name) & known.VALUE]
        return _without_overlap(values) or None
    subjects: dict[frozenset[str], list[str]] = defaultdict(list)
    for name in telling:
        subjects[words(name) - UNDERSTOOD].append(name)
    for name in possible:  # "Electricity 1" says little, but "Electricity 1 returned" beside it does
        if name not in telling and words(name) - UNDERSTOOD in subjects and words(name) & (known.PART | known.FILLER):
            subjects[words(name) - UNDERSTOOD].append(name)
    if len(subjects) == 1:
        return _net(*subjects.values())
    directed = [name for name in telling if words(name) & (known.IMPORT | known.EXPORT | known.ENERGY)]
    if any(map(is_export, directed)) and not all(map(is_export, directed)) and (found := _net(directed)):
        return found
    wholes = [group for group in subjects.values() if any(words(name) & known.WHOLE for name in group)]
    return _net(wholes[0]) if len(wholes) == 1 else None  # "mains" beside "kitchen"


def _is_behind(name: str) -> bool:
    """Panels and batteries are behind the meter, but "solar export" is not."""
    return bool(words(name) & known.BEHIND) and not ("solar" in words(name) and words(name) & known.SOLD)


def _net(names: list[str]) -> list[str] | None:
    """Import and export, of one kind of quantity."""
    energies = [name for name in names if says_energy(name) and unit_in(name)]
    # Power shows more than the energy that is summed from it, but a bill's demand is only the peak.
    powers = [name for name in names if says_energy(name) is False and not (energies and "demand" in words(name))]
    unclear = [name for name in names if says_energy(name) is not False and name not in energies]
    if energies and not any(map(is_export, energies)):
        energies += filter(is_export, unclear)
    # One column of power, without its export, says less than both directions of energy.
    is_partial = any(words(name) & known.IMPORT for name in powers) and not any(map(is_export, powers))
    group = energies if is_partial and any(map(is_export, energies)) else powers or energies or unclear
    if len(nets := [name for name in group if "net" in words(name)]) == 1:
        return nets
    imports, exports = ([name for name in group if is_export(name) == side] for side in (False, True))
    bought, sold = [name for name in imports if words(name) & known.BOUGHT], _saying(exports, known.SOLD)
    if bought:
        imports, exports = bought, sold or exports
    elif grid := _saying(imports, known.GRID):
        imports, exports = grid, sold
    else:
        exports = [name for name in exports if name not in sold] or exports
    first, second = _without_overlap(imports), _without_overlap(exports)
    return None if first is None or second is None else first + second


def _saying(names: list[str], wanted: frozenset[str]) -> list[str]:
    return [name for name in names if words(name) & wanted]


def _without_overlap(names: list[str]) -> list[str] | None:
    """A total, or else its parts: phases or tariffs."""
    totals = [name for name in names if not words(name) & known.PART]
    if len(totals) > 1:
        totals = _saying(totals, known.WHOLE)
        return totals if len(totals) == 1 else None
    if totals and any("t9" in words(name) for name in names):  # a controlled load has a meter of its own
        return names
    distinct = len({words(name) & known.PART for name in names}) == len(names)
    return totals or (names if distinct else None)
