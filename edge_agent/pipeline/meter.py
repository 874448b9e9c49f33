"""The pipeline of one meter: power readings and waveform frames go in, and messages come out.

    readings -> Timeline -> HouseLoad -> MinuteGrid -> listeners -+
    frames -------------------------------------------------------+-> _dispatch -> messages
                                                                         ^    |
                                                                         |    v
                                                                        detectors

The first row is compiled, since it runs on every reading. `Timeline` drops readings that are late or wrongly dated,
`HouseLoad` adds solar and battery power to the grid's, and `MinuteGrid` passes each reading and each minute's mean to
the listeners, which are the detectors' compiled halves. Whatever they find is an event. `_dispatch` gives each event to
the detectors that subscribe to its type, and dispatches the events that they return in the same way. The events that
are messages are returned for publishing. A part is a detector, or any other object whose state is stored.

The pipeline has no socket, file or clock. `detect` and the live agent both drive it, so the same data gives the same
messages however it is divided into batches.

Readings are held back in two places. `Timeline` holds those after a jump in time, say from 12:00 to 15:00, until later
ones show whether it was a data gap or a glitch of the clock. `HouseLoad` queues a grid reading until the solar and
battery power of the same moment has come. A marker or a long enough silence ends both waits: a plausible jump is taken
for a gap, and the queued readings go on with the solar and battery samples that there are.

The caller reports a `Silence`: for how many wall-clock seconds a meter has sent no readings, or no frames. It `is_live`
if the last reading was current, rather than from a recording or a backlog. The origin is the time of the meter's first
sample, from which each message's `offset_s` counts.
"""

from typing import Any, TypeVar

from edge_agent._core.readings import HouseLoad, Listener, MinuteEmitter, MinuteGrid, Timeline
from edge_agent.detectors.base import Detector, Events, MeterPart, Silence
from edge_agent.detectors.steps import MIN_PAUSE_ALLOWED_S
from edge_agent.model.context import MeterContext
from edge_agent.model.findings import ClockSetBack, Event, Minute, MissingData, PendingWarning
from edge_agent.model.message_base import Message, build
from edge_agent.model.messages import SignalWarning, WarningCode
from edge_agent.model.readings import EndOfRecording, Frame, HoldTimeout, Interruption, MeterInput, Readings
from edge_agent.pipeline.parts import HouseLoadPart, OriginPart, TimelinePart
from edge_agent.pipeline.settings import DetectionSettings

PartT = TypeVar("PartT", bound=MeterPart)
Marker = Interruption | EndOfRecording | HoldTimeout
"""An input without data: the readings were interrupted, they have ended, or held ones have waited long enough."""


