"""The `away` alert: the home looks empty, because for a day and a half little has run but automatic loads.

Every three hours, a window of the last 38 hours is compared with the median of the reference days. Those are the
earlier days of the last 30 that have data for over three quarters of their half hours. There are two measures:

- Peak activity is how far the mean of the four highest half hours, wherever they lie, exceeds the quiet level, which is
  the lower quartile.
- Sustained activity is the interquartile range.

Lengths count half hours, a position is a half hour's index in the meter's history, and times are epoch seconds.
A review comes when a half hour has ended, and its `time` and `position` are those of the start of the next.
"""

from collections.abc import Mapping
from math import inf
from statistics import median
from typing import NamedTuple

import numpy as np

from edge_agent.detectors.alerts.base import AlertDetector, HalfHourHistory
from edge_agent.detectors.alerts.daily import (
    HALF_HOURS_PER_DAY,
    HALF_HOURS_PER_HOUR,
    HISTORY_LENGTH,
    WattsArray,
    lower_quartiles,
    peak_activity,
    sorted_days,
    sustained_activity,
)
from edge_agent.detectors.base import Events
from edge_agent.model.findings import HalfHourReview

WINDOW_LENGTH = 38 * HALF_HOURS_PER_HOUR  # At a sensitivity of 1. It is 27 hours at 2, and about 54 hours at 0.5.
MAX_UNKNOWN = 4  # The most unknown half hours in the window, since a data gap is not an absence.
MIN_REFERENCE_DAYS = 7

# The home is empty if its peak activity is low.
LOW_PEAK_SHARE = 0.3  # Low means at most this share of a usual day's.
MIN_USUAL_PEAK_W = 100  # A home that usually has less peak activity cannot be judged this way.

# It is also empty if only automatic loads run. A water heater keeps the peak up, but only for a few half hours.
AUTOMATIC_PEAK_SHARE = 0.75  # Peak activity may then be this share of a usual day's.
# Sustained activity, and the mean power above the quiet level, may each be this share of a usual day's.
LOW_SUSTAINED_SHARE = 0.2
MIN_USUAL_SUSTAINED_W = 300  # A home that usually has less sustained activity cannot be judged this way.

# To save time, the reference days are not analysed while the window is clearly too active.
CLEARLY_ACTIVE_SHARE = 1.2 * AUTOMATIC_PEAK_SHARE  # The limit, as a share of the last known usual peak activity.
REFRESH_INTERVAL_S = 7 * 86_400  # The reference days are analysed this often in any case.

# Dating the departure.
DEPARTURE_LEAD = HALF_HOURS_PER_DAY // 2  # The search begins this long before the window.
DEPARTURE_SEARCH_LENGTH = HALF_HOURS_PER_DAY * 3 // 4  # The search covers this many half hours.

# People are back if, in the return window, a few half hours are high or many are raised.
RETURN_WINDOW_LENGTH = 12 * HALF_HOURS_PER_HOUR
RETURN_PEAK_COUNT = 2  # This many half hours must be high.
RETURN_PEAK_SHARE = 0.6  # A high half hour exceeds the quiet level by this share of the usual peak activity.
RETURN_PEAK_RATIO = 1.5  # It also exceeds it by this many times as much as any did in the empty home.
RETURN_SUSTAINED_COUNT = 8  # Or this many must be raised, by half the usual sustained activity.
MAX_ALERT_LENGTH = 90 * HALF_HOURS_PER_DAY  # An alert expires this long after the departure.


class HomeActivity(NamedTuple):
    """The two measures of how much people were doing in a period, in watts above its quiet level."""

    peak_w: float
    sustained_w: float


