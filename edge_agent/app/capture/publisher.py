"""Publishes frames for as long as they come. Reading never waits for the broker, or the card would overrun."""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from math import inf

import aiomqtt

from edge_agent.adapters.mqtt.client import ANSWER_WITHIN_S, with_broker
from edge_agent.adapters.mqtt.settings import BrokerSettings
from edge_agent.app.capture.clock import CardClock
from edge_agent.formats.native.frames import pack_frame
from edge_agent.model.readings import Frame

MAX_WAITING_BYTES, LONGEST_FRAME_S, IDLE_S = 16 << 20, 0.2, 0.02


class Publisher:
    def __init__(self, frames: Iterable[Frame], topic: str, say: Callable[[str], None]) -> None:
        self._frames, self._topic, self._say = frames, topic, say
        self._clock = CardClock(lambda seconds: say(f"overrun: {seconds:.2f} s of samples were lost, and are a gap"))
        self._waiting, self._bytes, self._lock = deque[bytes](), 0, threading.Lock()
        self._sending: bytes | None = None
        self._fault: BaseException | None = None
        self._is_dropping = False

    async def run(self, broker: BrokerSettings) -> None:
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()
        await with_broker(broker, self._connected, self._say, inf)
        if self._fault:
            raise self._fault

    def _read(self) -> None:
        try:
            frame = None
            for frame in self._frames:
                self._queue(self._clock.take(frame, time.monotonic()))
            if frame is not None:  # an empty frame tells the agent that no more come
                self._clock.is_recording = True
                self._queue(
                    [*self._clock.flush(), *self._clock.take(replace(frame, last=True).part(len(frame), len(frame)), 0)]
                )
        except Exception as error:
            self._fault = error

    def _queue(self, frames: list[Frame]) -> None:
        for whole in frames:
            size = int(LONGEST_FRAME_S * whole.rate)
            for start in range(0, len(whole) or 1, size):
                part = whole.part(start, start + size)
                payload = pack_frame(replace(part, time=part.time + time.time() - time.monotonic()))
                while self._clock.is_recording and self._bytes > MAX_WAITING_BYTES / 2:
                    time.sleep(IDLE_S)
                with self._lock:
                    self._waiting.append(payload)
                    self._bytes += len(payload)
                    while self._bytes > MAX_WAITING_BYTES:
                        self._bytes -= len(self._waiting.popleft())
                        if not self._is_dropping:
                            self._say(f"{MAX_WAITING_BYTES >> 20} MB wait for the broker; the oldest become a gap")
                        self._is_dropping = True

    async def _connected(self, client: aiomqtt.Client) -> None:
        # Only the stream of messages notices at once that the broker has gone.
        tasks = [asyncio.ensure_future(job) for job in (self._send(client), anext(client.messages))]
        try:
            (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0].pop().result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _send(self, client: aiomqtt.Client) -> None:
        while self._reader.is_alive() or self._waiting or self._sending:
            with self._lock, suppress(IndexError):
                if self._sending is None:
                    self._sending = self._waiting.popleft()
                    self._bytes -= len(self._sending)
            if self._sending is None:
                self._is_dropping = False
                await asyncio.sleep(IDLE_S)
            else:
                await client.publish(self._topic, self._sending, qos=1, timeout=ANSWER_WITHIN_S)
                self._sending = None
