"""The rule for when a meter counts as silent, and its limits for each place that reports it."""

from typing import NamedTuple


class SilenceRule(NamedTuple):
    """A meter is silent once it has missed some of its usual readings, but not before a minimum time."""

    cadences: float
    """The limit as a multiple of the meter's usual time between readings."""
    min_s: float
    """The limit for a fast meter, which allows for a short loss of the network."""

    def timeout_s(self, cadence_s: float) -> float:
        """Return after how many seconds without a reading a meter of this cadence is silent."""
        return max(self.cadences * cadence_s, self.min_s)


# For a fast meter, the more a report disturbs someone, the longer it waits. For a slow one, the owner's alert is last.
METER_STATUS = SilenceRule(cadences=3, min_s=90)  # A label in the page and the API.
OWNER_ALERT = SilenceRule(cadences=4, min_s=180)  # The `silent` alert, which may go to a phone.
AGENT_HEALTH = SilenceRule(cadences=3, min_s=300)  # A failing /healthz, which may alert an operator.
