"""One current of a waveform: passes its samples through a demodulator to an event finder, and monitors the signal.

The demodulator turns samples into mains cycles. Its outcome is LOCKED for a usable cycle, whose `amps[0]` and `amps[1]`
are the fundamental's in-phase and lagging amperes. Its `lag` is the angle in radians by which this current's own
voltage lags the measured one. The finder keeps the recent cycles in its `history`, and looks in them for steps
(appliances switching) and fluctuations.
"""

cimport cython
from libc.math cimport NAN, cos, sin
from libc.stdint cimport int64_t
from .cycle cimport FEATURES, Cycle, all_harmonic_amps, harmonic_amps
from .demodulator cimport LOCKED, NEED_SAMPLES, Demodulator, Outcome, check_lengths
from .finder cimport Finder

from edge_agent.model.findings import SecondMean, SignalProblem

cdef int MAX_UNUSABLE_CYCLES = 10  # a transition may span this many unusable cycles in a row; more are a gap
cdef int64_t MAX_POSITION = <int64_t>1 << 52  # samples; positions must stay exact as doubles

# Warnings.
cdef int MIN_CLIPPED_CYCLES = 3  # a second with fewer clipped cycles gives no warning
cdef double MIN_FLOW_W = 20  # a second with less power counts as neither consumption nor export
cdef int REVERSED_CLAMP_S = 2  # this much export, before any consumption, suggests a reversed clamp
cdef double WARNING_INTERVAL_S = 3600  # a warning is repeated at most this often

# Checking an assumed lag against the first load.
cdef int FUNDAMENTAL = 0  # its index among the odd harmonics
cdef double LAG_CHECK_MIN_VA = 8  # a smaller load has no reliable phase
cdef enum:
    LAG_CHECK_CYCLES = 3  # the load must last this long before its phase is judged
cdef double LAG_CHECK_MIN_POWER_FACTOR = 0.75  # a higher one, against the measured voltage, is ordinary consumption


