"""The agent's source of time, which a test can replace to run hours of timers at once."""

import time
from typing import Protocol


class AgentClock(Protocol):
    """A wall clock for timestamps and a monotonic clock for durations, both in seconds."""

    def time(self) -> float:
        """Return the seconds since the epoch."""

    def monotonic(self) -> float:
        """Return seconds from an arbitrary origin, unaffected by changes to the wall clock."""


class SystemClock:
    """The operating system's clocks."""

    def time(self) -> float:
        return time.time()

    def monotonic(self) -> float:
        return time.monotonic()


SYSTEM_CLOCK = SystemClock()
