"""Matches a name that the user gave in an option against a file's names, and formats lists of names for messages."""

from collections.abc import Sequence

from edge_agent.formats.files.power.vocabulary import words
from edge_agent.model.errors import InputError, excerpt

MAX_LISTED_NAMES = 8  # keeps a message short


def quote_names(names: Sequence[str]) -> str:
    """Return the first few names, quoted and separated by commas, with a count of the rest."""
    text = ", ".join(excerpt(name) for name in names[:MAX_LISTED_NAMES])
    if len(names) > MAX_LISTED_NAMES:
        text += f" and {len(names) - MAX_LISTED_NAMES:,} more"
    return text


def matching_names(wanted: str, names: Sequence[str]) -> list[str]:
    """Return the names that equal `wanted`, or else those that differ in case, or else those with all of its words.

    By the last rule, "active power" matches "Active_Power_W".
    """
    exact = [name for name in names if name == wanted]
    if exact:
        return exact
    folded = wanted.strip().casefold()
    ignoring_case = [name for name in names if name.casefold() == folded]
    if ignoring_case or not words(wanted):
        return ignoring_case
    return [name for name in names if words(wanted).issubset(words(name))]


def find_column(wanted: str, names: Sequence[str], option: str) -> int:
    """Return the index of the one column that matches `wanted`. `option` is only for the error message."""
    matches = matching_names(wanted, names)
    if not matches:
        raise unknown_column_error(wanted, names, option)
    if len(matches) > 1:
        raise InputError(f"{option} {excerpt(wanted)} matches several columns: {quote_names(matches)}")
    return names.index(matches[0])


def unknown_column_error(wanted: str, names: Sequence[str], option: str) -> InputError:
    """Return the error for an option whose value matches none of the columns' `names`."""
    return InputError(f"{option} {excerpt(wanted)} is not a column; the columns are {quote_names(names)}")
