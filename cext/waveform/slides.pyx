"""The "slides" method for finding appliance events, named after the conference slides that describe it.

They are Wild, Barsim and Yang, "A new unsupervised event detector for non-intrusive load monitoring" (GlobalSIP 2015).

1. The in-phase and quadrature parts of 11 odd harmonics pass an 8th-order 6 Hz low-pass filter, and give amplitudes.
2. Kernel Fisher discriminant analysis (KFDA) compares two adjacent sliding sub-windows of l = 8 mains cycles, and
   gives a statistic T. The test's position is the number of the first cycle of the right sub-window.
3. T is compared with the dynamic threshold xi = beta sum_k std(amplitude k over both sub-windows). Consecutive
   positions at which it is higher form a run.
4. A run counts if it is at least 2 l long and its "energy", sum (T - xi), exceeds lambda. It is then shortened by l at
   each end, and is an event if the power on its two sides differs enough.

Where we differ from the authors:
- The filter runs at the cycle rate, on the mean of each cycle. They do not name its type, and we use Butterworth.
- Our T is regularised and scaled differently (see kfda.pyx), so beta and lambda are not on their scale.
- They give no values for l, sigma, gamma, beta or lambda.

The base class (finder.pyx) keeps the recent cycles in `history`, calls `begin` and `on_cycle`, and provides `trace` and
`report_step`, which reports an event. A cycle's `amps` are its FEATURES: the two parts of each harmonic, in amperes.
"""

cimport cython
from libc.math cimport M_PI, fabs, sin, sqrt, tan
from libc.stdint cimport int64_t
from libc.string cimport memmove
from .cycle cimport FEATURES, HARMONICS, TINY, Cycle
from .finder cimport Finder
from .history cimport HISTORY_CYCLES, Span
from .kfda cimport Points, fisher_ratio
from .transition cimport Transition, measure_transient, step_watts

from edge_agent.model.findings import CycleTrace

cdef enum:
    FILTER_STAGES = 4  # second-order sections, for the authors' 8th order
    SUB_WINDOW = 8  # l, in cycles
    WINDOW = 2 * SUB_WINDOW
    MAX_RUN_CYCLES = HISTORY_CYCLES - 2 * WINDOW  # a run must fit the history, together with its two sides

cdef double CUT_OFF_HZ = 6  # the authors' value


cdef struct Biquad:
    # A low-pass section in transposed direct form II: H(z) = gain (1 + 2 z^-1 + z^-2) / (1 + a1 z^-1 + a2 z^-2).
    double gain, a1, a2
    double state1[FEATURES]
    double state2[FEATURES]


