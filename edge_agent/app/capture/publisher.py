"""Publishes a sound card's waveform frames to an MQTT broker until the stream ends.

A thread reads and timestamps the frames, and the event loop publishes them. Reading never waits for the broker,
because the card would overrun. While the broker is unreachable, frames wait in a bounded queue that drops the oldest.
"""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from math import inf

import aiomqtt

from edge_agent.adapters.mqtt.client import PUBLISH_TIMEOUT_S, with_broker
from edge_agent.adapters.mqtt.settings import BrokerSettings
from edge_agent.app.capture.clock import CardClock
from edge_agent.formats.native.frames import pack_frame
from edge_agent.model.readings import Frame

MAX_QUEUED_BYTES = 16 << 20  # about 40 s of two channels at 48 kHz
MAX_FRAME_S = 0.2  # longer frames are split, to keep each message small
POLL_INTERVAL_S = 0.02  # how often the sender checks an empty queue, or the reader a full one


class PayloadQueue:
    """A thread-safe queue of payloads that drops the oldest to stay within `max_bytes`.

    `on_overflow` is called at the first drop, and again only after the queue has been drained.
    """

    def __init__(self, max_bytes: int, on_overflow: Callable[[], None]) -> None:
        self._max_bytes = max_bytes
        self._on_overflow = on_overflow
        self._lock = threading.Lock()
        self._payloads: deque[bytes] = deque()
        self._bytes = 0
        self._is_overflowing = False

    @property
    def is_empty(self) -> bool:
        return not self._payloads

    @property
    def is_over_half_full(self) -> bool:
        return self._bytes > self._max_bytes / 2

    def put(self, payload: bytes) -> None:
        with self._lock:
            self._payloads.append(payload)
            self._bytes += len(payload)
            while self._bytes > self._max_bytes:
                self._bytes -= len(self._payloads.popleft())
                if not self._is_overflowing:
                    self._is_overflowing = True
                    self._on_overflow()

    def pop(self) -> bytes | None:
        """Remove and return the oldest payload, or None if there is none."""
        with self._lock:
            if not self._payloads:
                self._is_overflowing = False
                return None
            payload = self._payloads.popleft()
            self._bytes -= len(payload)
            return payload


class FramePublisher:
    """Publishes a stream of frames on one topic at QoS 1. `on_notice` receives lines of text for the user."""

    def __init__(self, frames: Iterable[Frame], topic: str, on_notice: Callable[[str], None]) -> None:
        self._frames = frames
        self._topic = topic
        self._on_notice = on_notice
        self._clock = CardClock(self._report_overrun)
        self._queue = PayloadQueue(MAX_QUEUED_BYTES, self._report_overflow)
        self._reader = threading.Thread(target=self._read_frames, daemon=True)
        self._reader_error: Exception | None = None
        self._unacknowledged: bytes | None = None  # the payload being sent, which is sent again after a reconnection

    async def run(self, broker: BrokerSettings) -> None:
        """Publish until the stream ends, reconnecting without limit. Then raise any error that reading met."""
        self._reader.start()
        reconnect_timeout_s = inf
        await with_broker(broker, self._run_connected, self._on_notice, reconnect_timeout_s)
        if self._reader_error:
            raise self._reader_error

    def _report_overrun(self, lost_s: float) -> None:
        self._on_notice(f"overrun: {lost_s:.2f} s of samples were lost, which the agent will report as a gap")

    def _report_overflow(self) -> None:
        self._on_notice(f"{MAX_QUEUED_BYTES >> 20} MB of frames are waiting for the broker, so the oldest are dropped")

    def _read_frames(self) -> None:
        """Timestamp and queue every frame. This is the body of the reader thread.

        The clock holds frames back until it knows their times, and returns them stamped by time.monotonic(). It takes
        samples that arrive faster than real time, as from a piped file, to be prerecorded.
        """
        try:
            last_frame = None
            for frame in self._frames:
                stamped_frames = self._clock.add(frame, arrival=time.monotonic())
                self._enqueue(stamped_frames, can_wait=self._clock.is_prerecorded)
                last_frame = frame
            if last_frame is not None:
                remaining_frames = self._clock.finish(last_frame)
                self._enqueue(remaining_frames, can_wait=True)
        except Exception as error:
            self._reader_error = error

    def _enqueue(self, frames: list[Frame], *, can_wait: bool) -> None:
        """Encode and queue frames. With `can_wait`, no live card is being read, so wait for room and drop nothing."""
        for frame in frames:
            max_samples = int(MAX_FRAME_S * frame.rate)
            # The frame that ends the stream has no samples, and must be sent too.
            for start in range(0, max(len(frame), 1), max_samples):
                part = frame.part(start, start + max_samples)
                monotonic_to_epoch_s = time.time() - time.monotonic()  # this changes if the system clock is set
                payload = pack_frame(replace(part, time=part.time + monotonic_to_epoch_s))
                while can_wait and self._queue.is_over_half_full:
                    time.sleep(POLL_INTERVAL_S)
                self._queue.put(payload)

    async def _run_connected(self, client: aiomqtt.Client) -> None:
        """Send on one connection, until everything is sent or the connection fails."""
        # No message is expected, but aiomqtt reports a lost connection at once only to a reader of its messages.
        disconnection = asyncio.ensure_future(anext(client.messages))
        sending = asyncio.create_task(self._send_all(client))
        try:
            done, _ = await asyncio.wait([sending, disconnection], return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            sending.cancel()
            disconnection.cancel()
            await asyncio.gather(sending, disconnection, return_exceptions=True)

    async def _send_all(self, client: aiomqtt.Client) -> None:
        while self._reader.is_alive() or not self._queue.is_empty or self._unacknowledged:
            if self._unacknowledged is None:
                self._unacknowledged = self._queue.pop()
            if self._unacknowledged is None:
                await asyncio.sleep(POLL_INTERVAL_S)
            else:
                await client.publish(self._topic, self._unacknowledged, qos=1, timeout=PUBLISH_TIMEOUT_S)
                self._unacknowledged = None
