"""The online search for change points in a meter's power, given as one value per minute.

The method is the sliding window of Pinter et al., "On-line change point detection in household's electricity power
consumption data series for smart grid applications". Each sample is quantised to a symbol and appended to a window.
The contour is the Jensen-Shannon divergence (JSD) between the two sides of every split of that window. If its peak is
significant and both sides are long enough, that split is a change point, and the right side becomes the new window.
"Gain" means the window's length times the JSD, in nats. A symbol is the number of a power bin, of which there are K.
The significance test of Grosse et al. assumes independent samples, and our "calibrated" test does not.

Where we differ from the paper:
- The window has a fixed capacity. The paper's window grows until a change is found.
- The paper computes the contour on every sample, as our "paper" rule does. The other rules first test a few splits,
  and compute the contour only if one is significant. Those splits lie at checkpoints, which are copies of the symbol
  counts from `lag` samples ago. Some are due for a test after every quarter of a minimum segment.
- Those other rules take K from the symbols that occur in the window, and not from all bins. They also ignore a change
  that hardly moves the watts.
"""

cimport cython
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t
from ..checks cimport MAX_EPOCH_S, MAX_WATTS, as_count
from ..readings.listener cimport Listener, ReadingInfo
from .checkpoints cimport MAX_DUE_CHECKPOINTS, DueCheckpoint, CountCheckpoints
from .jsd cimport ContourPeak, contour_peak, gain_to_bits, n_log_n_table, split_gain
from .patterns cimport PatternTable
from .quantiser cimport Quantiser
from .ring cimport SymbolRingBuffer
from .significance cimport (
    TestResult, calibrated_test, chi_square_critical_values, grosse_confidence, lag_one_correlation
)
from .summary cimport SegmentStats, is_material, summarise
from .symbols cimport MAX_SYMBOLS, OccupiedSymbols

import numpy as np

from edge_agent._core.changes.types import DetectedChange, SegmentSummary

cdef enum Rule:
    PAPER  # the contour on every sample, with the test of Grosse et al.
    FAST  # checkpoints first, then the contour, both with the test of Grosse et al.
    CALIBRATED  # checkpoints with a test that allows for autocorrelation; the contour only places the change

cdef dict RULES = {"paper": PAPER, "fast": FAST, "calibrated": CALIBRATED}

cdef enum:
    MAX_BLOCK_MINUTES = 1440  # a sample averages at most a day
    MIN_BLOCK_COVERAGE_DIVISOR = 3  # a block needs 1/3 of its minutes, or its mean would be noisier than the others
    WAIT_DIVISOR = 256  # a deferred contour waits 1/256 of the window or more, which bounds its cost per sample
    MIN_SEGMENTS_TO_TRIM = 4  # a window of this many minimum segments may drop a short left side

# The calibrated rule ignores smaller changes. An empty home is so regular that they would be significant.
cdef double MIN_CALIBRATED_CHANGE_W = 20
cdef int64_t MAX_ABSENCE_MINUTES = 366 * 1440  # a longer jump ahead is taken for a clock correction


