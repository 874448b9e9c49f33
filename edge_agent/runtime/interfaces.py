"""The interfaces between the runtime and its adapters, and the records that cross them.

Adapters implement `Input`, `Output` and `StateStore`. The runtime implements `Receiver`, which an input delivers to,
and `AgentApi`, which the web page, Home Assistant and the webhook use.

A store keeps each meter as a snapshot of its whole state, followed by journal entries for what has happened since.
A meter that has been idle is evicted: it leaves memory, and stays in the store. A new meter is unconfirmed until its
second reading: its name may be junk, so it has no detectors yet, and only its reading is kept.

A delivery is one decoded input for one meter, such as some readings. The outbox holds the stored messages that are yet
to be published. The history holds past messages, and keeps the rare ones (alerts and lasting change points) apart so
that frequent ones do not displace them.
"""

from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from edge_agent.accounting.days import DailyUsage, RunColumns, UsageTotals
from edge_agent.detectors.appliances.detector import Appliance
from edge_agent.model.message_base import Message
from edge_agent.model.overrides import ApplianceOverride, MeterOverride
from edge_agent.model.readings import DayTotal, Delivery, Fields, HalfHour, PowerSeries
from edge_agent.pipeline.overview import MeterOverview, MeterSummary
from edge_agent.pipeline.stored import Checkpoint, Entry
from edge_agent.runtime.counters import Counters

MessageListener = Callable[[list[Message]], None]


class Receiver(Protocol):
    """The part of the runtime that an input delivers to. `Agent` implements it."""

    counters: Counters

    @property
    def has_room(self) -> bool:
        """Whether deliveries can be accepted. While they cannot, the input leaves them with its source if it can."""

    @property
    def is_behind(self) -> bool:
        """Whether so many readings are queued that the input should briefly stop reading."""

    def take(self, delivery: Delivery) -> None:
        """Process a delivery now, or queue it if it is large or its meter is evicted or already has a queue."""

    def ack_after_commit(self, ack: object, *, is_urgent: bool = False) -> None:
        """Pass `ack` to `Input.acknowledge` once everything delivered so far is stored.

        `ack` is a token that only the input understands. `is_urgent` asks for a commit at once.
        """

    def end_of_burst(self, *, has_more: bool = False) -> None:
        """Start a commit if one is due. An input calls this after delivering what one read of its source returned.

        `has_more` means that more input is already waiting to be read, so commits should be fewer and larger.
        """


class InputStatus(NamedTuple):
    """The state of an input, for the health check, the metrics and the web page."""

    address: str
    problems: list[str]
    """Faults that fail the health check."""
    advice: list[str]
    """Diagnoses of gateways that are silent, undecodable or too slow."""
    reconnects: int
    input_topic: str
    """Where readings are expected, as it is shown to a user who has sent none yet."""
    example: str
    """A shell command that sends a first reading."""
    notices: Sequence[str] = ()
    """Recent or minor faults, which do not fail the health check."""


class Input(Protocol):
    """A source of readings, such as an MQTT broker."""

    @property
    def listening_since(self) -> float | None:
        """The epoch time since which readings could be received, or None. A meter's silence counts only from then."""

    async def run(self, receiver: Receiver) -> None:
        """Deliver readings to `receiver` until cancelled."""

    def acknowledge(self, acks: Sequence[object]) -> None:
        """Send the acknowledgements that were given to `Receiver.ack_after_commit`, whose readings are now stored."""

    def status(self) -> InputStatus: ...
    async def close(self) -> None: ...

    def save(self, meter: str) -> Fields | None:
        """Return what has been learned about a meter's device, such as its clock offset, for the store to keep."""

    def restore(self, meter: str, fields: Fields) -> None:
        """Restore what `save` returned before a restart."""

    def forget(self, meter: str) -> None:
        """Discard what has been learned about a meter's device."""


class OutboxMessage(NamedTuple):
    """An output message in the serialised form in which it is stored and published."""

    number: int
    """Its sequence number in the outbox, or 0 if it is not to be published."""
    meter: str
    subtopic: str
    payload: bytes
    is_rare: bool = False
    """Whether it belongs in the separate history of rare messages."""


PublishCallback = Callable[[OutboxMessage, str | None], None]


