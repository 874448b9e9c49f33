"""Feeds a change-point search from a Python program, with values that are consecutive minutes or that have times.

Values with times are averaged into minutes by a `MinuteGrid`, as the agent's readings are: each holds until the next,
unless that comes much later than usual. So they may have any spacing, and gaps.
"""

cimport cython
from libc.math cimport NAN, fabs, fmod, isnan
from libc.stdint cimport int64_t
from libc.string cimport memset
from ..checks cimport MAX_EPOCH_S, MAX_WATTS
from ..readings.grid cimport LoadReading, MinuteGrid
from ..readings.listener cimport Listener, ReadingInfo
from .search cimport ChangeSearch

import warnings

import numpy as np

from edge_agent.model.findings import MissingData

cdef int64_t UNIT_CHECK_VALUES = 240  # the unit is judged once there are this many values, before any change is due


cdef class SeriesSearch:
    """The base of the public `ChangeDetector`. It is compiled so that `update` costs no Python call.

    It warns once if the values' mean magnitude is below `min_plausible_w`, because they are then probably kilowatts.
    Its methods begin with an underscore unless they are public, because `ChangeDetector` inherits them.
    """

    cdef ChangeSearch search
    cdef MinuteGrid grid  # None until there are values with times
    cdef int64_t value_count  # of the values that were not missing
    cdef double magnitude_sum  # of those values, in watts
    cdef double min_plausible_w  # 0 once the unit has been judged

    def __init__(self, ChangeSearch search not None, double min_plausible_w):
        self.search = search
        self.grid = None
        self.value_count = 0
        self.magnitude_sum = 0
        self.min_plausible_w = min_plausible_w

    def update(self, watts):
        """Take the next minute's mean watts, and return a `ChangePoint` or None. NaN or None marks a missing minute.

        >>> from edge_agent import ChangeDetector
        >>> detector = ChangeDetector("hours")
        >>> for watts in [100] * 300 + [None] * 10 + [900] * 300:
        ...     if change := detector.update(watts):
        ...         print(change.summary)
        mean power rose from 100 W to 900 W after 5 h
        """
        self.check_initialised()
        cdef double value = watts if type(watts) is float else as_watts(watts)
        self.search.set_cadence(60)
        change = self.add_next_minute(value)
        if self.min_plausible_w > 0:
            self._check_unit(stack_level=1)
        return change

    def _add_minutes(self, const double[::1] watts not None):
        """Take consecutive minutes, and return the change points."""
        self.check_initialised()
        self.search.set_cadence(60)
        cdef list changes = []
        cdef Py_ssize_t index
        for index in range(watts.shape[0]):
            change = self.add_next_minute(watts[index])
            if change is not None:
                changes.append(change)
        return changes

    def _add_readings(self, const double[::1] times not None, const double[::1] watts not None):
        """Take values with rising times in epoch seconds.

        Return the change points, and how many values were skipped because they were not later than the one before.
        """
        self.check_initialised()
        if times.shape[0] != watts.shape[0]:
            raise ValueError("times and watts differ in length")
        if self.grid is None:
            self.grid = new_grid(self.search)
        cdef list found = []
        cdef Py_ssize_t skipped = 0
        cdef double time
        cdef Py_ssize_t index
        for index in range(times.shape[0]):
            time = times[index]
            if not 0 <= time < MAX_EPOCH_S:
                raise ValueError("a time must lie between 1970 and 2286")
            # The second test is for a search that has also been given values without times.
            if time <= self.grid.time or time < 60 * (self.search.next_minute - 1):
                skipped += 1
            else:
                self.add_reading(time, watts[index], found)
        return [each for each in found if not isinstance(each, MissingData)], skipped

    def _save(self):
        """Return the state, for a copy within the same release."""
        self.check_initialised()
        grid_state = None if self.grid is None else self.grid.save()
        return self.search.save(), grid_state, self.value_count, self.magnitude_sum, self.min_plausible_w

    def _restore(self, tuple state not None):
        """Load what `_save` returned."""
        self.check_initialised()
        search_state, grid_state, self.value_count, self.magnitude_sum, self.min_plausible_w = state
        self.search.restore(search_state)
        if grid_state is not None:
            self.grid = new_grid(self.search)
            self.grid.restore(grid_state)

    @cython.final
    cdef inline int check_initialised(self) except -1:
        if self.search is None:
            raise RuntimeError("the detector was not initialised")
        return 0

    @cython.final
    cdef inline object add_next_minute(self, double watts):
        if self.count_if_known(watts):
            return self.search.add_minute(self.search.next_minute, watts)
        self.search.next_minute += 1
        return None

    @cython.final
    cdef int add_reading(self, double time, double watts, list found) except -1:
        """Give one value to the grid, and append the change points and gaps that it decides to `found`."""
        cdef bint is_known = self.count_if_known(watts)
        if not is_known and self.grid.info.cadence < 60:
            return 0  # the other values of its minute stand in for it
        # A missing value still shows the spacing. It gets the grid's flag for minutes that do not show the load.
        cdef LoadReading reading
        memset(&reading, 0, sizeof(reading))
        reading.time = time
        reading.watts = watts if is_known else self.grid.watts
        reading.has_unmeasured_supply = not is_known
        self.grid.add(&reading, found)
        # The grid ends a minute only at the next value. A one-minute value is passed on at once, as `update` does.
        if self.grid.info.cadence == 60 and fmod(time, 60) == 0:
            add_minute_once(self.search, <int64_t>(time / 60), watts if is_known else NAN, 60, found)
        return 0

    @cython.final
    cdef inline bint count_if_known(self, double watts) noexcept:
        """Return whether a value is a possible power, and if so count it towards the check of the unit."""
        if not fabs(watts) <= MAX_WATTS:  # also true for NaN
            return False
        self.value_count += 1
        self.magnitude_sum += fabs(watts)
        return True

    cpdef int _check_unit(self, int stack_level) except -1:
        """Warn if the values look like kilowatts. This is judged once, when there are enough and not all are zero.

        `stack_level` is that of `warnings.warn`, in which compiled functions do not count.
        """
        if self.min_plausible_w == 0 or self.value_count < UNIT_CHECK_VALUES or self.magnitude_sum == 0:
            return 0
        cdef double mean_w = self.magnitude_sum / self.value_count
        cdef bint is_plausible = mean_w >= self.min_plausible_w
        self.min_plausible_w = 0
        if not is_plausible:
            warnings.warn(
                f"the values average only {mean_w:.3g}, and are taken as watts, so changes may be missed; "
                "if they are in kW, multiply them by 1,000",
                stacklevel=stack_level,
            )
        return 0


