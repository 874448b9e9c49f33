"""Rows that their file says are not to be trusted."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from edge_agent.formats.files.power.cells import Memo
from edge_agent.formats.files.power.vocabulary import DOUBTFUL, INVALID, UNMEASURED, words
from edge_agent.model.readings import Floats

SOUND, ESTIMATED, EMPTY_IF_ZERO, WRONG = range(4)
YES, NO = {"true", "yes", "y", "1"}, {"false", "no", "n", "0"}


class Quality:
    """A bill counts estimates, so they stay, unless `is_strict`."""

    def __init__(self, name: str, is_strict: bool) -> None:
        self._name, self._is_strict, self._grades = words(name), is_strict, Memo(self._grade)

    def rejects(self, cells: Sequence[str], values: Floats) -> NDArray[np.bool_]:
        grades = self._grades.column(cells)
        is_zero = ~(np.abs(values) > 0).any(axis=1)
        return np.asarray(
            grades > SOUND if self._is_strict else (grades == WRONG) | (grades == EMPTY_IF_ZERO) & is_zero
        )

    def _grade(self, cell: str) -> float:
        said = words(cell)
        if said and said <= YES | NO:  # an answer to the column's name, such as "Is missing"
            if self._name & DOUBTFUL:
                said = self._name if said <= YES else frozenset()
            elif "valid" in self._name or "false" in said:
                return SOUND if said <= YES else WRONG if "valid" in self._name else ESTIMATED
        return WRONG if said & INVALID else EMPTY_IF_ZERO if said & UNMEASURED else ESTIMATED * bool(said & DOUBTFUL)
