"""Decides whether a window of power samples has a significant split into two sides, and where.

Each sample is a symbol, which is the number of its power bin. A split's gain is the Jensen-Shannon divergence (JSD)
between the histograms of its two sides, in nats, times the window's length. The gains of all splits form the contour,
whose peak is the best split. There are three rules:

    rule         when it tests       what it tests                           test
    paper        on every sample     the contour's peak                      Grosse et al., for independent samples
    fast         every few samples   a few splits, and then the peak         Grosse et al.
    calibrated   every few samples   a few splits, but it returns the peak   our own, which allows for autocorrelation

The contour costs a pass over the window, so the last two rules compute it only if one of the few splits is significant,
or for the calibrated rule has two sides that hardly overlap. Those splits lie at checkpoints, which are saved copies of
the running count of each symbol. The counts now minus a checkpoint are the histogram of the samples since, which is the
right side of a split there.

For example, with a minimum segment of 180 samples, a test is due after every 45. When the window has grown to 900, the
test tries right sides (lags) of 180, 225, 270, 315, 360, 450, 540, 630 and 720 samples. Their spacing keeps doubling.

The caller may drop the window's oldest samples, or all of them, at any time. The checkpoints stay valid, because they
describe only the newest samples, and those that reach beyond the window are not tried.

splits.pxd declares the fields, the struct Split, and `count_sample`, which the caller uses to pass on each new symbol.
"""

cimport cython
from libc.stdint cimport uint32_t
from libc.string cimport memset
from .checkpoints cimport MAX_DUE_CHECKPOINTS, CountCheckpoints, DueCheckpoint
from .jsd cimport ContourPeak, contour_peak, gain_to_bits, n_log_n_table, split_gain
from .ring cimport SymbolRingBuffer
from .significance cimport (
    TestResult,
    calibrated_test,
    calibrated_threshold,
    chi_square_critical_values,
    grosse_confidence,
    grosse_threshold,
    lag_one_correlation,
)
from .symbols cimport MAX_SYMBOLS, OccupiedSymbols

cdef dict RULES = {"paper": PAPER, "fast": FAST, "calibrated": CALIBRATED}

# A checkpoint that fails the calibrated test, but has this share of the greatest possible gain, is tested again with
# the correlation at the contour's peak. Its sides then hardly overlap, which is rare enough without a change that the
# pass over the window adds little to the mean cost of a sample.
cdef double MIN_SEPARATION = 0.6


