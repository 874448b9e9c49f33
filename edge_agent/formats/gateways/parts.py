"""The sum of a meter's parts: phases, directions or devices that are reported in separate messages."""

from collections.abc import KeysView
from dataclasses import dataclass

PartName = str | None
"""Identifies a part within its meter. None is the meter's total, which the caller never mixes with other parts."""

# This limits the memory that a wildcard subscription can take. `Parts` applies it to a meter's timed-out parts, and
# the caller to the active ones.
MAX_PARTS = 32

# A part that stops reporting is left out of the sum after a timeout.
TIMEOUT_INTERVALS = 5  # the timeout, in the part's own reporting intervals
MIN_TIMEOUT_S = 60  # the shortest timeout, for parts that report often
FIRST_TIMEOUT_S = 330  # the timeout until the interval is known; Tasmota reports every 300 s by default
ON_CHANGE_TIMEOUT_S = 3600  # the timeout of a part that reports only changes, and so is silent under a steady load


@dataclass(slots=True)
class PartState:
    """The latest value of one part, and how often the part reports."""

    watts: float
    """Import is positive, so a part that measures export is negative."""
    last_seen: float
    """In epoch seconds."""
    on_change: bool
    """It reports only when its value changes."""
    interval_s: float | None = None

    @property
    def timeout_s(self) -> float:
        """How long the part may be silent before it is left out of the sum."""
        if self.on_change:
            return ON_CHANGE_TIMEOUT_S
        if self.interval_s is None:
            return FIRST_TIMEOUT_S
        return max(MIN_TIMEOUT_S, TIMEOUT_INTERVALS * self.interval_s)


class Parts:
    """The latest value of each part of one meter. A part is active, and counts in the sum, until it times out."""

    def __init__(self) -> None:
        self._active: dict[PartName, PartState] = {}
        self._timed_out: dict[PartName, PartState] = {}

    @property
    def watts(self) -> float:
        """The sum of the active parts."""
        return sum(part.watts for part in self._active.values())

    @property
    def active_names(self) -> KeysView[PartName]:
        """The parts that count in the sum."""
        return self._active.keys()

    @property
    def timed_out_names(self) -> KeysView[PartName]:
        """The parts that are left out until they report again."""
        return self._timed_out.keys()

    def watts_of(self, name: PartName) -> float | None:
        """Return a part's latest value, or None if it is not active."""
        return self._active[name].watts if name in self._active else None

    def update(self, name: PartName, watts: float, now: float, on_change: bool) -> None:
        """Record a part's new value, and make the part active."""
        previous = self._active[name] if name in self._active else self._timed_out.pop(name, None)
        interval_s = None
        if previous is not None:
            # The estimate at most halves with each report, so that one early report cannot cause a timeout.
            interval_s = max(now - previous.last_seen, (previous.interval_s or 0) / 2)
        self._active[name] = PartState(watts, now, on_change, interval_s)

    def mark_seen(self, name: PartName, now: float) -> None:
        """Restart an active part's timeout without changing its value."""
        if name in self._active:
            self._active[name].last_seen = now

    def drop_timed_out(self, now: float) -> bool:
        """Leave out the parts that have been silent for too long, and return whether there were any.

        A part at 0 W never times out, because some gateways report only the direction that is in use.
        """
        names = [
            name for name, part in self._active.items() if part.watts != 0 and now - part.last_seen > part.timeout_s
        ]
        for name in names:
            self._timed_out[name] = self._active.pop(name)
        while len(self._timed_out) > MAX_PARTS:
            oldest = next(iter(self._timed_out))
            del self._timed_out[oldest]
        return bool(names)

    def postpone_timeouts(self, seconds: float) -> None:
        """Postpone every timeout by this long, as after a period in which no report could arrive."""
        for part in self._active.values():
            part.last_seen += seconds

    def clear(self) -> None:
        """Forget all parts."""
        self._active.clear()
        self._timed_out.clear()
