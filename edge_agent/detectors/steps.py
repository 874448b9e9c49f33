"""Steps between steady levels in plain power."""

from pydantic import Field

from edge_agent._core.listeners import StepFinder
from edge_agent.detectors.appliances.switching import PLAIN_POWER, Switching
from edge_agent.detectors.base import Detector, Events, Silence
from edge_agent.model.context import MeterContext
from edge_agent.model.findings import PowerStep
from edge_agent.model.readings import MAX_STEP_CADENCE_S, Fields
from edge_agent.model.settings import Section

SETTLE_LIVE_S, SETTLE_CADENCES, SETTLE_HISTORIC_S = 3, 2.5, 10


class PowerSettings(Section):
    gap_after_s: float | None = Field(default=None, gt=0, le=86_400)
    events: bool = True
    may_export: bool = True
    least_step_w: float = Field(default=8, gt=0, le=1e6)


class StepDetector(Detector):
    name = "steps"
    version = 2
    subscribes_to = (PowerStep,)
    listener: StepFinder

    def __init__(self, context: MeterContext, settings: PowerSettings) -> None:
        self._context, self.listener = context, StepFinder(settings.least_step_w)

    def on_event(self, step: PowerStep) -> Events:
        start, end, decided, watts, noise, level, energy, blur, is_vague, idle = step
        fields = self._context.stamp(start, decided)
        fields["source"], fields["end_time"] = "power", round(end, 6)
        fields["delta_w"] = watts = round(watts, 2) or watts
        noise = 2 + 3 * min(noise, 3 + 0.02 * abs(watts))  # a restless home's noise would put every step in one group
        return (Switching(fields, start, watts, PLAIN_POWER, [abs(watts)], noise, level, energy, blur, is_vague, idle),)

    def silence_timeout_s(self, silence: Silence) -> float | None:
        if silence.source != "power" or not self.listener.pending:
            return None
        live = max(SETTLE_LIVE_S, SETTLE_CADENCES * min(self.listener.cadence, MAX_STEP_CADENCE_S))
        return live if silence.is_live else SETTLE_HISTORIC_S

    def on_timer(self, silence: Silence) -> Events:
        return self.flush()

    def flush(self) -> Events:
        return self.listener.flush()

    def restore(self, fields: Fields, version: int) -> None:
        if version == 1:
            later = {"is_slow": False, "left_a_turn": False, "held": None, "told_energy": 0, "unrest": [0, 0, 0]}
            later |= {"measured": fields["last"], "is_steadied": False}
            move = [[time, watts, 0] for time, watts in fields["move"]]
            fields = fields | later | {"move": move, "last": [move[-1][0] if move else 0, fields["last"], 0]}
        self.listener.restore(fields)
