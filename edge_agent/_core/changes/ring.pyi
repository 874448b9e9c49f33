"""The sliding window of the change-point search. The code is in cext/changes/ring.pyx."""

from typing import Self, final

import numpy as np
from numpy.typing import NDArray

@final
class SymbolRingBuffer:
    """A fixed-capacity ring buffer of samples, with incremental symbol counts."""

    def __new__(cls, capacity: int, alphabet_size: int) -> Self: ...
    @property
    def capacity(self) -> int:
        """The most samples that it holds."""

    @property
    def alphabet_size(self) -> int:
        """The number of possible symbols."""

    @property
    def head(self) -> int:
        """The slot of the oldest sample."""

    @property
    def length(self) -> int:
        """The number of samples held."""

    @property
    def squared_steps(self) -> int:
        """The sum of the squared differences between consecutive symbols."""

    def append(self, symbol: int, watts: float, minute: int) -> int:
        """Add the newest sample. In a full buffer it overwrites the oldest."""

    def drop_oldest(self, count: int) -> int:
        """Remove the `count` oldest samples."""

    def clear(self) -> None:
        """Remove every sample."""

    def symbol_counts(self) -> list[int]:
        """Return how often each symbol of the alphabet occurs."""

    def to_arrays(self) -> tuple[NDArray[np.uint8], NDArray[np.float32], NDArray[np.int32]]:
        """Return copies of the symbols, the watts and the minutes, oldest first."""
