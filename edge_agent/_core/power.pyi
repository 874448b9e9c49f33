from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edge_agent.messages import ChangePoint

MOST_WATTS: float
END_OF_TIME: float

_T = TypeVar("_T")

def assemble(kind: type[_T], names: tuple[str, ...], values: tuple[object, ...]) -> _T: ...
def contour(symbols: NDArray[np.uint8]) -> NDArray[np.float64]: ...
def significance(jsd_bits: float, length: float, alphabet: int) -> float: ...

class Quantiser:
    alphabet: int
    edges: tuple[float, ...]
    def __init__(self, edges: Iterable[float]) -> None: ...

class ChangeSearch:
    def __init__(
        self,
        quantiser: Quantiser,
        rule: str,
        level: float,
        least: int,
        window: int,
        block: int,
        pattern_radius: float,
        minute: int,
    ) -> None: ...
    def update(self, watts: float) -> ChangePoint | None: ...
    def extend(self, watts: ArrayLike) -> list[ChangePoint]: ...
    def _save(self) -> dict[str, Any]: ...
    def _restore(self, state: dict[str, Any]) -> None: ...

class StepFinder:
    pending: bool
    def __init__(self, least_watts: float) -> None: ...

class Recorder:
    half_hours: list[tuple[int, float]]
    def last_day(self) -> tuple[int, NDArray[np.float32]]: ...
    def last_readings(self) -> tuple[NDArray[np.float64], NDArray[np.float32]]: ...
    def save(self) -> dict[str, Any]: ...
    def restore(self, state: dict[str, Any]) -> None: ...

class MinuteGrid:
    cadence: float
    is_quick: bool
    def __init__(
        self,
        searches: Iterable[ChangeSearch],
        gap_after: float,
        steps: StepFinder | None = None,
        recorder: Recorder | None = None,
    ) -> None: ...

class Timeline:
    newest: float
    late: int
    stray: int
    def __init__(self, grid: MinuteGrid) -> None: ...
    def add(
        self,
        times: list[float] | NDArray[np.float64],
        watts: list[float] | NDArray[np.float64],
        redelivered: bool = False,
        find_steps: bool = True,
    ) -> list[ChangePoint | tuple[Any, ...]]: ...
    def settle(self) -> list[tuple[Any, ...]]: ...
    def interrupt(self, is_gap: bool) -> None: ...
    def save(self) -> dict[str, Any]: ...
    def restore(self, state: dict[str, Any]) -> None: ...
