"""Publishes the agent's messages to the MQTT broker, and reports whether the broker accepted each one.

Some brokers refuse a message by dropping the connection, without saying which message. The topics that were in flight
are then quarantined: their messages are resent one at a time, and a topic that causes another drop is blocked for a
while, so that it cannot hold up the rest.
"""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from edge_agent.adapters.mqtt.connection import MqttConnection
from edge_agent.adapters.mqtt.handshake import BrokerCapabilities
from edge_agent.adapters.mqtt.packets import FIRST_FAILURE_CODE
from edge_agent.adapters.mqtt.publish_queue import Publication, PublishQueue
from edge_agent.adapters.mqtt.settings import BrokerSettings, parse_broker_url
from edge_agent.formats.native.topics import Topics
from edge_agent.model.errors import excerpt
from edge_agent.runtime.interfaces import OutboxMessage
from edge_agent.runtime.logs import RateLimitedLog
from edge_agent.runtime.tasks import wait_until

MAX_IN_FLIGHT = 100  # The most messages that may await acknowledgement, even if the broker allows more.
MAX_TRANSIENT = 5000  # The most transient (unstored) messages that may be waiting or in flight. Others are dropped.
MAX_TRACKED_TOPICS = 20_000  # The most quarantined topics that are remembered, and likewise the most refused ones.
PROBLEM_LASTS_S = 3600  # How long a refused transient message is reported as a problem.
OFFLINE_TIMEOUT_S = 0.5  # The time allowed for publishing `offline`, so that a dead broker cannot delay the exit.

DROPS_TO_BLOCK = 2  # One dropped connection may be chance, so a topic is blocked only at its second.
FIRST_BLOCK_S = 60  # How long a topic is blocked at first. Each further dropped connection doubles the time.
MAX_BLOCK_S = 3600  # The longest block, so that a topic is tried at least once an hour.
MAX_BLOCK_DOUBLINGS = 10  # This many doublings are enough to pass `MAX_BLOCK_S`.
# After a topic is blocked, publishing pauses this long on the next connection. The meters' readings come in over that
# same connection, and so get through before another message can make the broker drop it.
PAUSE_AFTER_BLOCK_S = 0.5


@dataclass(slots=True)
class QuarantinedTopic:
    """The record of a topic that had a message in flight when the broker dropped the connection."""

    drops: int = 0  # how many times in a row; it restarts at 1 if other messages were in flight too
    blocked_until: float = 0  # by `time.monotonic`


class PublishRefusal(NamedTuple):
    """When (by `time.monotonic`) and why a transient message was refused."""

    time: float
    text: str


