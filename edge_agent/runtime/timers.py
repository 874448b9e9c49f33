"""Silence timers, which let a meter act when its input stops, for example by raising an alert.

A meter has up to two sources of input, "power" (readings) and "waveform" (samples), each with its own timer.
"""

from dataclasses import dataclass
from typing import NamedTuple

from edge_agent.model.readings import Source

# Computing a meter's real timeout at every reading would be costly, so a timer first expires after this much silence.
# Only then does the caller compute the real one, and pass it to `set_timeout`.
INITIAL_TIMEOUT_S = 1


@dataclass(slots=True)
class SilenceTimer:
    """When a meter's input last arrived, in epoch seconds, and how much silence makes the timer expire."""

    last_seen: float
    timeout_s: float


class ExpiredTimer(NamedTuple):
    """A meter's input that has been silent for longer than its timeout."""

    meter: str
    source: Source
    silence_s: float


class SilenceTimers:
    """One timer for each meter's power readings, and one for each waveform stream."""

    def __init__(self) -> None:
        self._timers: dict[Source, dict[str, SilenceTimer]] = {"power": {}, "waveform": {}}

    def is_running(self, meter: str, source: Source) -> bool:
        return meter in self._timers[source]

    def count(self, source: Source) -> int:
        return len(self._timers[source])

    def meters(self) -> set[str]:
        """Return the meters that have a timer for either source."""
        return {*self._timers["waveform"], *self._timers["power"]}

    def restart(self, meter: str, source: Source, last_seen: float, timeout_s: float = INITIAL_TIMEOUT_S) -> None:
        self._timers[source][meter] = SilenceTimer(last_seen, timeout_s)

    def set_timeout(self, meter: str, source: Source, timeout_s: float) -> None:
        """Change a running timer's timeout, which still counts from the last input."""
        self._timers[source][meter].timeout_s = timeout_s

    def cancel(self, meter: str, source: Source) -> None:
        self._timers[source].pop(meter, None)

    def cancel_all(self, meter: str) -> None:
        for source in self._timers:
            self.cancel(meter, source)

    def expired(self, now: float, listening_since: float) -> list[ExpiredTimer]:
        """Return the expired timers. Silence counts only since `listening_since`, when the agent could receive."""
        return [
            ExpiredTimer(meter, source, now - max(timer.last_seen, listening_since))
            for source, timers in self._timers.items()
            for meter, timer in timers.items()
            if now > timer.last_seen + timer.timeout_s and now > listening_since + timer.timeout_s
        ]
