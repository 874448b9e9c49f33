cimport cython
from libc.math cimport copysign, fabs, hypot, rint
from libc.stdint cimport int64_t
from libc.stdlib cimport free
from libc.string cimport memset
from ..checks cimport allocate_zeroed
from .cycle cimport Cycle, FEATURES

from edge_agent.model.findings import WaveformStep


cdef class Finder:
    """What both methods share: recent cycles, and the form of what they find."""

    def __cinit__(self):
        self.history = <Cycle*>allocate_zeroed(HISTORY, sizeof(Cycle))
        self.found = []

    def __dealloc__(self):
        free(self.history)

    cdef int observe(self) except -1 nogil:
        """Consider the newest cycle."""
        return 0

    cdef int settle(self) except -1 nogil:
        """Decide what is still open, on the cycles there are."""
        return 0

    @cython.final
    cdef void measure(self, Span cycles, Level* level) noexcept nogil:
        cdef int64_t index
        cdef int k
        cdef Cycle* cycle
        cdef double weight = 1.0 / (cycles.stop - cycles.start)
        memset(level, 0, sizeof(Level))
        for index in range(cycles.start, cycles.stop):
            cycle = self.at(index)
            level.volts += weight * cycle.volts
            level.active_amps += weight * cycle.watts / cycle.volts
            for k in range(FEATURES):
                level.amps[k] += weight * cycle.amps[k]

    @cython.final
    cdef int report(self, Transition* step, bint is_swap) except -1 nogil:
        cdef double volts = step_volts(step), watts = step_watts(step), peak = watts, excess
        cdef int64_t index
        cdef int k
        for index in range(step.moving.start, step.moving.stop):
            excess = (self.at(index).watts / self.at(index).volts - step.before.active_amps) * volts
            if fabs(excess) > fabs(peak):
                peak = excess
        cdef double end = self.at(step.moving.stop).start if step.moving.stop > step.moving.start else step.onset
        cdef double later = 0, energy
        for index in range(step.moving.start, self.count):
            later += self.at(index).watts * (self.at(index).end - max(self.at(index).start, step.onset))
        energy = self.energy_since_step - later
        if not is_swap:
            self.energy_since_step = later
        cdef double* before = step.before.amps
        cdef double* after = step.after.amps
        with gil:
            change = [after[k] - before[k] for k in range(FEATURES)]
            harmonics = [
                copysign(
                    rint(hypot(after[k] - before[k], after[k + 1] - before[k + 1]) * 1e5) / 1e5,
                    hypot(after[k], after[k + 1]) - hypot(before[k], before[k + 1]),
                )
                for k in range(0, FEATURES, 2)
            ]
            self.found.append(WaveformStep(
                step.onset, max(end, step.onset), self.at(self.count - 1).end, is_swap,
                volts, watts, step.before.active_amps * step.before.volts, energy, peak, step.statistic, change, harmonics,
            ))
        return 0
