"""Parses numbers as people write them: with either decimal mark, with grouped thousands, or followed by a unit.

`find_decimal_mark` takes a file's cells and decides which mark the file uses. A `NumberReader` then converts columns
of cells to floats, with NaN for a cell that has no value and infinity for one that cannot be read.
"""

import re
import unicodedata
from collections.abc import Iterable
from math import isfinite
from typing import NamedTuple

import numpy as np

from edge_agent.formats.files.power.cells import MISSING, UNREADABLE, CachedParser
from edge_agent.formats.files.power.tables.base import Column
from edge_agent.formats.files.power.vocabulary import UNITS, Unit
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

NO_VALUE = {"", "?", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none", "unknown", "unavailable"}
# Splits "-1 234,5 kwh" into "-1 234,5" and "kwh". It does not check the marks, which `VALID_WITH_MARK` does.
NUMBER_AND_UNIT = re.compile(r"(?P<number>[-+]?[.,]?\d[\d.,' ]*?(?:e[-+]?\d+)?) ?(?P<unit>k?wh?|mwh)?")
# A valid number for each decimal mark. Thousands may be grouped with the other mark, an apostrophe or a space.
VALID_WITH_MARK = {
    ".": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}([,' ]\d{3})+)(\.\d*)?(e[-+]?\d+)?"),
    ",": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}([.' ]\d{3})+)(,\d*)?(e[-+]?\d+)?"),
}
AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}")  # 1.234 is about one, or about a thousand

DECISIVE_VOTES = 20  # once this many cells fit only one of the marks, the rest of the file is not examined
MIN_GROUPED_NUMBERS = 3  # this many ambiguous cells are needed to conclude from their size that they are thousands
MAX_INTEGER_DIGITS = 18  # longer integers are cut before conversion, since only their rough size matters


class NumberText(NamedTuple):
    """A numeric cell, split into the number as written and the lower-case unit after it, if any."""

    text: str
    unit: str | None


def split_number(cell: str) -> NumberText | None:
    """Split a cell into its number and unit. Return None if it is not a valid number with either decimal mark."""
    text = unicodedata.normalize("NFKC", cell).strip().lower()
    text = text.replace("\u2212", "-").replace("\u2019", "'")  # the typographic minus sign and apostrophe
    text = text.removeprefix("=").strip("\"'")  # spreadsheets protect a number as ="12" or '12
    match = NUMBER_AND_UNIT.fullmatch(text)
    if match and any(pattern.fullmatch(match["number"]) for pattern in VALID_WITH_MARK.values()):
        return NumberText(match["number"], match["unit"])
    return None


def find_decimal_mark(cells: Iterable[str], delimiter: str | None) -> str:
    """Return the file's decimal mark, "." or ",", by a vote of the cells that fit only one, such as 12,5 or 0.125."""
    votes = {".": 0, ",": 0}
    ambiguous_example = None
    ambiguous_count = 0
    largest_integer = 0
    for cell in cells:
        number = split_number(cell)
        if number is None:
            continue
        ambiguous = AMBIGUOUS_NUMBER.fullmatch(number.text)
        if ambiguous:
            ambiguous_example = ambiguous
            ambiguous_count += 1
        elif number.text.lstrip("+-").isdecimal():
            largest_integer = max(largest_integer, abs(int(number.text[:MAX_INTEGER_DIGITS])))
        else:
            marks = [mark for mark, pattern in VALID_WITH_MARK.items() if pattern.fullmatch(number.text)]
            if len(marks) == 1:
                votes[marks[0]] += 1
            if max(votes.values()) >= DECISIVE_VOTES:
                break
    if any(votes.values()) or ambiguous_example is None:
        return "," if votes[","] > votes["."] else "."
    return _resolve_ambiguous_mark(ambiguous_example, ambiguous_count, largest_integer, delimiter)


def _resolve_ambiguous_mark(example: re.Match[str], count: int, largest_integer: int, delimiter: str | None) -> str:
    """Choose the decimal mark of a file that has only integers and `count` numbers like 1.234.

    The delimiter is a hint: files with a decimal point usually have commas, and those with a decimal comma semicolons.
    """
    mark = example["mark"]
    if mark == "." and delimiter == ",":
        return mark
    if 100 <= largest_integer < 1000 and count >= MIN_GROUPED_NUMBERS:  # beside 987, the mark in 1,012 groups thousands
        return "," if mark == "." else "."
    if largest_integer < 10 and (mark == "." or delimiter == ";"):  # beside 2, the mark in 1.012 is decimal
        return mark
    raise InputError(
        f"cannot tell whether '{mark}' in {example[0]} is a decimal mark or groups thousands; "
        "give --decimal point or --decimal comma"
    )


class NumberReader:
    """Converts cells to floats. A cell that states its own unit is converted to `unit`, if that is given."""

    def __init__(self, decimal_mark: str, unit: Unit | None = None) -> None:
        self._decimal_mark = decimal_mark
        self._unit = unit
        self._parser = CachedParser(self._parse)

    def parse_column(self, cells: Column) -> Floats:
        if isinstance(cells, np.ndarray):
            return cells.astype(np.float64)
        return self._parser.parse_column(cells)

    def _parse(self, cell: str) -> float:
        if self._decimal_mark == "." and cell.replace(".", "", 1).isdecimal():  # by far the most common form
            return float(cell)
        if cell.strip().lower() in NO_VALUE:
            return MISSING
        number = split_number(cell)
        if number is None or not VALID_WITH_MARK[self._decimal_mark].fullmatch(number.text):
            return UNREADABLE
        without_grouping = re.sub(rf"[^-+\de{self._decimal_mark}]", "", number.text)
        value = float(without_grouping.replace(",", "."))
        if number.unit and self._unit:
            cell_unit = UNITS[number.unit]
            if cell_unit.is_energy != self._unit.is_energy:
                return UNREADABLE
            value *= cell_unit.factor / self._unit.factor
        return value if isfinite(value) else UNREADABLE
