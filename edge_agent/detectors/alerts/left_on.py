"""The `left_on` alert: a large load came on at once, and has stayed on far longer than any of its size usually does.

The detector reads the lowest minute of each half hour, which only a load that is on throughout can raise.
Lengths and positions are in half hours.
"""

from collections.abc import Mapping
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge_agent.detectors.alerts.base import AlertDetector, HalfHourHistory
from edge_agent.detectors.alerts.daily import DAY, HALF_HOUR_S, HISTORY_LENGTH, HOUR, Watts
from edge_agent.detectors.base import Events
from edge_agent.model.findings import HalfHourReview

MIN_HISTORY_LENGTH = 7 * DAY  # of known half hours
MAX_ALERT_LENGTH = 3 * DAY

# The load must be large.
MIN_LOAD_W = 1000
MIN_SHARE_OF_MEAN = 0.3  # of the mean of the half hours' minima
BASE_LOAD_QUANTILE = 0.1  # of the minima in the day before; the load is measured from there

# It must have been on for long.
DEFAULT_REQUIRED_LENGTH = 5 * HOUR  # at the default sensitivity
MIN_REQUIRED_LENGTH = 7  # at any sensitivity
SAME_SIZE_SHARE = 0.97  # of the load; an earlier run of this much is comparable
LONGER_RATIO = 1.2  # times the longest comparable run

# It must have come on at once, and stayed level. Heating in cold weather rises gradually, and cycles on a thermostat.
ONSET_SEARCH_LENGTH = 12 * HOUR
ONSET_TIE_SHARE = 0.9  # of the largest rise within an hour; the first rise of this size is the onset
MIN_ONSET_SHARE = 0.45  # of the load must appear at the onset
MAX_UNEVEN_SHARE = 0.17  # of the load, between the run's typical level and its lowest recent one
LEVEL_QUANTILE = 0.3  # of the minima in a period is its typical level
BEFORE_ONSET_LENGTH = 6 * HOUR  # the period that the run is compared with


class SustainedLoad(NamedTuple):
    """A load that has been on throughout the last few hours."""

    base_w: float
    """The home's base load before it."""
    lowest_w: float
    """The home's lowest power in those hours."""

    @property
    def watts(self) -> float:
        """The load's own power."""
        return self.lowest_w - self.base_w


class LoadOnset(NamedTuple):
    """The moment at which a load that is still on came on."""

    age: int
    """Half hours since then."""
    rise_w: float


class LeftOnDetector(AlertDetector[HalfHourReview]):
    """Raises an alert when a large load stays on for unusually long, and clears it when it is off or after 3 days."""

    name = "left_on"
    DESENSITISATION = 0.22

    def __init__(self, history: HalfHourHistory, sensitivity: float) -> None:
        super().__init__(history, sensitivity)
        self._off_below_w = inf  # the home's power under which the alert's load is off

    def on_event(self, review: HalfHourReview) -> Events:
        if self.alert:
            return self._clear_if_over(review)
        if review.is_high:
            return self._raise_if_left_on(review)
        return ()

    def _clear_if_over(self, review: HalfHourReview) -> Events:
        is_off = self._half_hours.recent_minima(1)[0] < self._off_below_w
        if is_off or review.position - self.start_position > MAX_ALERT_LENGTH:
            return self._clear_alert(review.time - HALF_HOUR_S, review.time, is_now_usual=not is_off)
        return ()

    def _raise_if_left_on(self, review: HalfHourReview) -> Events:
        minima = self._history.without_absence(self._half_hours.recent_minima(HISTORY_LENGTH))
        required_length = max(round(DEFAULT_REQUIRED_LENGTH / self._configured_sensitivity**0.5), MIN_REQUIRED_LENGTH)
        load = self._find_large_load(minima, required_length)
        if load is None:
            return ()
        *earlier_lengths, run_length = _run_lengths(minima > load.base_w + SAME_SIZE_SHARE * load.watts)
        longest_earlier = max(earlier_lengths, default=0)
        onset = _find_onset(minima, run_length, required_length)
        if onset.age < LONGER_RATIO * longest_earlier / min(self.sensitivity, 1):
            return ()
        start = review.position - onset.age
        if start < self.end_position or not _looks_switched(minima, load, onset):
            return ()

        self.start_position = start
        self._off_below_w = load.base_w + load.watts / 2
        return self._raise_alert(
            "left_on",
            self._half_hours.time_of(start),
            review.time,
            watts=load.watts,
            duration_s=float(onset.age * HALF_HOUR_S),
            usual_s=float(longest_earlier * HALF_HOUR_S),
        )

    def _find_large_load(self, minima: Watts, length: int) -> SustainedLoad | None:
        """Return the load that has been on for the last `length` half hours, if it is large enough for an alert."""
        lowest_w = float(minima[-length:].min())  # NaN if any of them is unknown
        is_high = lowest_w > MIN_LOAD_W / self._configured_sensitivity
        if not is_high or np.count_nonzero(~np.isnan(minima)) < MIN_HISTORY_LENGTH:
            return None
        day_before = minima[-DAY - length : -length]
        if np.isnan(day_before).all():
            return None
        load = SustainedLoad(base_w=float(np.nanquantile(day_before.tolist(), BASE_LOAD_QUANTILE)), lowest_w=lowest_w)
        if load.watts < max(MIN_LOAD_W, MIN_SHARE_OF_MEAN * float(np.nanmean(minima))) / self.sensitivity:
            return None
        return load

    def _save_numbers(self) -> dict[str, float]:
        return {} if self._off_below_w == inf else {"level": self._off_below_w}

    def _restore_numbers(self, numbers: Mapping[str, float]) -> None:
        self._off_below_w = numbers.get("level", inf)


def _run_lengths(is_on: NDArray[np.bool_]) -> list[int]:
    """Return the length of each run of consecutive True values, in order."""
    edges = np.flatnonzero(np.diff(is_on, prepend=False, append=False))
    return list((edges[1::2] - edges[::2]).tolist())


def _find_onset(minima: Watts, run_length: int, min_age: int) -> LoadOnset:
    """Return the sharpest rise within the run that ends the series, at least `min_age` half hours ago."""
    max_age = min(run_length, max(ONSET_SEARCH_LENGTH, min_age))  # A low sensitivity can require a longer run.
    searched = minima[-max_age - HOUR :]
    hourly_rises = np.nan_to_num(searched[HOUR:] - searched[:-HOUR])  # the first is `max_age` half hours old
    rises = hourly_rises[: max_age - min_age + 1]
    first_large = int(np.argmax(rises >= ONSET_TIE_SHARE * rises.max()))
    return LoadOnset(age=max_age - first_large, rise_w=float(rises.max()))


def _looks_switched(minima: Watts, load: SustainedLoad, onset: LoadOnset) -> bool:
    """Return whether a load came on at once and has stayed level, as one that was switched on does."""
    before_onset = np.nan_to_num(minima[-onset.age - BEFORE_ONSET_LENGTH : -onset.age])
    before_w = float(np.quantile(before_onset.tolist(), LEVEL_QUANTILE))
    level_w = float(np.quantile(minima[-onset.age :].tolist(), LEVEL_QUANTILE))
    is_sudden = min(onset.rise_w, level_w - before_w) > MIN_ONSET_SHARE * load.watts
    is_level = level_w - load.lowest_w < MAX_UNEVEN_SHARE * load.watts
    return is_sudden and is_level
