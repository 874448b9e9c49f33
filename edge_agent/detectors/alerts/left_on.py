"""The `left_on` alert: a large load came on abruptly, and has stayed on 20% longer than any earlier one of its size.

The detector reads the minima: the lowest minute of each half hour, which only a load that is on throughout can raise.
A run is a series of consecutive half hours whose minima are high enough to include the load.

The moment at which the load came on is sought only in the last 12 hours. So by default, a load is never reported if one
of its size has run for more than 10 hours in the last 30 days.

Lengths count half hours, a position is a half hour's index in the meter's history, and times are epoch seconds.
"""

from collections.abc import Mapping
from math import inf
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
)
from edge_agent.detectors.base import Events
from edge_agent.model.findings import HalfHourReview

MIN_HISTORY_LENGTH = 7 * HALF_HOURS_PER_DAY  # No alert is raised until this many half hours are known.
MAX_ALERT_LENGTH = 3 * HALF_HOURS_PER_DAY  # An alert expires this long after its load came on.

# The load must be large.
MIN_LOAD_W = 1000
MIN_SHARE_OF_MEAN = 0.3  # It must also reach this share of the mean of all the minima.
BASE_LOAD_QUANTILE = 0.1  # It is measured from the base load: this quantile of the previous day's minima.

# It must have been on for long.
DEFAULT_REQUIRED_LENGTH = 5 * HALF_HOURS_PER_HOUR  # The shortest run that is reported at sensitivity 1.
MIN_REQUIRED_LENGTH = int(3.5 * HALF_HOURS_PER_HOUR)  # No sensitivity reports a shorter run.
SAME_SIZE_SHARE = 0.97  # An earlier run is comparable if it had this share of the load's power.
MIN_RATIO_TO_LONGEST_RUN = 1.2  # The load must have been on this many times as long as the longest comparable run.

# It must have come on abruptly, and stayed steady. Heating in cold weather rises gradually, and cycles.
ONSET_SEARCH_LENGTH = 12 * HALF_HOURS_PER_HOUR  # The onset, when the load came on, is sought this far back.
ONSET_SHARE_OF_LARGEST_RISE = 0.9  # The onset is the first one-hour rise that reaches this share of the largest.
MIN_ONSET_SHARE = 0.45  # This share of the load's power must appear at the onset.
MAX_DIP_SHARE = 0.17  # Recent power may dip below the run's typical power by this share of the load's.
TYPICAL_POWER_QUANTILE = 0.3  # A period's typical power is this quantile of its minima.
BEFORE_ONSET_LENGTH = 6 * HALF_HOURS_PER_HOUR  # The run is compared with this long a period before it.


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
    """The largest rise of the minima within an hour."""


