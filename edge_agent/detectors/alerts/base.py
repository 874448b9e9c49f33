"""What all alert detectors share: their settings, the history of half hours, and how an alert is raised and cleared.

A position is a half hour's index in the meter's history, counted from 0. Unlike a time, it is not affected when the
meter's clock is set back. Times are epoch seconds.
"""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, ClassVar, Literal, TypedDict, Unpack

import numpy as np
from pydantic import Field

from edge_agent._core.listeners import HalfHourListener
from edge_agent.accounting.days import find_zone
from edge_agent.detectors.alerts.daily import HALF_HOURS_PER_DAY, WattsArray
from edge_agent.detectors.base import Detector, Events, EventT, MeterPart
from edge_agent.model.alerts import Alert, AlertCleared, AlertKind
from edge_agent.model.context import MeterContext
from edge_agent.model.findings import Event, HalfHourReview
from edge_agent.model.message_base import build, type_adapter
from edge_agent.model.readings import Fields
from edge_agent.model.settings import Section

# A past alert's effect on the sensitivity halves in this many half hours.
ALERT_COUNT_HALF_LIFE = 180 * HALF_HOURS_PER_DAY
MAX_STORED_NUMBER = 1e15  # A larger stored number is taken to be corrupt.


class AlertSettings(Section):
    """The sensitivity of each kind of alert. A higher value raises it more readily, and 0 turns it off."""

    always_on: float = Field(default=1, ge=0, le=3)
    left_on: float = Field(default=1, ge=0, le=3)
    cold_appliance: float = Field(default=1, ge=0, le=3)
    away: float = Field(default=1, ge=0, le=3)
    new_load: float = Field(default=1, ge=0, le=3)
    moved_load: float = Field(default=1, ge=0, le=3)
    silent: float = Field(default=1, ge=0, le=3)


class AlertFigures(TypedDict, total=False):
    """The fields of an `Alert` message that depend on its kind. `Alert` describes each."""

    watts: float
    before_w: float
    after_w: float
    kwh_per_year: float
    kwh_per_day: float
    duration_s: float
    usual_s: float
    hour: float
    until_hour: float
    usual_hour: float | None
    appliance: str
    appliance_name: str
    fault: Literal["stopped", "never_stops"]


class HalfHourHistory(MeterPart):
    """A meter's last 30 days of half-hourly power, and the alert detectors that read them."""

    name = "diary"  # The key of its stored state, which is frozen for compatibility.
    listener: HalfHourListener
    """The Cython object that holds the half hours, and emits a `HalfHourReview` when the detectors should examine them.

    Its `position` is that of the half hour in progress. Detectors know it as `_half_hours`.
    """

    def __init__(self, context: MeterContext, zone: str) -> None:
        self.listener = HalfHourListener()
        self.context = context
        self.zone = find_zone(zone)
        self._detectors: dict[str, AlertDetector[Any]] = {}

    def register(self, detector: "AlertDetector[Any]") -> None:
        """Add a detector, so that the others can take its alerts into account."""
        self._detectors[detector.name] = detector

    def has_open_alert(self, name: str) -> bool:
        """Return whether the detector of this name is turned on and has an alert that is not yet cleared."""
        return name in self._detectors and self._detectors[name].alert is not None

    def mask_last_absence(self, watts: WattsArray) -> WattsArray:
        """Return a series of the latest half hours with NaN where the home was last empty, since that is untypical.

        Only the latest absence is known, and only once it is over. Nothing is masked while an `away` alert is open.
        """
        away = self._detectors.get("away")
        first_position = self.listener.position - len(watts)
        if away is None or away.cleared_position <= first_position:
            return watts
        watts = watts.copy()
        watts[max(away.start_position - first_position, 0) : away.cleared_position - first_position] = np.nan
        return watts

    def local_hour(self, time: float) -> float:
        """Return the hour of the day in the home's time zone, where 1.5 is half past one."""
        moment = datetime.fromtimestamp(time, self.zone)
        return moment.hour + moment.minute / 60


