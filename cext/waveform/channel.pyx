cimport cython
from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport NAN, cos, sin, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset, strcmp
from .cycle cimport Cycle, FEATURES
from .demodulator cimport Demodulator, LOCKED, NEED_SAMPLES, Outcome, check_lengths
from .finder cimport Finder, HISTORY

from edge_agent.model.findings import SecondMean, SignalProblem

cdef enum:
    MAX_SKIPPED = 10  # cycles without lock that a transition may span
    CLIPPED_CYCLES = 3
    WIRING_CYCLES = 3

cdef double WIRING_VOLT_AMPS = 8
cdef double WARNING_INTERVAL_S = 3600


cdef Py_ssize_t borrow(samples, Py_buffer* view) except -1:
    PyObject_GetBuffer(samples, view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    if view.ndim != 1 or not (strcmp(view.format, "f") == 0 or strcmp(view.format, "<f") == 0 or strcmp(view.format, "=f") == 0):
        raise ValueError("samples must be one row of float32")
    return view.shape[0]


@cython.final
cdef class Channel:
    """One phase: feeds cycles from a demodulator to a finder, and watches the signal's health.

    `extend` returns findings, whose times are in samples; `seconds` gains the mean watts of each that ends, unless it is None.
    With `guess_lag`, a first load that reads as export at the demodulator's lag, but as plain
    consumption with none, shows that the current is on the measured voltage's own phase.
    """

    cdef Demodulator demodulator
    cdef Finder finder
    cdef bint busy
    cdef int skipped, wiring_votes
    cdef bint guess_lag, has_consumed, warned_reversed
    cdef int64_t second, second_end, exporting_seconds
    cdef double second_watts
    cdef int second_cycles, clipped_volts, clipped_amps
    cdef double quiet_until[3]
    cdef public list seconds

    def __cinit__(self, Demodulator demodulator not None, Finder finder not None, bint guess_lag=False):
        self.demodulator, self.finder, self.guess_lag, self.seconds = demodulator, finder, guess_lag, []
        self.start_second(0)

    def start_trace(self):
        """A list that gains the finder's workings; the caller empties it."""
        self.finder.trace = []
        return self.finder.trace

    def extend(self, volts, amps):
        """Each is a contiguous float32 array. A typed view would take as long to make as a cycle does to demodulate."""
        cdef Py_buffer v, i
        memset(&v, 0, sizeof(v))
        i = v
        self.enter()
        try:
            check_lengths(borrow(volts, &v), borrow(amps, &i))
            with nogil:
                self.run(<float*>v.buf, <float*>i.buf, i.shape[0])
        finally:
            self.busy = False
            PyBuffer_Release(&v)
            PyBuffer_Release(&i)
        return self.collect()

    def harmonics(self):
        """RMS amperes of harmonics 1, 3, ... 21 in the latest cycle."""
        cdef float* amps = self.finder.at(self.finder.count - 1).amps
        return [sqrt(amps[k] ** 2 + amps[k + 1] ** 2) for k in range(0, FEATURES, 2)]

    def flush(self):
        self.enter()
        try:
            self.finder.settle()
        finally:
            self.busy = False
        return self.collect()

    def skip(self, int64_t samples):
        """Pass over missing samples. Nothing is compared across them."""
        if not 0 <= samples < (<int64_t>1 << 52) - self.demodulator.position():
            raise ValueError("the number of missing samples is out of range")
        result = self.flush()
        self.finder.first = self.finder.count
        self.demodulator.restart(self.demodulator.position() + samples)
        if self.demodulator.position() >= self.second_end:
            self.start_second(<int64_t>(self.demodulator.position() / self.demodulator.rate))
        return result

    cdef inline int enter(self) except -1:
        if self.busy:
            raise RuntimeError("a detector serves one thread at a time")
        self.busy = True
        return 0

    cdef list collect(self):
        found, self.finder.found = self.finder.found, []
        return found

    cdef int run(self, const float* volts, const float* amps, Py_ssize_t count) except -1 nogil:
        cdef Py_ssize_t done = 0
        cdef Outcome outcome
        cdef Cycle cycle
        while done < count:
            done += self.demodulator.take(
                volts + done, amps + done, min(count - done, self.second_end - self.demodulator.position())
            )
            while True:
                outcome = self.demodulator.next_cycle(&cycle)
                if outcome == NEED_SAMPLES:
                    break
                if outcome == LOCKED:
                    self.take_cycle(&cycle)
                elif self.skipped <= MAX_SKIPPED:
                    self.skipped += 1
                    if self.skipped > MAX_SKIPPED:
                        self.finder.settle()
                        self.finder.first = self.finder.count
            if self.demodulator.position() == self.second_end:
                self.end_second()
        return 0

    cdef inline int take_cycle(self, Cycle* cycle) except -1 nogil:
        cdef int index
        if self.demodulator.stated_volts and cycle.volts != self.finder.at(self.finder.count - 1).volts:
            for index in range(HISTORY):  # the first load has only now shown the frequency, and so the voltage
                self.finder.history[index].volts = cycle.volts
        self.skipped = 0
        self.second_watts += cycle.watts
        self.second_cycles += 1
        self.clipped_volts += cycle.volts_clipped
        self.clipped_amps += cycle.amps_clipped
        if self.guess_lag and self.corrects_wiring(cycle):
            return 0
        if self.finder.count == self.finder.first:
            self.finder.cycles_a_second = 50 if self.demodulator.rate / self.demodulator.period < 55 else 60
        self.finder.at(self.finder.count)[0] = cycle[0]
        self.finder.count += 1
        self.finder.energy_since_step += cycle.watts * (cycle.end - cycle.start)
        return self.finder.observe()

    cdef bint corrects_wiring(self, Cycle* cycle) noexcept nogil:
        cdef double size = sqrt(cycle.amps[0] ** 2 + cycle.amps[1] ** 2), lag = self.demodulator.lag
        self.wiring_votes = self.wiring_votes + 1 if size * cycle.volts > WIRING_VOLT_AMPS else 0
        if self.wiring_votes < WIRING_CYCLES:
            return False
        self.guess_lag = False
        if not (cycle.amps[0] < 0 and cycle.amps[0] * cos(lag) - cycle.amps[1] * sin(lag) > 0.75 * size):
            return False
        self.demodulator.lag = 0
        if self.finder.count - self.finder.first < WIRING_CYCLES:  # a standing load, not a transition
            self.finder.first = self.finder.count
        return True

    cdef void start_second(self, int64_t second) noexcept nogil:
        while <int64_t>((second + 1) * self.demodulator.rate) <= self.demodulator.position():
            second += 1
        self.second, self.second_end = second, <int64_t>((second + 1) * self.demodulator.rate)
        self.second_watts = self.second_cycles = self.clipped_volts = self.clipped_amps = 0

    cdef int end_second(self) except -1 nogil:
        cdef double watts = self.second_watts / self.second_cycles if self.second_cycles else NAN
        self.has_consumed |= watts > 20
        self.exporting_seconds = self.exporting_seconds + 1 if watts < -20 else 0
        with gil:
            if self.seconds is not None:
                self.seconds.append(SecondMean(self.second, watts))
            if self.clipped_amps >= CLIPPED_CYCLES:
                self.warn_rarely(0, "current_clipped")
            if self.clipped_volts >= CLIPPED_CYCLES:
                self.warn_rarely(1, "voltage_clipped")
            if not self.second_cycles and self.skipped > MAX_SKIPPED:
                self.warn_rarely(2, "no_mains")
            if self.exporting_seconds >= 2 and not (self.has_consumed or self.warned_reversed):
                self.warned_reversed = True
                self.warn("reversed_clamp")
        self.start_second(self.second + 1)
        return 0

    cdef warn_rarely(self, int slot, str code):
        if self.second >= self.quiet_until[slot]:
            self.quiet_until[slot] = self.second + WARNING_INTERVAL_S
            self.warn(code)

    cdef warn(self, str code):
        self.finder.found.append(SignalProblem(self.second * self.demodulator.rate, self.second_end, code))