@cython.final
@cython.auto_pickle(True)
cdef class SlidesFinder(Finder):
    """Finds steps of at least `min_step_w` by a sliding KFDA test.

    `sigma` is the kernel's width in amperes, `gamma` its regularisation, `beta` the factor of the dynamic threshold,
    and `min_energy` is lambda.
    """

    cdef double sigma, gamma, beta, min_energy
    cdef Biquad stages[FILTER_STAGES]
    cdef Points window  # the filtered amplitudes of the newest cycles, oldest first

    # The current run of positions at which the statistic exceeds the threshold.
    cdef Span run  # in cycle numbers; empty if there is no run
    cdef double energy
    cdef double max_statistic

    def __init__(self, double min_step_w, double sigma, double gamma, double beta, double min_energy):
        if not (min_step_w > 0 and sigma > 0 and gamma > 0):
            raise ValueError("the minimum step, sigma and gamma must be positive")
        if not (beta >= 0 and min_energy >= 0):
            raise ValueError("beta and the minimum energy must not be negative")
        super().__init__(min_step_w)
        self.sigma = sigma
        self.gamma = gamma
        self.beta = beta
        self.min_energy = min_energy

    cdef void begin(self) noexcept nogil:
        self.design_filter()
        self.window.left_count = SUB_WINDOW
        self.window.right_count = SUB_WINDOW
        self.window.width = HARMONICS

    cdef int on_cycle(self) except -1 nogil:
        """Test the boundary between the two sub-windows, and extend or end the run."""
        self.slide_window()
        if self.history.count_since_gap() < WINDOW:
            return 0
        cdef double statistic = fisher_ratio(&self.window, self.sigma, self.gamma, is_linear=False)
        cdef double threshold = self.dynamic_threshold()
        if self.trace is not None:
            self.trace_cycle(statistic, threshold)
        if statistic <= threshold or self.run.stop - self.run.start >= MAX_RUN_CYCLES:
            return self.flush()

        cdef int64_t position = self.history.count - SUB_WINDOW
        if self.run.stop == self.run.start:
            self.run.start = position
            self.energy = 0
            self.max_statistic = 0
        self.run.stop = position + 1
        self.energy += statistic - threshold
        self.max_statistic = max(self.max_statistic, statistic)
        return 0

    cdef int flush(self) except -1 nogil:
        """End the run, and report it if it meets the constraints on length, energy and watts."""
        cdef Span run = self.run
        self.run.start = self.run.stop
        if run.stop - run.start < WINDOW or self.energy <= self.min_energy:
            return 0
        cdef Transition step
        step.moving = Span(run.start + SUB_WINDOW, run.stop - SUB_WINDOW)  # the cycles between the steady states
        step.onset = self.history.at(step.moving.start).start  # in samples
        step.statistic = self.max_statistic
        # The two sides are the left sub-window of the run's first position and the right sub-window of its last.
        self.history.average(Span(run.start - SUB_WINDOW, run.start), &step.before)
        self.history.average(Span(run.stop - 1, run.stop - 1 + SUB_WINDOW), &step.after)
        if fabs(step_watts(&step)) >= self.min_step_w:
            measure_transient(self.history, &step)
            self.report_step(&step, is_swap=False)  # this method does not look for changes at equal watts
        return 0

    cdef void design_filter(self) noexcept nogil:
        """Design the Butterworth filter by the bilinear transform, for one sample per mains cycle.

        Its state is set as if the first cycle had lasted for ever, so it needs no time to settle.
        """
        cdef double warped = tan(M_PI * CUT_OFF_HZ / self.cycles_per_second)
        cdef const float* amps = self.history.newest().amps
        cdef double damping, norm
        cdef Biquad* stage
        cdef int index, k
        for index in range(FILTER_STAGES):
            stage = &self.stages[index]
            damping = 2 * sin(M_PI * (2 * index + 1) / (4 * FILTER_STAGES))
            norm = 1 / (1 + damping * warped + warped * warped)
            stage.gain = warped * warped * norm
            stage.a1 = 2 * (warped * warped - 1) * norm
            stage.a2 = (1 - damping * warped + warped * warped) * norm
            for k in range(FEATURES):
                stage.state1[k] = amps[k] * (1 - stage.gain)
                stage.state2[k] = amps[k] * (stage.gain - stage.a2)

    cdef inline double low_pass(self, int feature, double value) noexcept nogil:
        """Pass the next value of one feature through the filter's stages, and return the output."""
        cdef double scaled
        cdef Biquad* stage
        cdef int index
        for index in range(FILTER_STAGES):
            stage = &self.stages[index]
            scaled = stage.gain * value
            value = scaled + stage.state1[feature]
            stage.state1[feature] = 2 * scaled - stage.a1 * value + stage.state2[feature]
            stage.state2[feature] = scaled - stage.a2 * value
        return value

    cdef void slide_window(self) noexcept nogil:
        """Drop the window's oldest row, and append the filtered amplitudes of the newest cycle."""
        cdef const float* amps = self.history.newest().amps
        cdef double filtered[FEATURES]
        cdef int k
        for k in range(FEATURES):
            filtered[k] = self.low_pass(k, amps[k] + TINY)  # TINY avoids subnormal numbers, which are slow
        memmove(self.window.rows[0], self.window.rows[1], (WINDOW - 1) * sizeof(self.window.rows[0]))
        for k in range(HARMONICS):
            self.window.rows[WINDOW - 1][k] = sqrt(filtered[2 * k] ** 2 + filtered[2 * k + 1] ** 2)

    cdef double dynamic_threshold(self) noexcept nogil:
        """Return xi = beta sum_k std(amplitude k), with each standard deviation taken over the whole window."""
        cdef double total = 0
        cdef double mean, squares
        cdef int i, k
        for k in range(HARMONICS):
            mean = 0
            for i in range(WINDOW):
                mean += self.window.rows[i][k] / WINDOW
            squares = 0
            for i in range(WINDOW):
                squares += (self.window.rows[i][k] - mean) ** 2
            total += sqrt(squares / WINDOW)
        return self.beta * total

    cdef int trace_cycle(self, double statistic, double threshold) except -1 nogil:
        """Record the newest cycle's filtered amplitudes and its test, for reports."""
        cdef Cycle* cycle = self.history.newest()
        cdef int k
        with gil:
            amplitudes = [self.window.rows[WINDOW - 1][k] for k in range(HARMONICS)]
            self.trace.append(CycleTrace(cycle.start, cycle.watts, statistic, threshold, amplitudes))
        return 0