class Meter:
    """Runs all detection for one meter."""

    def __init__(self, name: str, settings: DetectionSettings, *extra_parts: MeterPart) -> None:
        self.context = MeterContext(name)
        self._origin = OriginPart(self.context)
        self._messages: list[Message] = []

        configured = [*settings.create_parts(self.context), *extra_parts]
        self._detectors: list[Detector[Any]] = [part for part in configured if isinstance(part, Detector)]
        self._subscribers: dict[type[Event], list[Detector[Any]]] = {}
        for detector in self._detectors:
            for event_type in detector.subscribes_to:
                self._subscribers.setdefault(event_type, []).append(detector)

        listeners: list[Listener] = [part.listener for part in configured if part.listener]
        if Minute in self._subscribers:
            listeners.append(MinuteEmitter())
        gap_after_s = settings.power.gap_after_s or 0  # A longer pause is a data gap. With 0, this is learned.
        minute_grid = MinuteGrid(listeners, gap_after_s)
        self.house_load = HouseLoad(minute_grid, settings.power.may_export)
        self.timeline = Timeline(self.house_load)

        parts = [self._origin, TimelinePart(self.timeline), HouseLoadPart(self.house_load), *configured]
        self.parts = {part.name: part for part in parts}
        """Everything that has state, by the name under which it is stored."""

    def find(self, part_type: type[PartT]) -> PartT:
        """Return the meter's part of this type."""
        return next(part for part in self.parts.values() if isinstance(part, part_type))

    def process(self, content: MeterInput | HoldTimeout) -> list[Message]:
        """Take the meter's next input, and return the messages that it decides."""
        if isinstance(content, Readings):
            self._add_readings(content)
        elif isinstance(content, Frame):
            self._origin.set_once(content.time)
            self._dispatch([content])
        else:
            self._handle_marker(content)
        return self._take_messages()

    def silence_timeout_s(self, silence: Silence) -> float | None:
        """Return after how many seconds of this silence `on_silence` has work to do, or None for never."""
        if self._is_holding_readings(silence):
            queue_timeout_s = self.house_load.silence_timeout_s  # It is 0 if only the timeline holds readings.
            if self.timeline.has_unconfirmed_jump or not silence.is_live:
                # The sender of a recording or a backlog may only have paused, so it gets some seconds, as does a jump.
                return max(queue_timeout_s, MIN_PAUSE_ALLOWED_S)
            return queue_timeout_s
        timeouts = [detector.silence_timeout_s(silence) for detector in self._detectors]
        return min((seconds for seconds in timeouts if seconds is not None), default=None)

    def on_silence(self, silence: Silence) -> list[Message]:
        """Decide whatever has waited long enough for data that has not come, and return the messages."""
        if self._is_holding_readings(silence):
            self._handle_marker(HoldTimeout())
        for detector in self._detectors:
            timeout_s = detector.silence_timeout_s(silence)
            if timeout_s is not None and silence.seconds >= timeout_s:
                self._mark_dirty_and_dispatch(detector, detector.on_timer(silence))
        return self._take_messages()

    def decide_before_eviction(self) -> list[Message]:
        """Force the decisions that saved state would lose, before the meter leaves memory, and return the messages."""
        for detector in self._detectors:
            if events := detector.decide_before_eviction():
                self._mark_dirty_and_dispatch(detector, events)
        return self._take_messages()

    def _add_readings(self, readings: Readings) -> None:
        if readings.role == "grid":
            if len(readings.times):
                self._origin.set_once(readings.times[0])
            self.timeline.add(readings, self._dispatch)
        else:
            is_battery = readings.role == "battery"
            late_count = self.house_load.add_stream(is_battery, readings.times, readings.watts, readings.redelivered)
            self.timeline.late += late_count  # It counts the readings that were dropped as late or repeated.
            self.house_load.release_ready(self._dispatch)
        self._journal_input(readings)

    def _handle_marker(self, marker: Marker) -> None:
        """Release all readings that are being held back, and then act on the marker."""
        self._journal_input(marker)
        self.timeline.release_held(self._dispatch)  # This also empties the queue of `house_load`.
        if isinstance(marker, Interruption):
            # Either readings were lost (`is_gap`), or the next one measures something else, such as other phases.
            self._dispatch(self.timeline.interrupt(marker.is_gap))
            newest_time = self.timeline.newest  # It is negative before any reading.
            if marker.has_lost_source and newest_time >= 0:  # One of the devices that the meter sums fell silent.
                self._warn("source_silent", newest_time)
        elif isinstance(marker, EndOfRecording):
            for detector in self._detectors:
                self._mark_dirty_and_dispatch(detector, detector.flush())

    def _is_holding_readings(self, silence: Silence) -> bool:
        """Return whether readings are being held back, and this silence is of the input that they wait for."""
        if silence.source != "power":
            return False
        return self.timeline.has_unconfirmed_jump or self.house_load.queue_length > 0

    def _dispatch(self, events: Events) -> None:
        """Give each event to its subscribers. The events that they return are dispatched before the next one."""
        for event in events:
            if isinstance(event, Message):
                self._messages.append(event)
            elif isinstance(event, Readings):  # A waveform's power goes on to the detectors of power readings.
                self._add_readings(event)
            elif isinstance(event, MissingData):
                gap_message = self.context.gap("power", event.start, event.end)
                self._dispatch([gap_message])
            elif isinstance(event, PendingWarning):
                self._warn(event.code, event.time)
            elif isinstance(event, ClockSetBack):
                self._warn("clock_set_back", event.time)

            for detector in self._subscribers.get(type(event), ()):
                results = detector.on_event(event)
                # Recovery after a restart replays the stored readings, which repeats the minutes. So a minute that
                # leads to no event need not mark the detector dirty.
                if results or not isinstance(event, Minute):
                    self._mark_dirty_and_dispatch(detector, results)

    def _mark_dirty_and_dispatch(self, detector: MeterPart, results: Events) -> None:
        """Dispatch what a call to a detector returned. The call may have changed its state, which must now be saved."""
        detector.is_dirty = True
        self._dispatch(results)

    def _warn(self, code: WarningCode, time: float) -> None:
        common_fields = self.context.stamp(time=time, detected_at=time)
        self._dispatch([build(SignalWarning, {**common_fields, "code": code})])

    def _take_messages(self) -> list[Message]:
        messages = self._messages
        self._messages = []
        return messages

    def _journal_input(self, content: Readings | Marker) -> None:
        """Do nothing. The subclass `StoredMeter` records each input here, to replay it after a crash."""
