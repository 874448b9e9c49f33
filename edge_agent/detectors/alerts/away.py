"""The `away` alert: the home looks empty, because for a day and a half little has run but automatic loads.

Every three hours, the last 38 hours are compared with the median day before them, by two measures. Peak activity is
how far the highest two hours exceed the quiet level, which is the lower quartile. Sustained activity is the
interquartile range. Lengths and positions are in half hours.
"""

from collections.abc import Mapping
from math import inf
from statistics import median
from typing import NamedTuple

import numpy as np

from edge_agent.detectors.alerts.base import AlertDetector, HalfHourHistory
from edge_agent.detectors.alerts.daily import (
    DAY,
    HISTORY_LENGTH,
    HOUR,
    Watts,
    lower_quartiles,
    peak_activity,
    sorted_days,
    sustained_activity,
)
from edge_agent.detectors.base import Events
from edge_agent.model.findings import HalfHourReview

WINDOW_LENGTH = 38 * HOUR  # at the default sensitivity
MAX_UNKNOWN = 4  # half hours in the window; a data gap is not an absence
MIN_REFERENCE_DAYS = 7

# The home is empty if its peak activity is low.
LOW_PEAK_SHARE = 0.3  # of a usual day's
MIN_USUAL_PEAK_W = 100  # a home that usually has less cannot be judged this way

# It is also empty if only automatic loads run. A water heater keeps the peak up, but only for a few half hours.
AUTOMATIC_PEAK_SHARE = 0.75  # of a usual day's peak activity
LOW_SUSTAINED_SHARE = 0.2  # of a usual day's sustained activity, and of its mean power above the quiet level
MIN_USUAL_SUSTAINED_W = 300  # a home that usually has less cannot be judged this way

# To save time, the reference days are not analysed while the window is clearly too active.
CLEARLY_ACTIVE_SHARE = 1.2 * AUTOMATIC_PEAK_SHARE  # of the usual peak activity when that was last computed
REFRESH_INTERVAL_S = 7 * 86_400  # they are analysed this often in any case

# The departure is looked for between these two points.
DEPARTURE_LEAD = DAY // 2  # before the window
DEPARTURE_SEARCH_LENGTH = DAY * 3 // 4  # from there

# People are back if, in the return window, a few half hours are high or many are raised.
RETURN_WINDOW_LENGTH = 12 * HOUR
RETURN_PEAK_COUNT = 2
RETURN_PEAK_SHARE = 0.6  # of the usual peak activity is high,
RETURN_PEAK_RATIO = 1.5  # but at least this many times the highest that was seen in the empty home
RETURN_SUSTAINED_COUNT = 8
MAX_ALERT_LENGTH = 90 * DAY


class HomeActivity(NamedTuple):
    """The two measures of how much people were doing in a period, in watts above its quiet level."""

    peak_w: float
    sustained_w: float


