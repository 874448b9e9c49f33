"""Joins one meter's waveform frames into a continuous stream, and runs the waveform detector on it.

A stream is a `Phases` object, which runs the detector on each phase for as long as the sample clock is unbroken. Each
frame carries the index and the time of its first sample. Say that frames last a second, and that those of seconds 0 to
59 have come. The next frame may then be that of:

    second 60   It continues the stream.
    second 63   Frames were lost, which is reported as a gap.
    second 58   It was delivered twice, and its repeated samples are dropped.
    second 0    A recording is being replayed, which begins a new stream.

A jump of the index that the time does not match, as when a gateway restarts, also begins a new stream.
"""

from collections.abc import Callable

from edge_agent.detectors.base import Detector, Events, Silence
from edge_agent.detectors.waveform.phases import Phases
from edge_agent.detectors.waveform.settings import WaveformSettings
from edge_agent.model.context import MeterContext
from edge_agent.model.errors import RefusedError
from edge_agent.model.findings import Event, WaveformClockSetBack
from edge_agent.model.readings import MAX_EPOCH_S, Fields, Frame

CLOCK_TOLERANCE_S = 0.25  # A timestamp within this of the time that the sample count gives agrees with it.
MAX_REPEATED_S = 10  # A longer unbroken run of repeated frames is a replayed recording.
MAX_FIRST_FRAME_REPEAT_S = 2  # So is a first frame that is repeated after more than this much of the stream.
MIN_SET_BACK_S = 60  # A stream that restarts this far in the past has had its clock set back.
FLUSH_AFTER_S = 5  # After this much silence, a switching that waits for more samples is decided without them.
CLOSE_AFTER_S = 600  # After this much silence, the stream's buffers are freed.


