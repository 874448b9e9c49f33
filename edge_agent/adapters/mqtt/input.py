"""Readings from a broker.

Power and waveforms have a connection each, so that a flood of frames cannot hold up readings.
"""

import asyncio
import shlex
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from edge_agent.adapters.mqtt.backlog import BacklogDetector
from edge_agent.adapters.mqtt.link import Link, Role
from edge_agent.adapters.mqtt.output import MqttOutput
from edge_agent.adapters.mqtt.settings import BrokerSettings
from edge_agent.formats.decoding import PacingReply, TopicDecoder, deliver
from edge_agent.formats.filters import Filters
from edge_agent.formats.native.topics import Topics
from edge_agent.formats.packet import Packet
from edge_agent.model.errors import RefusedError, excerpt
from edge_agent.runtime.agent import TICK_S
from edge_agent.runtime.interfaces import InputStatus, Receiver
from edge_agent.runtime.logs import log
from edge_agent.runtime.tasks import run_together, wait_until

SESSION_WITH_STATE_S, SESSION_WITHOUT_S = 30 * 86_400, 300
ADVISE_EVERY_S, CATCHING_UP_S = 2, 1


@dataclass(frozen=True)
class Session:
    """Who the agent is to the broker."""

    name: str
    client_id: str
    is_durable: bool
    had_one: Callable[[], bool]
    exchange_filters: Callable[[list[str]], list[str]]
    """Takes what is subscribed to now, and gives what the broker may hold besides."""


