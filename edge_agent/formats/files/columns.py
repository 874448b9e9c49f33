"""Which of a file's columns, or registers, make up a meter's power."""

from collections import defaultdict
from collections.abc import Sequence

from edge_agent.formats.files import vocabulary as known
from edge_agent.formats.files.vocabulary import says_energy, unit_in, words
from edge_agent.model.errors import InputError, excerpt

MOST_LISTED = 8
MEANINGFUL = known.POWER | known.ENERGY | known.IMPORT | known.EXPORT | frozenset(known.UNITS)
UNDERSTOOD = MEANINGFUL | known.WHOLE | known.PART | known.FILLER


def listing(names: Sequence[str]) -> str:
    more = f" and {len(names) - MOST_LISTED:,} more" if len(names) > MOST_LISTED else ""
    return ", ".join(excerpt(name) for name in names[:MOST_LISTED]) + more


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
    if "current" in words(name) and not words(name) & MEANINGFUL:
        return True
    other = words(name) & known.OTHER_QUANTITY
    return bool(other - {"min", "index"} if unit_in(name) and any(map(str.isdigit, name)) else other)


def is_export(name: str) -> bool:
    return bool(words(name) & known.EXPORT) and "net" not in words(name)


def candidates(names: Sequence[str]) -> list[str]:
    return [name for name in names if not is_other_quantity(name)]


def choose(names: Sequence[str]) -> list[str] | None:
    """The names that add up to one meter, or None if that is not clear."""
    possible = candidates(names)
    if len(possible) <= 1:
        return possible or None
    groups: dict[tuple[frozenset[str], bool | None], list[str]] = defaultdict(list)
    for name in possible:
        if words(name) & (MEANINGFUL | known.WHOLE | {"l1", "l2", "l3"}):
            groups[words(name) - UNDERSTOOD, says_energy(name)].append(name)
    subjects = {subject for subject, _ in groups}
    if len(subjects) > 1:  # "mains" beside "kitchen"
        subjects = {key[0] for key, group in groups.items() if any(words(name) & known.WHOLE for name in group)}
    if len(subjects) != 1:
        return None
    subject = subjects.pop()
    # Power shows more than the energy that is summed from it.
    group = next(groups[subject, kind] for kind in (False, True, None) if (subject, kind) in groups)
    if len(nets := [name for name in group if "net" in words(name)]) == 1:
        return nets
    imports = _without_overlap([name for name in group if not is_export(name)])
    exports = _without_overlap([name for name in group if is_export(name)])
    return None if imports is None or exports is None else imports + exports


def _without_overlap(names: list[str]) -> list[str] | None:
    """A total, or else its parts: phases or tariffs."""
    totals = [name for name in names if not words(name) & known.PART]
    if len(totals) > 1:
        totals = [name for name in totals if words(name) & known.WHOLE]
        return totals if len(totals) == 1 else None
    distinct = len({words(name) & known.PART for name in names}) == len(names)
    return totals or (names if distinct else None)