class AlertDetector(Detector[EventT]):
    """The base class of the alert detectors. Each has at most one alert open at a time.

    A subclass stores its own numbers by overriding `_save_numbers` and `_restore_numbers`.
    """

    subscribes_to: ClassVar[tuple[type[Event], ...]] = (HalfHourReview,)
    DESENSITISATION_PER_ALERT: ClassVar[float] = 0.2
    """Each recent alert adds this much to the divisor of the sensitivity."""

    def __init__(self, history: HalfHourHistory, sensitivity: float) -> None:
        self.alert: Alert | None = None
        """The open alert."""
        self.start_position = 0
        """The position at which the cause of the latest alert began. A subclass that needs it must set it."""
        self.cleared_position = 0
        """The position at which an alert was last cleared."""
        self._history = history
        self._half_hours = history.listener
        self._configured_sensitivity = sensitivity
        self._alert_count = 0.0  # The number of alerts as of the last one, with earlier ones decayed.
        self._last_alert_position = 0
        history.register(self)

    @property
    def sensitivity(self) -> float:
        """The configured sensitivity, lowered by recent alerts, since what a home often does is not worth an alert."""
        return self._configured_sensitivity / (1 + self.DESENSITISATION_PER_ALERT * self._recent_alert_count())

    def save(self) -> Fields:
        """Return the state under its stored keys, which are frozen for compatibility.

        "figures" holds the detector's own numbers, not those of a message. "told" is its count of alerts.
        """
        numbers = self._save_numbers()
        if self._has_ever_alerted():
            numbers |= {"told": self._alert_count, "told_at": self._last_alert_position}
        return {
            "alert": None if self.alert is None else self.alert.to_json(),
            "began": self.start_position,
            "ended": self.cleared_position,
            "figures": numbers,
        }

    def restore(self, fields: Fields, version: int) -> None:
        numbers = {key: float(value) for key, value in fields["figures"].items()}
        for number in (fields["began"], fields["ended"], *numbers.values()):
            if not abs(number) < MAX_STORED_NUMBER:
                raise ValueError("a stored number of an alert detector is out of range")
        self.alert = None if fields["alert"] is None else type_adapter(Alert).validate_json(fields["alert"])
        self.start_position = int(fields["began"])
        self.cleared_position = int(fields["ended"])
        self._alert_count = abs(numbers.get("told", 0.0))
        self._last_alert_position = int(numbers.get("told_at", 0))
        self._restore_numbers(numbers)

    def _save_numbers(self) -> dict[str, float]:
        """Return the subclass's state under its stored keys. Numbers that have never been set are left out."""
        return {}

    def _restore_numbers(self, numbers: Mapping[str, float]) -> None:
        """Load what `_save_numbers` returned."""

    def _raise_alert(self, *, kind: AlertKind, start: float, now: float, **figures: Unpack[AlertFigures]) -> Events:
        """Open an alert whose cause began at the time `start`, and return its message. Figures are rounded to 0.1."""
        rounded = {key: round(value, 1) if isinstance(value, float) else value for key, value in figures.items()}
        common_fields = self._history.context.stamp(time=min(start, now), detected_at=now)
        self.alert = build(Alert, {**common_fields, "kind": kind, **rounded})
        self._alert_count = self._recent_alert_count() + 1
        self._last_alert_position = self._half_hours.position
        return (self.alert,)

    def _clear_alert(self, *, end: float, now: float, is_now_usual: bool = False) -> Events:
        """Close the open alert, if there is one, as of the time `end`, and return the message that says so.

        `is_now_usual` means that the cause has not ended, but is no longer worth an alert.
        """
        alert = self.alert
        if alert is None:
            return ()
        self.alert = None
        self.cleared_position = self._half_hours.position
        end = min(max(end, alert.time.timestamp()), now)
        fields = {
            **self._history.context.stamp(time=end, detected_at=now),
            "kind": alert.kind,
            "alert_id": alert.id,
            "outcome": "now_usual" if is_now_usual else "over",
        }
        return (build(AlertCleared, fields),)

    def _expire_open_alert(self, now: float) -> Events:
        """Close the open alert, if there is one, although its cause has not been seen to end."""
        return self._clear_alert(end=now, now=now, is_now_usual=True)

    def _has_ever_alerted(self) -> bool:
        """Return whether this detector has ever raised an alert."""
        return self._alert_count > 0

    def _recent_alert_count(self) -> float:
        """Return the number of past alerts, each decayed by its age."""
        age = abs(self._half_hours.position - self._last_alert_position)
        return float(self._alert_count * 0.5 ** (age / ALERT_COUNT_HALF_LIFE))
