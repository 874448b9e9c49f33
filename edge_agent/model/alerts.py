"""The messages that raise and clear an alert for a home's owner.

Both are "rare": their history is stored apart, so that frequent messages do not push them out of it.
"""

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
    "silent": ("the meter is reporting again", ""),  # This alert never expires.
}


@dataclass(frozen=True, slots=True, kw_only=True)
class Alert(Message):
    """Something unusual began at `time`. Figures that do not apply to its kind are null."""

    # kind            condition                          figures
    # always_on       the base load shifted              watts, before_w, after_w, kwh_per_year
    # left_on         a large load has stayed on         watts, duration_s, usual_s (the longest earlier run)
    # cold_appliance  a fridge is not cycling            watts, duration_s, usual_s (its cycle), fault,
    #                                                    appliance (its id), appliance_name
    # away            the home looks empty               before_w, after_w, duration_s
    # new_load        a load runs daily at a new time    watts, kwh_per_day, hour, until_hour
    # moved_load      it used to run at another time     those of new_load, and usual_hour
    # silent          the meter sends nothing            duration_s, usual_s (the time between readings)

    IDENTITY = identity("kind")  # The `id` is a hash of these fields and the common ones, such as `meter` and `time`.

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
        return Heading(subtopic=f"alert/{self.kind}", label="alert", plural="alerts", is_rare=True)

    def _describe(self) -> str:
        watts = wording.watts(abs(self.watts or 0))
        duration = wording.duration(self.duration_s or 0)
        usual = wording.duration(self.usual_s or 0)
        rose_or_fell = wording.movement(self.before_w or 0, self.after_w or 0)
        match self.kind:
            case "always_on":
                direction = "more" if (self.watts or 0) > 0 else "less"
                yearly = f"{abs(self.kwh_per_year or 0):,.0f} kWh a year {direction}"
                return f"the always-on load {rose_or_fell}, which is {yearly}"
            case "left_on":
                opening = f"something of about {watts} has been on for {duration}"
                if self.usual_s:
                    return f"{opening}; the longest in the last month was {usual}"
                return f"{opening}; nothing like it has run in the last month"
            case "cold_appliance":
                fault = "has not run" if self.fault == "stopped" else "seems to have run without a stop"
                return f"the {self.appliance_name} {fault} for {duration}; it usually starts every {usual}"
            case "away":
                return f"the home has looked empty for {duration}: its mean power {rose_or_fell}"
            case "new_load" | "moved_load":
                size = f"about {watts} and {self.kwh_per_day or 0:,.1f} kWh a day"
                hours = f"{wording.hour(self.hour or 0)} to {wording.hour(self.until_hour or 0)}"
                if self.kind == "new_load":
                    return f"a new load of {size} runs from about {hours}"
                old_hour = wording.hour(self.usual_hour or 0)
                return f"a load of {size} has moved from around {old_hour}, and now runs from {hours}"
            case "silent":
                return f"the meter has sent nothing for {duration}; it usually reports every {usual}"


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
        return Heading(subtopic=f"alert_cleared/{self.kind}", label="cleared", plural="alerts cleared", is_rare=True)

    def _describe(self) -> str:
        ended, now_usual = CLEARED_SUMMARIES[self.kind]
        return now_usual if self.outcome == "now_usual" else ended