class MqttOutput:
    """The agent's `Output` on a broker. A `BrokerLink` gives it each new connection, through `attach`.

    Stored messages, which come from the agent's outbox of detection results, are resent after a reconnect until the
    broker accepts or refuses them. Transient messages, such as a status, are dropped with the connection.
    """

    def __init__(self, broker: BrokerSettings, topics: Topics) -> None:
        self._address = parse_broker_url(broker.url)
        self._topics = topics
        self._log = RateLimitedLog()
        self.refusals = 0
        """How many messages have been refused."""

        self._connection: MqttConnection | None = None
        self._capabilities = BrokerCapabilities()
        self._queue = PublishQueue()
        self._in_flight: dict[int, Publication] = {}  # by packet identifier
        self._transient_count = 0
        self._transient_refusals: dict[str, PublishRefusal] = {}  # by topic, with the latest last
        self._quarantined: dict[str, QuarantinedTopic] = {}
        self._pause_on_attach = False
        self._is_paused = False
        self._is_sending = False

    @property
    def is_busy(self) -> bool:
        """Whether there is a connection, and messages are waiting or in flight."""
        return self._connection is not None and bool(self._queue or self._in_flight)

    @property
    def is_keeping_up(self) -> bool:
        """Whether there is a connection, and no message is waiting to be sent. Some may still be in flight."""
        return self._connection is not None and not self._queue

    @property
    def problems(self) -> list[str]:
        """The latest refusal of a transient message, if it is recent. The outbox reports those of stored ones."""
        latest = next(reversed(self._transient_refusals.values()), None)
        if latest is None or time.monotonic() - latest.time >= PROBLEM_LASTS_S:
            return []
        return [latest.text]

    def publish(self, message: OutboxMessage, on_result: Callable[[OutboxMessage, str | None], None]) -> None:
        """Publish a stored message. `on_result` gets it back, with None if it was accepted or else the cause."""
        topic = self._topics.output(message.meter, message.subtopic)
        self._queue.add(Publication(topic, message.payload, on_result=partial(on_result, message), meter=message.meter))
        self._send_queued()

    def publish_transient(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        """Publish a message that is not stored. It is dropped if there is no connection, or too many are waiting."""
        if self._connection and self._transient_count < MAX_TRANSIENT:
            self._transient_count += 1
            self._queue.add(Publication(topic, payload, retain))
            self._send_queued()

    def publish_status(self, topic: str, status: bytes) -> None:
        """Publish the agent's `online` or `offline` as a retained transient message, ahead of everything else."""
        if self._connection:
            self._transient_count += 1
            self._queue.add_to_front(Publication(topic, status, retain=True))
            self._send_queued()

    async def publish_offline(self, topic: str) -> None:
        """Publish the status `offline`, and wait briefly for the broker to acknowledge what is outstanding."""
        self.publish_status(topic, b"offline")
        await wait_until(lambda: not self.is_busy, OFFLINE_TIMEOUT_S)

    def attach(self, connection: MqttConnection, capabilities: BrokerCapabilities) -> None:
        """Start to publish on a connection that the broker has just accepted."""
        self._connection = connection
        self._capabilities = capabilities
        if self._pause_on_attach:
            self._pause_on_attach = False
            self._is_paused = True
            asyncio.get_running_loop().call_later(PAUSE_AFTER_BLOCK_S, self._end_pause)
        self._send_queued()

    def detach(self) -> None:
        """Stop using a connection that has ended. Stored messages that were in flight are sent again on the next."""
        self._connection = None
        self._queue.requeue_stored_and_drop_transient(self._in_flight.values())
        self._in_flight = {}
        self._transient_count = 0

    def on_puback(self, packet_id: int, reason_code: int) -> None:
        """Handle the broker's PUBACK, which accepts or refuses a message in flight."""
        publication = self._in_flight.pop(packet_id, None)
        if publication is None:
            return
        self._quarantined.pop(publication.topic, None)
        if reason_code >= FIRST_FAILURE_CODE:
            self._refuse(publication, f"{_describe_reason(reason_code)}; check the broker's ACL")
        else:
            self._finish(publication, refusal=None)
        self._send_queued()

    def quarantine_in_flight(self) -> bool:
        """Quarantine the topics that were in flight when the broker dropped us. Return whether there were any."""
        was_alone = len(self._in_flight) == 1  # only then can the drop be blamed on one topic
        for publication in self._in_flight.values():
            if len(self._quarantined) >= MAX_TRACKED_TOPICS:
                del self._quarantined[next(iter(self._quarantined))]
            record = self._quarantined.setdefault(publication.topic, QuarantinedTopic())
            record.drops = record.drops + 1 if was_alone else 1
            if record.drops >= DROPS_TO_BLOCK:
                doublings = min(record.drops - DROPS_TO_BLOCK, MAX_BLOCK_DOUBLINGS)
                record.blocked_until = time.monotonic() + min(FIRST_BLOCK_S * 2**doublings, MAX_BLOCK_S)
                self._pause_on_attach = True
        return bool(self._in_flight)

    def _end_pause(self) -> None:
        self._is_paused = False
        self._send_queued()

    def _send_queued(self) -> None:
        """Send messages from the queue for as long as more may be in flight."""
        if self._is_sending or self._is_paused:
            return
        self._is_sending = True  # a refusal calls `on_result`, which may publish, and so call this method again
        try:
            while self._connection and self._queue and self._has_room_in_flight():
                if not self._send_next(self._connection):
                    break
        finally:
            self._is_sending = False

    def _has_room_in_flight(self) -> bool:
        if len(self._in_flight) >= min(MAX_IN_FLIGHT, self._capabilities.max_in_flight):
            return False
        if not self._quarantined:
            return True
        # A message on a quarantined topic must be alone in flight, so that a drop can be attributed to it.
        return not any(publication.topic in self._quarantined for publication in self._in_flight.values())

    def _send_next(self, connection: MqttConnection) -> bool:
        """Send or refuse the next message. Return False if it must wait until nothing else is in flight."""
        publication = self._queue.pop()
        topic = publication.topic.encode()
        payload = publication.payload
        quarantine = self._quarantined.get(publication.topic)
        if not self._capabilities.fits(len(topic) + len(payload)):
            self._refuse(publication, f"its {len(payload):,} bytes exceed the broker's maximum packet size")
            return True
        if quarantine and time.monotonic() < quarantine.blocked_until:
            self._refuse(publication, "the broker disconnects when it is sent; check the ACL and maximum packet size")
            return True
        if quarantine and self._in_flight:
            self._queue.add_to_front(publication)
            return False
        retain = publication.retain and self._capabilities.can_retain
        if self._capabilities.max_qos == 0:
            packet_id = connection.client.publish(publication.topic, payload, qos=0, retain=retain).mid
        else:
            packet_id = connection.client.publish_qos_1(topic, payload, retain=retain)
        self._in_flight[packet_id] = publication
        return True

    def _refuse(self, publication: Publication, cause: str) -> None:
        refusal = f"publish to {excerpt(publication.topic, 200)} refused: {cause}"
        self.refusals += 1
        self._log.warn("broker %s: %s", self._address, refusal, key="stored" if publication.is_stored else "transient")
        self._finish(publication, refusal)

    def _finish(self, publication: Publication, refusal: str | None) -> None:
        """Report a stored message's result to the outbox, or record a transient message's for `problems`."""
        if publication.on_result:
            publication.on_result(refusal)
            return
        self._transient_count -= 1
        self._transient_refusals.pop(publication.topic, None)
        if refusal:
            self._transient_refusals[publication.topic] = PublishRefusal(time.monotonic(), refusal)
            if len(self._transient_refusals) > MAX_TRACKED_TOPICS:
                del self._transient_refusals[next(iter(self._transient_refusals))]


def _describe_reason(reason_code: int) -> str:
    try:
        return str(ReasonCode(PacketTypes.PUBACK, identifier=reason_code)).lower()
    except (KeyError, ValueError):
        return f"reason code {reason_code}"
