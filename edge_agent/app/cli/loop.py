"""Runs a command's coroutine on an event loop, and turns SIGINT and SIGTERM into an orderly stop."""

import asyncio
import signal
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")


def run_async(work: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine to completion and return its result, on uvloop if that is installed."""
    loop_factory: Callable[[], asyncio.AbstractEventLoop] | None = None
    with suppress(ImportError):
        import uvloop

        loop_factory = uvloop.new_event_loop
    with asyncio.Runner(loop_factory=loop_factory) as runner:
        return runner.run(work)


def stop_signal() -> asyncio.Event:
    """Return an event that is set when the process receives SIGINT or SIGTERM. Call it on a running event loop."""
    stop = asyncio.Event()
    for signal_number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(signal_number, stop.set)
    return stop


async def until_stopped(work: Awaitable[object]) -> None:
    """Await `work` until it ends, or until SIGINT or SIGTERM cancels it. A cancellation is not an error."""
    working = asyncio.ensure_future(work)
    stopping = asyncio.create_task(stop_signal().wait())
    await asyncio.wait([working, stopping], return_when=asyncio.FIRST_COMPLETED)
    stopping.cancel()
    working.cancel()
    with suppress(asyncio.CancelledError):
        await working