class LeftOnDetector(AlertDetector[HalfHourReview]):
    """Raises an alert when a large load stays on for unusually long, and clears it when it is off or after 3 days.

    The base class keeps the open `alert`, the `start_position` of its cause and the `cleared_position` of the last one.
    `_half_hours` gives the minima of the last 30 days (NaN if unknown), and `_history` knows when the home was empty.
    `_configured_sensitivity` is the setting (1 by default), and `sensitivity` is that, lowered by recent alerts.

    A review is a request to examine the history, at the `time` and `position` at which a half hour has just ended. One
    comes after every half hour, with `is_high` set, once power has stayed high for `MIN_REQUIRED_LENGTH`.
    """

    name = "left_on"
    DESENSITISATION_PER_ALERT = 0.22  # Each recent alert adds this to the divisor of `sensitivity`.

    def __init__(self, history: HalfHourHistory, sensitivity: float) -> None:
        super().__init__(history, sensitivity)
        self._off_below_w = inf  # The alert's load is off once the home's power falls below this.

    def on_event(self, review: HalfHourReview) -> Events:
        if self.alert:
            return self._clear_if_over(review)
        if review.is_high:  # cext/listeners/half_hours.pyx makes this cheap first test.
            return self._raise_if_left_on(review)
        return ()

    def _clear_if_over(self, review: HalfHourReview) -> Events:
        """Clear the alert if the load is off. One that stays on for too long is cleared as being usual now."""
        is_off = self._half_hours.recent_minima(1)[0] < self._off_below_w
        if is_off or review.position - self.start_position > MAX_ALERT_LENGTH:
            return self._clear_alert(end=review.time - HALF_HOUR_S, now=review.time, is_now_usual=not is_off)
        return ()

    def _raise_if_left_on(self, review: HalfHourReview) -> Events:
        # The last period in which the home was empty becomes NaN, as it does not show what is usual.
        minima = self._history.mask_last_absence(self._half_hours.recent_minima(HISTORY_LENGTH))
        # The square root softens the setting's effect: twice the sensitivity needs 0.7 times the length.
        required_length = max(round(DEFAULT_REQUIRED_LENGTH / self._configured_sensitivity**0.5), MIN_REQUIRED_LENGTH)
        load = self._find_large_load(minima, required_length)
        if load is None:
            return ()
        *earlier_lengths, run_length = _run_lengths(minima > load.base_w + SAME_SIZE_SHARE * load.watts)
        longest_earlier = max(earlier_lengths, default=0)
        onset = _find_onset(minima, run_length, required_length)
        # A sensitivity below 1 requires a longer run, but one above 1 does not accept a shorter one.
        if onset.age < MIN_RATIO_TO_LONGEST_RUN * longest_earlier / min(self.sensitivity, 1):
            return ()
        start = review.position - onset.age
        # A load that came on before the last alert was cleared is not reported again.
        if start < self.cleared_position or not _looks_switched(minima, load, onset):
            return ()

        self.start_position = start
        self._off_below_w = load.base_w + load.watts / 2
        return self._raise_alert(
            kind="left_on",
            start=self._half_hours.time_of(start),
            now=review.time,
            watts=load.watts,
            duration_s=float(onset.age * HALF_HOUR_S),
            usual_s=float(longest_earlier * HALF_HOUR_S),  # For this kind, the field holds the longest earlier run.
        )

    def _find_large_load(self, minima: WattsArray, length: int) -> SustainedLoad | None:
        """Return the load that has been on for the last `length` half hours, if it is large enough for an alert."""
        lowest_w = float(minima[-length:].min())  # NaN if any of them is unknown
        # This quick test of the home's whole power comes before the stricter one of the load's own.
        may_be_large = lowest_w > MIN_LOAD_W / self._configured_sensitivity
        if not may_be_large or np.count_nonzero(~np.isnan(minima)) < MIN_HISTORY_LENGTH:
            return None
        day_before = minima[-HALF_HOURS_PER_DAY - length : -length]
        if np.isnan(day_before).all():
            return None
        load = SustainedLoad(base_w=float(np.nanquantile(day_before.tolist(), BASE_LOAD_QUANTILE)), lowest_w=lowest_w)
        if load.watts < max(MIN_LOAD_W, MIN_SHARE_OF_MEAN * float(np.nanmean(minima))) / self.sensitivity:
            return None
        return load

    def _save_numbers(self) -> dict[str, float]:
        """Return the state under its stored keys, which are frozen for compatibility."""
        return {} if self._off_below_w == inf else {"level": self._off_below_w}

    def _restore_numbers(self, numbers: Mapping[str, float]) -> None:
        self._off_below_w = numbers.get("level", inf)


def _run_lengths(is_on: NDArray[np.bool_]) -> list[int]:
    """Return the length of each run of consecutive True values, in order."""
    edges = np.flatnonzero(np.diff(is_on, prepend=False, append=False))
    return list((edges[1::2] - edges[::2]).tolist())


def _find_onset(minima: WattsArray, run_length: int, min_age: int) -> LoadOnset:
    """Return the onset within the run that ends the series, at least `min_age` half hours ago.

    `rise_w` is the largest one-hour rise, and `age` is that of the first rise that is nearly as large. The minima
    [100, 100, 900, 2100, 2100, 2100, 2100] end in a run of 4, and give an age of 4 and a rise of 2,000 W.
    """
    max_age = min(run_length, max(ONSET_SEARCH_LENGTH, min_age))  # A low sensitivity can require a longer run.
    ages = np.arange(max_age, min_age - 1, -1)  # The oldest comes first. The last half hour has the age 1.
    rises = np.nan_to_num(minima[-ages] - minima[-ages - HALF_HOURS_PER_HOUR])
    first_large = np.argmax(rises >= ONSET_SHARE_OF_LARGEST_RISE * rises.max())
    return LoadOnset(age=int(ages[first_large]), rise_w=float(rises.max()))


def _looks_switched(minima: WattsArray, load: SustainedLoad, onset: LoadOnset) -> bool:
    """Return whether a load came on abruptly and has stayed steady, as one that was switched on does.

    Unknown half hours before the onset count as 0 W, which makes the load look more sudden.
    """
    before_onset = np.nan_to_num(minima[-onset.age - BEFORE_ONSET_LENGTH : -onset.age])
    before_w = float(np.quantile(before_onset.tolist(), TYPICAL_POWER_QUANTILE))
    typical_w = float(np.quantile(minima[-onset.age :].tolist(), TYPICAL_POWER_QUANTILE))
    is_sudden = min(onset.rise_w, typical_w - before_w) > MIN_ONSET_SHARE * load.watts
    is_steady = typical_w - load.lowest_w < MAX_DIP_SHARE * load.watts
    return is_sudden and is_steady
