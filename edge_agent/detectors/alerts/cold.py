"""The `cold_appliance` alert: a fridge or freezer has stopped cycling, or runs without stopping.

The appliance tracker reports each compressor cycle that it sees clearly, which needs readings at most a minute apart.
It misses some, because other loads hide them. So the time since the last cycle is weighted: an hour counts for much
more if the house was so calm that a cycle could not have been missed.

Lengths count half hours, a position is a half hour's index in the meter's history, and times are epoch seconds.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field, TypeAdapter

from edge_agent.detectors.alerts.base import AlertDetector, HalfHourHistory
from edge_agent.detectors.alerts.daily import HALF_HOUR_S, HALF_HOURS_PER_DAY, HALF_HOURS_PER_HOUR, WattsArray
from edge_agent.detectors.appliances.switching import Positive, Size
from edge_agent.detectors.base import Events
from edge_agent.model.findings import HalfHourReview, SureCycle
from edge_agent.model.messages import ApplianceChange
from edge_agent.model.readings import Fields

MAX_APPLIANCES = 4  # The most fridges and freezers that are monitored in one home.
# After this long without a cycle, monitoring stops and any alert expires.
STOP_MONITORING_AFTER = 14 * HALF_HOURS_PER_DAY
NEVER = 1 << 60  # A position that is never reached.

# An appliance can raise an alert only if its cycles are seen reliably. Otherwise, missing some proves nothing.
MIN_CYCLES = 8
MIN_SEEN_SHARE = 0.36  # This share of its cycles must be seen.
INTERVALS_AVERAGED = 60  # The mean interval between seen cycles is a moving average over about this many.

LONGEST_PAUSE_DECAY = 0.995  # Each cycle multiplies the longest pause by this, so one long pause stops counting.

# Weighting the hours without a cycle.
OVERDUE_AFTER = 4 * HALF_HOURS_PER_HOUR  # A shorter pause is not examined.
MAX_PAUSE_EXAMINED = 7 * HALF_HOURS_PER_DAY
# A half hour is calm if its mean exceeds the base load by less than this share of the appliance's power.
CALM_SHARE = 0.3
BASE_LOAD_WINDOW = 6 * HALF_HOURS_PER_HOUR  # That base load is a low value among the minima of this many half hours.
BASE_LOAD_RANK = 3  # The rank of that value, where 0 is the lowest.
MIN_BUSY_HOUR_WEIGHT = 0.2  # An hour that is not calm has at least this weight. A calm one has 1 more.
MAX_BUSY_HOUR_WEIGHT = 0.45  # A busy hour's weight rises to this for an appliance whose cycles are never missed.

# For an alert, the weighted hours since the last cycle must reach all three of these limits.
MIN_HOURS = 5
MIN_PERIODS = 2.5  # A multiple of its cycle's period. Two cycles within this many periods also clear the alert.
LONGEST_PAUSE_RATIO = 1.05  # A multiple of its longest pause so far.
# One of the next two conditions must also hold.
MIN_CALM_HOURS = 3  # The pause includes this many calm hours.
WELL_SEEN_SHARE = 0.65  # More than this share of its cycles are normally seen.

# The fault is "never_stops" if the base load has risen, and otherwise "stopped".
RISE_SHARE = 0.6  # The rise must exceed this share of the appliance's power.
BASE_LOAD_QUANTILE = 0.1  # The earlier base load is this quantile of the minima in the day before its last cycle.

NonNegativeInt = Annotated[int, Field(ge=0, lt=1 << 50)]


class HoursWithoutCycle(NamedTuple):
    """The hours since an appliance's last cycle."""

    with_data: float
    calm: float
    """Those of them in which a cycle could not have been missed."""


@dataclass(slots=True)
class CycleStatistics:
    """What is known about the compressor cycles of one fridge or freezer."""

    label: str
    """The appliance's name, or else its kind."""
    watts: Positive
    period_s: Positive
    last_position: NonNegativeInt
    """When a cycle was last seen."""
    cycle_count: NonNegativeInt = 0
    mean_interval_s: Size = 0.0
    """The mean time between the cycles that are seen. The more are missed, the more it exceeds the period."""
    longest_pause_hours: Size = 0.0
    """The longest time without a cycle while it was working, in weighted hours."""

    def has_seen_share_above(self, share: float) -> bool:
        """Return whether more than this share of its cycles are seen."""
        return self.period_s > share * self.mean_interval_s

    def is_reliable(self) -> bool:
        """Return whether enough cycles are seen for their absence to mean something."""
        return self.cycle_count >= MIN_CYCLES and self.has_seen_share_above(MIN_SEEN_SHARE)

    def weighted_hours(self, hours: HoursWithoutCycle) -> float:
        """Return the strength of the evidence for a fault. Busy hours count for more if cycles are seldom missed.

        Ten hours of which four were calm count as 8.5 if every cycle is normally seen, and as 6 if only half are.
        """
        seen_share = min(self.period_s / max(self.mean_interval_s, 1), 1)
        busy_hour_weight = max(MIN_BUSY_HOUR_WEIGHT, MAX_BUSY_HOUR_WEIGHT * seen_share**2)
        return hours.calm + busy_hour_weight * hours.with_data


