"""Checks that all compiled modules share: of allocations, of readings, and of values in stored state."""

from libc.math cimport fabs
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc

# A .pxd file cannot define a float constant, so these are declared with their values as their C names.
cdef extern from *:
    # These two must equal the constants of the same names in edge_agent/model/readings.py.
    const double MAX_WATTS "1e9"
    const double MAX_EPOCH_S "1e10"  # the year 2286
    const double MAX_STORED_DURATION_S "1e9"  # a longer stored duration is corrupt


cdef inline void* allocate_zeroed(size_t count, size_t size) except NULL:
    """Return zeroed memory for `count` items of `size` bytes, which the caller must free."""
    cdef void* block = calloc(count or 1, size)  # calloc may return NULL for zero items
    if block == NULL:
        raise MemoryError()
    return block


cdef inline int check_reading(double time, double watts) except -1:
    """Raise ValueError if the time (epoch seconds) or the power is NaN or out of range."""
    if not (0 <= time < MAX_EPOCH_S and fabs(watts) <= MAX_WATTS):
        raise ValueError(f"{watts} W at {time} s is not a valid reading")
    return 0


cdef inline int check_stored_time(double time) except -1:
    """Raise ValueError if a stored time (epoch seconds) is NaN or out of range."""
    if not 0 <= time < MAX_EPOCH_S:
        raise ValueError(f"the stored time {time} s is out of range")
    return 0


cdef inline int check_stored_magnitude(double value, double limit) except -1:
    """Raise ValueError if a stored value is NaN, or is further from zero than `limit`."""
    if not fabs(value) <= limit:
        raise ValueError(f"the stored value {value} is out of range")
    return 0


cdef inline int64_t as_count(value) except -1:
    """Return a count from stored state. Raise ValueError unless it is a non-negative integer that fits a double."""
    if not (isinstance(value, int) and 0 <= value < 1 << 53):
        raise ValueError(f"{value!r} is not a count")
    return value
