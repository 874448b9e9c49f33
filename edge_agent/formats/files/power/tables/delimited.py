"""Reads a text file whose cells are separated by commas, semicolons, tabs, bars or spaces, and returns its rows."""

import csv
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from edge_agent.formats.files.opening import MEGABYTE, read_line_batches
from edge_agent.formats.files.power.tables.base import MAX_COLUMNS, Table, check_width, take_head
from edge_agent.model.errors import InputError

DELIMITERS = "\t;|,"  # in order of preference; the comma is last because it is also a decimal mark
MIN_SHARE_OF_BEST_SCORE = 0.7  # a preferred delimiter wins if it scores at least this fraction of the best
NUMERIC_ROW_BONUS = 2  # the extra score for a line in which a delimiter isolates a number
MIN_SCORE_PER_LINE = 0.5  # a delimiter with a lower mean score splits too few of the lines to be the file's
# Matches a number with either decimal mark and perhaps a short unit, such as "-1.5", "1.234,5", "2e3" or "12 kWh".
NUMBER_LIKE = re.compile(r"\s*[-+]?[.,]?\d[\d.,\s]*([eE][-+]?\d+)?[a-zA-Z]{0,3}\s*")

# These limit the work of finding the delimiter.
HEAD_CHARACTERS = 4 * MEGABYTE  # at most this much of the file's start is examined
SAMPLED_LINES = 50
SAMPLED_LINE_CHARACTERS = 20_000
SAMPLED_CELL_CHARACTERS = 60

MAX_LINES_IN_CELL = 5  # a quoted cell with more lines is taken for a quote that was never closed


class DelimitedTable(Table):
    """A CSV or similar text file, whose delimiter is detected from its first lines.

    `delimiter` must be set before `Table.__init__` is called, because that calls `rows` to sample the first rows.
    """

    def __init__(self, path: Path) -> None:
        head = take_head(chain.from_iterable(read_line_batches(path)), HEAD_CHARACTERS)
        lines = [line[:SAMPLED_LINE_CHARACTERS] for line in head]
        lines_with_digits = [line for line in lines if re.search(r"\d", line)]
        # A file may begin with titles and account details, so the sample is taken from the end of these first lines.
        self.delimiter = _find_delimiter(lines_with_digits[-SAMPLED_LINES:])
        super().__init__(path)

    def rows(self) -> Iterator[list[str]]:
        return chain.from_iterable(self._row_batches())

    def _row_batches(self) -> Iterator[list[list[str]]]:
        first_line = 1
        for lines in read_line_batches(self.path):
            # Refuse too many columns before splitting them uses memory. Only a batch's first line needs the check: the
            # others lie within one block of the file, which has far fewer characters than `MAX_COLUMNS`.
            if len(lines[0]) > MAX_COLUMNS:
                check_width(self.path, lines[0].count(self.delimiter or " "))
            if self.delimiter:
                yield self._split(lines, self.delimiter, first_line)
            else:
                yield [line.split() for line in lines]
            first_line += len(lines)

    def _split(self, lines: list[str], delimiter: str, first_line: int) -> list[list[str]]:
        rows: list[list[str]] = []
        try:
            rows.extend(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            place = f"{self.path}, line {first_line + len(rows)}"
            raise InputError(f"{place}: {error}; a quote may be left open, or this may not be a text file") from None
        if len(rows) < len(lines):  # a quoted cell spans several lines
            self._check_quotes(lines, delimiter, first_line)
        return rows

    def _check_quotes(self, lines: list[str], delimiter: str, first_line: int) -> None:
        """Refuse a multi-line cell that is probably an unclosed quote, which would silently swallow later rows."""
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        row_start = 0
        for _ in reader:
            continuation_lines = lines[row_start + 1 : reader.line_num]
            look_like_rows = any(map(_starts_with_timestamp, continuation_lines))
            if look_like_rows or len(continuation_lines) >= MAX_LINES_IN_CELL:
                raise InputError(f"{self.path}, line {first_line + row_start}: a quote is opened and not closed")
            row_start = reader.line_num


def _starts_with_timestamp(line: str) -> bool:
    """Return whether a line starts as most data rows do, with the digits of a year or an epoch time."""
    return line[:4].isdigit()


def _find_delimiter(lines: list[str]) -> str | None:
    """Return the delimiter that splits the lines best, or None if they seem to be separated by spaces."""
    scores = {delimiter: _score_delimiter(lines, delimiter) for delimiter in DELIMITERS}
    best_score = max(scores.values())
    if best_score == 0 or best_score < MIN_SCORE_PER_LINE * len(lines):
        return None
    return next(delimiter for delimiter in DELIMITERS if scores[delimiter] >= MIN_SHARE_OF_BEST_SCORE * best_score)


def _score_delimiter(lines: list[str], delimiter: str) -> int:
    """Give a point for each line that the delimiter splits, and a bonus if one of the cells is then a number."""
    score = 0
    for line in lines:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return 0
        if len(cells) > 1:
            score += 1
            if any(NUMBER_LIKE.fullmatch(cell[:SAMPLED_CELL_CHARACTERS]) for cell in cells):
                score += NUMERIC_ROW_BONUS
    return score
