"""The meter pipeline: readings and frames go in, messages come out.

It has no socket, file or clock. `detect` and the live agent both drive it, so the same data gives
the same messages however it is cut up.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge_agent._core.power import END_OF_TIME, MOST_WATTS, MinuteGrid, Recorder, StepFinder, Timeline
from edge_agent.config.detection import DetectionSettings
from edge_agent.detectors.appliances import Appliances
from edge_agent.detectors.changes import ChangeDetector
from edge_agent.messages import ApplianceEvent, Message, SignalWarning, build
from edge_agent.payloads.frames import Frame
from edge_agent.waveform_stream import WaveformStream, Yield, make_gap

Series = list[float] | NDArray[np.float64]

PLAIN_POWER = 0  # the appliance channel that is no phase
PAIRS_SURVIVE_GAP_S = 900


class Meter:
    def __init__(self, name: str, settings: DetectionSettings, recorder: Recorder | None = None) -> None:
        self.name, self._settings = name, settings
        self._origin: float | None = None
        self._changes = {
            scale: ChangeDetector._for_meter(section, name)
            for scale, section in (("hours", settings.hours), ("lasting", settings.lasting))
            if section.enabled
        }
        self.recorder = recorder
        self._steps = StepFinder(settings.power.least_step_w) if settings.power.events else None
        self.grid = MinuteGrid(self._changes.values(), settings.power.gap_after_s or 0, self._steps, recorder)
        self.timeline = Timeline(self.grid)
        self.appliances = Appliances(settings.appliance_names(name))
        self._waveform: WaveformStream | None = None

    def add_readings(self, times: Series, watts: Series, *, redelivered: bool = False) -> list[Message]:
        """Take watts at epoch seconds. `redelivered` readings are never taken for a clock set back."""
        if self._origin is None and len(times):
            self._set_origin(float(times[0]))
        found = self.timeline.add(times, watts, redelivered)
        return [self._describe(item) for item in found] if found else []

    def add_waveform_power(self, times: Series, watts: Series) -> list[Message]:
        """The waveform has already reported its own steps and gaps, to the sample."""
        found = self.timeline.add(times, watts, False, False)
        return [self._describe(item) for item in found if isinstance(item, Message) or item[0] != "gap"]

    def add_frame(self, frame: Frame) -> Yield:
        """Take samples. The power that they yield has been fed to the power path."""
        if self._origin is None:
            self._set_origin(frame.time)
        return self._feed_power(self.waveform().add(frame, self._origin or 0.0))

    @property
    def has_begun(self) -> bool:
        return self._origin is not None

    def base_load(self) -> float | None:
        """The 5th percentile of the last day's minutes; in the first ten, of the readings."""
        if self.recorder is None:
            return None
        minutes = self.recorder.last_day()[1]
        known = minutes[~np.isnan(minutes)]
        known = known if len(known) >= 10 else self.recorder.last_readings()[1]
        return float(np.quantile(known, 0.05)) if len(known) else None

    def harmonics(self) -> list[list[float]]:
        """RMS amperes of harmonics 1, 3, ... 21 in the latest cycle of each phase."""
        return self._waveform.harmonics() if self._waveform else []

    def interrupt_power(self, is_gap: bool) -> list[Message]:
        """The next reading is no step from the last."""
        messages = self.flush_power()
        self.timeline.interrupt(is_gap)
        return messages

    @property
    def has_open_step(self) -> bool:
        return self._steps is not None and self._steps.pending

    def flush_power(self) -> list[Message]:
        """Decide the step that is waiting for another reading."""
        return [self._describe(item) for item in self.timeline.settle()]

    def flush_waveform(self) -> list[Message]:
        """Decide the waveform events that are still open."""
        return self._waveform.flush().messages if self._waveform else []

    def release_waveform(self) -> None:
        if self._waveform:
            self._waveform.release()

    def save(self) -> dict[str, Any]:
        """Numbers, lists and arrays from which `restore` carries on exactly, for power readings."""
        return {
            "timeline": self.timeline.save(),
            "changes": {scale: detector._save() for scale, detector in self._changes.items()},
            "recorder": self.recorder.save() if self.recorder else None,
            **self.save_events(with_appliances=True),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.timeline.restore(state["timeline"])
        for scale, detector in self._changes.items():
            if scale in state["changes"]:
                detector._restore(state["changes"][scale])
        if self.recorder and state["recorder"] is not None:
            self.recorder.restore(state["recorder"])
        self.restore_events(state)

    def save_events(self, *, with_appliances: bool) -> dict[str, Any]:
        """The part of the state that replaying the readings would not bring back."""
        state = {"origin": self._origin, "waveform": self._waveform.save() if self._waveform else None}
        return state | {"appliances": self.appliances.save()} if with_appliances else state

    def restore_events(self, state: dict[str, Any]) -> None:
        if state["origin"] is not None:
            self._set_origin(float(state["origin"]))
        if state["waveform"] is not None:
            self.waveform().restore(state["waveform"])
        if "appliances" in state:
            self.appliances.restore(state["appliances"])

    def waveform(self) -> WaveformStream:
        if self._waveform is None:
            self._waveform = WaveformStream(self._settings.waveform_for(self.name), self.appliances, self.name)
        return self._waveform

    def _feed_power(self, result: Yield) -> Yield:
        if result.times:
            pairs = zip(result.times, result.watts, strict=True)
            usable = [(time, watts) for time, watts in pairs if 0 <= time < END_OF_TIME and abs(watts) <= MOST_WATTS]
            result.times, result.watts = [time for time, _ in usable], [watts for _, watts in usable]
            result.messages += self.add_waveform_power(result.times, result.watts)
        return result

    def _set_origin(self, origin: float) -> None:
        if not 0 <= origin < END_OF_TIME:
            raise ValueError(f"{origin} is not a time between 1970 and 2286")
        self._origin = origin
        for detector in self._changes.values():
            detector._origin = origin

    def _describe(self, item: Message | tuple[Any, ...]) -> Message:
        if isinstance(item, Message):
            return item
        kind, start, end, *step = item
        origin = self._origin or 0.0
        if kind == "step":
            return self._describe_step(start, end, *step)
        if kind == "gap":
            if end - start > PAIRS_SURVIVE_GAP_S:
                self.appliances.forget_running()
            return make_gap(self.name, "power", start, end, origin)
        fields = {"meter": self.name, "time": end, "detected_at": end, "offset_s": round(end - origin, 3)}
        return build(SignalWarning, fields | {"code": "clock_set_back"})

    def _describe_step(self, start: float, end: float, decided: float, watts: float, noise: float) -> ApplianceEvent:
        fields = {
            "meter": self.name,
            "source": "power",
            "time": round(start, 6),
            "end_time": round(end, 6),
            "detected_at": round(decided, 6),
            "offset_s": round(start - (self._origin or 0.0), 3),
            "delta_w": round(watts, 2) or watts,
        }
        return self.appliances.identify(fields, PLAIN_POWER, [watts], 2 + 3 * noise)
