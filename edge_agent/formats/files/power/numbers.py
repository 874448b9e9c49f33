"""Numbers as people write them: either decimal mark, grouped thousands, a unit behind."""

import re
import unicodedata
from collections.abc import Iterable
from math import isfinite

import numpy as np

from edge_agent.formats.files.power.cells import MISSING, UNREADABLE, Memo
from edge_agent.formats.files.power.tables.base import Column
from edge_agent.formats.files.power.vocabulary import UNITS, Unit
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

NO_VALUE = {"", "?", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none", "unknown", "unavailable"}
NUMBER = re.compile(r"([-+]?[.,]?\d[\d.,' ]*?(?:e[-+]?\d+)?) ?(k?wh?|mwh)?")
WELL_FORMED = {
    mark: re.compile(rf"[-+]?(\d*|[1-9]\d{{0,2}}([{group}' ]\d{{3}})+)([{mark}]\d*)?(e[-+]?\d+)?")
    for mark, group in (".,", ",.")
}
EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
ENOUGH_EVIDENCE = 20


def split_number(cell: str) -> tuple[str, str | None] | None:
    """The digits and the unit, if the cell is a number."""
    text = unicodedata.normalize("NFKC", cell).strip().lower().replace("\u2212", "-").replace("\u2019", "'")
    match = NUMBER.fullmatch(text.removeprefix("=").strip("\"'"))
    if match and any(form.fullmatch(match[1]) for form in WELL_FORMED.values()):
        return match[1], match[2]
    return None


def find_decimal_mark(cells: Iterable[str], delimiter: str | None) -> str:
    """Reads on until some cells, such as 12,5 or 0.125, can be read in only one way."""
    votes = {".": 0, ",": 0}
    doubtful, doubts, largest_whole = "", 0, 0
    for cell in cells:
        if (number := split_number(cell)) is None:
            continue
        digits = number[0]
        if EITHER_WAY.fullmatch(digits):
            doubtful, doubts = digits, doubts + 1
        elif digits.lstrip("+-").isdecimal():
            largest_whole = max(largest_whole, abs(int(digits[:18])))
        elif len(marks := [mark for mark, form in WELL_FORMED.items() if form.fullmatch(digits)]) == 1:
            votes[marks[0]] += 1
            if votes[marks[0]] >= ENOUGH_EVIDENCE:
                break
    if any(votes.values()) or not doubtful:
        return max(votes, key=votes.__getitem__)
    mark = doubtful[-4]
    if mark == "." and delimiter == ",":
        return mark
    if 100 <= largest_whole < 1000 and doubts >= 3:  # 987 beside 1,012: thousands
        return "," if mark == "." else "."
    if largest_whole < 10 and (mark == "." or delimiter == ";"):
        return mark
    raise InputError(f"in {doubtful}, is '{mark}' the decimal mark? Say which is, with --decimal point or comma")


class NumberReader:
    """Cells to numbers. A cell that names its own unit is converted to `unit`."""

    def __init__(self, mark: str, unit: Unit | None = None) -> None:
        self._mark, self._unit = mark, unit
        self._memo = Memo(self._parse)

    def column(self, cells: Column) -> Floats:
        if isinstance(cells, np.ndarray):
            return cells.astype(np.float64)
        return self._memo.column(cells)

    def _parse(self, cell: str) -> float:
        if self._mark == "." and cell.replace(".", "", 1).isdecimal():
            return float(cell)
        if cell.strip().lower() in NO_VALUE:
            return MISSING
        number = split_number(cell)
        if number is None or not WELL_FORMED[self._mark].fullmatch(number[0]):
            return UNREADABLE
        value = float(re.sub(rf"[^-+\de{self._mark}]", "", number[0]).replace(",", "."))
        if number[1] and self._unit:
            own = UNITS[number[1]]
            value *= own.factor / self._unit.factor if own.is_energy == self._unit.is_energy else UNREADABLE
        return value if isfinite(value) else UNREADABLE
