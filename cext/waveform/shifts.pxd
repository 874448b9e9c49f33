"""Declarations for shifts.pyx, which finds a step beside a load that keeps hopping between several levels."""

from .history cimport CycleHistory, Span
from .transition cimport Background, Transition

cdef enum:
    SHIFT_STATISTIC = 30  # the statistic that a step must exceed; sides that share a level stay below it


cdef bint find_shift(
    CycleHistory history, Span before, Span after, const Background* background, Transition* step
) noexcept nogil
