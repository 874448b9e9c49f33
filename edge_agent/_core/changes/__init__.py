"""Change points: power is quantised to symbols, kept in a ring buffer and split by Jensen-Shannon divergence."""

from .jsd import contour
from .quantiser import Quantiser
from .search import ChangeSearch, SearchListener
from .significance import significance
