"""Joins one meter's frames into a stream: finds what is missing, repeated or started afresh."""

from collections.abc import Callable

from edge_agent.detectors.appliances.switching import Restart
from edge_agent.detectors.base import Detector, Events, Silence
from edge_agent.detectors.waveform.phases import Phases
from edge_agent.detectors.waveform.settings import WaveformSettings
from edge_agent.model.context import MeterContext
from edge_agent.model.errors import RefusedError
from edge_agent.model.readings import MAX_EPOCH_S, Fields, Frame

CLOCK_SLACK_S = 0.25  # a frame's stamp may stray this far from the sample count before it is followed
REPEATS_UNTIL_RESTART_S = 10
SET_BACK_S = 60
FLUSH_AFTER_S, RELEASE_AFTER_S = 5, 600


class WaveformDetector(Detector):
    name = "waveform"
    subscribes_to = (Frame,)

    def __init__(self, context: MeterContext, settings: WaveformSettings) -> None:
        self.on_start: Callable[[Phases], None] | None = None  # lets a report trace each new stream
        self._context, self._settings = context, settings
        self._phases: Phases | None = None
        self._first_index = self._next_index = 0
        self._end: float | None = None  # the time of the sample that is expected next
        self._repeats = range(0)
        self._stamp_is_off = self._is_open = False

    def on_event(self, frame: Frame) -> Events:
        found: list[object] = []
        phases = self._phases
        if phases is None or self._starts_afresh(frame, phases):
            phases = self._restart(frame, found)
        elif frame.index < self._next_index:
            frame = self._without_repeats(frame)
        elif frame.index > self._next_index:
            found += phases.skip(frame.index - self._next_index)
            self._report_gap(self._time_of(frame.index, phases), found)
        self._follow_clock(frame, phases)
        found += phases.extend(frame.volts, frame.amps)
        self._next_index, self._repeats, self._is_open = frame.index + len(frame), range(0), True
        self._end = self._time_of(self._next_index, phases)
        if frame.last:
            found += self.flush()
        return [*found, power] if (power := phases.take_power()) else found

    def silence_timeout_s(self, silence: Silence) -> float | None:
        if silence.source != "waveform" or self._phases is None:
            return None
        return FLUSH_AFTER_S if self._is_open else RELEASE_AFTER_S

    def on_timer(self, silence: Silence) -> Events:
        return self.release() if silence.seconds >= RELEASE_AFTER_S else self.flush()

    def flush(self) -> Events:
        self._is_open = False
        return self._phases.flush() if self._phases else ()

    def release(self) -> Events:
        found, self._phases = self.flush(), None
        return found

    def harmonics(self) -> list[list[float]]:
        """RMS amperes of harmonics 1, 3, ... 21 in the latest cycle of each phase."""
        return [channel.harmonics() for channel in self._phases.channels] if self._phases else []

    def save(self) -> Fields:
        return {"end": self._end}

    def restore(self, fields: Fields, version: int) -> None:
        if fields["end"] is not None and not 0 <= fields["end"] < MAX_EPOCH_S:
            raise ValueError("the waveform's end is not a valid time")
        self._end = fields["end"]

    def _time_of(self, index: int, phases: Phases) -> float:
        return phases.start + (index - self._first_index) / phases.rate

    def _starts_afresh(self, frame: Frame, phases: Phases) -> bool:
        if (frame.rate, (len(frame.volts), len(frame.amps))) != (phases.rate, phases.shape):
            return True
        if frame.index == self._next_index:
            return False
        agrees = abs(frame.time - self._time_of(frame.index, phases)) <= CLOCK_SLACK_S
        if not agrees or frame.index > self._next_index:
            return not agrees
        # A recording played again looks like repeats, but from its first sample or for long.
        behind_s = (self._next_index - frame.index - len(frame)) / frame.rate
        runs_on = frame.index == self._repeats.stop and len(self._repeats) > REPEATS_UNTIL_RESTART_S * frame.rate
        return runs_on or (frame.index == 0 and behind_s > 2)

    def _without_repeats(self, frame: Frame) -> Frame:
        stop = frame.index + len(frame)
        if stop > self._next_index:
            return frame.part(self._next_index - frame.index, len(frame))
        self._repeats = range(self._repeats.start if frame.index == self._repeats.stop else frame.index, stop)
        raise RefusedError("late", f"the frame from sample {frame.index} is a repeat, or came after later ones")

    def _restart(self, frame: Frame, found: list[object]) -> Phases:
        phases = Phases(self._context, self._settings, frame.rate, len(frame.volts), len(frame.amps))
        found += self.flush()
        self._report_gap(frame.time, found)
        phases.start, self._first_index, self._phases = frame.time, frame.index, phases
        if self.on_start:
            self.on_start(phases)
        return phases

    def _follow_clock(self, frame: Frame, phases: Phases) -> None:
        """A sample clock drifts, so follow the stamps; but not one wild stamp alone."""
        error = frame.time - self._time_of(frame.index, phases)
        was_off, self._stamp_is_off = self._stamp_is_off, abs(error) > CLOCK_SLACK_S
        if was_off and self._stamp_is_off:
            phases.start += error
            self._stamp_is_off = False

    def _report_gap(self, until: float, found: list[object]) -> None:
        if self._end is not None:
            found.append(self._context.gap("waveform", min(self._end, until), until))
            if until < self._end - SET_BACK_S:
                found.append(Restart(self._end, until))
