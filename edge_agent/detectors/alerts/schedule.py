"""The `new_load` and `moved_load` alerts: a load now runs at the same hours on most days, where there was none.

It has moved if other hours lost a similar load, and is otherwise new. Twice a day, the last four days are compared with
the days before them, in two-hour windows at every time of day.

Days are periods of 24 hours counted back from now. A "slot" is a half hour's index within such a day, and a window is
known by its last slot. A day's quiet level is the lower quartile of its half hours, and its activity is how far its
highest two hours exceed that.

Lengths count half hours, a position is a half hour's index in the meter's history, and times are epoch seconds.
"""

from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge_agent.detectors.alerts.base import AlertDetector, HalfHourHistory
from edge_agent.detectors.alerts.daily import (
    HALF_HOUR_S,
    HALF_HOURS_PER_DAY,
    HALF_HOURS_PER_HOUR,
    HISTORY_LENGTH,
    WattsArray,
    lower_quartiles,
    peak_activity,
    sorted_days,
)
from edge_agent.detectors.base import Events
from edge_agent.model.alerts import AlertKind
from edge_agent.model.findings import HalfHourReview
from edge_agent.model.readings import Floats

COMPARISON_INTERVAL_S = 12 * 3600
COMPARISON_OFFSET_S = 6 * 3600  # The days are compared at 06:00 and 18:00 UTC.
WINDOW_LENGTH = 2 * HALF_HOURS_PER_HOUR
NEARBY_LENGTH = 4 * HALF_HOURS_PER_HOUR  # The same load may extend this far on each side of a window.

# The recent days are compared with the reference days before them.
RECENT_DAYS = 4
MIN_REFERENCE_DAYS = 10
OCCUPIED_SHARE = 0.35  # A reference day's activity must exceed this share of the upper quartile of all days'.

# A window has a new load if on three recent days it was a margin above its usual high.
HIGH_QUANTILE = 0.88  # The usual high is this quantile of the reference days.
MIN_MARGIN_W = 600
MARGIN_SCATTER_SHARE = 0.3  # The margin grows by this share of the distance from the median to the usual high.
# Two days are enough if one is the last, and both are this many margins above every reference day.
TWO_DAY_MARGINS = 1.6

# Describing the load.
RAN_SHARE = 0.7  # The load ran on the days that show this share of its size.
EDGE_PEAK_RATIO = 3  # It starts and ends where its mean profile falls to the peak divided by this.
MOVED_SHARE = 0.5  # It has moved if another window lost this share of its size.
LOSS_ALLOWANCE = 1.3  # A loss counts in full if this multiple of it covers both itself and the window's usual dip.

# Clearing the alert.
STOPPED_DAYS = 5  # The alert is cleared after this many days without the load.
MAX_ALERT_LENGTH = 14 * HALF_HOURS_PER_DAY  # It expires this long after the load first ran.


