"""The recent mains cycles of one current, in which the event finders look for changes.

history.pxd declares HISTORY_CYCLES, the structs Span (a range of cycle numbers) and MeanLevel, the fields, and `at`,
which returns a cycle by its number. `count` is the number of the next cycle. A cycle's `amps` are its FEATURES: the
in-phase and lagging amperes of each odd harmonic.

The adaptive method edits the held cycles with `shift` and `fill`, to take out loads that would hide the others. A
cycle's times and the energy totals always stay as they were measured.
"""

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset
from .cycle cimport FEATURES, Cycle


@cython.final
@cython.auto_pickle(True)
cdef class CycleHistory:
    """A ring buffer of the newest HISTORY_CYCLES demodulated cycles, which are numbered from the stream's start."""

    cdef void append(self, const Cycle* cycle) noexcept nogil:
        self.at(self.count)[0] = cycle[0]
        self.energy_at_start[self.count & (HISTORY_CYCLES - 1)] = self.energy
        self.energy += cycle.watts * (cycle.end - cycle.start)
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

    cdef double energy_until(self, int64_t number, double time) noexcept nogil:
        """Return the energy from the stream's start to `time`, in watts times samples. It lies in cycle `number`."""
        cdef Cycle* cycle = self.at(number)
        return self.energy_at_start[number & (HISTORY_CYCLES - 1)] + cycle.watts * max(time - cycle.start, 0.0)

    cdef void shift(self, Span cycles, const MeanLevel* change, double times) noexcept nogil:
        """Add `times` the change to the currents of some cycles. Their voltage stays as it is."""
        cdef float amps[FEATURES]
        cdef Cycle* cycle
        cdef int64_t number
        cdef int k
        for k in range(FEATURES):
            amps[k] = times * change.amps[k]
        for number in range(cycles.start, cycles.stop):
            cycle = self.at(number)
            cycle.watts += times * change.active_amps * cycle.volts
            for k in range(FEATURES):
                cycle.amps[k] += amps[k]

    cdef void shift_before(self, int64_t stop, const MeanLevel* change) noexcept nogil:
        """Add a change of current and voltage to all cycles before `stop`, as if it had happened before any of them.

        Moving the past, and not the future, leaves the newest cycles at their true level.
        """
        cdef Cycle* cycle
        cdef int64_t number
        cdef float volts
        self.shift(Span(self.oldest(), stop), change, 1)
        if change.volts == 0:
            return
        for number in range(self.oldest(), stop):
            cycle = self.at(number)
            volts = max(cycle.volts + change.volts, cycle.volts / 2)  # a voltage must stay positive
            cycle.watts *= volts / cycle.volts
            cycle.volts = volts

    cdef void fill(self, Span cycles, const Cycle* left, const Cycle* right) noexcept nogil:
        """Overwrite the first half of some cycles with the values of `left`, and the rest with those of `right`."""
        cdef Cycle* cycle
        cdef double start, end
        cdef int64_t number
        for number in range(cycles.start, cycles.stop):
            cycle = self.at(number)
            start = cycle.start
            end = cycle.end
            cycle[0] = left[0] if 2 * number < cycles.start + cycles.stop else right[0]
            cycle.start = start
            cycle.end = end


cdef void subtract_levels(const MeanLevel* after, const MeanLevel* before, MeanLevel* change) noexcept nogil:
    """Set `change` to `after` minus `before`."""
    change[0] = after[0]
    add_to_level(change, before, -1)


cdef void add_to_level(MeanLevel* level, const MeanLevel* change, double times) noexcept nogil:
    """Add `times` the change to a level."""
    cdef int k
    level.volts += times * change.volts
    level.active_amps += times * change.active_amps
    for k in range(FEATURES):
        level.amps[k] += times * change.amps[k]


cdef void scale_level(const MeanLevel* level, double times, MeanLevel* result) noexcept nogil:
    """Set `result`, which must be another struct, to `times` the level."""
    memset(result, 0, sizeof(MeanLevel))
    add_to_level(result, level, times)


cdef double distance_amps(const MeanLevel* level, const MeanLevel* other, double times) noexcept nogil:
    """Return the RMS current of `level` minus `times` the other, over all harmonics."""
    cdef double squares = 0
    cdef int k
    for k in range(FEATURES):
        squares += (level.amps[k] - times * other.amps[k]) ** 2
    return sqrt(squares)
