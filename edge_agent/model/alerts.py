"""Messages that the owner of a home would want to be told."""

from dataclasses import dataclass
from typing import Literal

from edge_agent.model import wording
from edge_agent.model.messages import Heading, Message, identity

AlertKind = Literal["always_on", "left_on", "cold_appliance", "away", "new_load", "moved_load", "silent"]
# What is said when one is over, and when it has only gone on for so long that it is no news.
ENDINGS: dict[AlertKind, tuple[str, str]] = {
    "always_on": ("the always-on load is back where it was", "the always-on load's new level now counts as usual"),
    "left_on": ("what was left on is off", "what was left on still is, and now counts as usual"),
    "cold_appliance": ("the fridge or freezer is cycling again", "the fridge or freezer is no longer watched"),
    "away": ("someone is home again", "the home's quiet now counts as usual"),
    "new_load": ("the new load has stopped coming", "the new load now counts as usual"),
    "moved_load": ("the load no longer comes at its new time", "the load's new time now counts as usual"),
    "silent": ("the meter is reporting again", ""),
}


@dataclass(frozen=True, slots=True, kw_only=True)
class Alert(Message):
    """`time` is when it began. Figures that do not apply to its kind are null."""

    IDENTITY = identity("kind")

    type: Literal["alert"] = "alert"
    kind: AlertKind
    watts: float | None = None
    """The load's size; for `always_on`, the change, negative for a fall."""
    before_w: float | None = None
    """With `after_w`: the always-on load, or for `away` the home's mean."""
    after_w: float | None = None
    kwh_per_year: float | None = None
    kwh_per_day: float | None = None
    duration_s: float | None = None
    """For how long it has gone on."""
    usual_s: float | None = None
    """The longest such run in 30 days; the time between a fridge's cycles; or that between readings."""
    hour: float | None = None
    """With `until_hour`, when a load now runs, by the home's clock: 1.5 is half past one."""
    until_hour: float | None = None
    usual_hour: float | None = None
    """Around when a moved load used to run."""
    appliance: str | None = None
    appliance_name: str | None = None
    """Its name, or else its kind."""
    fault: Literal["stopped", "never_stops"] | None = None

    @property
    def heading(self) -> Heading:
        return Heading(f"alert/{self.kind}", "alert", "alerts", is_rare=True)

    def _describe(self) -> str:
        watts, length = wording.watts(abs(self.watts or 0)), wording.duration(self.duration_s or 0)
        usual, move = wording.duration(self.usual_s or 0), wording.movement(self.before_w or 0, self.after_w or 0)
        hours = f"{wording.hour(self.hour or 0)} to {wording.hour(self.until_hour or 0)}"
        load = f"of about {watts} and {self.kwh_per_day or 0:,.1f} kWh a day"
        yearly = f"{abs(self.kwh_per_year or 0):,.0f} kWh a year {'more' if (self.watts or 0) > 0 else 'less'}"
        longest = (
            f"the longest in the last month was {usual}"
            if self.usual_s
            else "nothing like it has run in the last month"
        )
        earlier = wording.hour(self.usual_hour or 0)
        fault = "has not run" if self.fault == "stopped" else "seems to have run without a stop"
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
    """`time` is about when it ended."""

    IDENTITY = identity("kind alert_id")

    type: Literal["alert_cleared"] = "alert_cleared"
    kind: AlertKind
    alert_id: str
    outcome: Literal["over", "now_usual"] = "over"
    """`now_usual` if it has not ended, but has gone on for so long that it is no longer news."""

    @property
    def heading(self) -> Heading:
        return Heading(f"alert_cleared/{self.kind}", "cleared", "alerts cleared", is_rare=True)

    def _describe(self) -> str:
        return ENDINGS[self.kind][self.outcome == "now_usual"]
