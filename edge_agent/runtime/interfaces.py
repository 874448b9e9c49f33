"""What the runtime needs of the world, and `AgentApi`, which is all that the world may use of it."""

from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from edge_agent.accounting.days import DailyUsage, RunColumns, UsageTotals
from edge_agent.detectors.appliances.detector import Appliance
from edge_agent.model.messages import Message
from edge_agent.model.overrides import ApplianceOverride, MeterOverride
from edge_agent.model.readings import DayTotal, Delivery, Fields, HalfHour, PowerSeries
from edge_agent.pipeline.overview import MeterOverview, MeterSummary
from edge_agent.pipeline.stored import Checkpoint, Entry
from edge_agent.runtime.counters import Counters


class Receiver(Protocol):
    """The runtime, as an input sees it."""

    counters: Counters

    @property
    def has_room(self) -> bool:
        """While it has not, the input holds back, and leaves what it can with its source."""

    @property
    def is_behind(self) -> bool:
        """It has enough to do for a moment, so the input should leave what has come unread."""

    def take(self, delivery: Delivery) -> None: ...

    def ack_after_commit(self, ack: object, *, is_urgent: bool = False) -> None:
        """The input gets the receipt back once all that it has delivered so far is stored."""

    def end_of_input(self, *, has_more: bool = False) -> None:
        """Nothing more is given for now. With `has_more`, more is waiting to be read."""


class InputStatus(NamedTuple):
    address: str
    problems: list[str]
    advice: list[str]
    reconnects: int
    input_topic: str
    example: str
    """A command that sends a first reading."""
    notices: Sequence[str] = ()
    """What went wrong lately, but is over."""


class Input(Protocol):
    @property
    def listening_since(self) -> float | None:
        """A meter's silence counts only from then. None while it could not be heard."""

    async def run(self, receiver: Receiver) -> None: ...
    def acknowledge(self, acks: Sequence[object]) -> None: ...
    def status(self) -> InputStatus: ...
    async def close(self) -> None: ...

    def save(self, meter: str) -> Fields | None:
        """What it has learned about a meter's device. That is stored with the readings."""

    def restore(self, meter: str, fields: Fields) -> None: ...
    def forget(self, meter: str) -> None: ...


class OutboxMessage(NamedTuple):
    """A message as it is stored and sent."""

    number: int
    meter: str
    subtopic: str
    payload: bytes
    is_rare: bool = False


class Output(Protocol):
    refusals: int

    @property
    def problems(self) -> Sequence[str]:
        """With what it sends unstored, such as a status."""

    @property
    def is_busy(self) -> bool:
        """Waiting would get more out."""

    def publish(self, letter: OutboxMessage, on_result: Callable[[OutboxMessage, str | None], None]) -> None:
        """In each meter's order, and again after an outage, until it is accepted (None) or refused (with the cause)."""


@dataclass(frozen=True, slots=True)
class DeviceState:
    """What `Input.save` gave."""

    fields: Fields


@dataclass(frozen=True, slots=True)
class MeterForgotten:
    """The journal so far no longer counts for this meter."""


class JournalEntry(NamedTuple):
    meter: str
    entry: Entry | DeviceState | MeterForgotten


class JournalRow(NamedTuple):
    batch: int
    entries: list[JournalEntry]


class MeterIndexEntry(NamedTuple):
    """What must be known of a stored meter without loading it."""

    name: str
    last_batch: int
    """The last batch that its snapshot covers."""
    last_seen: float
    silence_timeout_s: float | None
    """After so many seconds of silence it has something to decide."""
    device_state: Fields | None


class Snapshot(NamedTuple):
    listing: MeterIndexEntry
    parts: list[Checkpoint]


class EnergyUpdate(NamedTuple):
    meter: str
    half_hours: list[HalfHour]
    days: Sequence[DayTotal] = ()


