"""The recent mains cycles of one current, in which the event finders look for changes.

history.pxd declares HISTORY_CYCLES, the structs Span (a range of cycle numbers) and MeanLevel, the fields, and `at`,
which returns a cycle by its number. `count` is the number of the next cycle. A cycle's `amps` are its FEATURES: the
in-phase and lagging amperes of each odd harmonic.
"""

cimport cython
from libc.stdint cimport int64_t
from libc.stdlib cimport free
from libc.string cimport memset
from ..checks cimport allocate_zeroed
from .cycle cimport FEATURES, Cycle


@cython.final
cdef class CycleHistory:
    """A ring buffer of the newest HISTORY_CYCLES demodulated cycles, which are numbered from the stream's start."""

    def __cinit__(self):
        self.cycles = <Cycle*>allocate_zeroed(HISTORY_CYCLES, sizeof(Cycle))

    def __dealloc__(self):
        free(self.cycles)

    cdef void append(self, const Cycle* cycle) noexcept nogil:
        self.at(self.count)[0] = cycle[0]
        self.count += 1

    cdef void mark_gap(self) noexcept nogil:
        """Record that later cycles must not be compared with those so far."""
        self.first_since_gap = self.count

    cdef void set_volts(self, float volts) noexcept nogil:
        """Overwrite the voltage of every cycle, when the first clear load shows that the assumed one was wrong.

        Their watts are not rescaled, which matters little for the cycles before such a load.
        """
        cdef int slot
        for slot in range(HISTORY_CYCLES):
            self.cycles[slot].volts = volts

    cdef void average(self, Span cycles, MeanLevel* level) noexcept nogil:
        """Fill `level` with the mean voltage and currents of a span of cycles, which must be held and not be empty.

        `active_amps` is watts over volts. It includes the power of every harmonic, unlike `amps[0]`, and a voltage sag
        changes it less than it changes a heater's watts.
        """
        cdef double weight = 1.0 / (cycles.stop - cycles.start)
        cdef Cycle* cycle
        cdef int64_t number
        cdef int k
        memset(level, 0, sizeof(MeanLevel))
        for number in range(cycles.start, cycles.stop):
            cycle = self.at(number)
            level.volts += weight * cycle.volts
            level.active_amps += weight * cycle.watts / cycle.volts
            for k in range(FEATURES):
                level.amps[k] += weight * cycle.amps[k]
