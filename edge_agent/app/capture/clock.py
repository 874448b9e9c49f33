"""Assigns timestamps to a sound card's samples from their arrival times, and detects lost samples.

A card delivers samples with no timestamps. A frame is a block of them, and its `index` is the number of its first
sample. Each frame gives an estimate of the stream's origin, the time of sample 0: its arrival time minus the duration
of all samples so far. A sample cannot arrive before it is taken, so a delay only ever makes the estimate later, and
the earliest recent estimate is the best.

A frame that was merely delayed is followed by frames that catch up. If the estimates stay late instead, the card has
overrun and samples were lost. Late frames are therefore buffered until it is clear which of the two happened.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from edge_agent.model.readings import Frame

INITIAL_BUFFER_S = 1.0  # the first origin is estimated from this many seconds of samples
MIN_LOSS_S = 0.06  # a frame that is late by less than this is treated as on time
CONFIRM_LOSS_AFTER_S = 2.0  # frames must stay equally late for this long before samples count as lost
MAX_BUFFER_S = 30  # with this many seconds of samples buffered, a loss is accepted without confirmation
MAX_DRIFT = 0.02  # the origin follows a difference between the card's and the machine's clocks up to this fraction
PRERECORDED_LEAD_S = 3  # samples that arrive this much too early cannot come from a live card


class _BufferedFrame(NamedTuple):
    frame: Frame
    arrival: float
    origin: float
    """The time of sample 0, if this frame arrived with no delay."""


class CardClock:
    """Timestamps the frames of one stream. All times are in seconds, on the clock that gives the arrival times.

    `on_loss` receives the duration in seconds of each stretch of lost samples. The indexes of the later frames skip
    that stretch, so that the agent sees a gap.
    """

    def __init__(self, on_loss: Callable[[float], None]) -> None:
        self._on_loss = on_loss
        self._buffer: list[_BufferedFrame] = []
        self._origin: float | None = None
        self._lost_samples = 0
        self.is_prerecorded = False
        """Whether the samples arrive faster than real time, as from a file. The origin then stays fixed."""

    def add(self, frame: Frame, arrival: float) -> list[Frame]:
        """Accept the next frame, and return the frames whose timestamps are now known."""
        end_index = frame.index + len(frame)
        origin = arrival - end_index / frame.rate
        self._buffer.append(_BufferedFrame(frame, arrival, origin))
        buffered_s = (end_index - self._buffer[0].frame.index) / frame.rate
        if self._origin is None:
            return self.flush() if buffered_s >= INITIAL_BUFFER_S else []

        lateness_s = origin - self._origin
        if lateness_s < -PRERECORDED_LEAD_S:
            self.is_prerecorded = True
        if self.is_prerecorded:
            return self.flush()
        if lateness_s < MIN_LOSS_S:
            # The card's clock may run fast or slow, so the origin follows an on-time frame a little, either way.
            max_correction_s = MAX_DRIFT * buffered_s
            self._origin += min(max(lateness_s, -max_correction_s), max_correction_s)
            return self.flush()
        return self._release_if_loss_is_confirmed(self._origin, buffered_s)

    def flush(self) -> list[Frame]:
        """Return all buffered frames, with timestamps from the current origin."""
        buffered = self._buffer
        self._buffer = []
        if self._origin is None:
            self._origin = min((entry.origin for entry in buffered), default=0)
        return [self._stamp(entry.frame, self._origin) for entry in buffered]

    def finish(self, last_frame: Frame) -> list[Frame]:
        """Return all buffered frames, and then an empty frame that marks the end of the stream after `last_frame`."""
        frames = self.flush()
        assert self._origin is not None  # flush has set it
        empty_frame_at_end = last_frame.part(start=len(last_frame), stop=len(last_frame))
        return [*frames, self._stamp(replace(empty_frame_at_end, last=True), self._origin)]

    def _release_if_loss_is_confirmed(self, old_origin: float, buffered_s: float) -> list[Frame]:
        """If the buffered frames have stopped catching up, move the origin past the loss and return them."""
        new_origin = min(entry.origin for entry in self._buffer)
        # The loss is placed just before the first frame that is on time by the new origin.
        split = next(index for index, entry in enumerate(self._buffer) if entry.origin < new_origin + MIN_LOSS_S)
        newest = self._buffer[-1]
        steady_for_s = newest.arrival - self._buffer[split].arrival
        if steady_for_s < CONFIRM_LOSS_AFTER_S and buffered_s < MAX_BUFFER_S:
            return []

        before_loss = [self._stamp(entry.frame, old_origin) for entry in self._buffer[:split]]
        del self._buffer[:split]
        lost_s = new_origin - old_origin
        self._on_loss(lost_s)
        self._lost_samples += round(lost_s * newest.frame.rate)
        self._origin = new_origin
        return before_loss + self.flush()

    def _stamp(self, frame: Frame, origin: float) -> Frame:
        return replace(frame, time=origin + frame.index / frame.rate, index=frame.index + self._lost_samples)
