cdef enum:
    HISTORY = 1024  # cycles: the longest transition and a long window on each side of it


cdef struct Span:
    int64_t start, stop


cdef struct Level:
    # The mean of some cycles.
    double volts
    double active_amps  # watts over volts, so that a sag under load is not counted as a change
    double amps[FEATURES]


cdef struct Transition:
    Span moving  # the cycles between two steady states
    double onset  # in samples
    Level before, after
    double statistic


cdef inline Span span(int64_t start, int64_t stop) noexcept nogil:
    cdef Span result
    result.start, result.stop = start, stop
    return result


cdef inline double step_volts(Transition* step) noexcept nogil:
    return (step.before.volts + step.after.volts) / 2


cdef inline double step_watts(Transition* step) noexcept nogil:
    return (step.after.active_amps - step.before.active_amps) * step_volts(step)


cdef class Finder:
    """What both methods share: recent cycles, and the form of what they find."""

    cdef Cycle* history
    cdef int64_t count, first  # cycles ever seen, and the first since the last gap
    cdef double least_watts
    cdef double cycles_a_second
    cdef list found
    cdef list trace

    def __cinit__(self):
        self.history = <Cycle*>zeroed(HISTORY, sizeof(Cycle))
        self.found = []

    def __dealloc__(self):
        free(self.history)

    @cython.final
    cdef inline Cycle* at(self, int64_t index) noexcept nogil:
        return &self.history[index & (HISTORY - 1)]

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
        with gil:
            self.found.append({
                "kind": "swap" if is_swap else "step",
                "start": step.onset,
                "end": max(end, step.onset),
                "decided": self.at(self.count - 1).end,
                "volts": volts,
                "watts": watts,
                "peak_watts": peak,
                "statistic": step.statistic,
                "before": step.before.amps,
                "after": step.after.amps,
            })
        return 0
