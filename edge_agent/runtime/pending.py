"""Collects everything that the next commit will store, acknowledge and publish."""

from collections.abc import Sequence, Set

from edge_agent.model.message_base import Message
from edge_agent.runtime.interfaces import Batch, EnergyUpdate, JournalEntry, OutboxMessage, Snapshot

NOT_IN_OUTBOX = 0  # The number of a message that is not to be published. Outbox numbers start at 1.


class PendingCommit:
    """The contents of the next commit. The rest of the runtime adds to it, and the committer calls `take_batch`.

    - New messages. All are stored in the history. Those to be published also wait in the stored outbox.
    - Changes to meters: a snapshot is a meter's whole state, and a journal entry is one later change to it.
    - Records for queries: energy totals, and the power profiles (shapes) of appliances' runs.
    - Deletions: of forgotten meters, of messages that have left the outbox, and of old journal entries.
    - The acknowledgements that the input may send once all that is stored.
    """

    def __init__(self) -> None:
        self._last_message_number = 0
        self._start_batch(1)

    def _start_batch(self, number: int) -> None:
        self._batch = Batch(number)
        self._to_publish: list[Message] = []
        self._history_only: list[Message] = []
        self._changed_meters: set[str] = set()
        self._reading_count = 0
        self._acks: list[object] = []
        self._has_urgent_ack = False

    def resume(self, last_batch: int, last_message_number: int) -> None:
        """Continue the numbering of the batches and outbox messages that were stored before a restart."""
        self._last_message_number = last_message_number
        self._start_batch(last_batch + 1)

    @property
    def batch_number(self) -> int:
        return self._batch.number

    @property
    def messages(self) -> Sequence[Message]:
        """The messages that will be stored and published."""
        return self._to_publish

    def all_messages(self) -> list[Message]:
        """Return the messages that will be stored: first those that will not be published, and then `messages`."""
        return self._history_only + self._to_publish

    @property
    def message_count(self) -> int:
        """The number of messages that will be stored, whether they are published or not."""
        return len(self._to_publish) + len(self._history_only)

    @property
    def changed_meters(self) -> Set[str]:
        """The meters whose changes must be added to the journal before the batch is taken."""
        return self._changed_meters

    @property
    def reading_count(self) -> int:
        """The readings processed since the last commit. Callers use it to limit a commit's size and memory."""
        return self._reading_count

    @property
    def acks(self) -> Sequence[object]:
        """The acknowledgements that the input gets back after the commit."""
        return self._acks

    @property
    def has_urgent_ack(self) -> bool:
        return self._has_urgent_ack

    @property
    def has_work(self) -> bool:
        """Whether there is anything to store or acknowledge.

        The rest need no test. `add_result` marks a message's meter as changed, and `delete_meter` comes with a journal
        entry. Snapshots, energy, shapes and the journal's truncation are added only once a commit has begun.
        """
        return bool(self._acks or self._changed_meters or self._batch.entries or self._batch.delivered)

    def mark_changed(self, meter: str) -> None:
        """Record that a meter's state has changed without producing messages."""
        self._changed_meters.add(meter)

    def add_result(self, meter: str, messages: Sequence[Message], *, is_backfill: bool = False) -> None:
        """Record that a meter's state has changed, and add the messages that it produced, if any.

        Backfill is data from before the agent's first start. Its messages go only to the history, unless they
        describe a condition that still applies.
        """
        self._changed_meters.add(meter)
        for message in messages:
            if is_backfill and not message.still_holds:
                self._history_only.append(message)
            else:
                self._to_publish.append(message)

    def count_readings(self, count: int) -> None:
        self._reading_count += count

    def add_ack(self, ack: object, *, is_urgent: bool = False) -> None:
        """Add an acknowledgement. An urgent one has a sender waiting for it, and causes a commit at once."""
        self._acks.append(ack)
        self._has_urgent_ack |= is_urgent

    def add_entry(self, entry: JournalEntry) -> None:
        self._batch.entries.append(entry)

    def add_energy(self, update: EnergyUpdate) -> None:
        """Add a meter's energy totals for the half hours and days that have ended."""
        self._batch.energy.append(update)

    def add_run_shape(self, meter: str, appliance: str, watts: list[float]) -> None:
        """Add the power profile of an appliance's latest run."""
        self._batch.shapes[meter, appliance] = watts

    def add_snapshot(self, snapshot: Snapshot) -> None:
        self._batch.snapshots.append(snapshot)

    def truncate_journal(self, through_batch: int) -> None:
        """Have the commit delete the journal up to and including a batch number."""
        self._batch.truncate_journal_through = through_batch

    def delete_from_outbox(self, message_number: int) -> None:
        """Have the commit delete a stored message that was delivered to the broker, or has been given up."""
        self._batch.delivered.append(message_number)

    def delete_meter(self, meter: str) -> None:
        """Drop a forgotten meter's new messages, and have the commit delete its stored data before writing the rest.

        That does not cover the journal, so the caller must add a `MeterForgotten` entry, which cancels earlier ones.
        """
        if meter in self._changed_meters:
            self._to_publish = [message for message in self._to_publish if message.meter != meter]
            self._history_only = [message for message in self._history_only if message.meter != meter]
            self._changed_meters.remove(meter)
        self._batch.forgotten.append(meter)

    def take_batch(self) -> Batch:
        """Return everything as one batch, with its messages numbered and serialised, and start the next batch."""
        batch = self._batch
        batch.acks = self._acks
        batch.messages = self.all_messages()  # The store derives appliance records from these decoded ones.
        batch.history_only = [_serialise(message, NOT_IN_OUTBOX) for message in self._history_only]
        for message in self._to_publish:
            self._last_message_number += 1
            batch.outbox.append(_serialise(message, self._last_message_number))
        self._start_batch(batch.number + 1)
        return batch


def _serialise(message: Message, number: int) -> OutboxMessage:
    """Return a message's stored form. A rare one, such as an alert, has a separate history, so that it lasts longer."""
    heading = message.heading  # The properties of this kind of message.
    return OutboxMessage(number, message.meter, heading.subtopic, message.to_json().encode(), heading.is_rare)
