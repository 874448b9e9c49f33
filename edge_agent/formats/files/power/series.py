"""One meter's channels, combined into watts."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass

import numpy as np

from edge_agent.formats.files.power.quantities import Grid, Quantity, counter_energy, interval_lengths, with_context
from edge_agent.formats.files.power.spool import Spool
from edge_agent.formats.files.power.stamps import DAY
from edge_agent.model.readings import MAX_WATTS, Floats, Role

USUAL_HOLD_S = 90  # as in the live agent
REPEAT_S, MAX_REPEATED = 5, 1 << 17


@dataclass(frozen=True)
class Part:
    name: str
    channels: tuple[int, ...]
    """Several if the header came again. Where they overlap, the last counts."""
    factor: float
    """To W or Wh; negative for export."""


@dataclass
class Summary:
    readings: int = 0
    first: float = 0
    last: float = 0
    interval: float = 0
    kwh: float = 0
    repeats: int = 0
    conflicts: int = 0
    """Repeated stamps whose values differ."""
    folded: int = 0
    """Readings of an autumn hour that came twice in a file with no zone."""
    impossible: int = 0

    @classmethod
    def total(cls, parts: Sequence["Summary"]) -> "Summary":
        total = cls(*map(sum, zip(*map(astuple, parts), strict=True)))
        total.first, total.last = min(part.first for part in parts), max(part.last for part in parts)
        total.interval = float(np.median([part.interval for part in parts]))
        return total


@dataclass(frozen=True)
class MeterSeries:
    meter: str
    spool: Spool
    parts: list[Part]
    quantity: Quantity
    span: tuple[float, float]
    needs_every_part: bool
    """True of phases, whose sum would step if one were missing; not of tariffs, which take turns."""
    stamps_are_ends: bool
    may_fold: bool
    holds_s: float = 0
    """How long a reading of power stands if no other comes."""
    role: Role = "grid"

    def chunks(self) -> Iterator[tuple[Floats, Floats]]:
        """Times in order, and the watts from each time on."""
        for times, watts, _ in self.intervals():
            yield times, watts

    def summary(self) -> Summary:
        summary = Summary()
        for times, watts, lengths in self._as_written(summary):
            if not summary.readings:
                summary.first, summary.interval = times[0], float(np.median(np.nan_to_num(lengths)))
            summary.readings += len(times)
            summary.last = times[-1]
            summary.kwh += float(np.nansum(watts * lengths)) / 3.6e6
        return summary

    def intervals(self) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Times, watts, and the seconds that each covers. A reading that stands for long is repeated."""
        for times, watts, lengths in self._as_written(Summary()):
            if self.holds_s <= USUAL_HOLD_S:
                yield times, watts, lengths
                continue
            counts = np.maximum(np.nan_to_num(lengths) // REPEAT_S, 1).astype(np.intp)
            cuts = np.flatnonzero(np.diff(np.cumsum(counts) // MAX_REPEATED)) + 1
            for rows in np.split(np.arange(len(times)), cuts):
                each, firsts = np.repeat(rows, counts[rows]), np.cumsum(counts[rows]) - counts[rows]
                later = REPEAT_S * (np.arange(len(each)) - np.repeat(firsts, counts[rows]))
                is_last = later == REPEAT_S * (counts[each] - 1)
                yield times[each] + later, watts[each], np.where(is_last, lengths[each] - later, REPEAT_S)

    def _as_written(self, tally: Summary) -> Iterator[tuple[Floats, Floats, Floats]]:
        factors = np.array([part.factor for part in self.parts])
        for (times, values), own in with_context(self._grids(tally)):
            if self.quantity == "counter":
                lengths = np.append(np.diff(times), np.nan)
                values = np.column_stack([counter_energy(times, column) for column in values.T])
            elif self.stamps_are_ends:
                lengths = interval_lengths(-times[::-1])[::-1]
                times = times - lengths
            else:
                lengths = interval_lengths(times, self.holds_s)
            if self.holds_s > USUAL_HOLD_S:  # each phase has its own news
                latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(times))[:, None]))
                values = np.take_along_axis(values, latest, 0)
            missing = np.isnan(values)
            with np.errstate(over="ignore", invalid="ignore"):
                watts = np.where(missing, 0, values) @ factors
                if self.quantity != "power":
                    watts *= 3600 / lengths
            keep = ~(missing.any(axis=1) if self.needs_every_part else missing.all(axis=1))
            keep &= (times >= self.span[0]) & (times < self.span[1])
            tally.impossible += int((keep & (np.abs(watts) > MAX_WATTS))[own].sum())
            keep = (keep & (np.abs(watts) <= MAX_WATTS))[own]
            if keep.any():
                yield times[own][keep], watts[own][keep], lengths[own][keep]

    def _grids(self, tally: Summary) -> Iterator[Grid]:
        for window in self.spool.windows([channel for part in self.parts for channel in part.channels]):
            columns = []
            for part in self.parts:
                records = np.concatenate([window.pop(0) for _ in part.channels])
                if len(part.channels) > 1:
                    records = records[np.argsort(records[:, 0], kind="stable")]
                columns.append(self._once_each(records[:, 0], records[:, 1], tally))
            if len(columns) == 1:
                yield columns[0][0], columns[0][1][:, None]
                continue
            times = np.unique(np.concatenate([own_times for own_times, _ in columns]))
            values = np.full((len(times), len(columns)), np.nan)
            for index, (own_times, own_values) in enumerate(columns):
                values[np.searchsorted(times, own_times), index] = own_values
            yield times, values

    def _once_each(self, times: Floats, values: Floats, tally: Summary) -> tuple[Floats, Floats]:
        """Under one stamp, powers are averaged, and of energies the last, as a correction, counts."""
        starts = np.flatnonzero(np.diff(times, prepend=-1))
        if len(starts) == len(times):
            return times, values
        counts = np.diff(starts, append=len(times))
        times, sums, lasts = times[starts], np.add.reduceat(values, starts), values[starts + counts - 1]
        folded = _in_a_repeated_hour(times, counts) if self.may_fold else np.zeros(len(times), bool)
        tally.folded += int(folded.sum())
        tally.repeats += int((counts - 1)[~folded].sum())
        tally.conflicts += int((~folded & (lasts != values[starts])).sum())
        if self.quantity == "power":
            return times, sums / counts
        return times, np.where(folded, sums, lasts) if self.quantity == "energy per interval" else lasts


def _in_a_repeated_hour(times: Floats, counts: np.ndarray) -> np.ndarray:
    """Stamps that come twice in one early hour of a Sunday in autumn, when those around them do not."""
    days = (times // DAY).astype("datetime64[D]")
    months = days.astype("datetime64[M]").astype(int) % 12 + 1
    possible = (counts == 2) & (days.astype(int) % 7 == 3) & np.isin(months, (4, 10, 11)) & (times % DAY <= 4 * 3600)
    repeated = times[counts > 1]
    for day in np.unique(days[possible]):
        midnight = day.astype(int) * DAY
        if np.ptp(repeated[np.abs(repeated - midnight) < DAY / 2]) >= 3600:
            possible &= days != day
    found: np.ndarray = possible
    return found