STATISTICS_ADAPTER = TypeAdapter(CycleStatistics)
# The attribute of CycleStatistics that each stored key holds. The keys are released, and must not change.
STORED_KEYS = {
    "label": "label",
    "watts": "watts",
    "period_s": "period_s",
    "last": "last_position",
    "cycles": "cycle_count",
    "gap_s": "mean_interval_s",
    "worst_hours": "longest_pause_hours",
}


class ColdApplianceDetector(AlertDetector[HalfHourReview | SureCycle | ApplianceChange]):
    """Raises an alert when a fridge's or freezer's cycles are overdue, and clears it after two cycles or 14 days.

    A `SureCycle` is a cycle that was seen clearly, and a `HalfHourReview` asks the detector to examine the history.
    The base class keeps the open `alert` and the `start_position` of its cause. `_half_hours` gives the current
    position and time, and the recent mean and minimum watts of each half hour (NaN if unknown).
    `_configured_sensitivity` is the setting (1 by default, and at most 3), which past alerts do not lower.
    """

    name = "cold_appliance"
    subscribes_to = (HalfHourReview, SureCycle, ApplianceChange)

    def __init__(self, history: HalfHourHistory, sensitivity: float) -> None:
        super().__init__(history, sensitivity)
        self._appliances: dict[str, CycleStatistics] = {}  # by appliance id

    def on_event(self, event: HalfHourReview | SureCycle | ApplianceChange) -> Events:
        if isinstance(event, HalfHourReview):
            messages = self._on_review(event)
        elif isinstance(event, SureCycle):
            messages = self._on_cycle(event)
        else:
            messages = self._on_appliance_change(event)
        self._schedule_review()
        return messages

    def save(self) -> Fields:
        stored = {}
        for appliance, cycles in self._appliances.items():
            stored[appliance] = {key: getattr(cycles, attribute) for key, attribute in STORED_KEYS.items()}
        return super().save() | {"watched": stored}

    def restore(self, fields: Fields, version: int) -> None:
        super().restore(fields, version)
        appliances = {}
        for appliance, stored in fields["watched"].items():
            attributes = {STORED_KEYS[key]: value for key, value in stored.items()}
            appliances[appliance] = STATISTICS_ADAPTER.validate_python(attributes)
        self._appliances = appliances
        self._schedule_review()

    def _on_cycle(self, cycle: SureCycle) -> Events:
        position = self._half_hours.position
        cycles = self._appliances.get(cycle.appliance)
        if cycles is None:
            if len(self._appliances) < MAX_APPLIANCES:
                self._appliances[cycle.appliance] = CycleStatistics(cycle.label, cycle.watts, cycle.period_s, position)
            return ()
        if not self._is_alert_about(cycle.appliance):
            self._learn(cycles, cycle)
            return ()
        interval_s = HALF_HOUR_S * (position - cycles.last_position)
        cycles.last_position = position
        # Another load may look like one cycle, but hardly like two in a row.
        if interval_s <= MIN_PERIODS * cycles.period_s:
            return self._clear_alert(end=cycle.start, now=self._half_hours.time)
        return ()

    def _learn(self, cycles: CycleStatistics, cycle: SureCycle) -> None:
        """Update the statistics of a working appliance with its latest cycle."""
        pause_length = self._half_hours.position - cycles.last_position
        interval_s = HALF_HOUR_S * pause_length
        if pause_length > OVERDUE_AFTER:
            hours = self._hours_without_cycle(cycles)
            cycles.longest_pause_hours = max(cycles.longest_pause_hours, cycles.weighted_hours(hours))
            interval_s = round(3600 * hours.with_data)  # data gaps do not count
        cycles.cycle_count += 1
        cycles.longest_pause_hours *= LONGEST_PAUSE_DECAY
        cycles.mean_interval_s += (interval_s - cycles.mean_interval_s) / min(cycles.cycle_count, INTERVALS_AVERAGED)
        cycles.label = cycle.label
        cycles.watts = cycle.watts
        cycles.period_s = cycle.period_s
        cycles.last_position = self._half_hours.position

    def _on_appliance_change(self, change: ApplianceChange) -> Events:
        """Stop monitoring an appliance, unless it was only edited ("amended") and is still a fridge or freezer."""
        if change.change == "amended" and change.kind in ("fridge", "freezer"):
            return ()
        return self._stop_monitoring(change.appliance, self._half_hours.time)

    def _on_review(self, review: HalfHourReview) -> Events:
        for appliance, cycles in self._appliances.items():
            # A stray cycle does not prolong an open alert.
            since = self.start_position if self._is_alert_about(appliance) else cycles.last_position
            if review.position - since > STOP_MONITORING_AFTER:
                return self._stop_monitoring(appliance, review.time)
            if self.alert is None and self._has_failed(cycles, review):
                return self._raise_for(appliance, cycles, review)
        return ()

    def _has_failed(self, cycles: CycleStatistics, review: HalfHourReview) -> bool:
        """Return whether an appliance's cycles have been missing for long enough to raise an alert."""
        pause_length = review.position - cycles.last_position
        if pause_length < OVERDUE_AFTER or not cycles.is_reliable():
            return False
        min_hours = max(
            MIN_HOURS, MIN_PERIODS * cycles.period_s / 3600, LONGEST_PAUSE_RATIO * cycles.longest_pause_hours
        )
        min_hours /= self._configured_sensitivity
        pause_hours = pause_length / HALF_HOURS_PER_HOUR
        if_all_calm = HoursWithoutCycle(with_data=pause_hours, calm=pause_hours)
        if cycles.weighted_hours(if_all_calm) < min_hours:  # a cheap upper bound
            return False
        hours = self._hours_without_cycle(cycles)
        is_conclusive = hours.calm >= MIN_CALM_HOURS or cycles.has_seen_share_above(WELL_SEEN_SHARE)
        return is_conclusive and cycles.weighted_hours(hours) >= min_hours

    def _hours_without_cycle(self, cycles: CycleStatistics) -> HoursWithoutCycle:
        """Count the hours in the whole half hours that followed the one with the last cycle."""
        length = min(self._half_hours.position - cycles.last_position - 1, MAX_PAUSE_EXAMINED)
        means = self._half_hours.recent_means(length)
        is_calm = means - self._base_loads_w(length) < CALM_SHARE * cycles.watts  # It is False where either is NaN.
        return HoursWithoutCycle(
            with_data=np.count_nonzero(~np.isnan(means)) / HALF_HOURS_PER_HOUR,
            calm=np.count_nonzero(is_calm) / HALF_HOURS_PER_HOUR,
        )

    def _base_loads_w(self, length: int) -> WattsArray:
        """Return the base load in each of the last `length` half hours, or NaN where too little is known.

        It is a low value among the minima of the window that ends there, but never above that half hour's own minimum.
        """
        minima = self._half_hours.recent_minima(length + BASE_LOAD_WINDOW - 1)
        windows = np.sort(sliding_window_view(minima, BASE_LOAD_WINDOW), axis=1)  # NaN sorts last.
        return np.asarray(np.minimum(windows[:, BASE_LOAD_RANK], minima[-length:]))

    def _raise_for(self, appliance: str, cycles: CycleStatistics, review: HalfHourReview) -> Events:
        pause_length = review.position - cycles.last_position
        self.start_position = cycles.last_position
        return self._raise_alert(
            kind="cold_appliance",
            start=self._half_hours.time_of(cycles.last_position),
            now=review.time,
            appliance=appliance,
            appliance_name=cycles.label,
            fault="never_stops" if self._has_base_load_risen(cycles, pause_length) else "stopped",
            watts=cycles.watts,
            duration_s=float(HALF_HOUR_S * pause_length),
            usual_s=cycles.period_s,
        )

    def _has_base_load_risen(self, cycles: CycleStatistics, pause_length: int) -> bool:
        """Return whether the second half of the pause stayed well above the base load of the day before the pause."""
        minima = self._half_hours.recent_minima(pause_length + HALF_HOURS_PER_DAY)
        before = minima[:HALF_HOURS_PER_DAY]
        since = minima[-pause_length // 2 :]
        if np.isnan(before).all() or np.isnan(since).all():
            return False
        base_before_w = float(np.nanquantile(before.tolist(), BASE_LOAD_QUANTILE))
        return bool(np.nanmin(since) - base_before_w > RISE_SHARE * cycles.watts)

    def _stop_monitoring(self, appliance: str, now: float) -> Events:
        self._appliances.pop(appliance, None)
        return self._expire_open_alert(now) if self._is_alert_about(appliance) else ()

    def _is_alert_about(self, appliance: str) -> bool:
        return self.alert is not None and self.alert.appliance == appliance

    def _schedule_review(self) -> None:
        """Ask for a review after every half hour, from when the first appliance becomes overdue.

        The regular reviews come every three hours in any case, and those are enough to let an open alert expire.
        """
        overdue_from = [each.last_position + OVERDUE_AFTER for each in self._appliances.values() if each.is_reliable()]
        self._half_hours.review_from = NEVER if self.alert else min(overdue_from, default=NEVER)
