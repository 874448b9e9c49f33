"""Converts a column of text cells to an array of floats, parsing each distinct text only once.

Most cells in a file repeat, so this cache makes parsing fast. The module also defines the two float values with which
the parsers mark a cell that holds no number.
"""

from collections.abc import Callable, Sequence

import numpy as np

from edge_agent.model.readings import Floats

MISSING = float("nan")  # the cell is empty, or says that there is no value
UNREADABLE = float("inf")  # the cell holds something that should have been a number
MAX_CACHED_CELLS = 100_000  # limits the memory that a column of distinct cells can take


class CachedParser(dict[str, float]):
    """A mapping from a cell's text to its value, which calls `parse` for each text that it has not seen."""

    def __init__(self, parse: Callable[[str], float]) -> None:
        self._parse = parse

    def __missing__(self, text: str) -> float:
        if len(self) >= MAX_CACHED_CELLS:
            self.clear()
        value = self._parse(text)
        self[text] = value
        return value

    def parse_column(self, cells: Sequence[str]) -> Floats:
        return np.fromiter(map(self.__getitem__, cells), np.float64, len(cells))
