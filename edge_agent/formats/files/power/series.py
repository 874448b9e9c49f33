"""The last stage of reading a power file: combines one meter's columns into a single series of watts.

Readings come in from the spool, a temporary file that holds each column's readings under a channel number, sorted by
time and in the file's own units. This module merges repeated timestamps, adds imports and subtracts exports, and
converts energy to average power. Arrays of times, watts and interval lengths go out, one window of time after another,
so that memory does not grow with the file.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge_agent.formats.files.power.quantities import (
    AlignedReadings,
    Quantity,
    counter_energy,
    interval_lengths,
    with_context,
)
from edge_agent.formats.files.power.spool import Spool
from edge_agent.formats.files.power.timestamps import DAY_S, HOUR_S
from edge_agent.model.readings import MAX_WATTS, Floats, Role

DEFAULT_HOLD_S = 90  # how long a power reading stays valid if no other follows, as in the live agent
# With a hold time above the default, each reading is repeated this often, so that the detectors see no gap.
REPEAT_INTERVAL_S = 5
MAX_REPEATED_READINGS = 1 << 17  # roughly how many repeated readings are produced at once, which limits memory
JOULES_PER_KWH = 3.6e6

# When the clocks go back: early on a Sunday in October or November, or in April in the southern hemisphere.
CLOCK_CHANGE_MONTHS = (4, 10, 11)
LATEST_CLOCK_CHANGE_S = 4 * HOUR_S  # the repeated hour is over by this time of day
FIRST_SUNDAY_OF_1970 = 3  # 4 January, in days since 1 January


@dataclass(frozen=True)
class SeriesTerm:
    """One term of the sum that gives a meter's net power: a column, or the rows with a label such as "export"."""

    name: str
    channels: tuple[int, ...]
    """Its channel numbers in the spool. There is one for each time that the file repeats its header."""
    factor: float
    """The multiplier that converts its values to W or Wh. It is negative for export."""


class PowerIntervals(NamedTuple):
    """Consecutive readings: each one's start in epoch seconds, its average power, and the seconds that it covers."""

    times: Floats
    watts: Floats
    lengths: Floats


@dataclass
class SeriesSummary:
    """Totals for a series, and counts of the readings that were merged or dropped."""

    readings: int = 0
    first: float = 0
    """The start of the first interval, in epoch seconds."""
    last: float = 0
    """The start of the last interval, in epoch seconds."""
    interval: float = 0
    """The median length of the first intervals, in seconds."""
    kwh: float = 0
    repeats: int = 0
    """Readings whose timestamp had occurred before."""
    conflicts: int = 0
    """Repeated timestamps whose first and last values differ."""
    clock_change_repeats: int = 0
    """Timestamps that occur twice because the clocks went back, in a file with no time zone."""
    impossible: int = 0
    """Readings that were dropped for exceeding `MAX_WATTS`."""

    @classmethod
    def total(cls, summaries: Sequence["SeriesSummary"]) -> "SeriesSummary":
        """Combine the summaries of several meters."""
        return cls(
            readings=sum(summary.readings for summary in summaries),
            first=min(summary.first for summary in summaries),
            last=max(summary.last for summary in summaries),
            interval=float(np.median([summary.interval for summary in summaries])),
            kwh=sum(summary.kwh for summary in summaries),
            repeats=sum(summary.repeats for summary in summaries),
            conflicts=sum(summary.conflicts for summary in summaries),
            clock_change_repeats=sum(summary.clock_change_repeats for summary in summaries),
            impossible=sum(summary.impossible for summary in summaries),
        )