class AwayDetector(AlertDetector[HalfHourReview]):
    """Raises an alert when the home looks empty, and clears it when people return or after 90 days."""

    name = "away"

    def __init__(self, history: HalfHourHistory, sensitivity: float) -> None:
        super().__init__(history, sensitivity)
        self._usual_peak_w = inf  # until it has been computed
        # The powers that show that people are back.
        self._return_peak_w = 0.0
        self._return_sustained_w = 0.0

    def on_event(self, review: HalfHourReview) -> Events:
        if not review.is_regular:
            return ()
        if self.alert:
            return self._clear_if_back(review)
        return self._raise_if_empty(review)

    def _raise_if_empty(self, review: HalfHourReview) -> Events:
        length = round(WINDOW_LENGTH / self.sensitivity**0.5)
        window = np.sort(self._half_hours.recent_means(length)).reshape(1, -1)  # one sorted row, with NaN last
        has_gap = np.isnan(window[0, -1 - MAX_UNKNOWN])
        if has_gap or review.position - self.end_position < length:
            return ()
        recent = _median_activity(window)
        if recent.peak_w > CLEARLY_ACTIVE_SHARE * self._usual_peak_w and review.time % REFRESH_INTERVAL_S != 0:
            return ()

        days, is_known = sorted_days(self._half_hours.recent_means(HISTORY_LENGTH)[:-length])
        reference_days = days[is_known]
        if len(reference_days) < MIN_REFERENCE_DAYS:
            return ()
        usual = _median_activity(reference_days)
        self._usual_peak_w = usual.peak_w
        if usual.peak_w >= MIN_USUAL_PEAK_W and recent.peak_w <= LOW_PEAK_SHARE * usual.peak_w:
            occupied_margin_w = LOW_PEAK_SHARE * usual.peak_w
        elif _has_only_automatic_loads(recent, usual) and _uses_little_energy(window, reference_days):
            occupied_margin_w = usual.sustained_w / 2
        else:
            return ()

        quiet_w = float(lower_quartiles(window)[0])
        highest_w = float(np.nanmax(window)) - quiet_w
        self._return_peak_w = quiet_w + max(RETURN_PEAK_SHARE * usual.peak_w, RETURN_PEAK_RATIO * highest_w)
        self._return_sustained_w = quiet_w + max(usual.sustained_w, MIN_USUAL_SUSTAINED_W) / 2

        absence = self._since_departure(length, occupied_w=quiet_w + occupied_margin_w)
        self.start_position = review.position - len(absence)
        start = self._half_hours.time_of(self.start_position)
        return self._raise_alert(
            "away",
            start,
            review.time,
            duration_s=review.time - start,
            before_w=float(np.nanmean(reference_days)),
            after_w=float(np.nanmean(absence)),
        )

    def _since_departure(self, window_length: int, occupied_w: float) -> Watts:
        """Return the half hours after the last one, around the start of the window, that was above `occupied_w`."""
        watts = self._half_hours.recent_means(window_length + DEPARTURE_LEAD)
        occupied = np.flatnonzero(watts[:DEPARTURE_SEARCH_LENGTH] > occupied_w)
        if len(occupied) == 0:
            return watts
        return watts[int(occupied[-1]) + 1 :]

    def _clear_if_back(self, review: HalfHourReview) -> Events:
        watts = self._half_hours.recent_means(RETURN_WINDOW_LENGTH)
        signs_of_return = (
            (self._return_peak_w, RETURN_PEAK_COUNT),
            (self._return_sustained_w, RETURN_SUSTAINED_COUNT),
        )
        for threshold_w, min_count in signs_of_return:
            above = np.flatnonzero(watts > threshold_w)
            if len(above) >= min_count:
                return_position = review.position - len(watts) + int(above[0])
                return self._clear_alert(self._half_hours.time_of(return_position), review.time)
        if review.position - self.start_position > MAX_ALERT_LENGTH:
            return self._expire_alert(review.time)
        return ()

    def _save_numbers(self) -> dict[str, float]:
        numbers = {}
        if self._usual_peak_w != inf:
            numbers["usual"] = self._usual_peak_w
        if self._has_alerted():
            numbers["busy"] = self._return_peak_w
            numbers["bustling"] = self._return_sustained_w
        return numbers

    def _restore_numbers(self, numbers: Mapping[str, float]) -> None:
        self._usual_peak_w = numbers.get("usual", inf)
        self._return_peak_w = numbers.get("busy", 0)
        self._return_sustained_w = numbers.get("bustling", 0)


def _median_activity(rows: Watts) -> HomeActivity:
    """Return the median of each measure over some sorted rows of half hours."""
    return HomeActivity(
        peak_w=median(peak_activity(rows).tolist()),
        sustained_w=median(sustained_activity(rows).tolist()),
    )


def _has_only_automatic_loads(recent: HomeActivity, usual: HomeActivity) -> bool:
    """Return whether the recent activity is as brief as that of loads on a timer or thermostat."""
    return (
        usual.sustained_w >= MIN_USUAL_SUSTAINED_W
        and recent.sustained_w <= LOW_SUSTAINED_SHARE * usual.sustained_w
        and recent.peak_w <= AUTOMATIC_PEAK_SHARE * usual.peak_w
    )


def _uses_little_energy(window: Watts, reference_days: Watts) -> bool:
    """Return whether the window's mean power above its quiet level is far below a usual day's."""
    recent_w = np.nanmean(window) - lower_quartiles(window)[0]
    daily_w = np.nanmean(reference_days, axis=1) - lower_quartiles(reference_days)
    return bool(recent_w <= LOW_SUSTAINED_SHARE * median(daily_w.tolist()))
