cimport cython
from .exports cimport ExportWatch
from .grid cimport MinuteGrid
from .ramp_filter cimport Joined, RampFilter
from .stream cimport Stream


@cython.final
cdef class HouseLoad:
    cdef MinuteGrid grid
    cdef Stream solar, battery
    cdef RampFilter steadier
    cdef ExportWatch exports
    cdef bint watches_exports
    cdef list waiting
    cdef Py_ssize_t joined  # of those
    cdef long deliveries
    cdef double time, watts  # of the grid reading that was joined last
    cdef bint was_steadied

    cdef int add(self, double time, double watts, int trust, bint is_derived, list found) except -1
    cdef bint pass_on(self, bint must, list found) except -1
    cdef bint is_ready(self, Stream stream, Joined reading) noexcept
    cdef int join(self, Joined reading, list found) except -1
    cdef int fresh_streams(self) noexcept
    cdef Joined neighbour(self, Py_ssize_t index)
