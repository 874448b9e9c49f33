"""Receives power readings and waveform frames from the MQTT broker, and passes them to the agent.

Power and waveforms each have their own connection, so that a flood of frames cannot delay readings. A power message is
acknowledged only after the agent has committed it, so the broker sends it again after a crash.

Overload is handled in two steps. While many readings wait to be processed (`Receiver.is_behind`), the sockets are left
unread, which loses nothing. If the agent can accept no input at all (`Receiver.has_room` is false, as when its store
has failed), messages are skipped, and a later reconnect makes the broker resend those at QoS 1.

A gateway is a third-party device or program that publishes readings in its own format, and a gateway source is one
entry in the settings that says which such topics to read. A flow-control marker is a message that the `replay` command
sends among its readings. The agent echoes it once those are committed, so that the replay does not outrun the agent.
"""

import asyncio
import shlex
import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from edge_agent.adapters.mqtt.backlog import BacklogDetector
from edge_agent.adapters.mqtt.handshake import SessionOptions
from edge_agent.adapters.mqtt.link import BrokerLink, LinkCallbacks
from edge_agent.adapters.mqtt.output import MqttOutput
from edge_agent.adapters.mqtt.settings import BrokerSettings
from edge_agent.adapters.mqtt.subscriptions import Subscriptions
from edge_agent.formats.decoding import MarkerEcho, TopicDecoder, deliver
from edge_agent.formats.filters import Filters
from edge_agent.formats.native.topics import Topics
from edge_agent.formats.packet import Packet
from edge_agent.model.errors import RefusedError, excerpt
from edge_agent.model.readings import Fields
from edge_agent.runtime.agent import TICK_S
from edge_agent.runtime.interfaces import InputStatus, Receiver
from edge_agent.runtime.logs import log
from edge_agent.runtime.tasks import run_together

DURABLE_SESSION_S = 30 * 86_400  # How long the broker queues readings for an agent that has a state folder.
TEMPORARY_SESSION_S = 300  # Without a state folder, the agent's session only has to outlast a reconnect.
MAX_TICK_DELAY_S = 2  # A timer that fires later than this shows that the process was suspended or blocked.
DIAGNOSE_EVERY_S = 2  # How often the gateway sources are checked for problems.
CATCHING_UP_S = 1  # The agent counts as catching up for this long after the last packet of a backlog.
MAX_LOGGED_FILTERS = 5  # How many topic filters are named in the log on connecting.


class SessionStore(Protocol):
    """What the state store remembers about the agent's session on the broker."""

    @property
    def client_id(self) -> str: ...

    @property
    def is_durable(self) -> bool:
        """Whether the state, and so the client id, outlasts the process."""

    @property
    def has_subscribed(self) -> bool:
        """Whether an earlier run left a session on the broker. Valid only after `exchange_filters`."""

    def exchange_filters(self, filters: list[str]) -> list[str]:
        """Store this run's topic filters, and return those of earlier runs that are no longer wanted."""