class Output(Protocol):
    """A destination for messages, such as an MQTT broker."""

    refusals: int
    """The number of publishes that the destination has refused."""

    @property
    def problems(self) -> Sequence[str]:
        """Faults that the outbox cannot see, such as a refused status message."""

    @property
    def is_busy(self) -> bool:
        """Whether messages are still being sent, so that waiting would get more of them out."""

    def publish(self, message: OutboxMessage, on_result: PublishCallback, /) -> None:
        """Publish a message, in order with its meter's others, and resend it after any outage.

        `on_result` is called with the message and None if it is accepted, or the reason if it is refused.
        """


@dataclass(frozen=True, slots=True)
class DeviceState:
    """A journal entry with what `Input.save` returned for a meter's device."""

    fields: Fields


@dataclass(frozen=True, slots=True)
class MeterForgotten:
    """A journal entry that cancels all earlier entries for its meter."""


# An `Entry` is an input that the meter processed, or a checkpoint: the saved state of one part, such as a detector.
JournalContent = Entry | DeviceState | MeterForgotten


class JournalEntry(NamedTuple):
    """One change to one meter, as recorded in the journal."""

    meter: str
    entry: JournalContent


class JournalRow(NamedTuple):
    """The journal entries of one commit, with its batch number."""

    batch: int
    entries: list[JournalEntry]


class MeterIndexEntry(NamedTuple):
    """What the runtime must know about a stored meter without loading its snapshot."""

    name: str
    last_batch: int
    """The last batch that its snapshot covers."""
    last_seen: float
    """When its last delivery arrived, in epoch seconds."""
    silence_timeout_s: float | None
    """After this much silence the meter may have something to report, so it must be loaded."""
    device_state: Fields | None
    """What `Input.save` returned. An unconfirmed meter has its reading here instead, under the key `first_reading`."""


class Snapshot(NamedTuple):
    """The whole state of a meter: its index entry, and a checkpoint of each detector or other stateful part."""

    index_entry: MeterIndexEntry
    parts: list[Checkpoint]


class EnergyUpdate(NamedTuple):
    """The half-hourly and daily energy totals that a meter has completed since the last commit."""

    meter: str
    half_hours: list[HalfHour]
    days: Sequence[DayTotal] = ()


@dataclass
class Batch:
    """The contents of one commit, which a store writes atomically."""

    number: int
    forgotten: list[str] = field(default_factory=list)
    """Meters whose stored data is deleted before the rest is written."""
    entries: list[JournalEntry] = field(default_factory=list)
    snapshots: list[Snapshot] = field(default_factory=list)
    truncate_journal_through: int = 0
    """Snapshots now cover the journal up to this batch number, so those rows can be deleted. 0 deletes none."""
    energy: list[EnergyUpdate] = field(default_factory=list)
    outbox: list[OutboxMessage] = field(default_factory=list)
    """New messages, for both the outbox and the history."""
    history_only: list[OutboxMessage] = field(default_factory=list)
    """New messages that are kept in the history but not published."""
    messages: list[Message] = field(default_factory=list)
    """The decoded form of `history_only` and `outbox`."""
    delivered: list[int] = field(default_factory=list)
    """The numbers of earlier output messages that were published or given up, and can be deleted from the outbox."""
    shapes: dict[tuple[str, str], list[float]] = field(default_factory=dict)
    """The power profile of an appliance's latest run, by meter and appliance id."""
    acks: Sequence[object] = ()
    """The acknowledgements that this commit releases, for a store that records the input's position."""


class StoredIndex(NamedTuple):
    """What a store reports at startup, before its journal is replayed."""

    last_batch: int
    meters: list[MeterIndexEntry]
    """The least recently seen first."""
    unsent: list[OutboxMessage]


class StoreUnavailableError(Exception):
    """The store failed for a reason that may pass, such as a full disk, so the operation can be retried.

    A store raises `InputError` for a permanent failure, which ends the agent.
    """


class RecordReader(Protocol):
    """Queries of the stored energy totals and appliance runs. Slow queries do not block the event loop."""

    async def usage_totals(self, meter: str) -> dict[str, UsageTotals]:
        """Return the totals of each appliance, by id."""

    async def usage(self, meter: str, first_day: int, last_day: int) -> DailyUsage:
        """Return the daily energy of the meter and its appliances. Days are as `date.toordinal` counts."""

    async def half_hours(self, meter: str, start: float, end: float) -> PowerSeries:
        """Return the mean power of each half hour between two epoch times."""

    async def runs(self, meter: str, start: float, end: float, limit: int, appliance: str | None = None) -> RunColumns:
        """Return up to `limit` appliance runs that start between two epoch times, the latest first."""


