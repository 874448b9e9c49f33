"""What every module checks: memory, readings and stored counts."""

from libc.math cimport fabs
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc

cdef extern from *:
    # As MAX_WATTS and END_OF_TIME in model/readings.py.
    const double MAX_WATTS "1e9"
    const double MAX_EPOCH_S "1e10"


cdef inline void* allocate_zeroed(size_t count, size_t size) except NULL:
    cdef void* block = calloc(count or 1, size)
    if block == NULL:
        raise MemoryError()
    return block


cdef inline int check_reading(double time, double watts) except -1:
    if not (0 <= time < MAX_EPOCH_S and fabs(watts) <= MAX_WATTS):
        raise ValueError(f"{watts} W at {time} s is not a valid reading")
    return 0


cdef inline int64_t as_count(value) except -1:
    """A counter from stored state."""
    if not (isinstance(value, int) and 0 <= value < 1 << 53):
        raise ValueError(f"{value!r} is not a count")
    return value
