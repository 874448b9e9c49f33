"""Monitors the path of readings inside the NATS cluster: from the server's own MQTT stream to our input stream.

While readings are not getting through, a meter that seems silent may not be. And during a leader election, readings
can be stored out of order.
"""

import asyncio
import time
from math import inf
from typing import Any

import nats

from edge_agent.adapters.nats.connection import NS_PER_S, NatsConnection, parse_reply
from edge_agent.adapters.nats.streams import INPUT_STREAM, MQTT_STREAM
from edge_agent.runtime.interfaces import StoreUnavailableError

POLL_INTERVAL_S = 0.5  # The time between checks of the two streams.
REPLY_TIMEOUT_S = 1  # A stream that takes longer to report its state may have no leader.
SLOW_PING_S = REPLY_TIMEOUT_S / 2  # A slower ping means that this process or its network is busy.
MAX_COPY_IDLE_S = 4  # The copy to the input stream has stalled if it shows no activity for this long.
MAX_COPY_LAG = 5000  # With this many messages still to be copied, readings arrive too late to judge silence.
# Lost readings may be resent for this long after an election. The server disconnects a publisher 5 s after a message
# that it could not store, which can happen twice, and the publisher resends when it has reconnected.
RESEND_WINDOW_S = 12


class IngestMonitor:
    """Polls the streams to learn whether readings are flowing, and whether a leader election was recent."""

    def __init__(self, connection: NatsConnection) -> None:
        self._connection = connection
        self._flowing_since: float | None = None
        self._copy_active_at = -inf  # On the monotonic clock.
        self._leaderless_at = -inf  # On the monotonic clock.
        self._is_replicated = False

    @property
    def flowing_since(self) -> float | None:
        """The epoch time since which readings have been reaching the input stream promptly, or None."""
        if time.monotonic() - self._copy_active_at >= MAX_COPY_IDLE_S:
            return None
        return self._flowing_since

    @property
    def may_be_out_of_order(self) -> bool:
        """Whether gateways may still resend readings that were lost in an election, after their later readings."""
        return time.monotonic() - self._leaderless_at < RESEND_WINDOW_S

    async def run(self) -> None:
        """Poll until cancelled."""
        while True:
            await asyncio.gather(self._check_mqtt_leader(), self._check_copy(), asyncio.sleep(POLL_INTERVAL_S))

    async def _check_mqtt_leader(self) -> None:
        """Record an election if the MQTT stream reports no leader, or fails to reply.

        A missing reply is excused if a ping is slow too, since the delay is then on our side. A lost connection is no
        excuse, because the server that went away may have been the leader.
        """
        ping = asyncio.create_task(self._is_ping_slow(began=time.monotonic()))
        try:
            info = await self._stream_info(MQTT_STREAM)
        except StoreUnavailableError:
            is_our_side_slow = await ping
            is_leaderless = self._is_replicated and not is_our_side_slow  # A single server holds no elections.
        else:
            is_leaderless = "cluster" in info and "leader" not in info["cluster"]
            self._is_replicated = "replicas" in info.get("cluster", {})
            await ping
        if is_leaderless:
            self._flowing_since = None
            self._leaderless_at = time.monotonic()

    async def _is_ping_slow(self, began: float) -> bool:
        """Ping the server, and return whether the connection is up but slow to answer, counting from `began`."""
        try:
            await self._connection.client.flush(REPLY_TIMEOUT_S)
        except (nats.errors.Error, OSError):
            if not self._connection.client.is_connected:
                return False
        return time.monotonic() - began > SLOW_PING_S

    async def _check_copy(self) -> None:
        """Record whether the server is keeping up with copying readings to the input stream."""
        try:
            info = await self._stream_info(INPUT_STREAM)
            idle_s = info["sources"][0]["active"] / NS_PER_S  # Negative if it has never been active.
            uncopied = info["sources"][0]["lag"]
        except (StoreUnavailableError, KeyError, IndexError):
            return
        if 0 <= idle_s < MAX_COPY_IDLE_S and uncopied < MAX_COPY_LAG:
            was_interrupted = self.flowing_since is None
            if was_interrupted:
                self._flowing_since = time.time()
            self._copy_active_at = time.monotonic() - idle_s

    async def _stream_info(self, stream: str) -> dict[str, Any]:
        return parse_reply(await self._connection.request(f"$JS.API.STREAM.INFO.{stream}", timeout_s=REPLY_TIMEOUT_S))