class MqttInput:
    def __init__(
        self, broker: BrokerSettings, topics: Topics, decoder: TopicDecoder, session: Session, *, waveforms: bool
    ) -> None:
        self._topics, self._decoder, self._sources, self._session = topics, decoder, decoder.sources, session
        self.save, self.restore, self.forget = self._sources.save, self._sources.restore, self._sources.forget
        self._status, self._source_filters = topics.status(session.name), len(self._sources.filters)
        self._power = Role(
            session.client_id,
            list(dict.fromkeys(topics.filters("power") + self._sources.filters)),
            self._take_power,
            [*topics.question_filters("power"), *topics.supply_filters()],  # an older ACL may not allow these
            session_s=SESSION_WITH_STATE_S if session.is_durable else SESSION_WITHOUT_S,
            will_topic=self._status,
        )
        frames = topics.filters("waveform"), self._take_frame, topics.question_filters("waveform")
        roles = [self._power, Role(f"{session.client_id}-w", *frames)]
        for role in roles:
            role.on_change, role.after_reading = (
                self._link_changed,
                lambda more: self._receiver.end_of_input(has_more=more),
            )
            role.must_wait = lambda: self._receiver.is_behind
        self._links = [Link(broker, role) for role in roles[: 1 + waveforms]]
        self.output = MqttOutput(self._links[0], topics)
        self.online = asyncio.Event()
        self.on_online: Callable[[], None] = lambda: None
        self._watched = Filters[Callable[[Packet], None]]()
        self._watched_roots: tuple[str, ...] = ()
        self._advice: dict[str, str] = {}
        self._hearing, self._backlog_at = BacklogDetector(), 0.0
        self._since = self._advised_at = time.time()
        self._has_passed_over = self._is_closing = False
        self.watch(self._status, self._hear_status)

    @property
    def listening_since(self) -> float | None:
        return self._since if self._links[0].ready and not self._has_passed_over else None

    def is_catching_up(self) -> bool:
        return time.time() - self._backlog_at < CATCHING_UP_S

    def watch(self, topic: str, listener: Callable[[Packet], None]) -> None:
        """For another adapter, before `run`."""
        self._watched.add(topic, listener)
        self._watched_roots += (topic.partition("+")[0],)
        self._power.optional_filters.append(topic)

    async def run(self, receiver: Receiver) -> None:
        self._receiver, role = receiver, self._power
        role.stale_filters = self._session.exchange_filters([*role.filters, *role.optional_filters])
        role.had_session = self._session.had_one()
        await run_together(self._keep_time(), *(link.run() for link in self._links))

    def acknowledge(self, acks: Sequence[Any]) -> None:
        connection, numbers = self._links[0].connection, []
        for ack in acks:
            if isinstance(ack, PacingReply):
                self.output.announce(*ack)
            elif ack[0] is connection:  # the broker sends again whatever an old one was owed
                numbers.append(ack[1])
        self._hearing.unacknowledged = max(self._hearing.unacknowledged - len(numbers), 0)
        if connection and numbers and not connection.closed.done():
            connection.client.ack_all(numbers)

    def status(self) -> InputStatus:
        address, topic = self._links[0].address, self._topics.input
        example = ["mosquitto_pub", "-h", address.host, "-p", str(address.port), "-t", topic("home", "power")]
        return InputStatus(
            str(address),
            [f"broker {address}: {link.problem}" for link in self._links if link.problem],
            [f"{source}: {advice}" for source, advice in self._advice.items()],
            max(self._links[0].connects - 1, 0),
            topic("<meter>", "power"),
            shlex.join([*example, "-m", "412.5"]),
            [f"broker {address}: {text}" for text in self._links[0].notices],
        )

    async def close(self) -> None:
        self._is_closing = True
        self.output.announce(self._status, b"offline", retain=True, first=True)
        await wait_until(lambda: not self.output.is_busy, 0.5)
        await asyncio.gather(*(link.say_goodbye() for link in self._links))

    def _hear_status(self, packet: Packet) -> None:
        """Another agent of the same name has stopped."""
        if packet.payload == b"offline" and self.online.is_set() and not (packet.retained or self._is_closing):
            self.output.announce(self._status, b"online", retain=True, first=True)

    def _link_changed(self) -> None:
        self._since = time.time()
        if self._links[0].connection is None:
            self._has_passed_over, self._hearing.is_deaf, self._hearing.unacknowledged = False, True, 0
        self.output.send()
        if not all(link.ready for link in self._links):
            self.online.clear()
        elif not self.online.is_set() and not self._is_closing:
            self.online.set()
            self.output.announce(self._status, b"online", retain=True, first=True)
            log.info("connected to %s, listening on %s", self._links[0].address, ", ".join(self._power.filters[:5]))
            self.on_online()

    def _take_power(self, packet: Packet) -> None:
        if self._has_passed_over or not self._receiver.has_room:
            # Unacknowledged, it comes again after a reconnect; until then, order forbids taking later ones.
            self._has_passed_over |= packet.number > 0
            self._receiver.counters.refusals["busy"] += packet.number == 0
            self._hearing.is_deaf = True
            return
        now, listeners = (
            time.time(),
            self._watched.covering(packet.topic) if packet.topic.startswith(self._watched_roots) else (),
        )
        for listener in listeners:
            listener(packet)
        if not listeners or self._sources.reads(packet.topic):
            self._resume(self._hearing.note_packet(now, is_subscribed=self._links[0].ready or packet.retained), now)
            if self._hearing.is_backlog(now):
                packet.is_backlog, self._backlog_at = True, now
            deliver(self._decoder, self._receiver, packet, now, "power")
        if packet.number and self._links[0].connection:
            self._hearing.unacknowledged += 1
            self._receiver.ack_after_commit((self._links[0].connection, packet.number))
        if len(self._sources.filters) > self._source_filters:
            new = self._sources.filters[self._source_filters :]
            self._source_filters += len(new)
            self._power.optional_filters += new
            self._links[0].subscribe(new)

    def _resume(self, since: float | None, now: float) -> None:
        for delivery in () if since is None else self._decoder.resume(since, now):
            self._receiver.take(delivery)

    def _take_frame(self, packet: Packet) -> None:
        if self._receiver.has_room:
            deliver(self._decoder, self._receiver, packet, time.time(), "waveform")
        else:
            self._receiver.counters.refusals["busy"] += 1

    async def _keep_time(self) -> None:
        while True:
            due = time.monotonic() + TICK_S
            await asyncio.sleep(TICK_S)
            now, link = time.time(), self._links[0]
            if self.listening_since is None or time.monotonic() > due + 2:
                self._since = now
            elif self._receiver.has_room:
                self._resume(self._hearing.tick(now), now)
                try:
                    for delivery in () if self._hearing.is_backlog(now) else self._sources.tick(now):
                        self._receiver.take(delivery)
                except RefusedError as refusal:
                    self._receiver.counters.refuse(refusal, "a gateway")
                for topic, payload in self._sources.keepalives(now):
                    self.output.announce(topic, payload)
                self._advise(now)
            if self._has_passed_over and self._receiver.has_room and link.connection and not self.output.is_busy:
                link.connection.close("reconnecting, to fetch the readings that had to wait")

    def _advise(self, now: float) -> None:
        if 0 <= now - self._advised_at < ADVISE_EVERY_S:
            return
        self._advised_at = now
        for source in self._sources.sources:
            advice, earlier = source.diagnosis(now, self._since), self._advice.pop(str(source), None)
            if advice:
                self._advice[str(source)] = advice
                if advice != earlier:
                    log.warning("source %s: %s", excerpt(str(source), 160), advice)
