"""Dates a sound card's samples by when they arrive.

A sample cannot arrive before it is taken, so the least lateness of recent blocks is the card's clock. A block that is
held up is followed by others that catch up. If none does, samples were lost.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from edge_agent.model.readings import Frame

MIN_LOSS_S, PATIENCE_S, FIRST_S, MAX_DRIFT = 0.06, 2.0, 1.0, 0.02
RECORDING_AHEAD_S, MAX_HELD_S = 3, 30


class Held(NamedTuple):
    frame: Frame
    arrival: float
    origin: float
    """When sample 0 was taken, if this block came at once."""


class CardClock:
    def __init__(self, on_loss: Callable[[float], None]) -> None:
        self._on_loss, self._held = on_loss, list[Held]()
        self._origin: float | None = None
        self._lost = 0
        self.is_recording = False
        """The samples come faster than any card takes them."""

    def take(self, frame: Frame, arrival: float) -> list[Frame]:
        """Gives the frames that can now be dated, by the clock of `arrival`."""
        origin, held = arrival - (frame.index + len(frame)) / frame.rate, self._held
        held.append(Held(frame, arrival, origin))
        seconds, least = (
            (frame.index + len(frame) - held[0].frame.index) / frame.rate,
            min(each.origin for each in held),
        )
        if self._origin is None:
            return self.flush() if seconds >= FIRST_S else []
        self.is_recording |= origin < self._origin - RECORDING_AHEAD_S
        if self.is_recording or origin < self._origin + MIN_LOSS_S:
            reach = MAX_DRIFT * seconds * (not self.is_recording)
            self._origin += min(max(origin - self._origin, -reach), reach)
            return self.flush()
        settled = next(k for k, each in enumerate(held) if each.origin < least + MIN_LOSS_S)
        if arrival - held[settled].arrival < PATIENCE_S and seconds < MAX_HELD_S:
            return []
        self._held = held[:settled]
        before, self._held = self.flush(), held[settled:]
        self._on_loss(least - self._origin)
        self._lost, self._origin = self._lost + round((least - self._origin) * frame.rate), least
        return before + self.flush()

    def flush(self) -> list[Frame]:
        held, self._held = self._held, []
        origin = self._origin = min((each.origin for each in held), default=0) if self._origin is None else self._origin
        return [replace(f, time=origin + f.index / f.rate, index=f.index + self._lost) for f, _, _ in held]
