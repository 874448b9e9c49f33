"""Interprets a file's quality column: takes its cells, and returns which rows must be skipped.

A flag is graded by its words. The word sets `INVALID` ("error") and `UNMEASURED` ("missing") are both part of
`DOUBTFUL`, which adds words such as "estimated".
"""

import re
from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from edge_agent.formats.files.power.cells import CachedParser
from edge_agent.formats.files.power.vocabulary import DOUBTFUL, INVALID, UNMEASURED, words
from edge_agent.model.readings import Floats

YES = {"true", "yes", "y", "1"}
NO = {"false", "no", "n", "0"}
ZERO_DECIMALS = re.compile(r"(?<=\d)[.,]0+\b")  # a column of floats writes the flag 1 as "1.0"


class QualityGrade(IntEnum):
    """What a quality flag says about the value in its row."""

    MEASURED = 0
    ESTIMATED = 1
    UNMEASURED = 2
    """The value is a placeholder if it is zero, and otherwise an estimate."""
    INVALID = 3


class QualityFilter:
    """Rejects rows that are flagged as invalid, and zeros that are flagged as missing.

    Estimates are kept, because a bill includes them. With `measured_only`, they are rejected too.
    """

    def __init__(self, column_name: str, *, measured_only: bool) -> None:
        self._column_words = words(column_name)
        self._measured_only = measured_only
        self._grades = CachedParser(self._grade)

    def rejected_rows(self, flags: Sequence[str], values: Floats) -> NDArray[np.bool_]:
        """Return a mask of the rows to skip. `values` has a row for each flag, and a column for each value column."""
        grades = self._grades.parse_column(flags)
        if self._measured_only:
            return np.asarray(grades != QualityGrade.MEASURED)
        has_nonzero_value = (np.abs(values) > 0).any(axis=1)
        is_placeholder = (grades == QualityGrade.UNMEASURED) & ~has_nonzero_value
        return np.asarray((grades == QualityGrade.INVALID) | is_placeholder)

    def _grade(self, flag: str) -> QualityGrade:
        flag_words = words(ZERO_DECIMALS.sub("", flag))
        is_yes_or_no = bool(flag_words) and flag_words.issubset(YES | NO)
        if not is_yes_or_no:
            return _grade_of_words(flag_words)
        # The meaning of a yes or a no depends on the column's name, such as "Is missing" or "Valid".
        is_yes = flag_words <= YES
        if self._column_words & DOUBTFUL:
            return _grade_of_words(self._column_words) if is_yes else QualityGrade.MEASURED
        if "valid" in self._column_words:
            return QualityGrade.MEASURED if is_yes else QualityGrade.INVALID
        # Under any other name, such as "Status", only "false" marks an estimate. "no", "n" and "0" count as measured.
        return QualityGrade.ESTIMATED if "false" in flag_words else QualityGrade.MEASURED


def _grade_of_words(flag_words: frozenset[str]) -> QualityGrade:
    if flag_words & INVALID:
        return QualityGrade.INVALID
    if flag_words & UNMEASURED:
        return QualityGrade.UNMEASURED
    if flag_words & DOUBTFUL:
        return QualityGrade.ESTIMATED
    return QualityGrade.MEASURED