class WaveformDetector(Detector[Frame]):
    """Turns a meter's frames into switchings, active sections, warnings, gaps and one-second power readings.

    A switching is a load turning on or off. An active section is a change of the current without a lasting step in
    power: a load fluctuated, or gave way to another of equal watts.

    The pipeline calls `on_timer` after `silence_timeout_s` without a frame. It calls `decide_before_eviction` when
    the meter is about to leave memory.
    """

    name = "waveform"
    subscribes_to = (Frame,)

    def __init__(self, context: MeterContext, settings: WaveformSettings) -> None:
        self._context = context
        self._settings = settings
        self._observers: list[Callable[[Phases], None]] = []
        self._phases: Phases | None = None  # The current stream.
        self._first_index = 0  # The gateway's index of the stream's first sample.
        self._next_index = 0
        self._next_time: float | None = None  # The time of the sample that is expected next.
        self._repeated = range(0)  # The indices of the latest unbroken run of repeated samples.
        self._was_timestamp_off = False
        self._needs_flush = False  # Samples have come since the last flush, so a switching may be pending.

    def observe_streams(self, observer: Callable[[Phases], None]) -> None:
        """Call `observer` with each new stream before its first sample, so that a report can trace it."""
        self._observers.append(observer)

    def on_event(self, frame: Frame) -> Events:
        events: list[Event] = []
        phases = self._phases
        if phases is None or self._begins_new_stream(frame, phases):
            phases = self._new_phases(frame)
            events += self.flush()
            events += self._report_gap(until=frame.time)
            self._begin(phases, frame)
        elif frame.index < self._next_index:
            frame = self._drop_repeated_samples(frame)
        elif frame.index > self._next_index:
            events += phases.skip(frame.index - self._next_index)
            events += self._report_gap(until=self._time_of(frame.index, phases))

        self._follow_timestamps(frame, phases)
        events += phases.extend(frame.volts, frame.amps)
        self._next_index = frame.index + len(frame)
        self._next_time = self._time_of(self._next_index, phases)
        self._repeated = range(0)
        self._needs_flush = True
        if frame.last:
            events += self.flush()
        if power := phases.take_power():
            events.append(power)
        return events

    def silence_timeout_s(self, silence: Silence) -> float | None:
        if silence.source != "waveform" or self._phases is None:
            return None
        return FLUSH_AFTER_S if self._needs_flush else CLOSE_AFTER_S

    def on_timer(self, silence: Silence) -> Events:
        return self._close() if silence.seconds >= CLOSE_AFTER_S else self.flush()

    def flush(self) -> Events:
        self._needs_flush = False
        return self._phases.flush() if self._phases else ()

    def decide_before_eviction(self) -> Events:
        return self._close()

    def harmonics(self) -> list[list[float]]:
        """Return the RMS amperes of harmonics 1, 3, ... 21 in the latest mains cycle of each phase."""
        return [channel.harmonics() for channel in self._phases.channels] if self._phases else []

    def save(self) -> Fields:
        return {"end": self._next_time}

    def restore(self, fields: Fields, version: int) -> None:
        if fields["end"] is not None and not 0 <= fields["end"] < MAX_EPOCH_S:
            raise ValueError("the waveform's end is not a valid time")
        self._next_time = fields["end"]

    def _close(self) -> Events:
        """End the stream. Only the time of its end is kept, so that the next frame can report the gap."""
        events = self.flush()
        self._phases = None
        return events

    def _time_of(self, index: int, phases: Phases) -> float:
        """Return the time of a sample, as counted from the start of the stream."""
        return phases.start + (index - self._first_index) / phases.rate

    def _begins_new_stream(self, frame: Frame, phases: Phases) -> bool:
        if frame.rate != phases.rate or (len(frame.volts), len(frame.amps)) != phases.shape:
            return True
        if frame.index == self._next_index:
            return False
        if abs(frame.time - self._time_of(frame.index, phases)) > CLOCK_TOLERANCE_S:
            return True  # The index jumped, and the timestamp did not jump with it.
        if frame.index > self._next_index:
            return False
        return self._is_replay(frame)

    def _is_replay(self, frame: Frame) -> bool:
        """Return whether a frame of repeated samples is from a replayed recording, rather than delivered twice."""
        if frame.index == self._repeated.stop and len(self._repeated) > MAX_REPEATED_S * frame.rate:
            return True
        behind_s = (self._next_index - frame.index - len(frame)) / frame.rate
        return frame.index == 0 and behind_s > MAX_FIRST_FRAME_REPEAT_S

    def _drop_repeated_samples(self, frame: Frame) -> Frame:
        """Return the part of the frame that is new, or refuse the frame if nothing is."""
        stop = frame.index + len(frame)
        if stop > self._next_index:
            return frame.part(self._next_index - frame.index, len(frame))
        continues_run = frame.index == self._repeated.stop
        self._repeated = range(self._repeated.start if continues_run else frame.index, stop)
        raise RefusedError("late", f"the frame from sample {frame.index} is a repeat, or came after later ones")

    def _new_phases(self, frame: Frame) -> Phases:
        """Prepare a stream for the frame. It may refuse the frame, so call it before ending the old stream."""
        return Phases(
            self._context,
            self._settings,
            start=frame.time,
            rate=frame.rate,
            voltages=len(frame.volts),
            currents=len(frame.amps),
        )

    def _begin(self, phases: Phases, frame: Frame) -> None:
        self._phases = phases
        self._first_index = frame.index
        for observer in self._observers:
            observer(phases)

    def _follow_timestamps(self, frame: Frame, phases: Phases) -> None:
        """Correct the drift of the sample clock once two frames in a row show it. One wrong timestamp is ignored."""
        error_s = frame.time - self._time_of(frame.index, phases)
        is_off = abs(error_s) > CLOCK_TOLERANCE_S
        if is_off and self._was_timestamp_off:
            phases.shift_clock(error_s)
            is_off = False
        self._was_timestamp_off = is_off

    def _report_gap(self, until: float) -> list[Event]:
        """Return a gap from the last sample up to the time `until`.

        If that is far in the past, the clock was set back. A `WaveformClockSetBack` then gives the appliance tracker
        the `newest` time before the jump, and the time after it.
        """
        if self._next_time is None:
            return []
        events: list[Event] = [self._context.gap("waveform", min(self._next_time, until), until)]
        if until < self._next_time - MIN_SET_BACK_S:
            events.append(WaveformClockSetBack(newest=self._next_time, time=until))
        return events
