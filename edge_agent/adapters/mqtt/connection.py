"""Drives one paho client's socket from the asyncio event loop.

paho is the MQTT library. `PacketClient` is our subclass of its client, which parses incoming packets and calls the
agent's handlers for them.
"""

import asyncio
import contextlib
import socket
import threading
import time
from collections.abc import Callable
from typing import Any

from edge_agent.adapters.mqtt.packets import PacketClient
from edge_agent.runtime.logs import log

# Reading stops after this long, so that everything else on the event loop gets a turn.
READ_SLICE_S = 0.01
# While reading is paused, this is how often to check whether it may resume.
PAUSED_POLL_S = 0.01
# This option holds small writes back to send them together. Only Linux has it.
TCP_CORK = getattr(socket, "TCP_CORK", None)


class MqttConnection:
    """A single network connection to the broker. Each attempt to connect uses a new one.

    `after_read` is called after each slice of reading, with whether more may be waiting. While `should_pause_reading`
    returns true, the socket is left unread, which pushes back on the broker.
    """

    def __init__(
        self, client: PacketClient, after_read: Callable[[bool], None], should_pause_reading: Callable[[], bool]
    ) -> None:
        self.client = client
        self._after_read = after_read
        self._should_pause_reading = should_pause_reading
        self._loop = asyncio.get_running_loop()
        self.closed: asyncio.Future[str] = self._loop.create_future()
        """Resolves to the cause given to `close`. The owner must also call that from the client's `on_disconnect`."""
        self._descriptor: int | None = None  # set while the event loop watches the socket
        self._socket: Any = None

    async def open(self, connect: Callable[[], object]) -> None:
        """Call `connect`, which makes the client's blocking connection, and then start to read and write."""
        await self._run_in_daemon_thread(connect)
        stream: Any = self.client.socket()
        if stream is None:
            raise ConnectionResetError("the broker closed the connection at once")
        self._socket = getattr(stream, "_socket", stream)  # paho wraps the socket of a WebSocket
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._descriptor = stream.fileno()
        # paho takes callbacks only as attributes. These two use the event loop, which is not thread-safe, so they are
        # set only now that `connect`, which runs in another thread, can no longer trigger them.
        self.client.on_socket_close = lambda *_: self._stop_watching()
        self.client.on_socket_register_write = lambda *_: self._schedule_write()
        self._loop.add_reader(stream.fileno(), self._read)
        self._write()

    def close(self, cause: str) -> None:
        """Close the socket without sending DISCONNECT, so that the broker publishes the last will."""
        if not self.closed.done():
            self.closed.set_result(cause)
        self.client.stop_dispatching()
        self._stop_watching()
        stream = self.client.socket()
        if stream:
            stream.close()

    async def _run_in_daemon_thread(self, function: Callable[[], object]) -> None:
        """Run a blocking function in a daemon thread, and raise its exception if it fails.

        With `asyncio.to_thread`, the process could not exit until a hanging function had returned.
        """
        outcome: asyncio.Future[Exception | None] = self._loop.create_future()

        def finish(failure: Exception | None) -> None:
            if not outcome.done():  # the future is cancelled if the caller has stopped waiting
                outcome.set_result(failure)

        def work() -> None:
            failure = None
            try:
                function()
            except Exception as error:
                failure = error
            with contextlib.suppress(RuntimeError):  # the event loop has closed
                self._loop.call_soon_threadsafe(finish, failure)

        threading.Thread(target=work, daemon=True).start()
        failure = await outcome
        if failure is not None:
            raise failure

    @property
    def _is_open(self) -> bool:
        return self._descriptor is not None

    def _stop_watching(self) -> None:
        if self._descriptor is not None:
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
            self._descriptor = None

    def _read(self) -> None:
        """Read and handle packets for one time slice. The event loop calls this when the socket is readable."""
        if self._descriptor is not None and self._should_pause_reading():
            self._loop.remove_reader(self._descriptor)
            self._loop.call_later(PAUSED_POLL_S, self._resume_reading)
            return
        deadline = time.monotonic() + READ_SLICE_S
        is_out_of_time = False
        try:
            while self._is_open and not is_out_of_time:
                has_read_data = self.client.read_chunk()  # also calls the handler of each complete packet
                if not has_read_data:  # the socket is empty, or the connection has ended
                    break
                is_out_of_time = time.monotonic() > deadline
        except Exception as error:  # from parsing a packet or from its handler; paho catches neither
            log.debug("error while reading from the broker", exc_info=True)
            self.close(f"the broker sent something that is not MQTT, or could not be handled ({type(error).__name__})")
        if self._is_open and hasattr(self._socket, "pending") and self._socket.pending():
            self._loop.call_soon(self._read)  # bytes in the TLS buffer do not make the socket readable
        self._after_read(is_out_of_time)

    def _resume_reading(self) -> None:
        if self._descriptor is not None:
            self._loop.add_reader(self._descriptor, self._read)
            self._read()

    def _schedule_write(self) -> None:
        self._loop.call_soon(self._write)

    def _write(self) -> None:
        """Send the client's queued packets. If some do not fit, continue when the socket is writable again."""
        if not self._is_open:
            return
        self._set_cork(True)  # so that many small packets leave in one TCP segment
        self.client.loop_write()
        if self._descriptor is None:  # the write failed, and paho closed the socket
            return
        self._set_cork(False)
        if self.client.want_write():
            self._loop.add_writer(self._descriptor, self._write)
        else:
            self._loop.remove_writer(self._descriptor)

    def _set_cork(self, is_corked: bool) -> None:
        if TCP_CORK is not None:
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, TCP_CORK, is_corked)
