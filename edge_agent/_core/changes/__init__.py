"""Change points: power is quantised to symbols, kept in a ring buffer and split by Jensen-Shannon divergence."""

from .adjusted import adjusted_confidence
from .checkpoints import CountCheckpoints
from .jsd import contour, split_divergence
from .quantiser import Quantiser
from .ring import SymbolRingBuffer
from .search import ChangeSearch, SearchListener
from .series import SeriesSearch
from .significance import significance

__all__ = [
    "ChangeSearch",
    "CountCheckpoints",
    "Quantiser",
    "SearchListener",
    "SeriesSearch",
    "SymbolRingBuffer",
    "adjusted_confidence",
    "contour",
    "significance",
    "split_divergence",
]
