from collections.abc import Sequence
from typing import Any, Literal

from edge_agent.model.readings import Fields

BRIEF_S: int
CERTAIN: int
RUNS_KEPT: int

class Group:
    number: int
    channel: int
    signature: list[float]
    """Of its `on`."""
    count: int
    last_seen: float
    watts: float
    sag: float
    """The size of its `off` steps over that of its `on` steps."""
    role: Literal["plain", "cold", "dishwasher", "washer", "cycler"]
    kind: str | None
    is_listed: bool
    runs: int
    energy_wh: float
    first_run: float
    usual_s: float
    pulse_s: float
    """How long it usually stays on without a pause."""
    short_rest_s: float
    """A quarter of its rests between runs are shorter."""
    duty: float
    """The share of a run in which it draws its watts."""
    scatter: float
    """Of its steps, as a share of their size."""
    aliases: tuple[int, ...]
    """The numbers that were merged into it."""
    # The owner's word.
    name: str | None
    has_own_kind: bool
    is_hidden: bool
    part_of: int
    """The group whose id it is told under. It keeps its own signature, which may be quite unlike."""
    revision: int
    def __init__(
        self,
        number: int,
        channel: int,
        signature: list[float],
        count: int,
        last_seen: float,
        watts: float = 0,
        **more: Any,
    ) -> None: ...
    @property
    def id(self) -> str: ...
    @property
    def starts(self) -> list[float]:
        """With `seconds`, of its latest runs."""
    @property
    def seconds(self) -> list[float]: ...
    @property
    def runs_a_day(self) -> float: ...
    @property
    def mean_watts(self) -> float: ...
    @property
    def last_end(self) -> float: ...
    def save(self) -> Fields: ...
    def set_runs(self, starts: Sequence[float], seconds: Sequence[float]) -> None: ...
    def learn_step(self, signature: list[float], watts: float, time: float) -> None: ...
    def learn_run(self, start: float, seconds: float, wh: float) -> None: ...
    def learn_pulse(self, seconds: float) -> None: ...
    def move(self, seconds: float) -> None:
        """With the meter's clock."""
    def takes(self, seconds: float) -> bool: ...

def are_as_long(seconds: float, usual: float) -> bool: ...
def changed(groups: dict[int, Group]) -> list[Group]:
    """Since the last call."""

def within(groups: dict[int, Group], group: Group, reach: float) -> list[Group]: ...
def best_fit(
    groups: dict[int, Group],
    channel: int,
    signature: list[float],
    size: float,
    reach: float,
    is_vague: bool,
    seconds: float | None,
) -> tuple[float, Group | None]: ...
