"""Text with cells between commas, semicolons, tabs, bars or spaces."""

import csv
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from edge_agent.formats.files.opening import read_lines
from edge_agent.formats.files.power.tables.base import MAX_COLUMNS, Table, check_width, head_of
from edge_agent.model.errors import InputError

MAX_LINES_IN_A_CELL, HEAD_CHARACTERS, SAMPLED_CHARACTERS = 5, 4 << 20, 20_000
SOME_NUMBER = re.compile(r"\s*[-+]?[.,]?\d[\d.,\s]*([eE][-+]?\d+)?[a-zA-Z]{0,3}\s*")


class DelimitedTable(Table):
    def __init__(self, path: Path) -> None:
        lines = [line[:SAMPLED_CHARACTERS] for line in head_of(chain.from_iterable(read_lines(path)), HEAD_CHARACTERS)]
        self.delimiter = _find_delimiter([line for line in lines if re.search(r"\d", line)][-50:])
        super().__init__(path)

    def rows(self) -> Iterator[list[str]]:
        return chain.from_iterable(self._batches())

    def _batches(self) -> Iterator[list[list[str]]]:
        done = 0
        for lines in read_lines(self.path):
            if len(lines[0]) > MAX_COLUMNS:  # only a batch's first line can be so long
                check_width(self.path, lines[0].count(self.delimiter or " "))
            yield self._split(lines, done) if self.delimiter else [line.split() for line in lines]
            done += len(lines)

    def _split(self, lines: list[str], done: int) -> list[list[str]]:
        reader = csv.reader(lines, delimiter=self.delimiter or ",", skipinitialspace=True)
        rows: list[list[str]] = []
        try:
            rows.extend(reader)
        except csv.Error as error:
            fault = f"{self.path}, line {done + len(rows) + 1}: {error}"
            raise InputError(f"{fault}; is a quote left open, or is this no text file?") from None
        if len(rows) < len(lines):
            self._check_quotes(lines, done)
        return rows

    def _check_quotes(self, lines: list[str], done: int) -> None:
        """An open quote would swallow the rows after it without a word."""
        reader, start = csv.reader(lines, delimiter=self.delimiter or ",", skipinitialspace=True), 0
        for _ in reader:
            swallowed = lines[start + 1 : reader.line_num]
            if len(swallowed) >= MAX_LINES_IN_A_CELL or any(line[:4].isdigit() for line in swallowed):
                raise InputError(f"{self.path}, line {done + start + 1}: a quote is opened and not closed")
            start = reader.line_num


def _find_delimiter(lines: list[str]) -> str | None:
    """The comma comes last, as it is also a decimal mark. None stands for spaces."""
    scores = {}
    for delimiter in "\t;|,":
        try:
            rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines]
        except csv.Error:
            continue
        split = [row for row in rows if len(row) > 1]
        scores[delimiter] = len(split) + 2 * sum(any(SOME_NUMBER.fullmatch(cell[:60]) for cell in row) for row in split)
    best = max(scores.values(), default=0)
    if best == 0 or best < len(lines) / 2:
        return None
    return next(delimiter for delimiter, score in scores.items() if score >= 0.7 * best)