class AwayDetector(AlertDetector[HalfHourReview]):
    """Raises an alert when the home looks empty, and clears it when people return or after 90 days.

    The base class keeps the open `alert`, the `start_position` of its cause, and the `cleared_position` of the last one
    (0 at first). Its `_raise_alert`, `_clear_alert` and `_expire_open_alert` return the message to publish. An expired
    alert is cleared as "now usual" rather than "over". It stores the state that `_save_numbers` returns.

    `_half_hours` gives the recent mean watts of each half hour (NaN if unknown). `sensitivity` is the setting (1 by
    default), lowered for some months after each alert.
    """

    name = "away"

    def __init__(self, history: HalfHourHistory, sensitivity: float) -> None:
        super().__init__(history, sensitivity)
        self._usual_peak_w = inf  # It is infinite until it has been computed.
        # The powers that show that people are back.
        self._return_peak_w = 0.0
        self._return_sustained_w = 0.0

    def on_event(self, review: HalfHourReview) -> Events:
        if not review.is_regular:  # The `time` of a regular review is an exact multiple of three hours.
            return ()
        if self.alert:
            return self._clear_if_back(review)
        return self._raise_if_empty(review)

    def _raise_if_empty(self, review: HalfHourReview) -> Events:
        length = round(WINDOW_LENGTH / self.sensitivity**0.5)
        watts = self._half_hours.recent_means(length)
        has_gap = np.isnan(watts).sum() > MAX_UNKNOWN
        overlaps_last_absence = review.position - self.cleared_position < length
        if has_gap or overlaps_last_absence:
            return ()
        window = np.sort(watts).reshape(1, -1)  # The measures take sorted rows, and the window is a single row.
        recent = _median_activity(window)
        is_refresh_due = review.time % REFRESH_INTERVAL_S == 0
        if recent.peak_w > CLEARLY_ACTIVE_SHARE * self._usual_peak_w and not is_refresh_due:
            return ()

        before_window = self._half_hours.recent_means(HISTORY_LENGTH)[:-length]
        # Each row is one whole day's watts in ascending order, with days counted back from the start of the window.
        days, is_known = sorted_days(before_window)
        reference_days = days[is_known]
        if len(reference_days) < MIN_REFERENCE_DAYS:
            return ()
        usual = _median_activity(reference_days)
        self._usual_peak_w = usual.peak_w
        # Each rule also says how far above the quiet level a half hour shows that people had not yet left.
        if _has_low_peak(recent, usual):
            occupied_margin_w = LOW_PEAK_SHARE * usual.peak_w
        elif _has_only_automatic_loads(recent, usual) and _uses_little_energy(window, reference_days):
            occupied_margin_w = usual.sustained_w / 2
        else:
            return ()

        quiet_w = float(lower_quartiles(window)[0])
        self._set_return_thresholds(usual, quiet_w, highest_w=float(np.nanmax(window)))
        absence = self._since_departure(length, occupied_w=quiet_w + occupied_margin_w)
        self.start_position = review.position - len(absence)
        start = self._half_hours.time_of(self.start_position)
        return self._raise_alert(
            kind="away",
            start=start,
            now=review.time,
            duration_s=review.time - start,
            before_w=float(np.nanmean(reference_days)),
            after_w=float(np.nanmean(absence)),
        )

    def _set_return_thresholds(self, usual: HomeActivity, quiet_w: float, highest_w: float) -> None:
        """Set the powers that will show that people are back, from the empty home's quiet level and highest power."""
        highest_above_quiet_w = highest_w - quiet_w
        self._return_peak_w = quiet_w + max(RETURN_PEAK_SHARE * usual.peak_w, RETURN_PEAK_RATIO * highest_above_quiet_w)
        self._return_sustained_w = quiet_w + max(usual.sustained_w, MIN_USUAL_SUSTAINED_W) / 2

    def _since_departure(self, window_length: int, occupied_w: float) -> WattsArray:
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
                return self._clear_alert(end=self._half_hours.time_of(return_position), now=review.time)
        if review.position - self.start_position > MAX_ALERT_LENGTH:
            return self._expire_open_alert(now=review.time)
        return ()

    def _save_numbers(self) -> dict[str, float]:
        """Return the state under its stored keys, which are frozen for compatibility."""
        numbers = {}
        if self._usual_peak_w != inf:
            numbers["usual"] = self._usual_peak_w
        if self._has_ever_alerted():
            numbers["busy"] = self._return_peak_w
            numbers["bustling"] = self._return_sustained_w
        return numbers

    def _restore_numbers(self, numbers: Mapping[str, float]) -> None:
        self._usual_peak_w = numbers.get("usual", inf)
        self._return_peak_w = numbers.get("busy", 0)
        self._return_sustained_w = numbers.get("bustling", 0)


def _median_activity(rows: WattsArray) -> HomeActivity:
    """Return the median of each measure over some sorted rows of half hours."""
    return HomeActivity(
        peak_w=median(peak_activity(rows).tolist()),
        sustained_w=median(sustained_activity(rows).tolist()),
    )


def _has_low_peak(recent: HomeActivity, usual: HomeActivity) -> bool:
    return usual.peak_w >= MIN_USUAL_PEAK_W and recent.peak_w <= LOW_PEAK_SHARE * usual.peak_w


def _has_only_automatic_loads(recent: HomeActivity, usual: HomeActivity) -> bool:
    """Return whether the recent activity is as brief as that of loads on a timer or thermostat."""
    return (
        usual.sustained_w >= MIN_USUAL_SUSTAINED_W
        and recent.sustained_w <= LOW_SUSTAINED_SHARE * usual.sustained_w
        and recent.peak_w <= AUTOMATIC_PEAK_SHARE * usual.peak_w
    )


def _uses_little_energy(window: WattsArray, reference_days: WattsArray) -> bool:
    """Return whether the window's mean power above its quiet level is far below a usual day's."""
    recent_w = np.nanmean(window) - lower_quartiles(window)[0]
    daily_w = np.nanmean(reference_days, axis=1) - lower_quartiles(reference_days)
    return bool(recent_w <= LOW_SUSTAINED_SHARE * median(daily_w.tolist()))
