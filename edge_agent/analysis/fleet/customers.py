"""Each customer's half-hourly power, in Parquet partitions that workers read for themselves."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta, tzinfo
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
from numpy.typing import NDArray

from edge_agent.adapters.sqlite.database import read_energy
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.reader import PowerFile
from edge_agent.formats.files.power.series import MeterSeries
from edge_agent.formats.files.power.times.zones import wall_times
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.readings import Floats

SLOT_S, SLOTS_A_DAY = 1800, 48
METERS_A_PARTITION = 4
SLOWEST_S = 3600
MAX_DAYS = 20 * 366


@dataclass(frozen=True)
class Period:
    """Days since 1970 on the local clock, both included."""

    first: int
    last: int

    def __len__(self) -> int:
        return max(self.last - self.first + 1, 0)

    def __str__(self) -> str:
        return f"{as_date(self.first)}..{as_date(self.last)}"

    @classmethod
    def parse(cls, text: str, option: str) -> "Period":
        try:
            first, last = ((date.fromisoformat(part.strip()) - as_date(0)).days for part in text.split(".."))
        except ValueError:
            raise InputError(f"{option} takes two dates, as in 2013-02-04..2013-03-03, not {excerpt(text)}") from None
        if not 0 <= last - first < MAX_DAYS:
            raise InputError(f"{option} must not end before it starts, nor last over 20 years")
        return cls(first, last)


def as_date(day: int) -> date:
    return date(1970, 1, 1) + timedelta(days=int(day))


@dataclass(frozen=True)
class Customer:
    name: str
    slots: NDArray[np.int64]
    """Half hours since 1970 on the local clock, since habits follow that clock."""
    watts: Floats

    def days(self, period: Period) -> Floats:
        """A row a day and a column a half hour; NaN where there is no reading."""
        table = np.full(len(period) * SLOTS_A_DAY, np.nan)
        places = self.slots - period.first * SLOTS_A_DAY
        inside = (places >= 0) & (places < len(table))
        table[places[inside]] = self.watts[inside]
        return table.reshape(-1, SLOTS_A_DAY)


def read_partition(path: str) -> Iterator[Customer]:
    for row in pyarrow.parquet.ParquetFile(path).iter_batches(1, use_threads=False):
        yield Customer(row["meter"][0].as_py(), row["slots"][0].values.to_numpy(), row["watts"][0].values.to_numpy())


@dataclass
class Fleet:
    folder: Path
    partitions: list[str] = field(default_factory=list)
    spans: dict[str, tuple[float, float]] = field(default_factory=dict)
    """In days, for each meter in the partitions."""
    left_out: dict[str, str] = field(default_factory=dict)
    _held: list[Customer] = field(default_factory=list)

    @property
    def period(self) -> Period:
        """What most meters cover; the odd early starter or wrong date does not stretch it."""
        firsts, lasts = np.array(list(self.spans.values())).T
        last = round(float(np.quantile(lasts, 0.75, method="higher"))) - 1
        return Period(max(round(float(np.quantile(firsts, 0.25, method="lower"))), last - MAX_DAYS), last)

    def customer(self, name: str) -> Customer:
        path = self.partitions[list(self.spans).index(name) // METERS_A_PARTITION]
        return next(each for each in read_partition(path) if each.name == name)

    def add(self, name: str, times: Floats, watts: Floats, seconds: Floats) -> None:
        if name in self.spans:
            raise InputError(f"the meter {excerpt(name)} is in more than one of the inputs")
        usable = seconds <= 1.1 * SLOWEST_S
        slots, means = _half_hours(times[usable], watts[usable], seconds[usable])
        if not len(slots):
            self.left_out[name] = "its readings are over an hour apart" if len(times) else "it has no readings"
            return
        self.spans[name] = slots[0] / SLOTS_A_DAY, (slots[-1] + 1) / SLOTS_A_DAY
        self._held.append(Customer(name, slots, means))
        if len(self._held) == METERS_A_PARTITION:
            self.flush()

    def flush(self) -> None:
        held, self._held = self._held, []
        if held:
            path = self.folder / f"part-{len(self.partitions):05}.parquet"
            columns = {
                "meter": [c.name for c in held],
                "slots": [c.slots for c in held],
                "watts": [c.watts for c in held],
            }
            try:
                pyarrow.parquet.write_table(pyarrow.table(columns), path, use_dictionary=False)
            except OSError as error:
                raise InputError(f"cannot write to {self.folder}: {error}; choose another with --work-dir") from None
            self.partitions.append(str(path))


def _half_hours(times: Floats, watts: Floats, seconds: Floats) -> tuple[NDArray[np.int64], Floats]:
    """An hourly reading fills two half hours. A half hour needs half of its time covered."""
    pieces = np.maximum(np.round(seconds / SLOT_S), 1).astype(int)
    lengths = np.repeat(seconds / pieces, pieces)
    within = np.arange(len(lengths)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    slots, places = np.unique((np.repeat(times, pieces) + (within + 0.5) * lengths) // SLOT_S, return_inverse=True)
    covered, energy = np.bincount(places, lengths), np.bincount(places, np.repeat(watts, pieces) * lengths)
    whole = covered >= 0.49 * SLOT_S
    return slots[whole].astype(np.int64), (energy / covered)[whole]


def gather(
    paths: Sequence[Path],
    options: ReadOptions,
    folder: Path,
    say: Callable[[str], None],
    progress: Callable[[float, float | None], None],
) -> Fleet:
    """From files of readings, and from agents' state folders."""
    fleet = Fleet(folder)
    for path in paths:
        if path.is_dir():
            count = len(fleet.spans)
            _add_state(fleet, path, options)
            say(f"{path}: an agent's record of half-hourly energy, {len(fleet.spans) - count:,} meters")
            continue
        file, summaries = PowerFile(path, options, as_fleet=True), []
        fleet.left_out |= dict.fromkeys(file.empty_meters, "it has no readings")
        faults = []
        for done, meter in enumerate(file.meters):
            try:
                series, summary = file.series(meter)
            except InputError as error:
                faults.append(error)
                fleet.left_out[meter] = str(error).removeprefix(f"{path}: ")
            else:
                summaries += [summary] if summary.readings else []
                _add_series(fleet, series, options.zone)
            progress(done + 1, len(file.meters))
        if len(faults) > len(file.meters) / 2:
            raise faults[0]
        if summaries:
            say(file.explain(*summaries))
    fleet.flush()
    if not fleet.spans:
        raise InputError(
            f"no meter has 15, 30 or 60-minute readings: {next(iter(fleet.left_out.values()), 'the record is empty')}"
        )
    fleet.left_out = {name: cause for name, cause in fleet.left_out.items() if name not in fleet.spans}
    return fleet


def _add_series(fleet: Fleet, series: MeterSeries, zone: tzinfo) -> None:
    parts = list(series.intervals()) or [(np.empty(0), np.empty(0), np.empty(0))]
    times, watts, seconds = map(np.concatenate, zip(*parts, strict=True))
    fleet.add(series.meter, wall_times(times, zone), watts, seconds)


def _add_state(fleet: Fleet, path: Path, options: ReadOptions) -> None:
    since, until = options.span
    for meter, rows, _ in read_energy(path):
        half_hours, energy = np.array(rows).T
        inside = (half_hours * SLOT_S >= since) & (half_hours * SLOT_S < until)
        times = wall_times(half_hours[inside] * SLOT_S, options.zone)
        fleet.add(meter, times, 2 * energy[inside], np.full(len(times), float(SLOT_S)))
