"""Converts the times of parsed readings to UTC, and passes the readings on to the spool, which sorts them on disk.

Readings come in with wall times: local dates and times as seconds since 1970. Most are converted at once. Those in the
hour that is repeated when the clocks go back are kept until the end of the file, because only the order of the rows
shows which of the two hours each belongs to. A reading's channel is the number of the series that it is part of.
"""

from datetime import tzinfo

import numpy as np

from edge_agent.formats.files.power.spool import Indices, Spool
from edge_agent.formats.files.power.times.zones import is_second_occurrence, utc_offsets
from edge_agent.formats.files.power.timestamps import DAY_S
from edge_agent.model.readings import Floats

MAX_DEFERRED_READINGS = 2_000_000  # limits memory; beyond it, an ambiguous time is taken as its first occurrence


class UtcConverter:
    """Adds readings to a spool with their times in UTC. `zone` applies to the times that state no UTC offset."""

    def __init__(self, spool: Spool, zone: tzinfo) -> None:
        self._spool = spool
        self._zone = zone
        self.has_used_zone = False
        """Whether any time so far had no UTC offset of its own."""
        self._deferred: list[Floats] = []  # the columns are channel, wall time, first offset, second offset and value
        self._deferred_count = 0

    def add(self, channels: Indices, wall: Floats, stated_offsets: Floats, values: Floats) -> None:
        """Convert readings that are in the file's order. An offset is in seconds, or NaN if the file states none."""
        offsets = stated_offsets.copy()
        is_ready = np.ones(len(wall), bool)
        local = np.flatnonzero(np.isnan(offsets))
        if len(local):
            self.has_used_zone = True
            first_offsets, second_offsets = utc_offsets(wall[local], self._zone)
            offsets[local] = first_offsets
            is_ambiguous = first_offsets != second_offsets
            if is_ambiguous.any() and self._deferred_count < MAX_DEFERRED_READINGS:
                rows = local[is_ambiguous]
                columns = [channels[rows], wall[rows], offsets[rows], second_offsets[is_ambiguous], values[rows]]
                self._deferred.append(np.column_stack(columns))
                self._deferred_count += len(rows)
                is_ready[rows] = False
        self._spool.add(channels[is_ready], (wall - offsets)[is_ready], values[is_ready])

    def finish(self, *, file_is_newest_first: bool) -> None:
        """Convert the deferred readings, one channel and night at a time, and flush the spool."""
        if self._deferred:
            readings = np.concatenate(self._deferred)
            for night in _split_by_channel_and_night(readings[::-1] if file_is_newest_first else readings):
                channels, wall, first_offsets, second_offsets, values = night.T
                offsets = np.where(is_second_occurrence(wall), second_offsets, first_offsets)
                self._spool.add(channels.astype(np.intp), wall - offsets, values)
        self._spool.flush()


def _split_by_channel_and_night(readings: Floats) -> list[Floats]:
    """Group deferred readings, keeping their order within each group. A night runs from noon to noon."""
    channels, wall, *_ = readings.T
    nights = (wall + DAY_S / 2) // DAY_S
    order = np.lexsort((nights, channels))
    ends_a_group = (np.diff(channels[order]) != 0) | (np.diff(nights[order]) != 0)
    return np.split(readings[order], np.flatnonzero(ends_a_group) + 1)
