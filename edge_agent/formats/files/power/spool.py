"""Sorts readings by time in bounded memory, with an external merge sort through a temporary file.

Readings come in, in any order, each with a time, a value, and the number of its series (its channel). They are
buffered, sorted, and written out as one sorted run per channel. They go out in successive windows of time, each merged
from the runs that overlap it.
"""

import tempfile
import weakref
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

Indices = NDArray[np.intp]

RECORD_BYTES = 16  # a time and a value, each a float64
PAGE_RECORDS = 1024  # the file is read in pages of this many records, and the first time of each is kept in memory
WINDOW_PAGES = 128  # the size of a window, which limits the memory used while reading
# The buffer holds a page for each channel, within these limits, so that runs stay long in a file of many meters.
MIN_BUFFERED_RECORDS = 1 << 18
MAX_BUFFERED_RECORDS = 1 << 22


@dataclass(frozen=True, slots=True)
class SortedRun:
    """The place in the temporary file of some readings of one channel, which are sorted by time."""

    first_record: int
    record_count: int
    page_times: Floats
    """The time of the first record in each page."""
    last_time: float


class Spool:
    """A temporary file of readings. Call `add` for all of them, then `flush`, and then read them with `windows`."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._written_count = 0
        self._runs: dict[int, list[SortedRun]] = defaultdict(list)
        self._buffer: list[tuple[Indices, Floats, Floats]] = []
        self._buffered_count = 0
        self.conflict_count = 0
        """How many readings repeat a channel's time with a different value. Repeats in different runs are missed."""

    def add(self, channels: Indices, times: Floats, values: Floats) -> None:
        """Buffer readings, which are given as parallel arrays, and write the buffer to the file if it is full."""
        self._buffer.append((channels, times, values))
        self._buffered_count += len(times)
        capacity = min(max(PAGE_RECORDS * len(self._runs), MIN_BUFFERED_RECORDS), MAX_BUFFERED_RECORDS)
        if self._buffered_count >= capacity:
            self.flush()

    def flush(self) -> None:
        """Sort the buffered readings, and write them to the file as one run for each channel."""
        if not self._buffered_count:
            self._buffer = []
            return
        channels, times, values = (np.concatenate(arrays) for arrays in zip(*self._buffer, strict=True))
        self._buffer = []
        self._buffered_count = 0
        order = np.lexsort((times, channels))
        channels = channels[order]
        times = times[order]
        values = values[order]

        repeats_time = (channels[1:] == channels[:-1]) & (times[1:] == times[:-1])
        self.conflict_count += int((repeats_time & (values[1:] != values[:-1])).sum())
        channel_starts = np.flatnonzero(np.diff(channels)) + 1
        for start, stop in pairwise([0, *channel_starts, len(times)]):
            page_times = times[start:stop:PAGE_RECORDS].copy()  # a view would keep the whole array in memory
            run = SortedRun(self._written_count + start, stop - start, page_times, times[stop - 1])
            self._runs[int(channels[start])].append(run)
        self._append_to_file(np.column_stack([times, values]))

    def has_readings(self, channel: int) -> bool:
        return channel in self._runs

    def windows(self, channels: Sequence[int]) -> Iterator[list[Floats]]:
        """Yield successive windows of time. Each has, for every channel, an array of (time, value) rows in time order.

        Every channel must have readings. Those with the same time stay in the order in which they were added.
        """
        # A window starts at every `WINDOW_PAGES`th page of all these channels, so it holds about that many pages.
        page_times = np.sort(np.concatenate([run.page_times for channel in channels for run in self._runs[channel]]))
        window_starts = np.unique(page_times[::WINDOW_PAGES])
        for start, stop in pairwise([*window_starts, np.inf]):
            yield [self._merge_runs(self._runs[channel], start, stop) for channel in channels]

    def _append_to_file(self, records: Floats) -> None:
        try:
            self._file.seek(self._written_count * RECORD_BYTES)
            self._file.write(records.data)
            self._file.flush()
        except OSError as error:
            raise InputError(f"cannot sort the readings in a temporary file: {error.strerror}; set TMPDIR") from None
        self._written_count += len(records)

    def _merge_runs(self, runs: list[SortedRun], start: float, stop: float) -> Floats:
        """Return the records of these runs whose times are from `start` up to, but not including, `stop`."""
        overlapping = [run for run in runs if run.page_times[0] < stop and run.last_time >= start]
        parts = [self._read_run(run, start, stop) for run in overlapping]
        records = np.concatenate([np.empty((0, 2)), *parts])
        if len(parts) > 1:
            records = records[np.argsort(records[:, 0], kind="stable")]
        return records

    def _read_run(self, run: SortedRun, start: float, stop: float) -> Floats:
        # The last page that begins before `start` may end after it.
        first_page = max(int(np.searchsorted(run.page_times, start)) - 1, 0)
        end_page = int(np.searchsorted(run.page_times, stop))
        first_in_run = first_page * PAGE_RECORDS
        end_in_run = min(end_page * PAGE_RECORDS, run.record_count)
        self._file.seek((run.first_record + first_in_run) * RECORD_BYTES)
        records = np.frombuffer(self._file.read((end_in_run - first_in_run) * RECORD_BYTES)).reshape(-1, 2)
        first, end = np.searchsorted(records[:, 0], [start, stop])
        return records[first:end]
