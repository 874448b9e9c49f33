"""A partition's state. A commit is one record in its log, and with it the meters that are saved whole."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import suppress
from hashlib import blake2b
from typing import Any

from edge_agent.adapters.nats.input import Cursor
from edge_agent.adapters.nats.log import Item, Log
from edge_agent.adapters.nats.reading import Reader
from edge_agent.adapters.nats.records import NatsRecords, Told, Views, told_in
from edge_agent.adapters.nats.server import OURS, Server
from edge_agent.adapters.nats.streams import STATE
from edge_agent.model.errors import excerpt
from edge_agent.pipeline.stored import INVALID_STATE_ERRORS, Checkpoint
from edge_agent.runtime.codec import (
    LENGTH_PREFIX,
    CorruptDataError,
    pack,
    pack_entries,
    unpack,
    unpack_checkpoints,
    unpack_entries,
)
from edge_agent.runtime.interfaces import (
    Batch,
    JournalRow,
    MeterIndexEntry,
    OutboxMessage,
    StoredIndex,
    StoreUnavailableError,
)
from edge_agent.runtime.logs import log

MIN_RECORDS, RECORDS_A_METER = 300, 5  # reading five takes about as long as loading a meter


class NatsStore:
    is_durable = True

    def __init__(self, server: Server, partition: int, cursor: Cursor, views: Views) -> None:
        self._server, self._cursor, self._views = server, cursor, views
        self.log, self._subjects = Log(server, partition), f"{OURS}.state.{partition}"
        self.records = NatsRecords(views, self)
        self.history = self.records.history
        self.notices: list[str] = []
        self._listings: dict[str, MeterIndexEntry] = {}
        self._unsent: dict[int, OutboxMessage] = {}
        self._told: dict[str, Told] = {}
        """Since each meter was last saved whole."""
        self._positions: deque[tuple[int, int]] = deque()
        """Of each batch in the log."""
        self._journal: deque[tuple[int, bytes]] = deque()
        self._writing = asyncio.Lock()

    @property
    def is_long(self) -> bool:
        return len(self._positions) > max(MIN_RECORDS, RECORDS_A_METER * len(self._listings))

    async def read_index(self) -> StoredIndex:
        for position, record in await self._server.patiently(self.log.take_over):
            end = LENGTH_PREFIX.size + LENGTH_PREFIX.unpack_from(record.ljust(LENGTH_PREFIX.size))[0]
            try:
                self._apply(head := unpack(record[LENGTH_PREFIX.size : end]), position)
                self._journal.extend([(head["number"], record[end:])] if record[end:] else [])
            except INVALID_STATE_ERRORS as error:
                self.quarantine(record, "a record of the log is", error)
            await asyncio.sleep(0)
        last = self._positions[-1][0] if self._positions else 0
        return StoredIndex(
            last, sorted(self._listings.values(), key=lambda each: each.last_seen), list(self._unsent.values())
        )

    async def journal(self) -> AsyncIterator[JournalRow]:
        while self._journal:
            number, blob = self._journal.popleft()
            try:
                yield JournalRow(number, unpack_entries(blob))
            except CorruptDataError as error:
                self.quarantine(blob, "some stored readings are", error)
            await asyncio.sleep(0)

    async def load(self, meter: str) -> list[Checkpoint]:
        _, blob = await self._server.patiently(lambda: self._server.last(STATE, self._subject("meter", meter)))
        try:
            return unpack_checkpoints(blob) if blob else []
        except CorruptDataError as error:
            self.quarantine(blob, f"the state of meter {excerpt(meter)} is", error)
            return []

    async def commit(self, batch: Batch) -> None:
        told, saved = told_in(batch), [each for each in batch.snapshots if each.parts]
        head = self._head(batch, told)
        async with self._writing:
            items = [Item(self._subject("meter", listing.name), pack(parts), True) for listing, parts in saved]
            for pieces in await asyncio.gather(*(self._pieces(each.listing.name, told) for each in saved)):
                items += pieces
            packed, entries = pack(head), pack_entries(batch.entries) if batch.entries else b""
            await self.log.append(LENGTH_PREFIX.pack(len(packed)) + packed + entries, items)
            gone = [
                name for name in batch.forgotten if (listing := self._listings.get(name)) and not listing.device_state
            ]
            self._apply(head, self.log.last)
            self._views.note(batch, told)
            with suppress(StoreUnavailableError):  # what is left only takes room
                for name in gone:
                    await self._server.api(f"STREAM.PURGE.{STATE}", filter=self._subject("*", name))
                await self._cut(batch.journal_done_through)

    async def all_told(self, meter: str) -> Told:
        told = Told()
        async with self._writing:
            subjects = [self._subject(kind, meter) for kind in ("piece", "tail")]
            await Reader(self._server, STATE, subjects, 0, lambda found, *_: self._add(told, found.data)).to_the_end()
            return told.add(self._told.get(meter))

    def pending_forget_requests(self) -> list[str]:
        return []

    def answer_forget_request(self, meter: str, *, was_known: bool) -> None:
        """No command reaches a worker."""

    def quarantine(self, content: object, subject: str, cause: object) -> None:
        log.error("%s damaged (%s); carrying on without", subject, cause)
        self.notices[:] = [*self.notices[-9:], f"{subject} damaged, and left out"]

    def _subject(self, kind: str, meter: str) -> str:
        return f"{self._subjects}.{kind}.{blake2b(meter.encode(), digest_size=12).hexdigest()}"

    def _head(self, batch: Batch, told: dict[str, Told]) -> dict[str, Any]:
        position = next((each for each in reversed(batch.acks) if isinstance(each, int)), self._cursor.stored)
        listings, letters = [each.listing for each in batch.snapshots], batch.outbox
        if batch.journal_done_through:  # the records before this one will go, so it repeats what only they say
            listings = [*(each for each in self._listings.values() if each.name not in batch.forgotten), *listings]
            letters = [*self._unsent.values(), *letters]
        return {
            "number": batch.number,
            "position": position,
            "furthest": self._cursor.furthest,
            "forgotten": batch.forgotten,
            "listings": listings,
            "saved": [each.listing.name for each in batch.snapshots],
            "letters": [[number, meter, subtopic, payload.decode()] for number, meter, subtopic, payload, _ in letters],
            "delivered": batch.delivered,
            "told": told,
        }

    def _apply(self, head: dict[str, Any], position: int) -> None:
        self._positions.append((head["number"], position))
        self._cursor.stored, self._cursor.furthest = head["position"], max(head["furthest"], self._cursor.furthest)
        for name in head["forgotten"]:
            self._listings.pop(name, None)
            self._told.pop(name, None)
        self._listings |= {each[0]: MeterIndexEntry(*each) for each in head["listings"]}
        for number, meter, subtopic, payload in head["letters"]:
            self._unsent[number] = OutboxMessage(number, meter, subtopic, payload.encode())
        for number in head["delivered"]:
            self._unsent.pop(number, None)
        for name, told in head["told"].items():
            self._told.setdefault(name, Told()).add(told if isinstance(told, Told) else Told(**told))
        for name in head["saved"]:
            self._told.pop(name, None)

    async def _pieces(self, meter: str, told: dict[str, Told]) -> list[Item]:
        """The tail grows until it is a piece."""
        if meter not in self._told and meter not in told:
            return []
        tail, subject = Told(), self._subject("tail", meter)
        if meter in self._listings:
            self._add(tail, (await self._server.last(STATE, subject))[1])
        if tail.add(self._told.get(meter), told.get(meter)).is_a_piece:
            return [Item(self._subject("piece", meter), pack(tail), False), Item(subject, b"", True)]
        return [Item(subject, pack(tail), True)]

    def _add(self, told: Told, blob: bytes) -> None:
        try:
            told.add(Told(**unpack(blob)) if blob else None)
        except INVALID_STATE_ERRORS as error:
            self.quarantine(blob, "a piece of a meter's record is", error)

    async def _cut(self, through: int) -> None:
        """The newest record stays, as it has the list of meters."""
        position = 0
        while len(self._positions) > 1 and self._positions[0][0] <= through:
            position = self._positions.popleft()[1]
        if position:
            await self.log.cut(position)
