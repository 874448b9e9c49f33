"""Finds steps between steady levels in power readings. The code is in cext/listeners/steps.pyx."""

from typing import Self, final

from edge_agent._core.readings import Listener
from edge_agent.model.findings import PowerStep

@final
class StepFinder(Listener):
    """Reports a `PowerStep` finding for each step of at least `min_step_watts` that stands out from the noise."""

    def __new__(cls, min_step_watts: float) -> Self: ...
    @property
    def cadence(self) -> float:
        """The meter's usual seconds between readings."""
    @property
    def has_pending_step(self) -> bool:
        """Whether a possible step is waiting for more readings."""
    def flush(self) -> list[PowerStep]:
        """Decide any step that is waiting for more readings, and return the findings."""
