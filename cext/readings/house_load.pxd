"""Declares HouseLoad, which computes the house's load from the grid, solar and a battery."""

cimport cython
from .exports cimport ExportMonitor
from .grid cimport MinuteGrid
from .joined cimport JoinedReading
from .ramp_filter cimport RampFilter
from .stream cimport SupplyStream


@cython.final
cdef class HouseLoad:
    cdef MinuteGrid minute_grid
    cdef SupplyStream solar  # None until it has sent a sample
    cdef SupplyStream battery  # likewise
    cdef RampFilter ramp_filter
    cdef ExportMonitor export_monitor
    cdef bint may_export  # the setting `power.may_export`

    cdef list queue  # of JoinedReading, oldest first
    cdef Py_ssize_t joined_count  # the readings at the front of the queue that have been joined
    cdef long message_count  # of messages that brought new grid readings
    cdef double joined_time  # of the last grid reading that was joined; 0 if there is none
    cdef double joined_grid_watts  # of that reading
    cdef bint was_filtered  # the last reading that was passed on went through the ramp filter

    cdef int add(self, double time, double watts, int continuity, bint is_from_waveform, list found) except -1
    cdef void count_grid_message(self) noexcept
    cdef int set_clock_back(self, double time) except -1

    # Private.
    cdef bint can_skip_queue(self, double time, double watts) noexcept
    cdef int release(self, dispatch, bint force) except -1
    cdef bint pass_on_next(self, bint force, list found) except -1
    cdef bint can_pass_on(self, bint force) noexcept
    cdef int pass_on(self, list found) except -1
    cdef double uncertainty_after_filter(self, JoinedReading reading) noexcept
    cdef double drift_to_exact(self, JoinedReading reading) noexcept
    cdef bint needs_filter(self, JoinedReading reading) noexcept
    cdef bint can_show_steps(self) noexcept
    cdef JoinedReading lookahead(self, Py_ssize_t index)
    cdef bint must_wait(self, JoinedReading reading, SupplyStream stream) noexcept
    cdef int join(self, JoinedReading reading, list found) except -1
    cdef int join_stream(self, SupplyStream stream, JoinedReading reading) except -1
    cdef int check_unmeasured_generation(self, JoinedReading reading, list found) except -1
    cdef int check_export(self, JoinedReading reading, int streams, list found) except -1
    cdef int reporting_streams(self) noexcept

    cdef inline bint has_queued_readings(self) noexcept:
        return len(self.queue) > 0
