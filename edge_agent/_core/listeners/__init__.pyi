from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from edge_agent._core.readings import Listener
from edge_agent.accounting.days import Day
from edge_agent.model.findings import PowerStep
from edge_agent.model.readings import DayTotal, HalfHour, PowerSeries

class StepFinder(Listener):
    pending: bool
    cadence: float
    def __init__(self, least_watts: float) -> None: ...
    def flush(self) -> list[PowerStep]: ...

class ActivityListener(Listener):
    due: float
    below: float
    usual: float
    cadence: float
    time: float
    def unrest_between(self, start: float, end: float) -> float: ...

class HalfHourListener(Listener):
    position: int
    time: float
    cadence: float
    hold: float
    is_derived: bool
    wakes: bool
    due: int
    def recent(self, count: int, lows: bool = False) -> NDArray[np.float32]: ...
    def time_of(self, position: int) -> float: ...

class Recorder(Listener):
    half_hours: list[HalfHour]
    days: list[DayTotal]
    def __init__(self, day_of: Callable[[float], Day]) -> None: ...
    def today(self) -> DayTotal | None: ...
    def base_since(self, first: int, least: int) -> float | None: ...
    def shape(self, start: float, end: float) -> list[float] | None: ...
    def last_day(self) -> PowerSeries: ...
    def last_readings(self) -> PowerSeries: ...
