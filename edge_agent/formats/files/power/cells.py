"""Parsing a column of cells quickly: most cells repeat, so each distinct text is parsed once."""

from collections.abc import Callable, Sequence

import numpy as np

from edge_agent.model.readings import Floats

MAX_REMEMBERED = 100_000
MISSING, UNREADABLE = float("nan"), float("inf")


class Memo(dict[str, float]):
    def __init__(self, parse: Callable[[str], float]) -> None:
        self._parse = parse

    def __missing__(self, text: str) -> float:
        if len(self) >= MAX_REMEMBERED:
            self.clear()
        value = self[text] = self._parse(text)
        return value

    def column(self, cells: Sequence[str]) -> Floats:
        return np.fromiter(map(self.__getitem__, cells), np.float64, len(cells))
