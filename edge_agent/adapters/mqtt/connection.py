"""One paho connection, driven by the event loop. A new attempt gets a new one."""

import asyncio
import contextlib
import socket
import threading
import time
from collections.abc import Callable
from typing import Any

from edge_agent.adapters.mqtt.packets import DeliveringClient
from edge_agent.runtime.logs import log

SLICE_S = 0.01  # then the other connection, and everything else, gets its turn
CORK = getattr(socket, "TCP_CORK", None)


class Connection:
    def __init__(self, client: DeliveringClient) -> None:
        self.client = client
        self.after_reading: Callable[[bool], None] = lambda has_more: None
        self.must_wait: Callable[[], bool] = lambda: False
        self._loop = asyncio.get_running_loop()
        self.closed: asyncio.Future[str] = self._loop.create_future()
        self._descriptor = -1
        self._socket: Any = None

    async def open(self, connect: Callable[[], object]) -> None:
        """paho's connect blocks, on DNS for one. A daemon thread cannot hold up the exit."""
        done: asyncio.Future[Exception | None] = self._loop.create_future()

        def work() -> None:
            outcome = None
            try:
                connect()
            except Exception as error:
                outcome = error
            with contextlib.suppress(RuntimeError):  # the loop has ended
                self._loop.call_soon_threadsafe(lambda: None if done.done() else done.set_result(outcome))

        threading.Thread(target=work, daemon=True).start()
        if error := await done:
            raise error
        stream: Any = self.client.socket()
        if stream is None:
            raise ConnectionResetError("the broker hung up at once")
        self._socket = getattr(stream, "_socket", stream)  # beneath a WebSocket
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._descriptor = stream.fileno()
        self.client.on_socket_close = lambda *_: self._detach()
        self.client.on_socket_register_write = lambda *_: self._write_soon()
        self._loop.add_reader(self._descriptor, self._read)
        self._write()

    def close(self, cause: str) -> None:
        """Without a goodbye, so the broker sends the will."""
        if not self.closed.done():
            self.closed.set_result(cause)
        self.client.is_closed = True
        self._detach()
        if stream := self.client.socket():
            stream.close()

    def _detach(self) -> None:
        if self._descriptor >= 0:
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
            self._descriptor = -1

    def _read(self) -> None:
        if self._descriptor >= 0 and self.must_wait():
            self._loop.remove_reader(self._descriptor)
            self._loop.call_later(SLICE_S, self._read_on)
            return
        deadline, has_more = time.monotonic() + SLICE_S, False
        try:
            while self._descriptor >= 0 and not has_more and self.client.read_chunk():
                has_more = time.monotonic() > deadline
        except Exception as error:  # paho lets its parsers' errors through
            log.debug("while reading from the broker", exc_info=True)
            self.close(f"the broker sent something that is not MQTT ({type(error).__name__})")
        if self._descriptor >= 0 and hasattr(self._socket, "pending") and self._socket.pending():
            self._loop.call_soon(self._read)  # TLS holds bytes that the socket no longer shows
        self.after_reading(has_more)

    def _read_on(self) -> None:
        if self._descriptor >= 0:
            self._loop.add_reader(self._descriptor, self._read)
            self._read()

    def _write_soon(self) -> None:
        self._loop.call_soon(self._write)

    def _write(self) -> None:
        if self._descriptor < 0:
            return
        self._cork(True)  # a batch of acknowledgements leaves as one segment
        self.client.loop_write()
        if self._descriptor >= 0:
            self._cork(False)
            if self.client.want_write():
                self._loop.add_writer(self._descriptor, self._write)
            else:
                self._loop.remove_writer(self._descriptor)

    def _cork(self, on: bool) -> None:
        if CORK is not None:
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, CORK, on)
