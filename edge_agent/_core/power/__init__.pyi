from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edge_agent.model.days import Day
from edge_agent.model.findings import Step
from edge_agent.model.messages import ChangePoint, Message, Scale
from edge_agent.model.readings import Curve, DayTotal, Fields, HalfHour
from edge_agent.model.site import Site

def contour(symbols: NDArray[np.uint8]) -> NDArray[np.float64]: ...
def significance(jsd_bits: float, length: float, alphabet: int) -> float: ...

class Quantiser:
    alphabet: int
    edges: tuple[float, ...]
    def __init__(self, edges: Iterable[float]) -> None: ...

class ChangeSearch:
    def __init__(
        self,
        site: Site,
        scale: Scale,
        quantiser: Quantiser,
        rule: str,
        level: float,
        least: int,
        window: int,
        block: int,
        pattern_radius: float,
    ) -> None: ...
    def update(self, watts: float) -> ChangePoint | None: ...
    def extend(self, watts: ArrayLike) -> list[ChangePoint]: ...

class Listener:
    has_found: bool
    def save(self) -> Fields: ...
    def restore(self, state: Fields) -> None: ...

class MinuteTeller(Listener): ...

class SearchListener(Listener):
    def __init__(self, search: ChangeSearch) -> None: ...

class StepFinder(Listener):
    pending: bool
    cadence: float
    def __init__(self, least_watts: float) -> None: ...
    def flush(self) -> list[Step]: ...

class ActivityWatch(Listener):
    due: float
    below: float
    usual: float
    cadence: float
    time: float
    def unrest_between(self, start: float, end: float) -> float: ...

class Recorder(Listener):
    half_hours: list[HalfHour]
    days: list[DayTotal]
    def __init__(self, day_of: Callable[[float], Day]) -> None: ...
    def today(self) -> DayTotal | None: ...
    def base_since(self, first: int, least: int) -> float | None: ...
    def last_day(self) -> Curve: ...
    def last_readings(self) -> Curve: ...

class MinuteGrid:
    def __init__(self, listeners: Iterable[Listener], gap_after: float) -> None: ...

class Supply:
    has_streams: bool
    patience: float
    def __init__(self, grid: MinuteGrid, watches_exports: bool) -> None: ...
    def add_stream(
        self, is_battery: bool, times: Iterable[float], watts: Iterable[float], redelivered: bool
    ) -> int: ...
    def release(
        self, tell: Callable[[list[object], list[Message]], None], messages: list[Message], must: bool
    ) -> None: ...
    def save(self) -> Fields: ...
    def restore(self, state: Fields) -> None: ...

class Timeline:
    newest: float
    cadence: float
    is_quick: bool
    late: int
    stray: int
    def __init__(self, supply: Supply) -> None: ...
    def add(
        self,
        times: list[float] | NDArray[np.float64],
        watts: list[float] | NDArray[np.float64],
        tell: Callable[[list[object], list[Message]], None],
        messages: list[Message],
        redelivered: bool = False,
        is_derived: bool = False,
        trust: int = 0,
    ) -> None: ...
    def finish(self) -> None: ...
    def interrupt(self, is_gap: bool) -> list[object]: ...
    def save(self) -> Fields: ...
    def restore(self, state: Fields) -> None: ...
