"""Publishes a recording to an MQTT broker, no faster than the agent processes it.

With its default settings, Mosquitto queues 1,000 messages for a subscriber, drops the rest, and still reports success
to the publisher. So the replay has its own flow control. After every 100 messages it sends a marker, a small message
with the count so far. The agent echoes the marker once it has committed everything before it, and the replay pauses
while too many markers are unanswered. A paced replay also keeps to a multiple of real time.
"""

import asyncio
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import aiomqtt

from edge_agent.adapters.mqtt.client import PUBLISH_TIMEOUT_S, payload_of, subscribe, with_broker
from edge_agent.adapters.mqtt.settings import parse_broker_url
from edge_agent.app.settings import Settings
from edge_agent.app.simulation.payloads import TimedPayload
from edge_agent.formats.native import pacing

MAX_IN_FLIGHT = 16  # the most messages that may await the broker's acknowledgement
MESSAGES_PER_MARKER = 100
BYTES_PER_MARKER = 1 << 20  # large payloads get a marker sooner, because brokers also limit a queue's bytes
MAX_UNANSWERED_MARKERS = 4  # with the next 100 messages, this keeps the replay at most 500 messages ahead
MAX_MESSAGES_WITHOUT_ECHO = 800  # this many, with their markers, still fit in Mosquitto's default queue of 1,000
FIRST_ECHO_TIMEOUT_S = 3  # the timeout doubles each time that it passes without an echo
MAX_ECHO_TIMEOUT_S = 600
RECONNECT_TIMEOUT_S = 120  # how long to try to reconnect to a broker that went away


@dataclass(frozen=True)
class ReplayCallbacks:
    """The functions through which a replay reports to its caller."""

    on_notice: Callable[[str], None] = lambda _: None
    """Receives a line of text for the user."""
    on_progress: Callable[[float], None] = lambda _: None
    """Receives the time in the recording that the replay has reached, in epoch seconds."""
    on_message: Callable[[bytes], None] | None = None
    """Receives each message that the agent publishes about a replayed meter."""


class _OutgoingMessage(NamedTuple):
    topic: str
    payload: bytes


