"""A partition's append-only log in the state stream, with fencing against a worker that has lost the partition.

A partition is a group of meters that one worker of a cluster owns at a time. Each record holds one commit, and other
subjects, which hold those meters' snapshots and histories, can be written in the same atomic batch.

A position is a message's sequence number in the stream. An append names the position at which it expects the log to
end, and the server rejects it if another worker has written since.

A record is stored as one or more chunks. Each starts with a tag (the writer's random id and the number of its append),
and one byte that says whether the record continues.
"""

import secrets
from typing import NamedTuple

from nats.aio.msg import Msg

from edge_agent.adapters.nats.claims import LeaseLostError
from edge_agent.adapters.nats.connection import SUBJECT_ROOT, JetStreamError, NatsConnection, parse_reply
from edge_agent.adapters.nats.stream_reader import MessageMetadata, StreamReader
from edge_agent.adapters.nats.streams import STATE_STREAM
from edge_agent.runtime.interfaces import StoreUnavailableError

WRITER_ID_BYTES = 8
APPEND_NUMBER_BYTES = 4
TAG_BYTES = WRITER_ID_BYTES + APPEND_NUMBER_BYTES
MORE_CHUNKS = b"+"
LAST_CHUNK = b"."
HEADROOM_BYTES = 1024  # The part of the server's max_payload that is left for the headers and the tag.
WRITE_TIMEOUT_S = 5  # The wait for the server to confirm an append.
WRONG_LAST_SEQUENCE = 10071  # JetStream's error code for a subject that does not end where a write expected.


class StreamWrite(NamedTuple):
    """A message to store. With `replaces`, the server deletes the earlier messages on its subject."""

    subject: str
    payload: bytes
    replaces: bool = False


class LogRecord(NamedTuple):
    """A record of the log, with the position of its last chunk."""

    position: int
    payload: bytes


class PartitionLog:
    """One worker's handle on a partition's log. Call `take_over` before anything else."""

    def __init__(self, connection: NatsConnection, partition: int) -> None:
        self._connection = connection
        self._subject = f"{SUBJECT_ROOT}.state.{partition}.log"
        self._writer_id = secrets.token_bytes(WRITER_ID_BYTES)
        self._append_number = 0
        self._end_position = 0  # The position of this writer's last chunk.

    async def take_over(self) -> list[LogRecord]:
        """Fence off the previous owner by writing an empty record, and return the records before it."""
        reply = await self._connection.request(self._subject, self._tag() + LAST_CHUNK)
        self._end_position = parse_reply(reply)["seq"]
        self._append_number += 1
        records: list[LogRecord] = []
        chunks: list[bytes] = []

        def on_chunk(message: Msg, metadata: MessageMetadata) -> None:
            continuation_byte = message.data[TAG_BYTES : TAG_BYTES + 1]
            chunks.append(message.data[TAG_BYTES + 1 :])
            if continuation_byte == LAST_CHUNK:
                is_empty_record = not chunks[0]  # Only a takeover writes one.
                if not is_empty_record and metadata.position < self._end_position:
                    records.append(LogRecord(metadata.position, b"".join(chunks)))
                chunks.clear()

        reader = StreamReader(self._connection, STATE_STREAM, [self._subject], on_chunk)
        await reader.read_to_end()
        if reader.position < self._end_position:
            raise StoreUnavailableError("the log was read from a server that is behind the others")
        return records

    async def append(self, record: bytes, other_writes: list[StreamWrite]) -> int:
        """Store a record and `other_writes` atomically, and return the record's position.

        The record must not be empty, as that marks a takeover. This raises `LeaseLostError` if another worker has taken
        over. After a `StoreUnavailableError` it can be called again with the same record, which is stored only once.
        """
        max_bytes = self._connection.client.max_payload - HEADROOM_BYTES
        if any(len(write.payload) > max_bytes for write in other_writes):
            raise StoreUnavailableError("a meter's state is larger than the server's max_payload; raise that limit")
        try:
            last_position = await self._write_atomically(self._split(record, max_bytes) + other_writes)
            self._end_position = last_position - len(other_writes)  # An atomic batch gets consecutive positions.
        except JetStreamError as error:
            if error.code != WRONG_LAST_SEQUENCE:
                raise
            last = await self._connection.last_message(STATE_STREAM, self._subject)
            is_our_earlier_attempt = last.payload.startswith(self._tag())
            if not is_our_earlier_attempt:
                raise LeaseLostError("another worker has written to it") from None
            self._end_position = last.position
        self._append_number += 1
        return self._end_position

    async def raise_if_taken_over(self) -> None:
        """Raise `LeaseLostError` if another worker has taken over. An idle owner would not find out by writing."""
        last = await self._connection.last_message(STATE_STREAM, self._subject)
        if not last.payload.startswith(self._writer_id):
            raise LeaseLostError("another worker has taken it")

    async def truncate(self, through_position: int) -> None:
        """Delete the records up to and including a position."""
        await self._connection.api(f"STREAM.PURGE.{STATE_STREAM}", filter=self._subject, seq=through_position + 1)

    def _tag(self) -> bytes:
        append_number = self._append_number % (1 << 8 * APPEND_NUMBER_BYTES)
        return self._writer_id + append_number.to_bytes(APPEND_NUMBER_BYTES)

    def _split(self, record: bytes, chunk_bytes: int) -> list[StreamWrite]:
        chunks = []
        for start in range(0, len(record), chunk_bytes):
            end = start + chunk_bytes
            continuation_byte = MORE_CHUNKS if end < len(record) else LAST_CHUNK
            chunks.append(StreamWrite(self._subject, self._tag() + continuation_byte + record[start:end]))
        return chunks

    async def _write_atomically(self, writes: list[StreamWrite]) -> int:
        """Store messages if the log is unchanged, and return the last one's position."""
        headers: list[dict[str, str]] = [{"Nats-Rollup": "sub"} if write.replaces else {} for write in writes]
        headers[0]["Nats-Expected-Last-Subject-Sequence"] = str(self._end_position)
        if len(writes) > 1:
            batch_id = secrets.token_hex(8)
            for number, message_headers in enumerate(headers, start=1):
                message_headers["Nats-Batch-Id"] = batch_id
                message_headers["Nats-Batch-Sequence"] = str(number)
            headers[-1]["Nats-Batch-Commit"] = "1"

        for write, message_headers in zip(writes[:-1], headers[:-1], strict=True):
            await self._connection.publish(write.subject, write.payload, headers=message_headers)
        last = writes[-1]
        reply = await self._connection.request(
            last.subject, last.payload, timeout_s=WRITE_TIMEOUT_S, headers=headers[-1]
        )
        return int(parse_reply(reply)["seq"])
