"""Helpers that run, cancel and wait for asyncio tasks."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection, Coroutine, Iterable
from typing import Any

CANCEL_AGAIN_AFTER_S = 0.5  # How long a cancelled task gets to end before it is cancelled again.
POLL_INTERVAL_S = 0.005  # The time between checks of a condition that has no event to wait for.


async def run_together(*jobs: Coroutine[None, None, None]) -> None:
    """Run coroutines concurrently until all have ended. If one raises, cancel the others and raise its exception."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        await asyncio.gather(*tasks)
    finally:
        await cancel_all(tasks)


async def run_until_stopped(
    jobs: Iterable[Coroutine[None, None, None]], stop: asyncio.Event, *, on_clean_stop: Callable[[], Awaitable[None]]
) -> None:
    """Run coroutines concurrently until `stop` is set or one returns. Then await `on_clean_stop`, and cancel the rest.

    If one raises first, `on_clean_stop` is skipped: the others are cancelled at once, and its exception is raised.
    """
    tasks = [asyncio.create_task(job) for job in (*jobs, stop.wait())]
    try:
        ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in ended:
            task.result()
        await on_clean_stop()
    finally:
        await cancel_all(tasks)


async def cancel_all(tasks: Collection[asyncio.Task[Any]]) -> None:
    """Cancel tasks and wait until they have ended. Libraries sometimes swallow a cancellation, so it is repeated."""
    while tasks:
        for task in tasks:
            task.cancel()
        ended, tasks = await asyncio.wait(tasks, timeout=CANCEL_AGAIN_AFTER_S)
        for task in ended:
            if not task.cancelled():
                # Several tasks may fail from one cause, which has been raised already. This stops asyncio logging them.
                task.exception()


async def wait_until(condition: Callable[[], bool], seconds: float) -> None:
    """Wait until `condition` is true, or return without an error after `seconds`."""
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:  # noqa: ASYNC110
        await asyncio.sleep(POLL_INTERVAL_S)
