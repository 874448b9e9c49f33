"""A partition's log. An append holds only if no other worker has written since, and takes other subjects with it."""

import secrets
from typing import NamedTuple

from nats.aio.msg import Msg

from edge_agent.adapters.nats.claims import LeaseLostError
from edge_agent.adapters.nats.reading import Reader
from edge_agent.adapters.nats.server import OURS, Declined, Server, checked
from edge_agent.adapters.nats.streams import STATE
from edge_agent.runtime.interfaces import StoreUnavailableError

WRONG_LAST, WRITER_BYTES, TAG_BYTES, HEADERS_BYTES, WRITTEN_WITHIN_S = 10071, 8, 12, 1024, 5
MORE, END = b"+", b"."


class Item(NamedTuple):
    subject: str
    payload: bytes
    replaces: bool


class Log:
    def __init__(self, server: Server, partition: int) -> None:
        self._server, self.subject = server, f"{OURS}.state.{partition}.log"
        self._writer, self._appended, self.last = secrets.token_bytes(WRITER_BYTES), 0, 0

    async def take_over(self) -> list[tuple[int, bytes]]:
        """Shuts the last owner out, and gives each record with its position."""
        self.last = checked(await self._server.ask(self.subject, self._tag() + END))["seq"]
        self._appended += 1
        records, parts = list[tuple[int, bytes]](), list[bytes]()

        def take(message: Msg, position: int, _: float) -> None:
            parts.append(message.data[TAG_BYTES + 1 :])
            if message.data[TAG_BYTES : TAG_BYTES + 1] == END:
                records.extend([(position, b"".join(parts))] if parts[0] and position < self.last else [])
                parts.clear()

        await (reader := Reader(self._server, STATE, [self.subject], 0, take)).to_the_end()
        if reader.position < self.last:
            raise StoreUnavailableError("the server that was read from is behind")
        return records

    async def append(self, record: bytes, items: list[Item]) -> None:
        """It may be tried again with the same record."""
        room, tag = self._server.client.max_payload - HEADERS_BYTES, self._tag()
        if any(len(item.payload) > room for item in items):
            raise StoreUnavailableError("a meter's state is over the server's max_payload; raise that")
        starts = range(0, len(record), room)
        own = [
            Item(self.subject, tag + (END if at == starts[-1] else MORE) + record[at : at + room], False)
            for at in starts
        ]
        every, batch = own + items, secrets.token_hex(8)
        try:
            for count, (subject, payload, replaces) in enumerate(every, 1):
                headers = {"Nats-Expected-Last-Subject-Sequence": str(self.last)} if count == 1 else {}
                headers |= {"Nats-Rollup": "sub"} if replaces else {}
                headers |= {"Nats-Batch-Id": batch, "Nats-Batch-Sequence": str(count)} if len(every) > 1 else {}
                if count < len(every):
                    await self._server.send(subject, payload, headers=headers)
            headers |= {"Nats-Batch-Commit": "1"} if len(every) > 1 else {}
            answer = await self._server.ask(subject, payload, WRITTEN_WITHIN_S, headers=headers)
            self.last = checked(answer)["seq"] - len(items)
        except Declined as error:
            if error.code != WRONG_LAST:
                raise
            position, found = await self._server.last(STATE, self.subject)
            if not found.startswith(tag):  # or else an earlier try did get through
                raise LeaseLostError("another worker has written to it") from None
            self.last = position
        self._appended += 1

    async def check(self) -> None:
        """An idle owner would not find out by writing."""
        if not (await self._server.last(STATE, self.subject))[1].startswith(self._writer):
            raise LeaseLostError("another worker has taken it")

    async def cut(self, through: int) -> None:
        await self._server.api(f"STREAM.PURGE.{STATE}", filter=self.subject, seq=through + 1)

    def _tag(self) -> bytes:
        return self._writer + (self._appended % 2**32).to_bytes(TAG_BYTES - WRITER_BYTES)