class StateStore(Protocol):
    """The storage for meters' state, unsent messages and records."""

    is_durable: bool
    """Whether commits survive a restart."""
    notices: list[str]
    """Descriptions of the damaged data that has been found."""

    @property
    def records(self) -> RecordReader: ...

    async def read_index(self) -> StoredIndex:
        """Return the list of stored meters and the unsent messages. It is called once, before `journal`."""

    def journal(self) -> AsyncIterator[JournalRow]:
        """Yield the journal, oldest row first."""

    async def load(self, meter: str) -> list[Checkpoint]:
        """Return a meter's latest snapshot, or an empty list if it is missing or damaged."""

    async def commit(self, batch: Batch) -> None:
        """Write a batch atomically. After `StoreUnavailableError`, it is called again with the same batch."""

    async def history(self, meter: str, count: int, *, rare: bool = False) -> list[Message]:
        """Return a meter's latest messages, newest first. `rare` selects the history of rare messages."""

    def pending_forget_requests(self) -> list[str]:
        """Return the meters that the `forget` command has asked the agent to delete."""

    def answer_forget_request(self, meter: str, *, was_known: bool) -> None:
        """Report to the `forget` command that the deletion is stored."""

    def set_aside_damaged(self, content: object, subject: str, cause: object) -> None:
        """Report damaged stored data, and keep a copy if possible.

        The report is "<subject> damaged", so `subject` ends in a verb, as in "the state of meter 'a' is".
        """


class PartitionLag(NamedTuple):
    """How far a cluster's worker is behind on one partition's readings."""

    messages: int
    seconds: float


class AgentStatus(NamedTuple):
    """The state of an agent or a cluster's worker, for the health check, the metrics and the web page."""

    problems: list[str]
    """Faults that fail the health check."""
    input: InputStatus
    counters: Counters
    meters: int
    """The number of known meters."""
    active_meters: int
    """The number of meters that are in memory."""
    unsent: int
    """The number of messages that the output has not accepted yet."""
    unacknowledged: int
    """The number of input messages that are waiting for the next commit."""
    publish_refusals: int
    quarantined: int
    """The number of intact messages that wait for a retry, because the output refuses their topic."""
    notices: list[str]
    """Remarks that do not fail the health check."""
    partitions: Mapping[int, PartitionLag] | None = None
    """The lag of each partition that a worker owns, or None outside a cluster."""


class MessageFeed(Protocol):
    """Read-only access to an agent or a cluster's worker, for adapters that forward its messages."""

    def status(self) -> AgentStatus: ...

    def running(self, meter: str) -> list[Appliance]:
        """Return the appliances that are running now. An evicted meter has none."""

    async def overview(self, meter: str) -> MeterOverview | None:
        """Return a meter's detailed state, or None if the meter is unknown."""

    def subscribe(self, listener: MessageListener) -> None:
        """Call `listener` with the new messages of each commit, once they are stored."""

    def on_forget(self, listener: Callable[[str], None]) -> None:
        """Call `listener` with the name of each meter that the `forget` command deletes."""


class AgentApi(MessageFeed, Protocol):
    """Everything that adapters may ask of an agent: its messages, its records, and the owner's overrides."""

    @property
    def records(self) -> RecordReader: ...

    async def override_appliance(self, meter: str, appliance: str, override: ApplianceOverride) -> str:
        """Apply and store the owner's change to an appliance. Return its id, or that of one it was merged into."""

    async def override_meter(self, meter: str, override: MeterOverride) -> None:
        """Apply and store the owner's change to a meter."""

    def meters(self) -> list[str]:
        """Return the meters' names: those in memory, then the evicted, then the unconfirmed."""

    def summary(self, meter: str) -> MeterSummary:
        """Return a meter's current state without loading it."""

    async def history(self, meter: str, count: int, *, rare: bool = False) -> list[Message]:
        """Return a meter's latest messages, newest first. `rare` selects the history of rare messages."""