@dataclass(frozen=True)
class MeterSeries:
    """One meter's net power over time. Each method reads the series from the spool again."""

    meter: str
    spool: Spool
    terms: list[SeriesTerm]
    quantity: Quantity
    """What the file's values are: "power", "energy per interval", or a "counter" of cumulative energy."""
    since_and_until: tuple[float, float]
    """Readings are kept from the first of these epoch seconds up to, but not including, the second."""
    drops_incomplete_times: bool
    """Whether a time is dropped if any term lacks a reading.

    That suits phases, whose sum would jump. It does not suit tariffs, of which only one has a reading at a time.
    """
    timestamps_are_ends: bool
    """Whether each timestamp is the end of its interval, and not the start."""
    utc_is_assumed: bool
    """Whether the times may really be local, so that an hour occurs twice when the clocks go back."""
    hold_s: float = 0
    """The longest time for which a power reading stays valid if no other row follows. It is 0 for energy."""
    role: Role = "grid"

    @property
    def _is_logged_on_change(self) -> bool:
        """Whether the file has a row only when the power changes, which a hold time above the default stands for."""
        return self.hold_s > DEFAULT_HOLD_S

    def negated(self) -> "MeterSeries":
        """Return the series with the opposite sign."""
        return replace(self, terms=[replace(term, factor=-term.factor) for term in self.terms])

    def intervals(self) -> Iterator[PowerIntervals]:
        """Yield the series in time order. If the file is logged on change, long intervals are split up."""
        for intervals in self._file_intervals(SeriesSummary()):
            if self._is_logged_on_change:
                yield from _split_long_intervals(intervals)
            else:
                yield intervals

    def chunks(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield the times and watts of `intervals`, without the lengths."""
        for intervals in self.intervals():
            yield intervals.times, intervals.watts

    def summary(self) -> SeriesSummary:
        summary = SeriesSummary()
        for times, watts, lengths in self._file_intervals(summary):
            if not summary.readings:
                summary.first = times[0]
                summary.interval = float(np.median(np.nan_to_num(lengths)))
            summary.readings += len(times)
            summary.last = times[-1]
            summary.kwh += float(np.nansum(watts * lengths)) / JOULES_PER_KWH
        return summary

    def _file_intervals(self, counts: SeriesSummary) -> Iterator[PowerIntervals]:
        """Yield an interval for each usable time in the file, and count in `counts` what is merged or dropped."""
        since, until = self.since_and_until
        # Each window is padded with its neighbours' rows, which the conversion needs. `new_rows` cuts them off again.
        for readings, new_rows in with_context(self._aligned_windows(counts)):
            times, watts, lengths = (array[new_rows] for array in self._to_watts(readings))
            in_span = (times >= since) & (times < until)
            counts.impossible += int((in_span & (np.abs(watts) > MAX_WATTS)).sum())
            keep = in_span & (np.abs(watts) <= MAX_WATTS)  # which is false for NaN
            if keep.any():
                yield PowerIntervals(times[keep], watts[keep], lengths[keep])

    def _to_watts(self, readings: AlignedReadings) -> PowerIntervals:
        """Sum the terms at each time, and convert the sum to watts. It is NaN where a necessary reading is missing."""
        times, values = readings
        if self.quantity == "counter":
            lengths = np.append(np.diff(times), np.nan)
            values = np.column_stack([counter_energy(times, counter) for counter in values.T])
        elif self.timestamps_are_ends:  # each interval reaches back to the previous timestamp, so reverse time
            lengths = interval_lengths(-times[::-1])[::-1]
            times = times - lengths
        else:
            lengths = interval_lengths(times, min_gap_s=self.hold_s)
        if self._is_logged_on_change:  # each phase is then reported at different times, and keeps its value until then
            values = _forward_fill(values)

        missing = np.isnan(values)
        with np.errstate(over="ignore", invalid="ignore"):
            watts = np.where(missing, 0, values) @ np.array([term.factor for term in self.terms])
            if self.quantity != "power":
                watts *= HOUR_S / lengths
        is_incomplete = missing.any(axis=1) if self.drops_incomplete_times else missing.all(axis=1)
        watts[is_incomplete] = np.nan
        return PowerIntervals(times, watts, lengths)

    def _aligned_windows(self, counts: SeriesSummary) -> Iterator[AlignedReadings]:
        """Yield the spool's windows with one row for each distinct time, and one column for each term."""
        channels = [channel for term in self.terms for channel in term.channels]
        for window in self.spool.windows(channels):
            records_of_channel = dict(zip(channels, window, strict=True))
            series = []
            for term in self.terms:
                records = np.concatenate([records_of_channel[channel] for channel in term.channels])
                if len(term.channels) > 1:
                    records = records[np.argsort(records[:, 0], kind="stable")]
                series.append(self._merge_repeated_times(records[:, 0], records[:, 1], counts))
            yield _align(series)

    def _merge_repeated_times(self, times: Floats, values: Floats, counts: SeriesSummary) -> tuple[Floats, Floats]:
        """Return one value for each time: the mean of powers, or the last of energies, which is taken as a correction.

        The exception is the hour that occurs twice when the clocks go back, whose two energies are added.
        """
        group_starts = np.flatnonzero(np.diff(times, prepend=-1))
        if len(group_starts) == len(times):
            return times, values
        group_sizes = np.diff(group_starts, append=len(times))
        times = times[group_starts]
        sums = np.add.reduceat(values, group_starts)
        last_values = values[group_starts + group_sizes - 1]
        at_clock_change = np.zeros(len(times), bool)
        if self.utc_is_assumed:
            at_clock_change = _is_in_repeated_hour(times, group_sizes)

        counts.clock_change_repeats += int(at_clock_change.sum())
        counts.repeats += int((group_sizes - 1)[~at_clock_change].sum())
        counts.conflicts += int((~at_clock_change & (last_values != values[group_starts])).sum())
        if self.quantity == "power":
            return times, sums / group_sizes
        if self.quantity == "energy per interval":
            return times, np.where(at_clock_change, sums, last_values)
        return times, last_values


def _align(series: list[tuple[Floats, Floats]]) -> AlignedReadings:
    """Put several series of times and values on the union of their times."""
    if len(series) == 1:
        times, values = series[0]
        return AlignedReadings(times, values[:, None])
    all_times = np.unique(np.concatenate([times for times, _ in series]))
    table = np.full((len(all_times), len(series)), np.nan)
    for column, (times, values) in enumerate(series):
        table[np.searchsorted(all_times, times), column] = values
    return AlignedReadings(all_times, table)


def _forward_fill(values: Floats) -> Floats:
    """Replace each NaN with the latest earlier value in its column."""
    row_numbers = np.arange(len(values))[:, None]
    latest_valid_row = np.maximum.accumulate(np.where(np.isnan(values), 0, row_numbers))
    return np.take_along_axis(values, latest_valid_row, 0)


def _split_long_intervals(intervals: PowerIntervals) -> Iterator[PowerIntervals]:
    """Repeat each reading every `REPEAT_INTERVAL_S` through its interval. The last repetition takes the remainder."""
    times, watts, lengths = intervals
    copies = np.maximum(np.nan_to_num(lengths) // REPEAT_INTERVAL_S, 1).astype(np.intp)
    batch_starts = np.flatnonzero(np.diff(np.cumsum(copies) // MAX_REPEATED_READINGS)) + 1
    for batch in np.split(np.arange(len(times)), batch_starts):
        source_rows = np.repeat(batch, copies[batch])
        first_copy_positions = np.cumsum(copies[batch]) - copies[batch]
        copy_numbers = np.arange(len(source_rows)) - np.repeat(first_copy_positions, copies[batch])
        delays_s = REPEAT_INTERVAL_S * copy_numbers
        is_last_copy = copy_numbers == copies[source_rows] - 1
        copy_lengths = np.where(is_last_copy, lengths[source_rows] - delays_s, REPEAT_INTERVAL_S)
        yield PowerIntervals(times[source_rows] + delays_s, watts[source_rows], copy_lengths)


def _is_in_repeated_hour(times: Floats, occurrences: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Mark the times that occur twice when the clocks may have gone back.

    A night whose repeats span an hour or more is left out, because a change of the clocks cannot explain them.
    """
    days = (times // DAY_S).astype(int)
    months = days.astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12 + 1
    is_sunday = days % 7 == FIRST_SUNDAY_OF_1970
    is_early = times % DAY_S <= LATEST_CLOCK_CHANGE_S
    is_candidate: NDArray[np.bool_] = (occurrences == 2) & is_sunday & is_early & np.isin(months, CLOCK_CHANGE_MONTHS)
    repeated_times = times[occurrences > 1]
    for day in np.unique(days[is_candidate]):
        repeated_that_night = repeated_times[np.abs(repeated_times - day * DAY_S) < DAY_S / 2]
        if np.ptp(repeated_that_night) >= HOUR_S:
            is_candidate &= days != day
    return is_candidate
