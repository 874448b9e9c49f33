"""Keeps a process that runs for years from holding memory that it no longer uses."""

import asyncio
import ctypes
import gc
import mmap
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

M_ARENA_MAX, TRIM_EVERY_S = -8, 10
# A mapping of a library that is read-only, and has no page that the loader changed.
UNCHANGED_FILE = re.compile(r"^(\w+)-(\w+) r-.p .* /.*\.so.*\n(?:[A-Z].*\n)*?Anonymous: +0 kB", re.MULTILINE)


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


def unmap_code() -> None:
    """Much of the libraries' code runs only as they are imported. What is needed again comes back from the cache."""
    with suppress(OSError):
        for start, end in UNCHANGED_FILE.findall(Path("/proc/self/smaps").read_text(errors="replace")):
            place, size = ctypes.c_void_p(int(start, 16)), ctypes.c_size_t(int(end, 16) - int(start, 16))
            ctypes.CDLL(None).madvise(place, size, mmap.MADV_DONTNEED)


async def keep_trimming() -> None:
    unmap_code()
    trim = getattr(ctypes.CDLL(None), "malloc_trim", lambda _: None)
    while True:
        trim(0)
        await asyncio.sleep(TRIM_EVERY_S)
