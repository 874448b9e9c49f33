from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edge_agent._core.readings import Listener
from edge_agent.model.context import MeterContext
from edge_agent.model.messages import ChangePoint, Scale

def contour(symbols: NDArray[np.uint8]) -> NDArray[np.float64]: ...
def significance(jsd_bits: float, length: float, alphabet: int) -> float: ...

class Quantiser:
    alphabet: int
    edges: tuple[float, ...]
    def __init__(self, edges: Iterable[float]) -> None: ...

class ChangeSearch:
    def __init__(
        self,
        context: MeterContext,
        scale: Scale,
        quantiser: Quantiser,
        rule: str,
        level: float,
        least: int,
        capacity: int,
        block: int,
        pattern_radius: float,
    ) -> None: ...
    def update(self, watts: float) -> ChangePoint | None: ...
    def extend(self, watts: ArrayLike) -> list[ChangePoint]: ...

class SearchListener(Listener):
    def __init__(self, search: ChangeSearch) -> None: ...
