"""The `always_on` alert: the home's base load rose or fell by more than its normal variation.

Every six hours, the base load of the last one to seven days is compared with that of the days before them. Days are
periods of 24 hours counted back from now. A day's "level" is its base load, and a "shift" is a change of level.

Lengths count half hours, a position is a half hour's index in the meter's history, and times are epoch seconds.
A review comes when a half hour has ended, and its `time` and `position` are those of the start of the next.
"""

from bisect import bisect
from collections.abc import Iterator, Mapping
from enum import IntEnum
from math import log
from statistics import median
from typing import NamedTuple

import numpy as np

from edge_agent.detectors.alerts.base import AlertDetector, HalfHourHistory
from edge_agent.detectors.alerts.daily import (
    HALF_HOURS_PER_DAY,
    HALF_HOURS_PER_HOUR,
    HISTORY_DAYS,
    HISTORY_LENGTH,
    peak_activity,
    sorted_days,
)
from edge_agent.detectors.base import Events
from edge_agent.model.findings import HalfHourReview

REVIEW_INTERVAL_S = 6 * 3600
KWH_PER_WATT_YEAR = 8.766

# One measure of a day's base load is the mean of this many of its lowest half hours.
QUIET_LENGTH = 6 * HALF_HOURS_PER_HOUR
# A day is left out if its peak activity (its highest two hours less its lower quartile) is below this share of the
# median day's, because people switch things off when they leave.
OCCUPIED_SHARE = 0.45

# The recent days are compared with the reference days before them.
MAX_RECENT_DAYS = 7
MAX_REFERENCE_DAYS = 26
MIN_REFERENCE_DAYS = 7

# What counts as a shift at all.
MIN_SHIFT_W = 20
EVERY_DAY_SHARE = 0.35  # Each of the recent days must show this share of the shift.
HEATER_W = 300  # A larger shift must last HEATER_DAYS, as a day or two of heating is not yet a base load.
HEATER_DAYS = 3

# A shift is significant if it is either large or rare. It is large in relation to the scatter of the reference days.
MIN_SIZE = 5.9  # The smallest significant shift, in standard errors.
SCATTER_SCALE = 0.75  # This turns the spread of their quartiles into about one standard deviation.
MIN_SCATTER_W = 2  # These watts are added to the scatter.
MIN_SCATTER_SHARE = 0.03  # This share of the base load is also added to the scatter.
ONE_DAY_ERROR = 2.5  # The standard error of a single day, as a multiple of the scatter.
PERSISTENT_VARIANCE = 0.1  # The share of the variance that more days do not average out.
INDEPENDENT_VARIANCE = 0.9  # The share of the variance that they do average out.
# It is rare if few reference days were as far out as all the recent ones are. If none of 26 was, `_rarity` gives 4.0
# after one recent day, and 5.6 after two.
MIN_RARITY = 4.8  # The smallest significant rarity.
RARITY_MARGIN = 0.25  # A reference day counts as being as far out if it comes within this share of the shift.

# A shift that starts this soon after the last is the same one, measured better.
SAME_SHIFT_LENGTH = 2 * HALF_HOURS_PER_DAY
# The start is sought from two days before the recent days until three quarters of the way through the first of them.
START_SEARCH_LENGTH = 2 * HALF_HOURS_PER_DAY + HALF_HOURS_PER_DAY * 3 // 4
# A half hour at the lower level counts this many times as much as one at the higher. Any passing load can raise power
# to the higher level, but power cannot fall below the base load.
LOW_LEVEL_WEIGHT = 4

# Clearing the alert.
RETURN_DAYS = 2  # The base load must be back at its old level for this many days.
RETURN_SHARE = 0.35  # This share of the shift may remain on those days.
REVERSAL_SHARE = 1.5 * RETURN_SHARE  # A significant opposite shift also clears it, if less than this share remains.
MAX_ALERT_LENGTH = 28 * HALF_HOURS_PER_DAY  # An alert expires this long after its shift began.


