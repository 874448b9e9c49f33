"""Keeps a process that runs for years from holding memory that it no longer uses."""

import asyncio
import ctypes
import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

M_ARENA_MAX, TRIM_EVERY_S = -8, 10


def settle() -> None:
    """Before there are threads."""
    gc.collect()
    gc.set_threshold(50_000)  # a batch of readings would otherwise set off collections that walk every meter
    if hasattr(library := ctypes.CDLL(None), "malloc_trim"):  # only glibc has these, or needs them
        library.mallopt(M_ARENA_MAX, 1)


@contextmanager
def without_certificates() -> Iterator[None]:
    """aiohttp loads the system's 2 MB of them as it is imported, which only its client needs."""
    before = os.environ.get("SSL_CERT_FILE")
    os.environ["SSL_CERT_FILE"] = os.devnull
    try:
        yield
    finally:
        del os.environ["SSL_CERT_FILE"]
        os.environ.update({} if before is None else {"SSL_CERT_FILE": before})


async def keep_trimming() -> None:
    trim = getattr(ctypes.CDLL(None), "malloc_trim", lambda _: None)
    while True:
        trim(0)
        await asyncio.sleep(TRIM_EVERY_S)