@cython.final
cdef class SplitFinder:
    """Finds the best split of `window`, which the caller fills, and tests it by one of the rules.

    `level` is the confidence that a split needs, such as 0.95. For the calibrated rule it is instead the false-alarm
    probability of one test, such as 0.0003. A checkpoint is tried only if it leaves `min_segment` samples on each side.
    """

    def __cinit__(self, SymbolRingBuffer window not None, rule, double level, Py_ssize_t min_segment):
        if rule not in RULES:
            raise ValueError(f"the rule must be one of {', '.join(RULES)}, not {rule!r}")
        if not 0 < level < 1:
            raise ValueError("the level must lie between 0 and 1")
        self.window = window
        self.checkpoints = CountCheckpoints(min_segment, window.capacity, window.alphabet_size)
        self.rule = RULES[rule]
        self.min_segment = min_segment
        self.n_log_n = n_log_n_table(window.capacity)  # of n ln n, from which gains are computed without logarithms
        if self.rule == CALIBRATED:
            self.critical_values = chi_square_critical_values(level)
        else:
            self.min_confidence = level

    cdef Split find_best_split(self, OccupiedSymbols occupied, double samples_per_reading) noexcept:
        """Return the contour's peak, if it is significant. Either of its sides may be shorter than `min_segment`.

        `occupied` is the range and number of the window's symbols. `samples_per_reading` is above 1 for a slow meter,
        each of whose readings is repeated in several samples.
        """
        cdef Split no_split = Split(is_significant=False, left_length=0, jsd_bits=0, confidence=0)
        self.has_tested = True
        self.tested_gain = 0
        self.correlation = 0
        if occupied.count < 2:
            return no_split
        cdef TestResult result
        if self.rule != PAPER:
            result = self.test_checkpoints(occupied, samples_per_reading)
            if not result.is_significant:
                return no_split

        cdef ContourPeak peak = contour_peak(&self.n_log_n[0], self.window)
        # The calibrated rule keeps the checkpoint's result. The paper counts every bin in the test's alphabet, and the
        # fast rule only those that occur.
        if self.rule == PAPER:
            result = self.grosse_test(peak.gain, self.window.alphabet_size, samples_per_reading)
        elif self.rule == FAST:
            result = self.grosse_test(peak.gain, occupied.count, samples_per_reading)
        if not result.is_significant:
            return no_split
        return Split(
            is_significant=True,
            left_length=peak.left_length,
            jsd_bits=gain_to_bits(peak.gain, self.window.length),
            confidence=result.confidence,
        )

    cdef double threshold_gain(self, OccupiedSymbols occupied, double samples_per_reading) noexcept:
        """Return the gain that the last test needed. It is computed only on request, because it can be slow."""
        cdef int alphabet = self.window.alphabet_size if self.rule == PAPER else max(occupied.count, 2)
        if self.rule == CALIBRATED:
            return calibrated_threshold(alphabet - 1, self.correlation, &self.critical_values[0]) / 2
        cdef double readings = self.window.length / samples_per_reading
        return samples_per_reading * grosse_threshold(self.min_confidence, readings, alphabet)

    cdef TestResult test_checkpoints(self, OccupiedSymbols occupied, double samples_per_reading) noexcept:
        """Compute the gain of a split at each checkpoint that is due, and test the largest."""
        cdef DueCheckpoint due[MAX_DUE_CHECKPOINTS]
        cdef int due_count = self.checkpoints.list_due(max_lag=self.window.length - self.min_segment, due=due)
        cdef uint32_t right_counts[MAX_SYMBOLS]
        cdef DueCheckpoint* best = NULL
        cdef double best_gain = 0
        cdef double gain
        cdef int index
        for index in range(due_count):
            self.checkpoints.counts_since(due[index], occupied, right_counts)
            gain = split_gain(
                n_log_n=&self.n_log_n[0],
                total_counts=self.window.counts,
                right_counts=right_counts,
                occupied=occupied,
                length=self.window.length,
                right_length=due[index].lag,
            )
            if gain > best_gain:
                best_gain = gain
                best = &due[index]
        self.has_tested = due_count > 0
        self.tested_gain = best_gain
        if best == NULL:
            return TestResult(is_significant=False, confidence=0)
        if self.rule == FAST:
            return self.grosse_test(best_gain, occupied.count, samples_per_reading)

        # The calibrated test is chi-square, with a threshold that rises with the correlation of consecutive symbols.
        self.checkpoints.counts_since(best[0], occupied, right_counts)
        self.correlation = lag_one_correlation(self.window, right_counts, best.lag, occupied)
        cdef int degrees_of_freedom = occupied.count - 1
        cdef TestResult result = calibrated_test(
            best_gain, degrees_of_freedom, self.correlation, &self.critical_values[0]
        )
        if result.is_significant or best_gain < MIN_SEPARATION * self.greatest_gain(best.lag):
            return result
        self.correlation = self.correlation_at_peak(occupied)
        return calibrated_test(best_gain, degrees_of_freedom, self.correlation, &self.critical_values[0])

    cdef double greatest_gain(self, Py_ssize_t right_length) noexcept:
        """Return the gain that a split has if its two sides share no symbol."""
        cdef Py_ssize_t length = self.window.length
        return self.n_log_n[length] - self.n_log_n[length - right_length] - self.n_log_n[right_length]

    cdef double correlation_at_peak(self, OccupiedSymbols occupied) noexcept:
        """Estimate the correlation with the window split at the contour's peak, in O(N).

        A checkpoint is seldom exactly at a step, so a run of samples lies on its wrong side. If the load has little
        noise, that run is nearly all of the variance, and looks like a correlation close to 1.
        """
        cdef Py_ssize_t left_length = contour_peak(&self.n_log_n[0], self.window).left_length
        if left_length == 0:
            return self.correlation
        cdef uint32_t right_counts[MAX_SYMBOLS]
        memset(right_counts, 0, sizeof(right_counts))
        cdef Py_ssize_t index
        for index in range(left_length, self.window.length):
            right_counts[self.window.symbol_at(index)] += 1
        return lag_one_correlation(self.window, right_counts, self.window.length - left_length, occupied)

    cdef TestResult grosse_test(self, double gain, int alphabet, double samples_per_reading) noexcept:
        """Apply the test of Grosse et al. for `alphabet` kinds of symbol, counting each reading only once.

        Its confidence is the probability that independent symbols would have a lower gain at every split.
        """
        self.tested_gain = gain
        cdef double readings = self.window.length / samples_per_reading
        cdef double confidence = grosse_confidence(gain / samples_per_reading, readings, alphabet)
        return TestResult(is_significant=confidence > self.min_confidence, confidence=confidence)
