"""Symbol counts at earlier points of the window. The code is in cext/changes/checkpoints.pyx."""

from typing import Self, final

@final
class CountCheckpoints:
    """Symbol counts at geometrically spaced points in the past."""

    def __new__(cls, min_segment: int, capacity: int, alphabet_size: int) -> Self: ...
    def add(self, symbol: int) -> bool:
        """Count one sample, and return whether checkpoints are now due for a test."""

    def due_counts(self) -> dict[int, list[int]]:
        """Return the symbol counts since each checkpoint that is due, by its lag in samples."""