cdef double as_watts(value) except? -1:
    """Convert a number to a float, and a marker of a missing value to NaN: None, NumPy's `masked` or pandas' `NA`."""
    if isinstance(value, (float, int)):
        return value
    if value is None or value is np.ma.masked or type(value).__name__ == "NAType":
        return NAN
    return value


cdef MinuteGrid new_grid(ChangeSearch search):
    """Return a grid that passes its minutes to the search, and learns by itself what counts as a gap."""
    return MinuteGrid([MinuteFeed(search)], 0)


@cython.final
cdef class MinuteFeed(Listener):
    """Passes each minute of a `MinuteGrid` to a search, once."""

    cdef ChangeSearch search

    def __cinit__(self, ChangeSearch search not None):
        self.search = search

    cdef int on_minute(self, int64_t minute, double watts, const ReadingInfo* info, list found) except -1:
        return add_minute_once(self.search, minute, NAN if info.has_unmeasured_supply else watts, info.cadence, found)


cdef int add_minute_once(ChangeSearch search, int64_t minute, double watts, double cadence_s, list found) except -1:
    """Give a minute to the search unless it has had it, and append any change point to `found`. NaN is missing."""
    if minute < search.next_minute:
        return 0
    if isnan(watts):
        search.next_minute = minute + 1
        return 0
    search.set_cadence(cadence_s)
    change = search.add_minute(minute, watts)
    if change is not None:
        found.append(change)
    return 0