class WindowComparison(NamedTuple):
    """The mean watts above the day's quiet level in each window. Each array has a column for each slot."""

    reference: Floats
    """A row for each reference day, but with every column sorted."""
    recent: Floats
    """A row for each recent day, oldest first."""

    @property
    def usual(self) -> Floats:
        """The median of the reference days."""
        return np.asarray(self.reference[len(self.reference) // 2])

    @property
    def excess(self) -> Floats:
        """The watts by which each recent day exceeds that median."""
        return self.recent - self.usual

    def scores(self) -> Floats:
        """Return the evidence for a new load in each window, where 1 is just enough at the default sensitivity."""
        usual_high = self.reference[int(HIGH_QUANTILE * (len(self.reference) - 1) + 0.5)]
        margin = MIN_MARGIN_W + MARGIN_SCATTER_SHARE * (usual_high - self.usual)
        ranked = np.sort(self.recent, axis=0)
        on_three_days = (ranked[-3] - usual_high) / margin
        on_two_days = (np.minimum(self.recent[-1], ranked[-2]) - self.reference[-1]) / margin / TWO_DAY_MARGINS
        return np.asarray(np.maximum(on_three_days, on_two_days))

    def losses(self, first_day: int) -> Floats:
        """Return the watts by which each window fell short of its median, on its lowest day from `first_day` on.

        A loss is discounted where the reference days were also often low, as the load must come from hours that were
        seldom without it. A loss of 2,000 W counts in full if the usual dip is 600 W, and as 1,600 W if it is 1,000 W.
        """
        lost = -self.excess[first_day:].min(axis=0)
        usual_dip = self.usual - self.reference[len(self.reference) // 5]  # From the median to the 20th percentile.
        return np.asarray(np.minimum(lost, LOSS_ALLOWANCE * lost - usual_dip))


class ScheduledLoad(NamedTuple):
    """The timing and size of a load that runs at about the same time each day."""

    first_index: int
    """The half hour in the history at which it first started."""
    length: int
    peak_w: float
    daily_wh: float


class ScheduleDetector(AlertDetector[HalfHourReview]):
    """Raises an alert for a new or moved daily load, and clears it after five days without the load, or 14 in all.

    The base class keeps the open `alert` and the `start_position` of its cause. `_half_hours` gives the recent mean
    watts of each half hour (NaN if unknown), and `_history` gives local time and the other detectors' alerts.
    `sensitivity` is the higher of the two settings (1 by default), lowered by recent alerts.

    A review is a request to examine the history, at the `time` and `position` at which a half hour has just ended.
    Regular reviews come every three hours, and the rest are for other detectors. An open `away` alert means that the
    home looks empty.
    """

    name = "schedule"
    DESENSITISATION_PER_ALERT = 0.4  # Each recent alert adds this to the divisor of `sensitivity`.

    def __init__(self, history: HalfHourHistory, new_sensitivity: float, moved_sensitivity: float) -> None:
        highest = max(new_sensitivity, moved_sensitivity)
        super().__init__(history, highest)
        self._relative_sensitivity = {"new_load": new_sensitivity / highest, "moved_load": moved_sensitivity / highest}
        # The window that the latest alert is about.
        self._alert_end_hour = 0.0  # The local hour at which it ends.
        self._alert_threshold_w = 0.0  # A lower mean in it shows that the load did not run.

    def on_event(self, review: HalfHourReview) -> Events:
        is_due = review.is_regular and review.time % COMPARISON_INTERVAL_S == COMPARISON_OFFSET_S
        if not is_due or self._history.has_open_alert("away"):
            return ()
        watts = self._history_in_local_time(review)
        # Each row is one day's watts in ascending order. A day is known if over three quarters of its half hours are.
        days, is_known = sorted_days(watts)
        if not is_known[-1] or is_known[:-RECENT_DAYS].sum() < MIN_REFERENCE_DAYS:
            return ()
        windows = _window_means(watts, days)
        if self.alert:
            cleared = self._clear_if_over(review, windows)
            if cleared:
                return cleared

        is_reference = _select_reference_days(days, is_known)
        last_load_is_recent = review.position - self.start_position < RECENT_DAYS * HALF_HOURS_PER_DAY
        if is_reference.sum() < MIN_REFERENCE_DAYS or last_load_is_recent:
            return ()
        comparison = WindowComparison(reference=np.sort(windows[is_reference], axis=0), recent=windows[-RECENT_DAYS:])
        scores = comparison.scores()
        if self.alert:  # The hours around the open alert's load have been reported already.
            nearby = self._alert_slot(review) + np.arange(-NEARBY_LENGTH, NEARBY_LENGTH + 1)
            scores[nearby % HALF_HOURS_PER_DAY] = 0
        if scores.max() * self.sensitivity < 1:
            return ()
        return self._raise_for(review, watts, comparison, slot=int(scores.argmax()), score=float(scores.max()))

    def _raise_for(
        self, review: HalfHourReview, watts: WattsArray, comparison: WindowComparison, slot: int, score: float
    ) -> Events:
        """Decide whether the load in a window is new or moved, and raise that alert if its sensitivity allows."""
        excess = comparison.excess[:, slot]
        size_w = float(np.sort(excess)[-2])  # the load ran on at least two days
        run_day_indices = np.flatnonzero(excess >= RAN_SHARE * size_w)
        load = _measure_load(watts, run_day_indices, slot)
        day_after_first_run = int(run_day_indices[0]) + 1
        losses = comparison.losses(first_day=min(day_after_first_run, RECENT_DAYS - 1))
        old_slot = int(losses.argmax())
        kind: AlertKind = "moved_load" if losses[old_slot] > MOVED_SHARE * size_w else "new_load"
        if score * self.sensitivity * self._relative_sensitivity[kind] < 1 or load.daily_wh <= 0:
            return ()

        cleared = self._expire_open_alert(now=review.time)
        self.start_position = review.position - len(watts) + load.first_index
        self._alert_end_hour = self._local_hour_of(slot + 1, review)
        self._alert_threshold_w = float(comparison.usual[slot]) + size_w / 2
        start = self._half_hours.time_of(self.start_position)
        raised = self._raise_alert(
            kind=kind,
            start=start,
            now=review.time,
            watts=load.peak_w,
            kwh_per_day=load.daily_wh / 1000,
            hour=self._history.local_hour(start),
            until_hour=self._history.local_hour(start + load.length * HALF_HOUR_S),
            usual_hour=self._local_hour_of(old_slot - WINDOW_LENGTH // 2, review) if kind == "moved_load" else None,
        )
        return [*cleared, *raised]

    def _clear_if_over(self, review: HalfHourReview, windows: Floats) -> Events:
        if (windows[-STOPPED_DAYS:, self._alert_slot(review)] < self._alert_threshold_w).all():
            stopped_at = review.time - STOPPED_DAYS * HALF_HOURS_PER_DAY * HALF_HOUR_S
            return self._clear_alert(end=stopped_at, now=review.time)
        if review.position - self.start_position > MAX_ALERT_LENGTH:
            return self._expire_open_alert(now=review.time)
        return ()

    def _local_hour_of(self, slot: int, review: HalfHourReview) -> float:
        """Return the local hour at which a slot starts."""
        return self._history.local_hour(review.time + slot * HALF_HOUR_S)

    def _alert_slot(self, review: HalfHourReview) -> int:
        """Return the last slot of the open alert's window, in the days that end at this review."""
        hours_until_end = self._alert_end_hour - self._history.local_hour(review.time)
        return round(hours_until_end * HALF_HOURS_PER_HOUR - 1) % HALF_HOURS_PER_DAY

    def _history_in_local_time(self, review: HalfHourReview) -> WattsArray:
        """Return the half-hourly means of 30 whole days, shifted so that a slot has the same local time on every day.

        People keep their hours through a daylight saving change, so that must not look like a moved load. The last
        period in which the home was empty becomes NaN, as it does not show what is usual.
        """
        watts = self._history.mask_last_absence(self._half_hours.recent_means(HISTORY_LENGTH))
        present_offset = self._utc_offset(review, age=0)
        if self._utc_offset(review, age=len(watts)) == present_offset:
            return watts
        block = HALF_HOURS_PER_DAY // 2  # the offset is looked up once for every twelve hours
        shifts = [present_offset - self._utc_offset(review, age) for age in range(len(watts), 0, -block)]
        indices = np.arange(len(watts)) + np.repeat(shifts, block)
        return np.asarray(watts.take(indices, mode="clip"), np.float32)

    def _utc_offset(self, review: HalfHourReview, age: int) -> int:
        """Return the home's offset from UTC in half hours, as it was `age` half hours before the review."""
        moment = datetime.fromtimestamp(max(review.time - HALF_HOUR_S * age, 0), self._history.zone)
        offset = moment.utcoffset() or timedelta(0)
        return round(offset.total_seconds() / HALF_HOUR_S)

    def _save_numbers(self) -> dict[str, float]:
        """Return the state under its stored keys, which are frozen for compatibility."""
        if not self._has_ever_alerted():
            return {}
        return {"hour": self._alert_end_hour, "level": self._alert_threshold_w}

    def _restore_numbers(self, numbers: Mapping[str, float]) -> None:
        self._alert_end_hour = numbers.get("hour", 0)
        self._alert_threshold_w = numbers.get("level", 0)


def _window_means(watts: WattsArray, days: WattsArray) -> Floats:
    """Return the mean of the window that ends in each half hour, with a row for each day. `days` are the sorted rows.

    Each day's quiet level is subtracted first, so that a cold spell, which raises all its hours, is not a new load.
    """
    above_quiet = np.nan_to_num(watts - np.repeat(lower_quartiles(days), HALF_HOURS_PER_DAY))
    sums = np.cumsum(above_quiet)
    earlier_sums: Floats = np.concatenate((np.zeros(WINDOW_LENGTH), sums[:-WINDOW_LENGTH]))
    return np.asarray((sums - earlier_sums).reshape(-1, HALF_HOURS_PER_DAY) / WINDOW_LENGTH)


def _select_reference_days(days: WattsArray, is_known: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return which of the sorted days are known, occupied, and not among the recent ones."""
    activity = peak_activity(days)
    upper_quartile = np.sort(activity[is_known])[is_known.sum() * 3 // 4]
    is_reference: NDArray[np.bool_] = is_known & (activity > OCCUPIED_SHARE * upper_quartile)
    is_reference[-RECENT_DAYS:] = False
    return is_reference


def _measure_load(watts: WattsArray, run_day_indices: NDArray[np.intp], slot: int) -> ScheduledLoad:
    """Measure the load in a window, from its profile: the extra watts around the window on the days on which it ran.

        | NEARBY_LENGTH | WINDOW_LENGTH, ending in `slot` | NEARBY_LENGTH |

    `run_day_indices` count from the first of the recent days, and `watts` is the whole history.
    """
    # A row of indices into the history for each of those days. The last row may reach past the history's end.
    window_stops = len(watts) - (RECENT_DAYS - run_day_indices) * HALF_HOURS_PER_DAY + slot + 1
    indices = window_stops[:, np.newaxis] + np.arange(-WINDOW_LENGTH - NEARBY_LENGTH, NEARBY_LENGTH)
    padded = np.concatenate((np.nan_to_num(watts), np.zeros(NEARBY_LENGTH)))
    # The same half hours on the days before its first run show the home without it.
    earlier_indices = indices[0] - HALF_HOURS_PER_DAY * np.arange(1, MIN_REFERENCE_DAYS + 1)[:, np.newaxis]
    profiles = padded[indices] - np.median(padded[earlier_indices], axis=0)
    profile = profiles.mean(axis=0)

    first, stop = _find_edges(profile)
    return ScheduledLoad(
        first_index=int(indices[0, first]),
        length=stop - first,
        peak_w=float(np.median(profiles.max(axis=1))),
        daily_wh=float(profile[first:stop].sum()) / HALF_HOURS_PER_HOUR,
    )


def _find_edges(profile: Floats) -> tuple[int, int]:
    """Return the start and stop, as for a slice, of the part of a profile that stays high around the window's peak."""
    peak = NEARBY_LENGTH + int(profile[NEARBY_LENGTH : NEARBY_LENGTH + WINDOW_LENGTH].argmax())
    edge_w = profile[peak] / EDGE_PEAK_RATIO
    first = peak
    while first > 0 and profile[first - 1] > edge_w:
        first -= 1
    stop = peak + 1
    while stop < len(profile) and profile[stop] > edge_w:
        stop += 1
    return first, stop
