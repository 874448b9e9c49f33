"""Sorts readings by time in bounded memory, through a temporary file."""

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

Channels = NDArray[np.intp]

BLOCK = 1024
WINDOW_BLOCKS = 128
HELD_RECORDS = (1 << 18, 1 << 22)  # more for many meters, so that their runs stay long
RECORD_BYTES = 16


@dataclass(frozen=True, slots=True)
class Run:
    """One channel's readings, in order, from one stretch of the file."""

    offset: int
    count: int
    fences: Floats
    """The time that each block starts at."""
    last: float


class Spool:
    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._runs: dict[int, list[Run]] = defaultdict(list)
        self._held: list[tuple[Channels, Floats, Floats]] = []
        self._count = self._size = 0
        self.clashes = 0
        """Roughly how many readings have another value for the time of the one before."""

    def add(self, channels: Channels, times: Floats, values: Floats) -> None:
        self._held.append((channels, times, values))
        self._count += len(times)
        if self._count >= min(max(BLOCK * len(self._runs), HELD_RECORDS[0]), HELD_RECORDS[1]):
            self.flush()

    def flush(self) -> None:
        held, count, self._held, self._count = self._held, self._count, [], 0
        if not count:
            return
        channels, times, values = (np.concatenate(parts) for parts in zip(*held, strict=True))
        order = np.lexsort((times, channels))
        channels, records = channels[order], np.column_stack([times[order], values[order]])
        same = np.flatnonzero(records[1:, 0] == records[:-1, 0])
        self.clashes += int(((channels[same] == channels[same + 1]) & (records[same, 1] != records[same + 1, 1])).sum())
        for start, stop in pairwise([0, *np.flatnonzero(np.diff(channels)) + 1, count]):
            fences, last = records[start:stop:BLOCK, 0].copy(), records[stop - 1, 0]
            self._runs[int(channels[start])].append(Run(self._size + start, stop - start, fences, last))
        try:
            self._file.seek(self._size * RECORD_BYTES)
            self._file.write(records.data)
            self._file.flush()
        except OSError as error:
            raise InputError(f"cannot sort the readings in a temporary file: {error.strerror}; set TMPDIR") from None
        self._size += count

    def has(self, channel: int) -> bool:
        return channel in self._runs

    def windows(self, channels: Sequence[int]) -> Iterator[list[Floats]]:
        """Spans of time in order; in each, every channel's (time, value) rows. Ties keep the file's order."""
        fences = np.sort(np.concatenate([run.fences for channel in channels for run in self._runs[channel]]))
        for start, stop in pairwise([*np.unique(fences[::WINDOW_BLOCKS]), np.inf]):
            yield [self._between(self._runs[channel], start, stop) for channel in channels]

    def _between(self, runs: list[Run], start: float, stop: float) -> Floats:
        parts = [np.empty((0, 2))]
        for run in runs:
            if run.last >= start and run.fences[0] < stop:
                first = max(int(np.searchsorted(run.fences, start)) - 1, 0) * BLOCK
                last = min(int(np.searchsorted(run.fences, stop)) * BLOCK, run.count)
                self._file.seek((run.offset + first) * RECORD_BYTES)
                records = np.frombuffer(self._file.read((last - first) * RECORD_BYTES)).reshape(-1, 2)
                parts.append(records[slice(*np.searchsorted(records[:, 0], [start, stop]))])
        records = np.concatenate(parts)
        return records if len(parts) <= 2 else records[np.argsort(records[:, 0], kind="stable")]