cdef class ChangeSearch:
    """Finds change points in consecutive minutes of power. Minutes are numbered from 1970.

    `parameters` is a `SearchParameters`. Each change is passed to `make_message` as a `DetectedChange`, and the search
    returns what that gives.
    """

    cdef object make_message
    cdef Rule rule
    cdef double min_confidence  # for the test of Grosse et al.
    cdef Py_ssize_t min_segment  # in samples

    cdef Quantiser quantiser
    cdef SymbolRingBuffer window
    cdef CountCheckpoints checkpoints
    cdef PatternTable patterns  # numbers the clusters of finished segments with similar power; None if that is off
    cdef const double[::1] n_log_n  # the table from which gains are computed
    cdef const double[::1] critical_values  # of chi-square, by degrees of freedom; only for the calibrated rule

    cdef int64_t next_minute
    cdef int64_t samples_to_wait  # before the next test
    # A slow meter's reading fills several minutes. Only `grosse_test` allows for that, and its samples are minutes.
    cdef double minutes_per_reading

    # A sample is the mean of a block of minutes. The last three fields describe the block that is being filled.
    cdef int block_minutes
    cdef int64_t block_end
    cdef int block_count
    cdef double block_sum

    def __init__(self, Quantiser quantiser not None, parameters, int64_t first_minute, make_message):
        if parameters.rule not in RULES:
            raise ValueError(f"the rule must be one of {', '.join(RULES)}, not {parameters.rule!r}")
        if not 0 < parameters.level < 1:
            raise ValueError("the level must lie between 0 and 1")
        if not 1 <= parameters.block_minutes <= MAX_BLOCK_MINUTES:
            raise ValueError("a sample must cover 1 to 1,440 minutes")
        if not 1 <= parameters.min_segment <= parameters.capacity // 2:
            raise ValueError("the window must hold two minimum segments")
        if not 0 <= first_minute < MAX_EPOCH_S / 60:
            raise ValueError("the first minute must lie between 1970 and 2286")
        # Everything that can fail comes before the first assignment, so a failed call leaves the search as it was.
        window = SymbolRingBuffer(parameters.capacity, quantiser.alphabet_size)
        checkpoints = CountCheckpoints(parameters.min_segment, parameters.capacity, quantiser.alphabet_size)
        patterns = PatternTable(parameters.pattern_radius) if parameters.pattern_radius > 0 else None
        self.n_log_n = n_log_n_table(parameters.capacity)
        if parameters.rule == "calibrated":  # its level is the false-alarm probability of one test
            self.critical_values = chi_square_critical_values(parameters.level)
        else:
            self.min_confidence = parameters.level
        self.make_message = make_message
        self.rule = RULES[parameters.rule]
        self.min_segment = parameters.min_segment
        self.block_minutes = parameters.block_minutes
        self.next_minute = first_minute
        self.minutes_per_reading = 1
        self.quantiser = quantiser
        self.checkpoints = checkpoints
        self.patterns = patterns
        self.window = window

    def update(self, double watts):
        """Take the next minute's mean watts, and return a change point or None. NaN marks a missing minute."""
        self.check_initialised()
        return self.add_next_minute(watts)

    def extend(self, watts):
        """Take many consecutive minutes, and return the change points that `update` would have returned."""
        self.check_initialised()
        array = np.ascontiguousarray(watts, dtype=np.float64)
        if np.ndim(watts) != 1:
            raise ValueError(f"watts must be one-dimensional, not of shape {np.shape(watts)}")
        cdef const double[::1] values = array
        cdef list changes = []
        cdef Py_ssize_t index
        for index in range(values.shape[0]):
            change = self.add_next_minute(values[index])
            if change is not None:
                changes.append(change)
        return changes

    @cython.final
    cdef int check_initialised(self) except -1:
        if self.window is None:
            raise RuntimeError("the detector was not initialised")
        return 0

    # From minutes to samples. Each of these methods returns a message or None.

    @cython.final
    cdef inline object add_next_minute(self, double watts):
        if fabs(watts) <= MAX_WATTS:  # false for NaN
            return self.add_minute(self.next_minute, watts)
        self.next_minute += 1
        return None

    @cython.final
    cdef inline object add_minute(self, int64_t minute, double watts):
        """Add a minute to its block, and pass on the block once it is complete."""
        self.next_minute = minute + 1
        if self.block_minutes == 1:
            return self.add_sample(minute, watts)
        change = None
        if minute >= self.block_end:
            change = self.close_block()
            self.block_end = (minute // self.block_minutes + 1) * self.block_minutes
        self.block_sum += watts
        self.block_count += 1
        if self.next_minute == self.block_end and change is None:
            change = self.close_block()
        return change

    @cython.final
    cdef object close_block(self):
        """Pass on the block's mean as a sample, unless too many of its minutes are missing."""
        cdef double total = self.block_sum
        cdef int count = self.block_count
        self.block_sum = 0
        self.block_count = 0
        if count * MIN_BLOCK_COVERAGE_DIVISOR < self.block_minutes:
            return None
        return self.add_sample(self.block_end - self.block_minutes, total / count)

    @cython.final
    cdef inline object add_sample(self, int64_t minute, float watts):
        """Append a sample to the window, and search if a test is due. A gap longer than the window empties it."""
        cdef Py_ssize_t length = self.window.length
        if length > 0 and minute - self.window.minute_at(length - 1) > self.window.capacity * self.block_minutes:
            self.window.clear()
        cdef bint checkpoints_are_due = self.store(minute, watts)
        if self.samples_to_wait > 0:
            self.samples_to_wait -= 1
            return None
        if (checkpoints_are_due or self.rule == PAPER) and self.window.length >= 2 * self.min_segment:
            return self.search()
        return None

    @cython.final
    cdef inline bint store(self, int64_t minute, float watts) except -1:
        """Quantise a sample and record it. Return whether checkpoints are due for a test."""
        cdef uint8_t symbol = self.quantiser.symbol(watts)
        self.window.append(symbol, watts, <int32_t>minute)
        return self.checkpoints.add(symbol)

    # The search itself.

    @cython.final
    cdef object search(self):
        """Test the window, and return a message if it holds a change point."""
        cdef OccupiedSymbols occupied = self.window.occupied_symbols()
        if occupied.count < 2:
            return None
        cdef TestResult result
        if self.rule != PAPER:
            result = self.test_checkpoints(occupied)
            if not result.is_significant:
                return None

        cdef ContourPeak peak = contour_peak(&self.n_log_n[0], self.window)
        # The calibrated rule keeps the checkpoint's result, and uses the peak only to place the change.
        if self.rule == PAPER:
            result = self.grosse_test(peak.gain, self.quantiser.alphabet_size)
        elif self.rule == FAST:
            result = self.grosse_test(peak.gain, occupied.count)
        if not result.is_significant:
            return None

        if min(peak.left_length, self.window.length - peak.left_length) >= self.min_segment:
            return self.split_window(peak, result.confidence, occupied)
        if self.rule != PAPER:
            self.defer_search(peak.left_length)
        return None

    @cython.final
    cdef TestResult test_checkpoints(self, OccupiedSymbols occupied) noexcept:
        """Compute the gain of a split at each due checkpoint, in O(K) each, and test the largest."""
        cdef DueCheckpoint due[MAX_DUE_CHECKPOINTS]
        cdef int due_count = self.checkpoints.list_due(self.window.length - self.min_segment, due)
        cdef uint32_t right_counts[MAX_SYMBOLS]
        cdef DueCheckpoint* best = NULL
        cdef double best_gain = 0
        cdef double gain
        cdef int index
        for index in range(due_count):
            self.checkpoints.counts_since(due[index], occupied, right_counts)
            gain = split_gain(
                &self.n_log_n[0], self.window.counts, right_counts, occupied, self.window.length, due[index].lag
            )
            if gain > best_gain:
                best_gain = gain
                best = &due[index]
        if best == NULL:
            return TestResult(is_significant=False, confidence=0)
        if self.rule == FAST:
            return self.grosse_test(best_gain, occupied.count)
        self.checkpoints.counts_since(best[0], occupied, right_counts)
        cdef double correlation = lag_one_correlation(self.window, right_counts, best.lag, occupied)
        return calibrated_test(best_gain, occupied.count - 1, correlation, &self.critical_values[0])

    @cython.final
    cdef TestResult grosse_test(self, double gain, int alphabet) noexcept:
        """Apply the test of Grosse et al., counting each reading once however many minutes it fills."""
        cdef double readings = self.window.length / self.minutes_per_reading
        cdef double confidence = grosse_confidence(gain / self.minutes_per_reading, readings, alphabet)
        return TestResult(is_significant=confidence > self.min_confidence, confidence=confidence)

    @cython.final
    cdef int defer_search(self, Py_ssize_t left_length) except -1:
        """Handle a significant peak that leaves one side too short, so that the contour is not repeated in vain."""
        cdef Py_ssize_t length = self.window.length
        cdef Py_ssize_t right_length = length - left_length
        if left_length >= self.min_segment:
            # Wait until the right side is long enough.
            self.samples_to_wait = max(self.min_segment - right_length - 1, length // WAIT_DIVISOR)
        elif length >= MIN_SEGMENTS_TO_TRIM * self.min_segment or length == self.window.capacity:
            # The left side will never grow, and its peak would hide every later change.
            self.window.drop_oldest(left_length)
        else:
            self.samples_to_wait = self.min_segment // 2
        return 0

    @cython.final
    cdef object split_window(self, ContourPeak peak, double confidence, OccupiedSymbols occupied):
        """Drop the window's left side, and return a message unless the change is too small in watts."""
        cdef Py_ssize_t length = self.window.length
        cdef SegmentStats before, after
        summarise(&before, self.window, 0, peak.left_length)
        summarise(&after, self.window, peak.left_length, length)
        cdef int64_t first_minute = self.window.minute_at(0)
        cdef int64_t change_minute = self.window.minute_at(peak.left_length)
        self.window.drop_oldest(peak.left_length)

        cdef double min_change_w = MIN_CALIBRATED_CHANGE_W if self.rule == CALIBRATED else 0
        if self.rule != PAPER and not is_material(&before, &after, min_change_w):
            return None
        change = DetectedChange(
            minute=change_minute,
            detected_minute=self.next_minute,
            jsd_bits=gain_to_bits(peak.gain, length),
            confidence=confidence,
            bin_edges_w=self.quantiser.edges[occupied.lowest:occupied.highest + 2],
            before=as_summary(&before, occupied, change_minute - first_minute),
            after=as_summary(&after, occupied, self.next_minute - change_minute),
            pattern=None if self.patterns is None else self.patterns.match(&before),
        )
        return self.make_message(change)

    # Corrections to the window, and stored state.

    @cython.final
    cdef discard_from(self, int64_t minute):
        """Forget every sample that reaches `minute` or later."""
        _, watts, minutes = self.window.to_arrays()
        keep = minutes + self.block_minutes <= minute
        self.restart_at(minute, minutes[keep], watts[keep])

    @cython.final
    cdef shift_to(self, int64_t minute):
        """Follow a clock that was set to `minute`, by moving the window's samples to just before it."""
        _, watts, minutes = self.window.to_arrays()
        minutes = minutes + (minute - self.next_minute) // self.block_minutes * self.block_minutes
        keep = (minutes >= 0) & (minutes + self.block_minutes <= minute)
        self.restart_at(minute, minutes[keep].astype(np.int32), watts[keep])

    @cython.final
    cdef restart_at(self, int64_t next_minute, minutes, watts):
        """Continue from `next_minute`, with the given samples in the window and an empty block."""
        self.refill(minutes, watts, self.checkpoints.position())
        self.next_minute = next_minute
        self.samples_to_wait = 0
        self.block_end = 0
        self.block_count = 0
        self.block_sum = 0

    @cython.final
    cdef refill(self, const int32_t[::1] minutes, const float[::1] watts, int64_t position):
        """Replace the window's samples, and rebuild the checkpoints so that they end at sample number `position`."""
        self.window.clear()
        self.checkpoints.set_position(max(position - watts.shape[0], 0))
        cdef Py_ssize_t index
        for index in range(watts.shape[0]):
            self.store(minutes[index], watts[index])

    @cython.final
    cdef list describe_bins(self):
        """Return the lowest edge, the highest edge and the number of bins, by which a change of bins is noticed."""
        cdef int bin_count = self.quantiser.alphabet_size
        return [self.quantiser.edges[0], self.quantiser.edges[bin_count], bin_count]

    @cython.final
    cdef dict save(self):
        """Return the stored state. The window is saved in watts, so it survives a change of bins or of capacity."""
        _, watts, minutes = self.window.to_arrays()
        # The keys are frozen for compatibility with stored state, so some differ from the fields' names.
        return {
            "minutes": minutes,
            "watts": watts,
            "position": self.checkpoints.position(),
            "minute": self.next_minute,
            "asleep": self.samples_to_wait,
            "block_end": self.block_end,
            "block_count": self.block_count,
            "block_sum": self.block_sum,
            "bins": self.describe_bins(),
            "patterns": None if self.patterns is None else self.patterns.save(),
        }

    @cython.final
    cdef restore(self, dict state):
        """Check and load what `save` returned."""
        minutes = state["minutes"]
        watts = state["watts"]
        block_end = as_count(state["block_end"])
        block_count = as_count(state["block_count"])
        block_sum = state["block_sum"]
        if len(minutes) != len(watts) or not (np.abs(watts) <= MAX_WATTS).all():
            raise ValueError("the stored window has invalid samples")
        if block_count > self.block_minutes or not abs(block_sum) <= MAX_WATTS * block_count:
            raise ValueError("the stored block of minutes is invalid")
        self.refill(minutes, watts, as_count(state["position"]))
        self.next_minute = as_count(state["minute"])
        self.samples_to_wait = min(as_count(state["asleep"]), self.window.capacity)
        self.block_end = block_end
        self.block_count = block_count
        self.block_sum = block_sum
        if self.patterns is not None and state["patterns"] is not None:
            self.patterns.restore(state["patterns"], state["bins"] == self.describe_bins())

    @cython.final
    cdef object add_meter_minute(self, int64_t minute, double watts, double cadence_s):
        """Take a minute from a meter that reports every `cadence_s` seconds, and return a message or None."""
        if minute - self.next_minute > MAX_ABSENCE_MINUTES and self.window.length > 0:
            self.shift_to(minute)
        self.minutes_per_reading = max(cadence_s / 60, 1.0)
        return self.add_minute(minute, watts)


cdef object as_summary(const SegmentStats* segment, OccupiedSymbols occupied, int64_t minutes):
    """Convert a segment's statistics to a `SegmentSummary`."""
    return SegmentSummary(
        minutes=minutes,
        mean_w=segment.mean_w,
        median_w=segment.median_w,
        base_w=segment.base_w,
        counts=[segment.counts[symbol] for symbol in range(occupied.lowest, occupied.highest + 1)],
    )


@cython.final
cdef class SearchListener(Listener):
    """Connects a `ChangeSearch` to a meter's stream of minutes, and saves and restores it.

    This is a separate class because `ChangeSearch` is the base of a public class, which should not have these methods.
    MinuteGrid calls the `on_...` methods, and `emit` appends a finding to `found` (see readings/listener.pyx).
    """

    cdef ChangeSearch search

    def __cinit__(self, ChangeSearch search not None):
        search.check_initialised()
        self.search = search

    cdef int on_minute(self, int64_t minute, double watts, const ReadingInfo* info, list found) except -1:
        if info.has_unmeasured_supply:  # with unmetered solar, the minute does not show the home's own load
            return 0
        change = self.search.add_meter_minute(minute, watts, info.cadence)
        if change is not None:
            self.emit(change, found)
        return 0

    cdef int on_clock_set_back(self, int64_t minute) except -1:
        self.search.shift_to(minute)
        return 0

    cdef int on_unmeasured_supply(self, int64_t minute) except -1:
        self.search.discard_from(minute)
        return 0

    def save(self):
        """Return the search's stored state."""
        return self.search.save()

    def restore(self, dict state not None):
        """Load what `save` returned."""
        self.search.restore(state)
