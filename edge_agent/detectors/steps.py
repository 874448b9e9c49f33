"""Steps between steady levels in plain power."""

from pydantic import Field

from edge_agent._core.power import StepFinder
from edge_agent.detectors.appliances.groups import PLAIN_POWER, Switching
from edge_agent.detectors.base import Detector, Events, Silence
from edge_agent.model.findings import Step
from edge_agent.model.settings import Section
from edge_agent.model.site import Site

SETTLE_LIVE_S, SETTLE_CADENCES, SETTLE_HISTORIC_S = 3, 2.5, 10


class PowerSettings(Section):
    gap_after_s: float | None = Field(default=None, gt=0, le=86_400)
    events: bool = True
    least_step_w: float = Field(default=8, gt=0, le=1e6)


class Steps(Detector):
    name = "steps"
    hears = (Step,)
    listener: StepFinder

    def __init__(self, site: Site, settings: PowerSettings) -> None:
        self._site, self.listener = site, StepFinder(settings.least_step_w)

    def on_event(self, step: Step) -> Events:
        fields = self._site.stamp(step.start, step.decided)
        fields.update(source="power", end_time=round(step.end, 6), delta_w=round(step.watts, 2) or step.watts)
        return (Switching(fields, PLAIN_POWER, [step.watts], 2 + 3 * step.noise),)

    def patience(self, silence: Silence) -> float | None:
        if silence.source != "power" or not self.listener.pending:
            return None
        live = max(SETTLE_LIVE_S, SETTLE_CADENCES * min(self.listener.cadence, 15))
        return live if silence.is_live else SETTLE_HISTORIC_S

    def on_timer(self, silence: Silence) -> Events:
        return self.flush()

    def flush(self) -> Events:
        return self.listener.flush()
