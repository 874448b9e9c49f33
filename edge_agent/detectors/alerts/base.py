"""What the alerts share: the diary, and how one is raised and cleared."""

from datetime import datetime
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from edge_agent._core.listeners import HalfHourListener
from edge_agent.accounting.days import find_zone
from edge_agent.detectors.base import Detector, Events, MeterPart
from edge_agent.model.alerts import Alert, AlertCleared, AlertKind
from edge_agent.model.context import MeterContext
from edge_agent.model.findings import HalfHourReview
from edge_agent.model.messages import build, type_adapter
from edge_agent.model.readings import Fields
from edge_agent.model.settings import Section

HOUR, DAY = 2, 48  # in half hours
DAYS_KEPT = 30
USUAL_AFTER, WEARINESS_HALVES = 14 * DAY, 180 * DAY
Watts = NDArray[np.float32]


class AlertSettings(Section):
    """How eager each kind is. 0 turns it off."""

    always_on: float = Field(default=1, ge=0, le=3)
    left_on: float = Field(default=1, ge=0, le=3)
    cold_appliance: float = Field(default=1, ge=0, le=3)
    away: float = Field(default=1, ge=0, le=3)
    new_load: float = Field(default=1, ge=0, le=3)
    moved_load: float = Field(default=1, ge=0, le=3)
    silent: float = Field(default=1, ge=0, le=3)


class HalfHourHistory(MeterPart):
    name = "diary"
    listener: HalfHourListener

    def __init__(self, context: MeterContext, zone: str) -> None:
        self.listener, self.context, self.zone = HalfHourListener(), context, find_zone(zone)
        self.watchers: dict[str, AlertDetector] = {}

    def is_open(self, kind: AlertKind) -> bool:
        return kind in self.watchers and self.watchers[kind].alert is not None

    def at_home(self, watts: Watts) -> Watts:
        """The latest half hours, with the last absence left out, as that shows nothing of what is usual."""
        away = self.watchers.get("away")
        if away is None or away.ended <= (first := self.listener.position - len(watts)):
            return watts
        watts = watts.copy()
        watts[max(away.began - first, 0) : away.ended - first] = np.nan
        return watts

    def hour_of(self, time: float) -> float:
        """By the home's own clock."""
        moment = datetime.fromtimestamp(time, self.zone)
        return moment.hour + moment.minute / 60


class AlertDetector(Detector[Any]):
    """Has at most one alert open."""

    subscribes_to: ClassVar[tuple[type, ...]] = (HalfHourReview,)
    WEARIES: ClassVar[float] = 0.2

    def __init__(self, diary: HalfHourHistory, eagerness: float) -> None:
        self.diary, self.days, self._eagerness = diary, diary.listener, eagerness
        self.alert: Alert | None = None
        self.began = self.ended = 0
        """The diary's positions, of the latest alert."""
        self.figures: dict[str, float] = {}
        """Whatever else it must remember."""
        diary.watchers[self.name] = self

    @property
    def eagerness(self) -> float:
        """Less after recent alerts, since what a home often does is no news."""
        return self._eagerness / (1 + self.WEARIES * self._told_lately())

    def tell(self, kind: AlertKind, time: float, now: float, **evidence: object) -> Events:
        rounded = {key: round(float(x), 1) if isinstance(x, float | np.floating) else x for key, x in evidence.items()}
        self.alert = build(Alert, self.diary.context.stamp(min(time, now), now) | {"kind": kind} | rounded)
        self.figures.update(told=self._told_lately() + 1, told_at=self.days.position)
        return (self.alert,)

    def clear(self, time: float, now: float, *, is_usual: bool = False) -> Events:
        if (alert := self.alert) is None:
            return ()
        self.alert, self.ended = None, self.days.position
        own = {"kind": alert.kind, "alert_id": alert.id, "outcome": "now_usual" if is_usual else "over"}
        time = min(max(time, alert.time.timestamp()), now)
        return (build(AlertCleared, self.diary.context.stamp(time, now) | own),)

    def _told_lately(self) -> float:
        age = abs(self.days.position - self.figures.get("told_at", 0))
        return float(abs(self.figures.get("told", 0)) * 0.5 ** (age / WEARINESS_HALVES))

    def save(self) -> Fields:
        alert = self.alert and self.alert.to_json()
        return {"alert": alert, "began": self.began, "ended": self.ended, "figures": dict(self.figures)}

    def restore(self, fields: Fields, version: int) -> None:
        self.alert = None if fields["alert"] is None else type_adapter(Alert).validate_json(fields["alert"])
        self.began, self.ended = int(fields["began"]), int(fields["ended"])
        self.figures = {key: float(value) for key, value in fields["figures"].items()}
        if not all(abs(value) < 1e15 for value in (self.began, self.ended, *self.figures.values())):
            raise ValueError("an alert's figures are not valid")


def whole_days(watts: Watts) -> tuple[Watts, NDArray[np.bool_]]:
    """Each 24 hours back from now, sorted, and whether most of it is known. NaN sorts last."""
    days = np.sort(watts[len(watts) % DAY :].reshape(-1, DAY), axis=1)
    return days, ~np.isnan(days[:, DAY * 3 // 4])


def activity(days: Watts) -> Watts:
    """Of sorted days: how far their busiest two hours stand above their quiet ones."""
    if np.isnan(days[:, -1]).any():
        busiest = np.sort(np.fmax(days, np.float32(-1e9)), axis=1)[:, -2 * HOUR :].sum(axis=1) / (2 * HOUR)
    else:
        busiest = days[:, -2 * HOUR :].sum(axis=1) / (2 * HOUR)
    return np.asarray(busiest - days[:, days.shape[1] // 4], np.float32)


def quantile(values: Watts, share: float) -> float:
    """NumPy's own takes ten times as long for so few."""
    ordered, place = sorted(values.tolist()), share * (len(values) - 1)
    low = int(place)
    return float(ordered[low] + (place - low) * (ordered[min(low + 1, len(ordered) - 1)] - ordered[low]))


def median(values: Watts) -> Watts:
    """Of each column. NumPy's own would load 1.5 MB of code for masked arrays."""
    ordered = np.sort(values, axis=0)
    return np.where(np.isnan(ordered[-1]), np.nan, (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2)