class BaseLoadMeasure(IntEnum):
    """A way to measure a day's base load. The values are stored."""

    MINIMUM = 0
    """Its lowest minute."""
    QUIET_HOURS = 1
    """The mean of its lowest six hours, which includes cycling loads such as a fridge."""


# The stored keys here and in `_save_numbers` are frozen for compatibility.
STORED_SHIFT_KEYS = {BaseLoadMeasure.MINIMUM: "floor step", BaseLoadMeasure.QUIET_HOURS: "quiet step"}

DailyLevels = list[float | None]
"""The base load in watts of each of the last 30 days, oldest first; None for a day that is left out."""
BaseLoads = dict[BaseLoadMeasure, DailyLevels]


class BaseLoadShift(NamedTuple):
    """A difference in base load between the last few days and those before. Shifts are ordered by score."""

    score: float
    """1 is just significant at the default sensitivity."""
    days: int
    before_w: float
    after_w: float
    measure: BaseLoadMeasure


class AlwaysOnDetector(AlertDetector[HalfHourReview]):
    """Raises an alert when the base load shifts, and clears it when the base load returns or after 28 days.

    The latest shift is remembered whether or not it raised an alert, so that older days can be adjusted for it. The
    alert's own levels are kept apart from it, to decide when to clear. Say that a new shift from 100 to 160 W has
    raised an alert. What follows is one of these:

        A further 30 W that began within two days  It refines both, to 100 to 190 W. Nothing is published.
        Two days near 100 W, or a shift of -60 W   That becomes the latest shift. The alert is cleared as "over".
        Any other shift                            That becomes the latest shift. The alert expires; another is raised.
        Nothing for 28 days                        The alert expires, which means that it is cleared as "now usual".

    No shift raises an alert while a `cold_appliance` or `left_on` alert, which may explain it, is open.

    The base class keeps the open `alert`, and `start_position`, which here is that of the latest shift, or 0 if there
    has been none. Its `_raise_alert`, `_clear_alert` and `_expire_open_alert` return the messages to publish, if any.
    `_half_hours` gives the recent mean and minimum watts of each half hour (NaN if unknown) and the current `position`,
    and `_history` gives the other detectors' alerts.
    """

    name = "always_on"
    DESENSITISATION_PER_ALERT = 0.36  # `sensitivity` is the setting / (1 + this * the decaying count of past alerts).

    def __init__(self, history: HalfHourHistory, sensitivity: float) -> None:
        super().__init__(history, sensitivity)
        self._shift_w: dict[BaseLoadMeasure, float] = {}  # The size of the latest shift, by each measure.
        self._previous_start_position = 0  # Where the shift before the latest began.
        # The shift that the latest alert is about.
        self._alert_before_w = 0.0
        self._alert_after_w = 0.0
        self._alert_measure = BaseLoadMeasure.MINIMUM

    def on_event(self, review: HalfHourReview) -> Events:
        if review.time % REVIEW_INTERVAL_S != 0 or self._history.has_open_alert("away"):
            return ()
        base_loads = self._daily_base_loads()
        if base_loads is None:
            return ()
        if self.alert:
            cleared = self._clear_if_over(review, base_loads)
            if cleared:
                return cleared
        shift = self._strongest_shift(review, base_loads)
        if shift is None or shift.score * self.sensitivity < 1:
            return ()
        return self._handle_shift(review, base_loads, shift)

    def _daily_base_loads(self) -> BaseLoads | None:
        """Return each day's base load by both measures, or None if the last day or too many others are unknown."""
        # The last period in which the home was empty becomes NaN, as it does not show what is usual.
        means = self._history.mask_last_absence(self._half_hours.recent_means(HISTORY_LENGTH))
        # Each row is one day's watts in ascending order, then any NaN. A day is known if over three quarters of it is.
        sorted_watts_by_day, is_known = sorted_days(means)
        if not is_known[-1] or is_known.sum() <= MIN_REFERENCE_DAYS:
            return None
        activity = peak_activity(sorted_watts_by_day)
        is_occupied = activity >= OCCUPIED_SHARE * median(activity[is_known].tolist())
        is_usable = is_known & is_occupied
        minima = np.fmin.reduce(self._half_hours.recent_minima(HISTORY_LENGTH).reshape(-1, HALF_HOURS_PER_DAY), axis=1)
        quiet_means = sorted_watts_by_day[:, :QUIET_LENGTH].sum(axis=1) / QUIET_LENGTH
        return {
            BaseLoadMeasure.MINIMUM: _masked(minima.tolist(), is_usable.tolist()),
            BaseLoadMeasure.QUIET_HOURS: _masked(quiet_means.tolist(), is_usable.tolist()),
        }

    def _strongest_shift(self, review: HalfHourReview, base_loads: BaseLoads) -> BaseLoadShift | None:
        """Return the shift with the highest score among those that began after the latest one."""
        max_days = min((review.position - self.start_position) // HALF_HOURS_PER_DAY, MAX_RECENT_DAYS)
        shifts: list[BaseLoadShift] = []
        for measure in BaseLoadMeasure:
            shifts += _candidate_shifts(self._adjusted_levels(base_loads, measure), max_days, measure)
        return max(shifts, default=None)

    def _handle_shift(self, review: HalfHourReview, base_loads: BaseLoads, shift: BaseLoadShift) -> Events:
        """Act on a significant shift, which reverses the open alert's, refines the latest one, or is new."""
        start = self._estimate_start(review, shift)
        if self._reverses_alert(shift):
            self._record_shift(start, base_loads, shift.days)
            return self._clear_alert(end=self._half_hours.time_of(start), now=review.time)
        has_earlier_shift = self.start_position != 0
        if has_earlier_shift and start - self.start_position < SAME_SHIFT_LENGTH:
            self._refine_shift(base_loads, shift)
            return ()

        self._record_shift(start, base_loads, shift.days)
        cleared = self._expire_open_alert(now=review.time)
        if self._history.has_open_alert("cold_appliance") or self._history.has_open_alert("left_on"):
            return cleared  # That alert already explains the shift.
        self._alert_before_w = shift.before_w
        self._alert_after_w = shift.after_w
        self._alert_measure = shift.measure
        change_w = shift.after_w - shift.before_w
        raised = self._raise_alert(
            kind="always_on",
            start=self._half_hours.time_of(start),
            now=review.time,
            watts=change_w,
            before_w=shift.before_w,
            after_w=shift.after_w,
            kwh_per_year=change_w * KWH_PER_WATT_YEAR,
        )
        return [*cleared, *raised]

    def _reverses_alert(self, shift: BaseLoadShift) -> bool:
        """Return whether a shift roughly cancels the one that the open alert is about."""
        alert_change_w = self._alert_after_w - self._alert_before_w
        remaining_w = shift.after_w - shift.before_w + alert_change_w
        return self.alert is not None and abs(remaining_w) < REVERSAL_SHARE * abs(alert_change_w)

    def _clear_if_over(self, review: HalfHourReview, base_loads: BaseLoads) -> Events:
        """Clear the open alert if the base load is back at its old level, or the new one has become usual."""
        recent = _known_sorted(base_loads[self._alert_measure][-RETURN_DAYS:])
        tolerance_w = RETURN_SHARE * abs(self._alert_after_w - self._alert_before_w)
        if len(recent) == RETURN_DAYS and all(abs(level - self._alert_before_w) < tolerance_w for level in recent):
            start = review.position - RETURN_DAYS * HALF_HOURS_PER_DAY
            self._record_shift(start, base_loads, RETURN_DAYS)
            return self._clear_alert(end=self._half_hours.time_of(start), now=review.time)
        if review.position - self.start_position > MAX_ALERT_LENGTH:
            return self._expire_open_alert(now=review.time)
        return ()

    def _adjusted_levels(self, base_loads: BaseLoads, measure: BaseLoadMeasure) -> DailyLevels:
        """Return the daily levels with the latest shift added to the days before it.

        Those days can then serve as the reference for the next shift at once. The day of the latest shift, and the
        days before the previous one, are left out. After a shift of +60 W two and a half days ago, the last five levels
        [100, 100, 130, 160, 160] become [160, 160, None, 160, 160].
        """
        first_day_after_shift = self._first_whole_day_from(self.start_position)
        day_of_shift = first_day_after_shift - 1
        first_usable_day = self._first_whole_day_from(self._previous_start_position)
        adjusted: DailyLevels = []
        for day, level in enumerate(base_loads[measure]):
            if level is None or day < first_usable_day or day == day_of_shift:
                adjusted.append(None)
            elif day < first_day_after_shift:
                adjusted.append(level + self._shift_w.get(measure, 0))
            else:
                adjusted.append(level)
        return adjusted

    def _first_whole_day_from(self, position: int) -> int:
        """Return the index in `DailyLevels` of the first day that starts at or after a position."""
        whole_days_since = (self._half_hours.position - position) // HALF_HOURS_PER_DAY
        return HISTORY_DAYS - whole_days_since

    def _record_shift(self, start: int, base_loads: BaseLoads, days: int) -> None:
        """Make the shift that shows in the last `days` days the latest one."""
        self._shift_w = {measure: self._measure_shift(base_loads, measure, days) for measure in BaseLoadMeasure}
        self._previous_start_position = self.start_position
        self.start_position = start

    def _refine_shift(self, base_loads: BaseLoads, shift: BaseLoadShift) -> None:
        """Add a further shift to the latest one, whose size has become clearer."""
        for measure in BaseLoadMeasure:
            further_w = self._measure_shift(base_loads, measure, shift.days)
            self._shift_w[measure] = further_w + self._shift_w.get(measure, 0)
        self._alert_after_w = self._alert_after_w + shift.after_w - shift.before_w

    def _measure_shift(self, base_loads: BaseLoads, measure: BaseLoadMeasure, days: int) -> float:
        """Return the watts by which the last `days` days exceed their reference days, or 0 if either is unknown."""
        levels = self._adjusted_levels(base_loads, measure)
        reference = _reference_levels(levels, days)
        recent = _known_sorted(levels[-days:])
        return median(recent) - median(reference) if reference and recent else 0

    def _estimate_start(self, review: HalfHourReview, shift: BaseLoadShift) -> int:
        """Return the position between the last quiet period at the old level and the first at the new one."""
        length = (shift.days + 2) * HALF_HOURS_PER_DAY
        if shift.measure == BaseLoadMeasure.MINIMUM:
            watts = self._half_hours.recent_minima(length)
        else:
            watts = self._half_hours.recent_means(length)
        lower_w = min(shift.before_w, shift.after_w)
        size_w = abs(shift.after_w - shift.before_w)
        # A half hour is at a level if it is within half the shift of it. Busier ones are at neither.
        is_at_lower = watts < lower_w + size_w / 2
        is_at_higher = ~is_at_lower & (watts < lower_w + 1.5 * size_w)
        # Half hours at the old level count up and those at the new count down, so the sum peaks at the shift.
        votes = LOW_LEVEL_WEIGHT * is_at_lower.astype(int) - is_at_higher
        if shift.after_w <= shift.before_w:
            votes = -votes
        totals = np.cumsum(votes)[:START_SEARCH_LENGTH]
        peaks = np.flatnonzero(totals == totals.max())
        return review.position - len(watts) + int(peaks[0] + peaks[-1]) // 2 + 1

    def _save_numbers(self) -> dict[str, float]:
        numbers = {STORED_SHIFT_KEYS[measure]: watts for measure, watts in self._shift_w.items()}
        if self._shift_w:
            numbers["older"] = self._previous_start_position
        if self._has_ever_alerted():
            numbers["before"] = self._alert_before_w
            numbers["measure"] = self._alert_measure.value
        if self._has_ever_alerted() or self._alert_after_w:  # `_refine_shift` may set it without an alert.
            numbers["after"] = self._alert_after_w
        return numbers

    def _restore_numbers(self, numbers: Mapping[str, float]) -> None:
        self._shift_w = {measure: numbers[key] for measure, key in STORED_SHIFT_KEYS.items() if key in numbers}
        self._previous_start_position = int(numbers.get("older", 0))
        self._alert_before_w = numbers.get("before", 0)
        self._alert_after_w = numbers.get("after", 0)
        self._alert_measure = BaseLoadMeasure.QUIET_HOURS if numbers.get("measure") else BaseLoadMeasure.MINIMUM


def _masked(levels: list[float], is_usable: list[bool]) -> DailyLevels:
    return [level if usable else None for level, usable in zip(levels, is_usable, strict=True)]


def _known_sorted(levels: DailyLevels) -> list[float]:
    return sorted(level for level in levels if level is not None)


def _reference_levels(levels: DailyLevels, recent_days: int) -> list[float]:
    """Return the sorted levels of the days before the recent ones, less the day between, which may have both levels."""
    stop = -recent_days - 1
    return _known_sorted(levels[stop - MAX_REFERENCE_DAYS : stop])


def _candidate_shifts(levels: DailyLevels, max_days: int, measure: BaseLoadMeasure) -> Iterator[BaseLoadShift]:
    """Yield the shift of the last day, of the last two days and so on, for as long as every day shows it."""
    for days in range(1, max_days + 1):
        reference = _reference_levels(levels, days)
        if levels[-days] is None or len(reference) < MIN_REFERENCE_DAYS:
            return
        recent = _known_sorted(levels[-days:])
        before_w = median(reference)
        change_w = median(recent) - before_w
        least_changed_w = recent[0] if change_w > 0 else recent[-1]
        if change_w == 0 or (least_changed_w - before_w) / change_w < EVERY_DAY_SHARE:
            return
        may_be_heating = abs(change_w) > HEATER_W and days < HEATER_DAYS
        if abs(change_w) < MIN_SHIFT_W or may_be_heating:
            continue
        size = _size_in_errors(reference, change_w, days)
        rarity = _rarity(reference, change_w, least_changed_w, days)
        score = max(size / MIN_SIZE, rarity / MIN_RARITY)
        yield BaseLoadShift(score=score, days=days, before_w=before_w, after_w=before_w + change_w, measure=measure)


def _size_in_errors(reference: list[float], change_w: float, days: int) -> float:
    """Return a change in standard errors of the sorted reference levels.

    Their spread is half the interquartile range, plus the distance from the median to the quartile in the direction of
    the change.
    """
    middle = median(reference)
    lower_quartile = reference[len(reference) // 4]
    upper_quartile = reference[3 * len(reference) // 4]
    near_quartile = upper_quartile if change_w > 0 else lower_quartile
    scatter = SCATTER_SCALE * ((upper_quartile - lower_quartile) / 2 + abs(near_quartile - middle))
    scatter += MIN_SCATTER_W + MIN_SCATTER_SHARE * abs(middle)
    error: float = ONE_DAY_ERROR if days == 1 else (PERSISTENT_VARIANCE + INDEPENDENT_VARIANCE / days) ** 0.5
    return abs(change_w) / scatter / error


def _rarity(reference: list[float], change_w: float, least_changed_w: float, days: int) -> float:
    """Return how unusual it is that all the recent days are so far out among the sorted reference levels.

    This is -ln(p) times the square root of the number of recent days, where p is the share of reference days that were
    as far out. Half a day is added to their count, and one to the total, so that p is never 0.
    """
    rank = bisect(reference, least_changed_w - RARITY_MARGIN * change_w)
    days_as_far = len(reference) - rank if change_w > 0 else rank
    return float(log((len(reference) + 1) / (days_as_far + 0.5)) * days**0.5)
