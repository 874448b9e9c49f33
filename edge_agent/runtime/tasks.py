"""Helpers for asyncio tasks."""

import asyncio
import time
from collections.abc import Callable, Collection, Coroutine
from typing import Any


async def run_together(*jobs: Coroutine[None, None, None]) -> None:
    """If one fails, the others are ended."""
    tasks = list(map(asyncio.create_task, jobs))
    try:
        await asyncio.gather(*tasks)
    finally:
        await cancel_all(tasks)


async def cancel_all(tasks: Collection[asyncio.Task[Any]]) -> None:
    """Libraries sometimes swallow a cancellation, so it is repeated."""
    while tasks:
        for task in tasks:
            task.cancel()
        ended, tasks = await asyncio.wait(tasks, timeout=0.5)
        for task in ended:
            _ = task.cancelled() or task.exception()  # several may fail of one cause, and the first has been raised


async def wait_until(condition: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:  # noqa: ASYNC110
        await asyncio.sleep(0.005)
