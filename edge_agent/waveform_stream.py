"""Joins one meter's frames into a stream: finds what is missing, repeated or started afresh."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from edge_agent._core.power import END_OF_TIME
from edge_agent.config.detection import WaveformSettings
from edge_agent.detectors.appliances import Appliances
from edge_agent.detectors.phases import Output, Phases
from edge_agent.errors import Refused
from edge_agent.messages import Gap, Message, build
from edge_agent.payloads.frames import Frame

CLOCK_SLACK_S = 0.25  # a frame's stamp may stray this far from the sample count before it is followed
REPEATS_UNTIL_RESTART_S = 10
PAIRS_SURVIVE_GAP_S = 60


@dataclass(slots=True)
class Yield:
    """Messages, and mean power by the second."""

    messages: list[Message] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    watts: list[float] = field(default_factory=list)


class WaveformStream:
    def __init__(self, settings: WaveformSettings, appliances: Appliances, meter: str) -> None:
        self.on_start: Callable[[Phases], None] | None = None  # lets a report trace each new stream
        self._settings, self._appliances, self._meter = settings, appliances, meter
        self._phases: Phases | None = None
        self._first_index = self._next_index = 0
        self._end: float | None = None  # the time of the sample that is expected next
        self._repeats = range(0)
        self._stamp_is_off = False

    def add(self, frame: Frame, origin: float) -> Yield:
        result = Yield()
        phases = self._phases
        if phases is None or self._starts_afresh(frame, phases):
            phases = self._restart(frame, origin, result)
        elif frame.index < self._next_index:
            frame = self._without_repeats(frame)
        elif frame.index > self._next_index:
            self._collect(phases, phases.skip(frame.index - self._next_index), result)
            self._report_gap(self._time_of(frame.index, phases), origin, result)
        self._follow_clock(frame, phases)
        phases.origin = origin
        self._collect(phases, phases.extend(frame.volts, frame.amps), result)
        self._next_index, self._repeats = frame.index + len(frame), range(0)
        self._end = self._time_of(self._next_index, phases)
        if frame.last:
            self._collect(phases, phases.flush(), result)
        return result

    def flush(self) -> Yield:
        result = Yield()
        if self._phases:
            self._collect(self._phases, self._phases.flush(), result)
        return result

    def harmonics(self) -> list[list[float]]:
        return [channel.harmonics() for channel in self._phases.channels] if self._phases else []

    def release(self) -> None:
        """Free the detectors of a stream that has stopped."""
        self._phases = None

    def save(self) -> dict[str, Any]:
        return {"end": self._end}

    def restore(self, state: dict[str, Any]) -> None:
        if state["end"] is not None and not 0 <= state["end"] < END_OF_TIME:
            raise ValueError("the waveform's end is not a valid time")
        self._end = state["end"]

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
        raise Refused("late", f"the frame from sample {frame.index} is a repeat, or came after later ones")

    def _restart(self, frame: Frame, origin: float, result: Yield) -> Phases:
        voltages, currents = len(frame.volts), len(frame.amps)
        phases = Phases(
            self._settings, self._appliances, self._meter, rate=frame.rate, voltages=voltages, currents=currents
        )
        if self._phases:
            self._collect(self._phases, self._phases.flush(), result)
        self._report_gap(frame.time, origin, result)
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

    def _report_gap(self, until: float, origin: float, result: Yield) -> None:
        if self._end is None:
            return
        if abs(until - self._end) > PAIRS_SURVIVE_GAP_S:
            self._appliances.forget_running()
        result.messages.append(make_gap(self._meter, "waveform", min(self._end, until), until, origin))

    @staticmethod
    def _collect(phases: Phases, outputs: list[Output], result: Yield) -> None:
        found, seconds = outputs[0]
        if found or len(outputs) > 1:
            result.messages += phases.messages(outputs)
        if seconds:
            times, watts = phases.power(outputs)
            result.times += times
            result.watts += watts


def make_gap(meter: str, source: str, start: float, end: float, origin: float) -> Gap:
    fields = {"meter": meter, "source": source, "time": round(start, 6), "end_time": round(end, 6)}
    lengths = {"offset_s": round(start - origin, 4), "duration_s": round(end - start, 4)}
    return build(Gap, fields | lengths | {"detected_at": round(end, 6)})