class Replay:
    """One replay of a sequence of payloads to the broker that the settings name.

    `speed` is a multiple of real time, or infinity to go as fast as the agent allows.
    """

    def __init__(
        self, settings: Settings, payloads: Iterable[TimedPayload], speed: float, callbacks: ReplayCallbacks
    ) -> None:
        self._broker = settings.broker
        self._topics = settings.topics
        self._payloads = iter(payloads)
        self._speed = speed
        self._callbacks = callbacks
        self._replay_id = secrets.token_hex(6)  # distinguishes our echoes from those of other replays
        self._meters: set[str] = set()
        # A paced replay sends each payload at this offset plus its time divided by the speed, by time.monotonic().
        self._clock_offset_s: float | None = None

        self._unsent: deque[_OutgoingMessage] = deque()
        self._in_flight: deque[tuple[_OutgoingMessage, asyncio.Task[None]]] = deque()
        self._payload_count = 0

        self._messages_since_marker = 0
        self._bytes_since_marker = 0
        self._unanswered_markers: dict[int, _OutgoingMessage] = {}  # by the count of payloads before each
        self._echo_received = asyncio.Event()
        self._has_ever_timed_out = False
        self._is_flow_control_off = False

        self._agent_has_answered = False
        self._agent_is_known = False  # the broker has the status of some agent, even if that is "offline"
        self._agent_was_online = False

    async def run(self) -> None:
        """Publish every payload and wait for the agent to process the last. Reconnect if the broker restarts."""
        await with_broker(self._broker, self._run_connected, self._callbacks.on_notice, RECONNECT_TIMEOUT_S)

    async def _run_connected(self, client: aiomqtt.Client) -> None:
        """Send and receive on one connection. If it fails, unacknowledged messages are kept for the next."""
        topic_filters = [self._topics.echo("+"), self._topics.status("+")]
        if self._callbacks.on_message:
            topic_filters.append(self._topics.outputs())
        await subscribe(client, topic_filters)
        tasks = [asyncio.create_task(self._send_all(client)), asyncio.create_task(self._receive(client))]
        agent_check = asyncio.get_running_loop().call_later(FIRST_ECHO_TIMEOUT_S, self._warn_if_paced_without_agent)
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            agent_check.cancel()
            while self._in_flight:
                message, publishing = self._in_flight.pop()
                self._unsent.appendleft(message)
                tasks.append(publishing)
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _receive(self, client: aiomqtt.Client) -> None:
        output_prefix = self._topics.meter_output_prefix
        echo_prefix = self._topics.echo("")
        async for message in client.messages:
            topic = message.topic.value
            if topic.startswith(output_prefix):
                meter = topic.removeprefix(output_prefix).partition("/")[0]
                self._handle_output(meter, payload_of(message))
            elif topic.startswith(echo_prefix):
                self._handle_echo(payload_of(message))
            else:
                self._handle_status(payload_of(message))

    def _handle_output(self, meter: str, payload: bytes) -> None:
        if self._callbacks.on_message and meter in self._meters:
            # The echo may be queued behind thousands of the agent's messages, so any of them counts as an answer.
            self._agent_has_answered = True
            self._callbacks.on_message(payload)

    def _handle_echo(self, payload: bytes) -> None:
        committed_count = pacing.acknowledged_count(payload, self._replay_id)
        if committed_count is None:
            return
        self._unanswered_markers = {
            count: marker for count, marker in self._unanswered_markers.items() if count > committed_count
        }
        self._agent_has_answered = True
        self._is_flow_control_off = False
        self._echo_received.set()

    def _handle_status(self, payload: bytes) -> None:
        self._agent_is_known = True
        if payload == b"online":
            self._agent_was_online = True

    async def _send_all(self, client: aiomqtt.Client) -> None:
        while True:
            await self._publish_unsent(client, MAX_IN_FLIGHT)
            await self._wait_for_echoes(client, MAX_UNANSWERED_MARKERS)
            payload = next(self._payloads, None)
            if payload is None:
                break
            self._enqueue(payload)
            if self._speed < inf:
                await self._sleep_until_due(payload)
            self._callbacks.on_progress(payload.time)
        await self._publish_unsent(client, max_in_flight=0)
        await self._wait_for_echoes(client, max_unanswered=0)
        if not self._agent_has_answered and not self._is_flow_control_off:
            self._callbacks.on_notice(
                f"no agent answered. {self._how_to_start_an_agent()} and replay again. "
                "An agent that is only stopped, and has a state folder, will find the messages queued."
            )

    def _enqueue(self, payload: TimedPayload) -> None:
        """Add a payload to the unsent messages, followed by a marker if one is due."""
        self._meters.add(payload.meter)
        self._unsent.append(_OutgoingMessage(self._topics.input(payload.meter, payload.source), payload.payload))
        self._payload_count += 1
        self._messages_since_marker += 1
        self._bytes_since_marker += len(payload.payload)
        is_due = self._messages_since_marker >= MESSAGES_PER_MARKER or self._bytes_since_marker >= BYTES_PER_MARKER
        if is_due or payload.is_last:
            self._enqueue_marker(payload)

    def _enqueue_marker(self, after: TimedPayload) -> None:
        """Add a marker. One that follows a meter's last payload makes the agent report its pending events at once."""
        # A marker stays behind its data only if both reach the agent on the same connection. The agent has one for
        # waveforms and one for all power readings, including solar and battery, and each has its own marker topic.
        connection = "waveform" if after.source == "waveform" else "power"
        marker = _OutgoingMessage(
            topic=self._topics.marker(after.meter, connection),
            payload=pacing.encode_marker(self._replay_id, self._payload_count, last=after.is_last),
        )
        self._unsent.append(marker)
        self._unanswered_markers[self._payload_count] = marker
        self._messages_since_marker = 0
        self._bytes_since_marker = 0

    async def _sleep_until_due(self, payload: TimedPayload) -> None:
        scaled_time_s = payload.time / self._speed
        if self._clock_offset_s is None:
            self._clock_offset_s = time.monotonic() - scaled_time_s
        await asyncio.sleep(self._clock_offset_s + scaled_time_s - time.monotonic())

    async def _publish_unsent(self, client: aiomqtt.Client, max_in_flight: int) -> None:
        """Publish all unsent messages, and wait until at most `max_in_flight` are unacknowledged by the broker."""
        while self._unsent:
            message = self._unsent.popleft()
            publishing = client.publish(message.topic, message.payload, qos=1, timeout=PUBLISH_TIMEOUT_S)
            self._in_flight.append((message, asyncio.create_task(publishing)))
        while len(self._in_flight) > max_in_flight:
            _, oldest = self._in_flight[0]
            await oldest  # if this fails, the message must still be in the queue, to be sent again
            self._in_flight.popleft()

    async def _wait_for_echoes(self, client: aiomqtt.Client, max_unanswered: int) -> None:
        """Wait until at most `max_unanswered` markers lack an echo, unless no agent seems to be running."""
        timeout_s = FIRST_ECHO_TIMEOUT_S
        while len(self._unanswered_markers) > max_unanswered:
            if not self._should_wait_for_agent():
                self._go_on_without_echoes()
                return
            if await self._wait_for_one_echo(timeout_s):
                continue
            self._has_ever_timed_out = True
            if self._should_wait_for_agent():
                is_second_timeout = timeout_s == 2 * FIRST_ECHO_TIMEOUT_S
                if is_second_timeout:
                    self._callbacks.on_notice("waiting for the agent; is it running, and does it serve this meter?")
                await self._resend_newest_marker(client)
                timeout_s = min(2 * timeout_s, MAX_ECHO_TIMEOUT_S)

    async def _wait_for_one_echo(self, timeout_s: float) -> bool:
        """Return whether an echo arrived in time."""
        self._echo_received.clear()
        try:
            async with asyncio.timeout(timeout_s):
                await self._echo_received.wait()
        except TimeoutError:
            return False
        return True

    async def _resend_newest_marker(self, client: aiomqtt.Client) -> None:
        """Send the marker again, because an agent that crashed may have received it without echoing it."""
        if self._unanswered_markers:
            newest = max(self._unanswered_markers)
            self._unsent.append(self._unanswered_markers[newest])
        await self._publish_unsent(client, max_in_flight=0)

    def _should_wait_for_agent(self) -> bool:
        """Return whether to wait for an echo. While no agent has answered, a replay goes through three stages.

        1. It waits, until the first timeout.
        2. It does not wait, and sends as much as the broker's queue can hold.
        3. It waits if the broker has some agent's status, as that agent may return. Otherwise flow control goes off.
        """
        if self._agent_has_answered or not self._has_ever_timed_out:
            return True
        return self._may_have_filled_broker_queue and self._agent_is_known and not self._is_flow_control_off

    @property
    def _may_have_filled_broker_queue(self) -> bool:
        return self._payload_count >= MAX_MESSAGES_WITHOUT_ECHO

    def _go_on_without_echoes(self) -> None:
        """Stop expecting the older markers' echoes, and turn flow control off if the broker's queue may be full."""
        newest = max(self._unanswered_markers)  # its echo would answer the older ones too
        self._unanswered_markers = {newest: self._unanswered_markers[newest]}
        if self._may_have_filled_broker_queue and not self._is_flow_control_off:
            self._is_flow_control_off = True
            self._callbacks.on_notice(
                "no agent answered, so the rest is sent without flow control, and the broker may drop messages. "
                f"{self._how_to_start_an_agent()} and replay again."
            )

    def _warn_if_paced_without_agent(self) -> None:
        """Warn early in a paced replay, which could otherwise run for hours before it misses an echo."""
        if self._speed < inf and not self._agent_has_answered and not self._agent_was_online:
            self._callbacks.on_notice(
                f"no agent has answered yet, and none is online at this broker. {self._how_to_start_an_agent()}."
            )

    def _how_to_start_an_agent(self) -> str:
        address = parse_broker_url(self._broker.url)  # its text leaves out any password
        return f"Start one with `edge-agent run --broker {address}`"
