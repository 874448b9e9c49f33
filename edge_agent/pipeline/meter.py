"""The meter pipeline: readings and frames go in, messages come out.

It has no socket, file or clock. `detect` and the live agent both drive it, so the same data gives
the same messages however it is cut up.
"""

from functools import partial
from typing import TypeVar

from edge_agent._core.readings import HouseLoad, MinuteEmitter, MinuteGrid, Timeline
from edge_agent.detectors.base import Detector, Events, Silence
from edge_agent.detectors.steps import SETTLE_HISTORIC_S
from edge_agent.model.context import MeterContext
from edge_agent.model.findings import ClockSetBack, Minute, MissingData, PendingWarning
from edge_agent.model.messages import Message, SignalWarning, build
from edge_agent.model.readings import EndOfRecording, Frame, HoldTimeout, Interruption, MeterInput, Readings
from edge_agent.pipeline.parts import Clock, Join, Origin
from edge_agent.pipeline.settings import DetectionSettings

D = TypeVar("D", bound=Detector)


class Meter:
    def __init__(self, name: str, settings: DetectionSettings, *more: Detector) -> None:
        self.context = MeterContext(name)
        self._origin = Origin(self.context)
        self._detectors = [*settings.detectors(self.context), *more]
        listeners = [detector.listener for detector in self._detectors if detector.listener]
        if any(Minute in detector.subscribes_to for detector in self._detectors):
            listeners.append(MinuteEmitter())
        self._hearers: dict[type, tuple[Detector, ...]] = {}
        self.house_load = HouseLoad(MinuteGrid(listeners, settings.power.gap_after_s or 0), settings.power.may_export)
        self.timeline = Timeline(self.house_load)
        own = self._origin, Clock(self.timeline), Join(self.house_load)
        self.parts = {part.name: part for part in (*own, *self._detectors)}
        """All that has state."""

    def find(self, kind: type[D]) -> D:
        return next(detector for detector in self._detectors if isinstance(detector, kind))

    def process(self, content: MeterInput | HoldTimeout) -> list[Message]:
        messages: list[Message] = []
        if isinstance(content, Readings):
            self._read(content, messages)
        elif isinstance(content, Frame):
            self._begin(content.time)
            self._tell((content,), messages)
        else:
            self._note_input(content)
            self.timeline.settle(partial(self._tell, messages=messages))
            self.house_load.release(partial(self._tell, messages=messages), True)
            if isinstance(content, Interruption):
                self._tell(self.timeline.interrupt(content.is_gap), messages)
                if content.is_part_lost and self.timeline.newest >= 0:
                    self._tell((PendingWarning(self.timeline.newest, "source_silent"),), messages)
            for detector in self._detectors if isinstance(content, EndOfRecording) else ():
                self._follow(detector, detector.flush(), messages)
        return messages

    def silence_timeout_s(self, silence: Silence) -> float | None:
        """After how many seconds of this silence `wait` has something to do."""
        if silence.source == "power" and self.timeline.is_waiting:
            return max(self.house_load.silence_timeout_s, SETTLE_HISTORIC_S)
        if silence.source == "power" and self.house_load.silence_timeout_s:
            return (
                self.house_load.silence_timeout_s
                if silence.is_live
                else max(self.house_load.silence_timeout_s, SETTLE_HISTORIC_S)
            )
        return min(filter(None, (detector.silence_timeout_s(silence) for detector in self._detectors)), default=None)

    def on_silence(self, silence: Silence) -> list[Message]:
        is_overdue = silence.source == "power" and (self.house_load.silence_timeout_s or self.timeline.is_waiting)
        messages = self.process(HoldTimeout()) if is_overdue else []
        for detector in self._detectors:
            if (
                silence_timeout_s := detector.silence_timeout_s(silence)
            ) is not None and silence.seconds >= silence_timeout_s:
                self._follow(detector, detector.on_timer(silence), messages)
        return messages

    def flush_unsaved(self) -> list[Message]:
        """Decide what cannot be saved."""
        messages: list[Message] = []
        for detector in self._detectors:
            if events := detector.release():
                self._follow(detector, events, messages)
        return messages

    def _begin(self, time: float) -> None:
        if not self._origin.is_known:
            self._origin.begin(time)
            self._note_decision(self._origin)

    def _read(self, readings: Readings, messages: list[Message]) -> None:
        times, watts = readings.times, readings.watts
        if readings.role == "grid":
            if not self._origin.is_known and len(times):
                self._begin(times[0])
            self.timeline.add(readings, partial(self._tell, messages=messages))
        else:
            self.timeline.late += self.house_load.add_stream(
                readings.role == "battery", times, watts, readings.redelivered
            )
            self.house_load.release(partial(self._tell, messages=messages), False)
        self._note_input(readings)

    def _follow(self, detector: Detector, events: Events, messages: list[Message]) -> None:
        self._note_decision(detector)
        self._tell(events, messages)

    def _tell(self, events: Events, messages: list[Message]) -> None:
        for event in events:
            kind = type(event)
            if kind is Readings or kind is MissingData or kind is ClockSetBack or kind is PendingWarning:
                self._take_own(event, messages)
            elif isinstance(event, Message):
                messages.append(event)
            if (hearers := self._hearers.get(kind)) is None:
                hearers = self._hearers[kind] = tuple(each for each in self._detectors if kind in each.subscribes_to)
            for detector in hearers:
                # Minutes can be heard again from the journal, so only an answer to one is a decision.
                if (answer := detector.on_event(event)) or kind is not Minute:
                    self._note_decision(detector)
                    self._tell(answer, messages)

    def _take_own(self, event: object, messages: list[Message]) -> None:
        if isinstance(event, Readings):
            self._read(event, messages)
        elif isinstance(event, MissingData):
            self._tell((self.context.gap("power", event.start, event.end),), messages)
        elif isinstance(event, ClockSetBack | PendingWarning):
            code = event.code if isinstance(event, PendingWarning) else "clock_set_back"
            fields = self.context.stamp(event.time, event.time) | {"code": code}
            self._tell((build(SignalWarning, fields),), messages)

    def _note_input(self, content: Readings | Interruption | EndOfRecording | HoldTimeout) -> None:
        """For a meter that is stored."""

    def _note_decision(self, detector: Detector) -> None:
        """Likewise."""
