"""Change points: power is quantised to symbols, kept in a ring buffer and split by Jensen-Shannon divergence (JSD).

The code is Cython, in cext/changes/. Each docstring below names its file.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Self, final

import numpy as np
from numpy.typing import ArrayLike, NDArray
from typing_extensions import disjoint_base

from edge_agent._core.changes.types import DetectedChange, SearchParameters
from edge_agent._core.readings import Listener
from edge_agent.model.messages import ChangePoint
from edge_agent.model.readings import Fields

def contour(symbols: NDArray[np.uint8]) -> NDArray[np.float64]:
    """Return the JSD in bits at every split, with 1, 2, ... N - 1 symbols on the left. See cext/changes/jsd.pyx."""

def split_divergence(left: Sequence[int], right: Sequence[int]) -> float:
    """Return the JSD in bits between two sides, in O(K) from their symbol counts. See cext/changes/jsd.pyx."""

def significance(jsd_bits: float, length: float, alphabet: int) -> float:
    """Return the probability that independent symbols give a contour that stays below `jsd_bits`.

    See cext/changes/significance.pyx.
    """

@final
class Quantiser:
    """Maps watts to symbols, which are the numbers of the bins between `edges`. See cext/changes/quantiser.pyx."""

    def __new__(cls, edges: Iterable[float]) -> Self: ...
    @property
    def alphabet(self) -> int:
        """The number of bins."""

    @property
    def edges(self) -> tuple[float, ...]:
        """The edges in watts. Values beyond the outer edges fall in the outer bins."""

@final
class SymbolRingBuffer:
    """A fixed-capacity ring buffer of samples, with incremental symbol counts. See cext/changes/ring.pyx."""

    def __new__(cls, capacity: int, alphabet: int) -> Self: ...
    @property
    def capacity(self) -> int:
        """The most samples that it holds."""

    @property
    def alphabet(self) -> int:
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

@final
class CountCheckpoints:
    """Symbol counts at geometrically spaced points in the past. See cext/changes/checkpoints.pyx."""

    def __new__(cls, min_segment: int, capacity: int, alphabet: int) -> Self: ...
    def add(self, symbol: int) -> bool:
        """Count one sample, and return whether checkpoints are now due for a test."""

    def due_counts(self) -> dict[int, list[int]]:
        """Return the symbol counts since each checkpoint that is due, by its lag in samples."""

@disjoint_base
class ChangeSearch:
    """Finds change points in consecutive minutes of power. See cext/changes/search.pyx."""

    def __init__(
        self,
        quantiser: Quantiser,
        parameters: SearchParameters,
        first_minute: int,
        make_message: Callable[[DetectedChange], ChangePoint],
    ) -> None: ...
    def update(self, watts: float) -> ChangePoint | None:
        """Take the next minute's mean watts, and return a change point or None. NaN marks a missing minute."""

    def extend(self, watts: ArrayLike) -> list[ChangePoint]:
        """Take many consecutive minutes, and return the change points that `update` would have returned."""

@final
class SearchListener(Listener):
    """Connects a `ChangeSearch` to a meter's stream of minutes. See cext/changes/search.pyx."""

    def __new__(cls, search: ChangeSearch) -> Self: ...
    def save(self) -> Fields:
        """Return the search's stored state."""

    def restore(self, state: Fields) -> None:
        """Load what `save` returned."""
