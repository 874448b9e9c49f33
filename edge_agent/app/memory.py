"""Memory settings for an agent that runs for years."""

import asyncio
import ctypes
import gc

# The number of new objects between garbage collections. At Python's default, every batch of readings would trigger
# collections, and a full one visits the objects of every meter.
GC_THRESHOLD = 50_000
TRIM_EVERY_S = 10  # how often freed memory is returned to the operating system


def tune_garbage_collector() -> None:
    """Collect the garbage of the start-up, and make later collections rarer, to suit large batches of readings."""
    gc.collect()
    gc.set_threshold(GC_THRESHOLD)


async def keep_returning_freed_memory() -> None:
    """Return freed heap memory to the operating system at intervals, until cancelled.

    glibc's allocator otherwise holds on to it, so the process would stay at its peak size after a backlog. With
    another C library, this does nothing.
    """
    malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    while True:
        if malloc_trim is not None:
            malloc_trim(0)
        await asyncio.sleep(TRIM_EVERY_S)
