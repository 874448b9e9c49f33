"""Quantisation of power into symbols. The code is in cext/changes/quantiser.pyx."""

from collections.abc import Iterable
from typing import Self, final

@final
class Quantiser:
    """Maps watts to symbols, which are the numbers of the bins between `edges`."""

    def __new__(cls, edges: Iterable[float]) -> Self: ...
    @property
    def alphabet_size(self) -> int:
        """The number of bins."""

    @property
    def edges(self) -> tuple[float, ...]:
        """The edges in watts. Values beyond the outer edges fall in the outer bins."""
