"""A fleet's half-hourly readings, stored in small Parquet files (partitions) that worker processes read directly.

A fleet is the set of customers being analysed, each with one meter. A slot is one half hour.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
from numpy.typing import NDArray

from edge_agent.analysis.fleet.periods import MAX_DAYS, SLOT_S, SLOTS_PER_DAY, Period
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.readings import Floats

METERS_PER_PARTITION = 4  # a partition is one task for a worker
MAX_INTERVAL_S = 1.1 * 3600  # hourly readings are the slowest that are used, with 10% of tolerance
MIN_COVERED_S = 0.49 * SLOT_S  # readings must cover half of a slot, with a little tolerance


@dataclass(frozen=True)
class Customer:
    """One meter's mean power in each half hour that has readings."""

    name: str
    slots: NDArray[np.int64]
    """Half hours since 1970 on the local clock."""
    watts: Floats

    def watts_by_day(self, period: Period) -> Floats:
        """Return watts with a row per day and a column per half hour. A half hour without readings is NaN."""
        watts = np.full(len(period) * SLOTS_PER_DAY, np.nan)
        positions = self.slots - period.first_day * SLOTS_PER_DAY
        inside = (positions >= 0) & (positions < len(watts))
        watts[positions[inside]] = self.watts[inside]
        return watts.reshape(-1, SLOTS_PER_DAY)


def read_partition(path: str) -> Iterator[Customer]:
    """Yield the customers in one partition file."""
    for row in pyarrow.parquet.ParquetFile(path).iter_batches(batch_size=1, use_threads=False):
        yield Customer(
            name=row["meter"][0].as_py(),
            slots=row["slots"][0].values.to_numpy(),
            watts=row["watts"][0].values.to_numpy(),
        )


class Fleet:
    """The customers to be analysed, and the meters that had to be left out.

    Call `add` for each meter and then `finish`. The readings are written to `folder`, and are not kept in memory.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.partitions: list[str] = []
        """The paths of the files written so far."""
        self.left_out: dict[str, str] = {}
        """The cause, by meter name."""
        # Each customer's start and end, in days since 1970. The order is that of the customers in the partitions.
        self._spans: dict[str, tuple[float, float]] = {}
        self._unwritten: list[Customer] = []

    @property
    def size(self) -> int:
        """The number of customers that have usable readings."""
        return len(self._spans)

    @property
    def period(self) -> Period:
        """The days that most meters cover. Quartiles are used, so that a few early or wrong dates do not stretch it."""
        starts, ends = np.array(list(self._spans.values())).T
        first = round(float(np.quantile(starts, 0.25, method="lower")))
        last = round(float(np.quantile(ends, 0.75, method="higher"))) - 1
        return Period(max(first, last - MAX_DAYS + 1), last)

    def read_customer(self, name: str) -> Customer:
        """Read one customer back from its partition. Call this only after `finish`."""
        position = list(self._spans).index(name)
        path = self.partitions[position // METERS_PER_PARTITION]
        return next(customer for customer in read_partition(path) if customer.name == name)

    def read_sample(self, max_customers: int) -> Iterator[Customer]:
        """Yield the customers of partitions that are spread evenly through the fleet. Call this only after `finish`."""
        max_partitions = max_customers // METERS_PER_PARTITION
        stride = ceil(len(self.partitions) / max_partitions)
        for path in self.partitions[::stride]:
            yield from read_partition(path)

    def add(self, name: str, times: Floats, watts: Floats, seconds: Floats) -> None:
        """Add a meter, given the start (in local seconds since 1970), mean power and length of each reading."""
        if name in self._spans:
            raise InputError(f"the meter {excerpt(name)} is in more than one of the inputs")
        usable = seconds <= MAX_INTERVAL_S
        slots, means = _resample_to_slots(times[usable], watts[usable], seconds[usable])
        if not len(slots):
            self.leave_out(name, _why_no_slots(seconds))
            return
        self._spans[name] = (slots[0] / SLOTS_PER_DAY, (slots[-1] + 1) / SLOTS_PER_DAY)
        self._unwritten.append(Customer(name, slots, means))
        if len(self._unwritten) == METERS_PER_PARTITION:
            self._write_partition()

    def leave_out(self, name: str, cause: str) -> None:
        """Record why a meter gets no score."""
        self.left_out[name] = cause

    def finish(self) -> None:
        """Write the last partition. A meter that was unusable in one input but usable in another is not left out."""
        if self._unwritten:
            self._write_partition()
        for name in self._spans:
            self.left_out.pop(name, None)

    def _write_partition(self) -> None:
        path = self.folder / f"part-{len(self.partitions):05}.parquet"
        columns = {
            "meter": [customer.name for customer in self._unwritten],
            "slots": [customer.slots for customer in self._unwritten],
            "watts": [customer.watts for customer in self._unwritten],
        }
        try:
            pyarrow.parquet.write_table(pyarrow.table(columns), path, use_dictionary=False)
        except OSError as error:
            raise InputError(f"cannot write to {self.folder}: {error}; choose another with --work-dir") from None
        self.partitions.append(str(path))
        self._unwritten = []


def _why_no_slots(seconds: Floats) -> str:
    """Return the reason why readings of these lengths fill no slot."""
    if not len(seconds):
        return "it has no readings"
    if (seconds > MAX_INTERVAL_S).any():
        return "its readings are over an hour apart"
    return "its readings cover under half of every half hour"


def _resample_to_slots(times: Floats, watts: Floats, seconds: Floats) -> tuple[NDArray[np.int64], Floats]:
    """Return the slots that the readings cover well enough, and the mean watts in each.

    An hourly reading is first cut into two pieces. Each piece then counts towards the slot that contains its middle.
    """
    piece_counts = np.maximum(np.round(seconds / SLOT_S), 1).astype(int)
    piece_seconds = np.repeat(seconds / piece_counts, piece_counts)
    piece_watts = np.repeat(watts, piece_counts)
    # For piece counts of [1, 2, 2], the first pieces are [0, 1, 3] and the positions are [0, 0, 1, 0, 1].
    first_pieces = np.cumsum(piece_counts) - piece_counts
    position_in_reading = np.arange(len(piece_seconds)) - np.repeat(first_pieces, piece_counts)
    middles = np.repeat(times, piece_counts) + (position_in_reading + 0.5) * piece_seconds

    slots, slot_indices = np.unique(middles // SLOT_S, return_inverse=True)
    covered_s = np.bincount(slot_indices, weights=piece_seconds)
    joules = np.bincount(slot_indices, weights=piece_watts * piece_seconds)
    is_covered = covered_s >= MIN_COVERED_S
    return slots[is_covered].astype(np.int64), (joules / covered_s)[is_covered]
