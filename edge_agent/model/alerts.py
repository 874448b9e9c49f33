"""The messages that raise and clear an alert for a home's owner."""

from dataclasses import dataclass
from typing import Literal

from edge_agent.model import wording
from edge_agent.model.message_base import Heading, Message, identity

AlertKind = Literal["always_on", "left_on", "cold_appliance", "away", "new_load", "moved_load", "silent"]
# Each kind's summary when the condition has ended, and when it has lasted long enough to count as normal.
CLEARED_SUMMARIES: dict[AlertKind, tuple[str, str]] = {
    "always_on": ("the always-on load is back where it was", "the always-on load's new level now counts as usual"),
    "left_on": ("what was left on is off", "what was left on still is, and now counts as usual"),
    "cold_appliance": ("the fridge or freezer is cycling again", "the fridge or freezer is no longer monitored"),
    "away": ("someone is home again", "the home's low use now counts as usual"),
    "new_load": ("the new load no longer runs", "the new load now counts as usual"),
    "moved_load": ("the load no longer runs at its new time", "the load's new time now counts as usual"),
    "silent": ("the meter is reporting again", ""),
}


@dataclass(frozen=True, slots=True, kw_only=True)
class Alert(Message):
    """Something unusual began at `time`. Figures that do not apply to its kind are null."""

    IDENTITY = identity("kind")

    type: Literal["alert"] = "alert"
    kind: AlertKind
    watts: float | None = None
    """The load's size; for `always_on`, the change, negative for a fall."""
    before_w: float | None = None
    """With `after_w`, the always-on load before and after the change; for `away`, the home's mean power."""
    after_w: float | None = None
    kwh_per_year: float | None = None
    kwh_per_day: float | None = None
    duration_s: float | None = None
    """How long the condition has lasted."""
    usual_s: float | None = None
    """By kind: the longest such run in 30 days, the time between a fridge's cycles, or the time between readings."""
    hour: float | None = None
    """With `until_hour`, when a load now runs, in hours since local midnight."""
    until_hour: float | None = None
    usual_hour: float | None = None
    """Roughly when a moved load used to run."""
    appliance: str | None = None
    appliance_name: str | None = None
    """The appliance's name, or else its kind."""
    fault: Literal["stopped", "never_stops"] | None = None

    @property
    def heading(self) -> Heading:
        return Heading(f"alert/{self.kind}", "alert", "alerts", is_rare=True)

    def _describe(self) -> str:
        watts = wording.watts(abs(self.watts or 0))
        length = wording.duration(self.duration_s or 0)
        usual = wording.duration(self.usual_s or 0)
        move = wording.movement(self.before_w or 0, self.after_w or 0)
        hours = f"{wording.hour(self.hour or 0)} to {wording.hour(self.until_hour or 0)}"
        earlier = wording.hour(self.usual_hour or 0)
        load = f"of about {watts} and {self.kwh_per_day or 0:,.1f} kWh a day"
        direction = "more" if (self.watts or 0) > 0 else "less"
        yearly = f"{abs(self.kwh_per_year or 0):,.0f} kWh a year {direction}"
        fault = "has not run" if self.fault == "stopped" else "seems to have run without a stop"
        if self.usual_s:
            longest = f"the longest in the last month was {usual}"
        else:
            longest = "nothing like it has run in the last month"
        return {
            "always_on": f"the always-on load {move}, which is {yearly}",
            "left_on": f"something of about {watts} has been on for {length}; {longest}",
            "cold_appliance": f"the {self.appliance_name} {fault} for {length}; it usually starts every {usual}",
            "away": f"the home has looked empty for {length}: its mean power {move}",
            "new_load": f"a new load {load} runs from about {hours}",
            "moved_load": f"a load {load} has moved from around {earlier}, and now runs from {hours}",
            "silent": f"the meter has sent nothing for {length}; it usually reports every {usual}",
        }[self.kind]


@dataclass(frozen=True, slots=True, kw_only=True)
class AlertCleared(Message):
    """An alert is over. `time` is roughly when its condition ended."""

    IDENTITY = identity("kind alert_id")

    type: Literal["alert_cleared"] = "alert_cleared"
    kind: AlertKind
    alert_id: str
    outcome: Literal["over", "now_usual"] = "over"
    """`now_usual` if the condition has not ended, but has lasted long enough to count as normal."""

    @property
    def heading(self) -> Heading:
        return Heading(f"alert_cleared/{self.kind}", "cleared", "alerts cleared", is_rare=True)

    def _describe(self) -> str:
        ended, now_usual = CLEARED_SUMMARIES[self.kind]
        return now_usual if self.outcome == "now_usual" else ended
