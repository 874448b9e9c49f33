"""Types of the compiled appliance groups. The code is in cext/appliances/group.pyx."""

from collections.abc import Sequence
from typing import Any, Literal, final

from edge_agent.model.readings import Fields

BRIEF_S: int
CERTAIN: int
RUNS_KEPT: int

@final
class Group:
    """One appliance: a group of similar steps, with what has been learned of its runs."""

    number: int
    channel: int
    signature: list[float]
    """What its switch-on step draws."""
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
    """The spread of its steps, as a share of their size."""
    aliases: tuple[int, ...]
    """The numbers that were merged into it."""
    # The owner's overrides.
    name: str | None
    has_own_kind: bool
    is_hidden: bool
    part_of: int
    """The group whose id it is reported under. It keeps its own signature, which may be quite unlike."""
    revision: int
    is_dirty: bool
    """It has changed since it was last written to the journal. Every change of a field sets this."""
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
        """The start times of its latest runs, whose lengths are in `seconds`."""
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
        """Shift its times, because the meter's clock jumped."""
    def takes(self, seconds: float) -> bool: ...

def are_as_long(seconds: float, usual: float) -> bool: ...
def within(groups: dict[int, Group], group: Group, reach: float) -> list[Group]: ...
def best_fit(
    groups: dict[int, Group],
    channel: int,
    signature: list[float],
    size: float,
    reach: float,
    is_partial: bool,
    seconds: float | None,
) -> tuple[float, Group | None]: ...