@dataclass
class Batch:
    """Stored whole or not at all."""

    number: int
    forgotten: list[str] = field(default_factory=list)
    entries: list[JournalEntry] = field(default_factory=list)
    snapshots: list[Snapshot] = field(default_factory=list)
    journal_done_through: int = 0
    energy: list[EnergyUpdate] = field(default_factory=list)
    outbox: list[OutboxMessage] = field(default_factory=list)
    history_only: list[OutboxMessage] = field(default_factory=list)
    """For the history alone."""
    messages: list[Message] = field(default_factory=list)
    """What both say."""
    delivered: list[int] = field(default_factory=list)
    shapes: dict[tuple[str, str], list[float]] = field(default_factory=dict)
    """By meter and appliance."""
    acks: Sequence[object] = ()
    """The input's, for a store that keeps its position."""


class StoredIndex(NamedTuple):
    last_batch: int
    meters: list[MeterIndexEntry]
    """The longest silent first."""
    unsent: list[OutboxMessage]


class StoreUnavailableError(Exception):
    """It may pass, as when the disk is full. An `InputError` from a store ends the agent."""


class RecordReader(Protocol):
    """What is stored for people. Long answers are read beside the loop."""

    async def usage_totals(self, meter: str) -> dict[str, UsageTotals]: ...
    async def usage(self, meter: str, first_day: int, last_day: int) -> DailyUsage: ...
    async def half_hours(self, meter: str, start: float, end: float) -> PowerSeries: ...

    async def runs(self, meter: str, start: float, end: float, most: int, appliance: str | None = None) -> RunColumns:
        """Those that start in the span, the latest first."""


class StateStore(Protocol):
    @property
    def records(self) -> RecordReader: ...

    is_durable: bool
    notices: list[str]
    """Damage that was found."""

    async def read_index(self) -> StoredIndex: ...
    def journal(self) -> AsyncIterator[JournalRow]: ...
    async def load(self, meter: str) -> list[Checkpoint]: ...
    async def commit(self, batch: Batch) -> None: ...

    async def history(self, meter: str, count: int, *, rare: bool = False) -> list[Message]:
        """The newest first."""

    def pending_forget_requests(self) -> list[str]:
        """The meters that a command has asked to forget."""

    def answer_forget_request(self, meter: str, *, was_known: bool) -> None:
        """To that command, once it is stored."""

    def quarantine(self, content: object, subject: str, cause: object) -> None:
        """Keep and report what turned out to be damaged."""


class AgentStatus(NamedTuple):
    problems: list[str]
    input: InputStatus
    counters: Counters
    meters: int
    active_meters: int
    unsent: int
    unacknowledged: int
    publish_refusals: int
    quarantined: int
    notices: list[str]
    partitions: Mapping[int, "PartitionLag"] | None = None
    """Those that a cluster's worker has."""


class PartitionLag(NamedTuple):
    messages: int
    seconds: float


class MessageFeed(Protocol):
    """For what passes messages on."""

    def status(self) -> AgentStatus: ...
    def running(self, meter: str) -> list[Appliance]: ...
    async def overview(self, meter: str) -> MeterOverview | None: ...

    def subscribe(self, listener: Callable[[list[Message]], None]) -> None:
        """The listener gets messages once they are stored."""

    def on_forget(self, listener: Callable[[str], None]) -> None:
        """The listener gets each meter that a command had forgotten."""


class AgentApi(MessageFeed, Protocol):
    @property
    def records(self) -> RecordReader: ...

    async def override_appliance(self, meter: str, appliance: str, word: ApplianceOverride) -> str:
        """Returns once it is stored, with the id that the appliance now has."""

    async def override_meter(self, meter: str, word: MeterOverride) -> None: ...

    def meters(self) -> list[str]:
        """Those in memory first, and those heard only once last."""

    def summary(self, meter: str) -> MeterSummary: ...
    async def history(self, meter: str, count: int, *, rare: bool = False) -> list[Message]: ...