class MqttInput:
    """The agent's `Input` from a broker. Its `output` publishes over the same connection as power readings use."""

    def __init__(
        self,
        broker: BrokerSettings,
        topics: Topics,
        decoder: TopicDecoder,
        agent_name: str,
        store: SessionStore,
        *,
        waveforms: bool,
    ) -> None:
        self.output = MqttOutput(broker, topics)
        self.online = asyncio.Event()
        """Set while every connection is up and subscribed."""
        self._topics = topics
        self._decoder = decoder
        self._gateways = decoder.gateway_router
        self._store = store
        self._status_topic = topics.status(agent_name)
        self._receiver: Receiver  # given to `run`

        self._gateway_filter_count = len(self._gateways.filters)
        self._power_subscriptions = Subscriptions(
            required=list(dict.fromkeys(topics.filters("power") + self._gateways.filters)),
            # The agent works without flow-control markers and solar and battery power, so an ACL may forbid them.
            optional=[*topics.marker_filters("power"), *topics.solar_and_battery_filters()],
        )
        self._power_link = self._create_power_link(broker)
        self._links = [self._power_link]
        if waveforms:
            self._links.append(self._create_waveform_link(broker))

        self._online_listeners: list[Callable[[], None]] = []
        self._watchers = Filters[Callable[[Packet], None]]()
        self._watched_prefixes: tuple[str, ...] = ()  # a quick test that spares most packets the match with `_watchers`
        self._backlog = BacklogDetector(on_outage_end=self._report_outage)
        self._last_backlog_at = 0.0
        self._listening_since = time.time()
        self._diagnosed_at = time.time()
        self._advice: dict[str, str] = {}  # what seems to be wrong with each gateway source
        self._needs_redelivery = False  # a QoS 1 message was skipped for lack of room
        self._is_closing = False
        self.watch(self._status_topic, self._on_status_packet)

    @property
    def listening_since(self) -> float | None:
        """The time since which no message can have been missed, or None while power messages cannot be received.

        A change of either connection restarts it, because the silence of waveform meters is also counted from it.
        """
        if self._power_link.ready and not self._needs_redelivery:
            return self._listening_since
        return None

    def is_online(self) -> bool:
        """Return whether every connection is up and subscribed."""
        return self.online.is_set()

    def is_catching_up(self) -> bool:
        """Return whether the agent is working through messages that were queued during an outage."""
        return 0 <= time.time() - self._last_backlog_at < CATCHING_UP_S

    def watch(self, topic_filter: str, listener: Callable[[Packet], None]) -> None:
        """Subscribe to a topic for another adapter, before `run`. The only supported wildcard is `+`."""
        self._watchers.add(topic_filter, listener)
        self._watched_prefixes += (topic_filter.partition("+")[0],)
        self._power_link.add_optional_filters([topic_filter])

    def add_online_listener(self, listener: Callable[[], None]) -> None:
        """Call `listener` each time that the agent comes online."""
        self._online_listeners.append(listener)

    async def run(self, receiver: Receiver) -> None:
        """Stay connected, and pass what arrives to `receiver`, until cancelled."""
        self._receiver = receiver
        stale_filters = self._store.exchange_filters(self._power_subscriptions.filters)
        await run_together(
            self._run_timer(),
            self._power_link.run(stale_filters=stale_filters, expects_session=self._store.has_subscribed),
            *(link.run() for link in self._links if link is not self._power_link),
        )

    def acknowledge(self, acks: Sequence[Any]) -> None:
        """Acknowledge messages that the agent has now committed.

        Each item is a tuple (connection, packet identifier), or the echo of a flow-control marker, which is published.
        """
        connection = self._power_link.connection
        packet_ids = []
        for ack in acks:
            if isinstance(ack, MarkerEcho):
                self.output.publish_transient(ack.topic, ack.payload)
                continue
            received_on, packet_id = ack
            if received_on is connection:  # the broker resends whatever an earlier connection left unacknowledged
                packet_ids.append(packet_id)
        self._backlog.note_acks_sent(len(packet_ids))
        if packet_ids and connection and not connection.closed.done():
            connection.client.acknowledge_all(packet_ids)

    def status(self) -> InputStatus:
        """Describe the connections and gateway sources for the page. Only `problems` fail the health check."""
        address = self._power_link.address
        example = ["mosquitto_pub", "-h", address.host, "-p", str(address.port)]
        example += ["-t", self._topics.input("home", "power"), "-m", "412.5"]
        return InputStatus(
            address=str(address),
            problems=[f"broker {address}: {link.problem}" for link in self._links if link.problem],
            advice=[f"{source}: {advice}" for source, advice in self._advice.items()],
            reconnects=max(self._power_link.connect_count - 1, 0),
            input_topic=self._topics.input("<meter>", "power"),
            example=shlex.join(example),
            notices=[f"broker {address}: {text}" for text in self._power_link.notices],
        )

    async def close(self) -> None:
        """Publish the status `offline`, and disconnect."""
        self._is_closing = True
        await self.output.publish_offline(self._status_topic)
        await asyncio.gather(*(link.disconnect() for link in self._links))

    def save(self, meter: str) -> Fields | None:
        """Return what has been learned about the clock of a meter's gateway, to be stored."""
        return self._gateways.save(meter)

    def restore(self, meter: str, fields: Fields) -> None:
        """Restore what `save` returned."""
        self._gateways.restore(meter, fields)

    def forget(self, meter: str) -> None:
        """Drop what is known about a meter's gateway."""
        self._gateways.forget(meter)

    def _create_power_link(self, broker: BrokerSettings) -> BrokerLink:
        expiry_s = DURABLE_SESSION_S if self._store.is_durable else TEMPORARY_SESSION_S
        session = SessionOptions(self._store.client_id, expiry_s, will_topic=self._status_topic)
        callbacks = self._link_callbacks(self._on_power_packet)
        return BrokerLink(broker, session, self._power_subscriptions, callbacks, self.output)

    def _create_waveform_link(self, broker: BrokerSettings) -> BrokerLink:
        session = SessionOptions(client_id=f"{self._store.client_id}-w")  # each connection needs its own id
        subscriptions = Subscriptions(
            required=self._topics.filters("waveform"), optional=self._topics.marker_filters("waveform")
        )
        return BrokerLink(broker, session, subscriptions, self._link_callbacks(self._on_frame_packet))

    def _link_callbacks(self, on_packet: Callable[[Packet], None]) -> LinkCallbacks:
        return LinkCallbacks(
            on_packet=on_packet,
            on_state_change=self._on_link_change,
            after_read=self._after_read,
            should_pause_reading=lambda: self._receiver.is_behind,
        )

    def _on_power_packet(self, packet: Packet) -> None:
        """Handle a message on the power connection: a reading, a gateway's message, or a watched topic."""
        if self._needs_redelivery or not self._receiver.has_room:
            self._skip(packet)
            return
        is_watched = self._notify_watchers(packet)
        if not is_watched or self._gateways.reads(packet.topic):  # a watched topic may also carry readings
            self._deliver_power(packet)
        connection = self._power_link.connection
        if _needs_ack(packet) and connection:
            self._backlog.note_pending_ack()  # a backlog is not over while the broker may be waiting for our acks
            self._receiver.ack_after_commit((connection, packet.packet_id))
        self._subscribe_to_new_gateway_topics()

    def _skip(self, packet: Packet) -> None:
        """Skip a power message that the agent has no room for.

        At QoS 1 it stays unacknowledged, and the broker resends it after a reconnect. Until then, later messages must
        be skipped too, to keep the order. At QoS 0 it is lost.
        """
        if _needs_ack(packet):
            self._needs_redelivery = True
        else:
            self._receiver.counters.refusals["busy"] += 1
        self._backlog.note_skipped_packet()

    def _notify_watchers(self, packet: Packet) -> bool:
        """Pass a packet to the listeners that watch its topic. Return whether there were any."""
        if not packet.topic.startswith(self._watched_prefixes):
            return False
        listeners = self._watchers.matching(packet.topic)
        for listener in listeners:
            listener(packet)
        return bool(listeners)

    def _deliver_power(self, packet: Packet) -> None:
        """Decode a power message, and pass its readings to the agent.

        An outage is a time in which the agent could not receive, because it was disconnected, full or suspended. The
        first packet or timer tick after one ends it. The packets that were queued meanwhile (the backlog) are marked,
        because a reading without a timestamp must not then be dated by its arrival.
        """
        now = time.time()
        # A packet that arrives before our subscriptions are confirmed was queued for our session during the outage.
        # The exception is a retained message, which the broker sends in response to the subscription itself.
        is_from_session_queue = not self._power_link.ready and not packet.retained
        self._backlog.note_packet(now, is_from_session_queue=is_from_session_queue)
        if self._backlog.is_backlog(now):
            packet.is_backlog = True
            self._last_backlog_at = now
        deliver(self._decoder, self._receiver, packet, now, connection="power")

    def _report_outage(self, start: float, end: float) -> None:
        """Tell the decoder that nothing could be received in this span, and pass on any gaps that result."""
        for delivery in self._decoder.resume(start, end):
            self._receiver.take(delivery)

    def _subscribe_to_new_gateway_topics(self) -> None:
        """Subscribe to the topics on which devices say that they are online, as their readings reveal the devices."""
        filters = self._gateways.filters  # this list only grows
        if len(filters) > self._gateway_filter_count:
            self._power_link.add_optional_filters(filters[self._gateway_filter_count :])
            self._gateway_filter_count = len(filters)

    def _on_frame_packet(self, packet: Packet) -> None:
        """Decode a message on the waveform connection and pass it to the agent, or drop it if there is no room."""
        if self._receiver.has_room:
            deliver(self._decoder, self._receiver, packet, time.time(), connection="waveform")
        else:
            self._receiver.counters.refusals["busy"] += 1

    def _on_status_packet(self, packet: Packet) -> None:
        """Restore our `online` status if another agent with the same name overwrites it as it stops."""
        is_overwritten = packet.payload == b"offline" and not packet.retained
        if is_overwritten and self.is_online() and not self._is_closing:
            self.output.publish_status(self._status_topic, b"online")

    def _after_read(self, has_more: bool) -> None:
        """Tell the agent that all the packets from one read of the socket have been delivered."""
        self._receiver.end_of_burst(has_more=has_more)

    def _on_link_change(self) -> None:
        self._listening_since = time.time()
        if self._power_link.connection is None:
            self._needs_redelivery = False
            self._backlog.note_disconnect()
        if not all(link.ready for link in self._links):
            self.online.clear()
        elif not self.is_online() and not self._is_closing:
            self._go_online()

    def _go_online(self) -> None:
        self.online.set()
        self.output.publish_status(self._status_topic, b"online")
        filters = self._power_subscriptions.required[:MAX_LOGGED_FILTERS]
        log.info("connected to %s, listening on %s", self._power_link.address, ", ".join(filters))
        for listener in self._online_listeners:
            listener()

    async def _run_timer(self) -> None:
        """Do the work that depends on time passing, and not on a message arriving."""
        while True:
            due = time.monotonic() + TICK_S
            await asyncio.sleep(TICK_S)
            was_stalled = time.monotonic() > due + MAX_TICK_DELAY_S
            now = time.time()
            if was_stalled or self.listening_since is None:
                self._listening_since = now
            elif self._receiver.has_room:
                self._tick(now)
            self._reconnect_for_redelivery()

    def _tick(self, now: float) -> None:
        """Do the gateway sources' periodic work, and check on them.

        A source may have readings to emit without a new message, such as repeats of the last value of a device that
        reports only changes. And some devices, such as Victron's, keep publishing only if they get keep-alive requests.
        """
        self._backlog.tick(now)
        if not self._backlog.is_backlog(now):
            try:
                for delivery in self._gateways.tick(now):
                    self._receiver.take(delivery)
            except RefusedError as refusal:
                self._receiver.counters.refuse(refusal, "a gateway")
        for topic, payload in self._gateways.keepalives(now):
            self.output.publish_transient(topic, payload)
        if not 0 <= now - self._diagnosed_at < DIAGNOSE_EVERY_S:  # also true if the clock was set back
            self._diagnose_gateways(now)

    def _diagnose_gateways(self, now: float) -> None:
        """Update the advice on each gateway source, and log any that is new."""
        self._diagnosed_at = now
        for source in self._gateways.sources:
            name = str(source)
            previous = self._advice.pop(name, None)
            advice = source.diagnosis(now, self._listening_since)
            if advice:
                self._advice[name] = advice
                if advice != previous:
                    log.warning("source %s: %s", excerpt(name, 160), advice)

    def _reconnect_for_redelivery(self) -> None:
        """Once there is room again, close the connection so that the broker resends the messages that were skipped.

        This waits until `output` has sent everything, as closing would drop or repeat the messages that it has left.
        """
        connection = self._power_link.connection
        if self._needs_redelivery and self._receiver.has_room and connection and not self.output.is_busy:
            connection.close("reconnecting to fetch the readings that arrived while the agent was busy")


def _needs_ack(packet: Packet) -> bool:
    """Return whether a message came at QoS 1. One at QoS 0 has no packet identifier, and is never resent."""
    return packet.packet_id != 0
