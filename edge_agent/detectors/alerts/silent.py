"""The meter has stopped reporting, for longer than it is known to."""

from edge_agent.detectors.alerts.base import AlertDetector
from edge_agent.detectors.base import Events, Silence
from edge_agent.model.findings import ReadingSeen
from edge_agent.model.messages import Gap
from edge_agent.model.readings import Fields

MIN_S, CADENCES, HOLDS = 180, 4, 1.5
MAX_EXCUSED_S, EXCUSE, EXCUSE_HALVES_S = 3 * 3600, 1.5, 7 * 86_400
RECORDING_AFTER_S = 86_400
WAVEFORM_S = 600  # after which a stream's timer ends


class SilentMeterDetector(AlertDetector):
    name = "silent"
    subscribes_to = (ReadingSeen, Gap)
    WEARIES = 0

    def on_event(self, event: ReadingSeen | Gap) -> Events:
        if isinstance(event, ReadingSeen):
            self.days.wakes = False
            return self.clear(event.time, event.time)
        if event.duration_s < MAX_EXCUSED_S:  # a meter that often drops out for a while earns more patience
            self.figures.update(gap_s=max(event.duration_s, self._excused_s()), gap_at=self.days.time)
        return ()

    def silence_timeout_s(self, silence: Silence) -> float | None:
        days = self.days
        if self.alert or not days.time or (silence.source == "waveform") != days.is_derived:
            return None
        if abs(silence.behind_s) > RECORDING_AFTER_S:
            return None
        seconds = max(MIN_S, CADENCES * days.cadence, HOLDS * days.hold, EXCUSE * self._excused_s()) / self.eagerness
        return min(seconds, WAVEFORM_S) if days.is_derived else seconds

    def on_timer(self, silence: Silence) -> Events:
        self.days.wakes, seconds = True, float(round(self.silence_timeout_s(silence) or 0))
        return self.tell(
            "silent", self.days.time, self.days.time + seconds, duration_s=seconds, usual_s=self.days.cadence
        )

    def restore(self, fields: Fields, version: int) -> None:
        super().restore(fields, version)
        self.days.wakes = self.alert is not None

    def _excused_s(self) -> float:
        age = abs(self.days.time - self.figures.get("gap_at", 0))
        return float(self.figures.get("gap_s", 0) * 0.5 ** (age / EXCUSE_HALVES_S))