@cython.final
@cython.auto_pickle(True)
cdef class Channel:
    """Finds the steps, fluctuations and signal problems of one current. Their times are in samples.

    With `collects_second_means`, the mean watts of each finished second pile up until `take_second_means` is called.

    With `is_lag_assumed`, the demodulator's lag is dropped if the first load reads as export with it, but as ordinary
    consumption without it. For example, a second current is assumed to be on the other leg of a split phase, half a
    turn behind, but its clamp may be on a circuit of the measured leg.
    """

    cdef Demodulator demodulator
    cdef Finder finder
    cdef bint collects_second_means
    cdef list second_means
    cdef bint is_busy  # guards against a second thread while the GIL is released
    cdef int unusable_cycles  # consecutive

    cdef bint must_check_lag
    cdef Cycle loaded[LAG_CHECK_CYCLES]  # consecutive cycles with enough current for that check, which wait for it
    cdef int loaded_count

    # The second that is being summed.
    cdef int64_t second
    cdef int64_t second_end  # in samples
    cdef double second_watts_sum
    cdef int second_cycles, clipped_volts_cycles, clipped_amps_cycles

    cdef bint has_consumed, has_warned_of_reversal
    cdef int64_t exporting_seconds  # consecutive
    cdef dict next_warning_second  # by warning code

    def __init__(
        self,
        Demodulator demodulator not None,
        Finder finder not None,
        bint is_lag_assumed=False,
        bint collects_second_means=True,
    ):
        self.demodulator = demodulator
        self.finder = finder
        self.must_check_lag = is_lag_assumed
        self.collects_second_means = collects_second_means
        self.second_means = []
        self.next_warning_second = {}
        self.start_second(0)

    def extend(self, const float[::1] volts not None, const float[::1] amps not None):
        """Take the next samples, as contiguous float32 arrays, and return the findings that they decide."""
        check_lengths(volts.shape[0], amps.shape[0])
        self.mark_busy()
        try:
            with nogil:
                self.process(volts, amps)
        finally:
            self.is_busy = False
        return self.finder.take_findings()

    def flush(self):
        """Decide everything that is pending, as at the end of a recording, and return the findings."""
        self.mark_busy()
        try:
            self.release_loaded_cycles()
            self.finder.flush()
        finally:
            self.is_busy = False
        return self.finder.take_findings()

    def skip(self, int64_t samples):
        """Pass over missing samples, and return the steps that were pending. Nothing is compared across the gap."""
        if not 0 <= samples < MAX_POSITION - self.demodulator.position():
            raise ValueError("the number of missing samples is out of range")
        self.mark_busy()
        try:
            self.release_loaded_cycles()
            self.finder.flush_before_gap()
        finally:
            self.is_busy = False
        self.finder.history.mark_gap()
        self.demodulator.restart(self.demodulator.position() + samples)
        if self.demodulator.position() >= self.second_end:
            self.start_second(<int64_t>(self.demodulator.position() / self.demodulator.rate))
        return self.finder.take_findings()

    def take_second_means(self):
        """Return the mean watts of each second that has ended since the last call."""
        means = self.second_means
        self.second_means = []
        return means

    def harmonics(self):
        """Return the RMS amperes of harmonics 1, 3, ... 21 in the newest cycle."""
        return all_harmonic_amps(self.finder.history.newest())

    def start_trace(self):
        """Return a list to which the finder appends its intermediate values from now on. The caller empties it."""
        return self.finder.start_trace()

    cdef int mark_busy(self) except -1:
        if self.is_busy:
            raise RuntimeError("a detector can be used by only one thread at a time")
        self.is_busy = True
        return 0

    # From samples to cycles.

    cdef int process(self, const float[::1] volts, const float[::1] amps) except -1 nogil:
        """Feed the demodulator in pieces that fit its buffers and do not cross the end of a second."""
        cdef Py_ssize_t done = 0
        cdef Py_ssize_t count
        while done < amps.shape[0]:
            count = min(amps.shape[0] - done, self.second_end - self.demodulator.position())
            done += self.demodulator.add_samples(&volts[done], &amps[done], count)
            self.process_buffered_cycles()
            if self.demodulator.position() == self.second_end:
                self.end_second()
        return 0

    cdef int process_buffered_cycles(self) except -1 nogil:
        cdef Cycle cycle
        cdef Outcome outcome = self.demodulator.next_cycle(&cycle)
        while outcome != NEED_SAMPLES:
            if outcome == LOCKED and self.must_check_lag:
                self.check_lag(&cycle)
            elif outcome == LOCKED:
                self.add_cycle(&cycle)
            else:
                self.count_unusable_cycle()
            outcome = self.demodulator.next_cycle(&cycle)
        return 0

    cdef int add_cycle(self, const Cycle* cycle) except -1 nogil:
        """Add a usable cycle to the second's totals, and pass it to the finder."""
        # An assumed voltage changes when the first load shows that the mains is at 60 Hz (120 V) and not 50 Hz (230 V).
        # The earlier cycles take the new value too, so that the finder sees no change of voltage.
        if self.demodulator.is_voltage_assumed() and cycle.volts != self.finder.history.newest().volts:
            self.finder.history.set_volts(cycle.volts)
        self.unusable_cycles = 0
        self.second_watts_sum += cycle.watts
        self.second_cycles += 1
        self.clipped_volts_cycles += cycle.volts_clipped
        self.clipped_amps_cycles += cycle.amps_clipped
        return self.finder.add_cycle(cycle, self.demodulator.nominal_hz())

    cdef int count_unusable_cycle(self) except -1 nogil:
        """Count an unusable cycle, and start a gap when there are too many in a row."""
        self.release_loaded_cycles()
        cdef bint has_gap_begun = self.unusable_cycles > MAX_UNUSABLE_CYCLES
        if has_gap_begun:
            return 0
        self.unusable_cycles += 1
        if self.unusable_cycles > MAX_UNUSABLE_CYCLES:
            self.finder.flush_before_gap()
            self.finder.history.mark_gap()
        return 0

    cdef int check_lag(self, const Cycle* cycle) except -1 nogil:
        """Hold the first load's cycles back until there are enough, and drop the assumed lag if they contradict it."""
        cdef double amps = harmonic_amps(cycle, FUNDAMENTAL)
        self.loaded[self.loaded_count] = cycle[0]
        self.loaded_count += 1
        if amps * cycle.volts <= LAG_CHECK_MIN_VA:
            return self.release_loaded_cycles()
        if self.loaded_count < LAG_CHECK_CYCLES:
            return 0
        self.must_check_lag = False

        cdef double lag = self.demodulator.lag
        cdef Cycle without_lag = cycle[0]
        remove_lag(&without_lag, lag)
        cdef int index
        if cycle.amps[0] < 0 and without_lag.amps[0] > LAG_CHECK_MIN_POWER_FACTOR * amps:
            self.demodulator.clear_lag()
            for index in range(LAG_CHECK_CYCLES):
                remove_lag(&self.loaded[index], lag)
        return self.release_loaded_cycles()

    cdef int release_loaded_cycles(self) except -1 nogil:
        cdef int index
        for index in range(self.loaded_count):
            self.add_cycle(&self.loaded[index])
        self.loaded_count = 0
        return 0

    # Once a second: mean power and warnings.

    cdef void start_second(self, int64_t second) noexcept nogil:
        """Start summing the first second, from number `second` on, that ends after the current sample."""
        while <int64_t>((second + 1) * self.demodulator.rate) <= self.demodulator.position():
            second += 1
        self.second = second
        self.second_end = <int64_t>((second + 1) * self.demodulator.rate)
        self.second_watts_sum = 0
        self.second_cycles = 0
        self.clipped_volts_cycles = 0
        self.clipped_amps_cycles = 0

    cdef int end_second(self) except -1 nogil:
        """Record the second's mean watts, which are NaN if it had no usable cycle, and start the next second."""
        cdef double watts = self.second_watts_sum / self.second_cycles if self.second_cycles > 0 else NAN
        if self.second_cycles == 0 and self.unusable_cycles > MAX_UNUSABLE_CYCLES:
            self.finder.flush()  # the gap is too long for a fluctuation to go on across it
        with gil:
            if self.collects_second_means:
                self.second_means.append(SecondMean(self.second, watts))
            self.check_signal()
            self.check_direction(watts)
        self.start_second(self.second + 1)
        return 0

    cdef check_signal(self):
        """Warn if the second was clipped, or had no mains."""
        if self.clipped_amps_cycles >= MIN_CLIPPED_CYCLES:
            self.warn_unless_recent("current_clipped")
        if self.clipped_volts_cycles >= MIN_CLIPPED_CYCLES:
            self.warn_unless_recent("voltage_clipped")
        if self.second_cycles == 0 and self.unusable_cycles > MAX_UNUSABLE_CYCLES:
            self.warn_unless_recent("no_mains")

    cdef check_direction(self, double watts):
        """Warn, once, if the channel exports power without ever having consumed any."""
        if watts > MIN_FLOW_W:
            self.has_consumed = True
        if watts < -MIN_FLOW_W:
            self.exporting_seconds += 1
        else:
            self.exporting_seconds = 0
        if self.exporting_seconds >= REVERSED_CLAMP_S and not self.has_consumed and not self.has_warned_of_reversal:
            self.has_warned_of_reversal = True
            self.warn("reversed_clamp")

    cdef warn_unless_recent(self, str code):
        if self.second >= self.next_warning_second.get(code, 0):
            self.next_warning_second[code] = self.second + WARNING_INTERVAL_S
            self.warn(code)

    cdef warn(self, str code):
        """Emit a `SignalProblem` that covers the current second."""
        self.finder.emit(SignalProblem(self.second * self.demodulator.rate, self.second_end, code))


cdef void remove_lag(Cycle* cycle, double lag) noexcept nogil:
    """Turn a cycle that was demodulated with a lag into one without. Harmonic k turns by k times that angle."""
    cdef double angle, in_phase, lagging
    cdef int index
    for index in range(0, FEATURES, 2):
        angle = (index + 1) * lag
        in_phase = cycle.amps[index]
        lagging = cycle.amps[index + 1]
        cycle.amps[index] = in_phase * cos(angle) - lagging * sin(angle)
        cycle.amps[index + 1] = in_phase * sin(angle) + lagging * cos(angle)
    cycle.watts = cycle.volts * cycle.amps[0]
