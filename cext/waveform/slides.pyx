cimport cython
from libc.math cimport M_PI, fabs, sin, sqrt, tan
from libc.stdint cimport int64_t
from libc.string cimport memmove
from .cycle cimport FEATURES, HARMONICS, TINY
from .finder cimport Finder, HISTORY, Span, Transition, span, step_watts
from .kfda cimport Points, fisher_ratio

from edge_agent.model.findings import CycleTrace

cdef enum:
    BIQUADS = 4  # an 8th-order Butterworth filter
    SUB_WINDOW = 8
    LONGEST_ACTIVE = HISTORY - 4 * SUB_WINDOW

cdef double CUT_OFF_HZ = 6


@cython.final
cdef class SlidesFinder(Finder):
    """The method of Wild, Barsim and Yang (GlobalSIP 2015) as their slides give it.

    The filter runs at the cycle rate, after the demodulator has summed each cycle.
    """

    cdef double sigma, gamma, beta, least_energy
    cdef double gains[BIQUADS]
    cdef double feedback[BIQUADS][2]
    cdef double delays[BIQUADS][2][FEATURES]
    cdef Points window
    cdef Span active
    cdef double energy, strongest

    def __init__(self, double least_watts, double sigma, double gamma, double beta, double least_energy):
        if not (least_watts > 0 and sigma > 0 and gamma > 0 and beta >= 0 and least_energy >= 0):
            raise ValueError("the least step, sigma and gamma must be positive, beta and lambda not negative")
        self.least_watts, self.sigma, self.gamma = least_watts, sigma, gamma
        self.beta, self.least_energy = beta, least_energy

    cdef void begin(self) noexcept nogil:
        """Design the filter, and start it as if the first cycle had always been: it need not settle."""
        cdef double warp = tan(M_PI * CUT_OFF_HZ / self.cycles_a_second), damping, norm
        cdef float* amps = self.at(self.first).amps
        cdef int stage, k
        for stage in range(BIQUADS):
            damping = 2 * sin(M_PI * (2 * stage + 1) / (4 * BIQUADS))
            norm = 1 / (1 + damping * warp + warp * warp)
            self.gains[stage] = warp * warp * norm
            self.feedback[stage][0] = 2 * (warp * warp - 1) * norm
            self.feedback[stage][1] = (1 - damping * warp + warp * warp) * norm
            for k in range(FEATURES):
                self.delays[stage][0][k] = amps[k] * (1 - self.gains[stage])
                self.delays[stage][1][k] = amps[k] * (self.gains[stage] - self.feedback[stage][1])
        self.window.left = self.window.right = SUB_WINDOW
        self.window.width = HARMONICS

    cdef void slide(self) noexcept nogil:
        cdef float* amps = self.at(self.count - 1).amps
        cdef double smooth[FEATURES]
        cdef double value, scaled
        cdef int stage, k
        for k in range(FEATURES):
            value = amps[k] + TINY
            for stage in range(BIQUADS):
                scaled = self.gains[stage] * value
                value = scaled + self.delays[stage][0][k]
                self.delays[stage][0][k] = 2 * scaled - self.feedback[stage][0] * value + self.delays[stage][1][k]
                self.delays[stage][1][k] = scaled - self.feedback[stage][1] * value
            smooth[k] = value
        memmove(self.window.rows[0], self.window.rows[1], (2 * SUB_WINDOW - 1) * FEATURES * sizeof(double))
        for k in range(HARMONICS):
            self.window.rows[2 * SUB_WINDOW - 1][k] = sqrt(smooth[2 * k] ** 2 + smooth[2 * k + 1] ** 2)

    cdef double threshold(self) noexcept nogil:
        cdef double total = 0, mean, squares
        cdef int i, k
        for k in range(HARMONICS):
            mean = squares = 0
            for i in range(2 * SUB_WINDOW):
                mean += self.window.rows[i][k] / (2 * SUB_WINDOW)
            for i in range(2 * SUB_WINDOW):
                squares += (self.window.rows[i][k] - mean) ** 2
            total += sqrt(squares / (2 * SUB_WINDOW))
        return self.beta * total

    cdef int observe(self) except -1 nogil:
        if self.count == self.first + 1:
            self.begin()
        self.slide()
        if self.count < self.first + 2 * SUB_WINDOW:
            return 0
        cdef double statistic = fisher_ratio(&self.window, self.sigma, self.gamma), threshold = self.threshold()
        cdef int64_t split = self.count - SUB_WINDOW
        cdef int k
        if self.trace is not None:
            with gil:
                amplitudes = [self.window.rows[2 * SUB_WINDOW - 1][k] for k in range(HARMONICS)]
                newest = self.at(self.count - 1)
                self.trace.append(CycleTrace(newest.start, newest.watts, statistic, threshold, amplitudes))
        if statistic <= threshold or self.active.stop - self.active.start >= LONGEST_ACTIVE:
            return self.settle()
        if self.active.stop == self.active.start:
            self.active.start, self.energy, self.strongest = split, 0, 0
        self.active.stop = split + 1
        self.energy += statistic - threshold
        self.strongest = max(self.strongest, statistic)
        return 0

    cdef int settle(self) except -1 nogil:
        cdef Span coarse = self.active
        cdef Transition step
        self.active.start = self.active.stop
        if coarse.stop - coarse.start < 2 * SUB_WINDOW or self.energy <= self.least_energy:
            return 0
        step.moving = span(coarse.start + SUB_WINDOW, coarse.stop - SUB_WINDOW)
        step.onset, step.statistic = self.at(step.moving.start).start, self.strongest
        self.measure(span(coarse.start - SUB_WINDOW, coarse.start), &step.before)
        self.measure(span(coarse.stop - 1, coarse.stop - 1 + SUB_WINDOW), &step.after)
        if fabs(step_watts(&step)) >= self.least_watts:
            self.report(&step, False)
        return 0
