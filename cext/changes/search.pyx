"""The online search for change points in a meter's power, given as one value per minute.

The method is the sliding window of Pinter et al., "On-line change point detection in household's electricity power
consumption data series for smart grid applications":

1. A sample is the mean of a block of one or more minutes. It is quantised to a symbol, which is the number of its power
   bin, and appended to the window. Unlike the paper's, our window is a ring buffer of fixed capacity, and our bins
   become finer where the load is concentrated.
2. When a test is due, a `SplitFinder` looks for the split of the window at which the histograms of the two sides differ
   most, by Jensen-Shannon divergence (JSD), and tests whether that difference is significant.
3. If it is, and each side has at least `min_segment` samples, the split is a change point. The left side is a finished
   segment, and the right side becomes the new window.

For example, take 300 minutes of 100 W and then 900 W, with one-minute samples and a `min_segment` of 180. The split at
minute 300 is soon significant, but its right side is too short, so the search waits. It reports the change at the first
test after that side has 180 samples, which under the "fast" rule is at minute 495.

search.pxd declares the fields of `ChangeSearch`, and holds its inline method `set_cadence`.
"""

cimport cython
from libc.math cimport M_LN2, floor, llrint
from libc.stdint cimport int32_t, int64_t, uint8_t
from ..checks cimport MAX_EPOCH_S, MAX_WATTS, as_count
from ..readings.listener cimport Listener, ReadingInfo
from .adjusted cimport change_p_value, confidence_after_search
from .bins cimport AdaptiveBins
from .jsd cimport gain_to_bits
from .patterns cimport PatternTable
from .quantiser cimport Quantiser
from .ring cimport SymbolRingBuffer
from .splits cimport Split, SplitFinder
from .summary cimport SegmentStats, watts_differ_enough, summarise
from .symbols cimport OccupiedSymbols

import numpy as np

from edge_agent._core.changes.types import DetectedChange, SearchTest
from edge_agent.model.messages import Segment

cdef enum:
    MAX_BLOCK_MINUTES = 1440  # a sample averages at most a day
    MIN_BLOCK_COVERAGE_DIVISOR = 3  # a block needs 1/3 of its minutes, or its mean would be noisier than the others
    WAIT_DIVISOR = 256  # a deferred search waits 1/256 of the window or more, which bounds its cost per sample
    MIN_SEGMENTS_TO_TRIM = 4  # a window of this many minimum segments may drop a short left side

# The calibrated rule ignores smaller changes. An empty home is so regular that they would be significant.
cdef double MIN_CALIBRATED_CHANGE_W = 20
cdef int64_t MAX_ABSENCE_MINUTES = 366 * 1440  # a longer jump ahead is taken for a clock correction
cdef double CONFIDENCE_STEPS = 10_000  # the adjusted confidence is rounded down to four decimals


@cython.final
cdef class ChangeSearch:
    """Finds change points in consecutive minutes of power. Minutes are numbered from 1970.

    Each change is passed to `make_message` as a `DetectedChange`, and the search returns what that gives.
    `parameters` has these fields:

        rule             "paper" follows Pinter et al., and tests on every sample. "fast" and "calibrated" test after
                         every quarter of `min_segment`, and ignore a change that hardly moves the watts. Only
                         "calibrated" allows for autocorrelation.
        level            The confidence that a change needs, or for "calibrated" one test's false-alarm probability.
        min_segment      The fewest samples on each side of a change.
        capacity         The most samples in the window.
        block_minutes    The minutes in one sample.
        pattern_radius   Finished segments that differ by at most this many bins are clustered into a numbered pattern,
                         such as a home's nights. 0 turns that off.
        part_edges       The edges that divide the quantiser's bins into finer ones. None keeps the bins fixed.
    """

    def __cinit__(self, Quantiser quantiser not None, parameters, int64_t first_minute, make_message):
        if not 1 <= parameters.block_minutes <= MAX_BLOCK_MINUTES:
            raise ValueError("a sample must cover 1 to 1,440 minutes")
        if not 1 <= parameters.min_segment <= parameters.capacity // 2:
            raise ValueError("the window must hold two minimum segments")
        if not 0 <= first_minute < MAX_EPOCH_S / 60:
            raise ValueError("the first minute must lie between 1970 and 2286")
        self.bins = AdaptiveBins(quantiser, parameters.part_edges)
        self.window = SymbolRingBuffer(parameters.capacity, self.bins.alphabet_size)
        self.split_finder = SplitFinder(self.window, parameters.rule, parameters.level, parameters.min_segment)
        self.patterns = PatternTable(parameters.pattern_radius) if parameters.pattern_radius > 0 else None
        self.make_message = make_message
        self.is_paper_rule = parameters.rule == "paper"
        self.is_calibrated_rule = parameters.rule == "calibrated"
        self.min_change_w = MIN_CALIBRATED_CHANGE_W if self.is_calibrated_rule else 0
        self.min_segment = parameters.min_segment
        self.block_minutes = parameters.block_minutes
        self.next_minute = first_minute
        self.minutes_per_reading = 1

    cdef double samples_per_reading(self) noexcept:
        """Return in how many samples one reading is repeated, which is more than 1 only for a slow meter."""
        return max(self.minutes_per_reading / self.block_minutes, 1.0)

    # From minutes to samples. Each of these methods returns a message or None.

    cdef object add_minute(self, int64_t minute, double watts):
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

    cdef object close_block(self):
        """Pass on the block's mean as a sample, unless too many of its minutes are missing."""
        cdef double total = self.block_sum
        cdef int count = self.block_count
        self.block_sum = 0
        self.block_count = 0
        if count * MIN_BLOCK_COVERAGE_DIVISOR < self.block_minutes:
            return None
        return self.add_sample(self.block_end - self.block_minutes, total / count)

    cdef inline object add_sample(self, int64_t minute, float watts):
        """Append a sample to the window, and search if a test is due. A gap longer than the window empties it."""
        cdef Py_ssize_t length = self.window.length
        if length > 0 and minute - self.window.minute_at(length - 1) > self.window.capacity * self.block_minutes:
            self.window.clear()
        cdef bint is_test_due = self.store(minute, watts)
        if self.samples_to_wait > 0:
            self.samples_to_wait -= 1
            return None
        if is_test_due and self.window.length >= 2 * self.min_segment:
            return self.search()
        return None

    cdef inline bint store(self, int64_t minute, float watts) except -1:
        """Quantise a sample and record it. Return whether a test is due."""
        cdef uint8_t symbol = self.bins.symbol(watts)
        self.window.append(symbol, watts, <int32_t>minute)
        return self.split_finder.count_sample(symbol)

    # The search itself.

    cdef object search(self):
        """Test the window, and return a message if it holds a change point."""
        cdef OccupiedSymbols occupied = self.adapt_bins()
        cdef Split split = self.split_finder.find_best_split(occupied, self.samples_per_reading())
        if self.on_test is None or not self.split_finder.has_tested:
            return self.act_on(split)
        cdef Py_ssize_t length = self.window.length
        cdef int64_t first_minute = self.window.minute_at(0)
        cdef double threshold_gain = self.split_finder.threshold_gain(occupied, self.samples_per_reading())
        message = self.act_on(split)
        test = SearchTest(
            minute=self.next_minute,
            window_minutes=self.next_minute - first_minute,
            jsd_bits=gain_to_bits(self.split_finder.tested_gain, length),
            threshold_bits=threshold_gain / (length * M_LN2),
            message=message,
        )
        self.on_test(test)
        return message

    cdef OccupiedSymbols adapt_bins(self) except *:
        """Fit the bins to the window, and return the range and the number of the symbols that then occur in it."""
        cdef OccupiedSymbols occupied = self.window.occupied_symbols()
        if not self.bins.adapt(self.window, occupied):
            return occupied
        # Each sample is read from its slot and stored in the same one again, with its new symbol.
        cdef Py_ssize_t length = self.window.length
        self.window.clear()
        self.split_finder.set_sample_count(max(self.split_finder.sample_count() - length, 0))
        cdef Py_ssize_t index
        for index in range(length):
            self.store(self.window.minute_at(index), self.window.watts_at(index))
        return self.window.occupied_symbols()

    cdef object act_on(self, Split split):
        """Cut the window at a significant split whose sides are long enough, and return the message or None."""
        if not split.is_significant:
            return None
        if min(split.left_length, self.window.length - split.left_length) >= self.min_segment:
            return self.split_window(split)
        if not self.is_paper_rule:
            self.defer_search(split.left_length)
        return None

    cdef int defer_search(self, Py_ssize_t left_length) except -1:
        """Handle a significant split that leaves one side too short, so that the search is not repeated in vain."""
        cdef Py_ssize_t length = self.window.length
        cdef Py_ssize_t right_length = length - left_length
        if left_length >= self.min_segment:
            # Wait until the right side is long enough.
            self.samples_to_wait = max(self.min_segment - right_length - 1, length // WAIT_DIVISOR)
        elif length >= MIN_SEGMENTS_TO_TRIM * self.min_segment or length == self.window.capacity:
            # The left side will never grow, and this split would hide every later change.
            self.window.drop_oldest(left_length)
        else:
            self.samples_to_wait = self.min_segment // 2
        return 0

    cdef object split_window(self, Split split):
        """Drop the window's left side, and return a message unless the change is too small in watts."""
        cdef SegmentStats before, after
        summarise(&before, self.window, start=0, stop=split.left_length)
        summarise(&after, self.window, start=split.left_length, stop=self.window.length)
        cdef OccupiedSymbols occupied = self.window.occupied_symbols()  # the message lists only this range of bins
        cdef int64_t first_minute = self.window.minute_at(0)
        cdef int64_t change_minute = self.window.minute_at(split.left_length)

        # A load that drifts over the edge of a bin changes every symbol, but hardly any watts. So the mean, median or
        # base load must move by a few per cent, even where `min_change_w` is 0.
        if not self.is_paper_rule and not watts_differ_enough(&before, &after, self.min_change_w):
            self.window.drop_oldest(split.left_length)
            return None
        cdef double adjusted_confidence = self.adjusted_confidence(split)
        self.window.drop_oldest(split.left_length)
        pattern_number = None if self.patterns is None else self.patterns.assign(&before, self.bins)
        change = DetectedChange(
            minute=change_minute,
            detected_minute=self.next_minute,
            jsd_bits=split.jsd_bits,
            confidence=split.confidence,
            adjusted_confidence=adjusted_confidence,
            bin_edges_w=self.bins.edges(occupied),
            before=as_segment(&before, occupied, change_minute - first_minute),
            after=as_segment(&after, occupied, self.next_minute - change_minute),
            pattern=pattern_number,
        )
        return self.make_message(change)

    cdef double adjusted_confidence(self, Split split) except -1:
        """Return the confidence of a split of the window, once autocorrelation and the search are allowed for."""
        cdef double p_value = change_p_value(self.window.copy_symbols(), split.left_length, self.samples_per_reading())
        if self.is_calibrated_rule:  # its own test allows for autocorrelation too, and sees any change of shape
            p_value = min(p_value, 1 - split.confidence)
        cdef double confidence = confidence_after_search(p_value, self.window.length, self.min_segment)
        return floor(min(confidence, split.confidence) * CONFIDENCE_STEPS) / CONFIDENCE_STEPS

    # Corrections to the window, and stored state.

    cdef discard_from(self, int64_t minute):
        """Forget every sample that reaches `minute` or later."""
        _, watts, minutes = self.window.to_arrays()
        keep = minutes + self.block_minutes <= minute
        self.restart_at(minute, minutes[keep], watts[keep])

    cdef shift_to(self, int64_t minute):
        """Follow a clock that was set to `minute`, by moving the window's samples to just before it."""
        _, watts, minutes = self.window.to_arrays()
        minutes = minutes + (minute - self.next_minute) // self.block_minutes * self.block_minutes
        keep = (minutes >= 0) & (minutes + self.block_minutes <= minute)
        self.restart_at(minute, minutes[keep].astype(np.int32), watts[keep])

    cdef restart_at(self, int64_t next_minute, minutes, watts):
        """Continue from `next_minute`, with the given samples in the window and an empty block."""
        self.refill(minutes, watts, self.split_finder.sample_count())
        self.next_minute = next_minute
        self.samples_to_wait = 0
        self.block_end = 0
        self.block_count = 0
        self.block_sum = 0

    cdef refill(self, const int32_t[::1] minutes, const float[::1] watts, int64_t sample_count):
        """Replace the window's samples, without testing them.

        `sample_count` is the number of samples since the search first began, up to the last of these. Tests are due at
        fixed multiples of it, so keeping it makes a restored search test at the same samples as one that never stopped.
        """
        self.window.clear()
        self.split_finder.set_sample_count(max(sample_count - watts.shape[0], 0))  # `store` counts these again
        cdef Py_ssize_t index
        for index in range(watts.shape[0]):
            self.store(minutes[index], watts[index])

    cdef list describe_bins(self):
        """Return the lowest edge, the highest edge and the number of fixed bins, by which other bins are noticed."""
        cdef Quantiser quantiser = self.bins.quantiser
        return [quantiser.edges[0], quantiser.edges[quantiser.alphabet_size], quantiser.alphabet_size]

    cdef dict save(self):
        """Return the stored state. The window is saved in watts, so it survives a change of bins or of capacity."""
        _, watts, minutes = self.window.to_arrays()
        # The keys are frozen for compatibility with stored state, so some differ from the fields' names.
        return {
            "minutes": minutes,
            "watts": watts,
            "position": self.split_finder.sample_count(),
            "minute": self.next_minute,
            "asleep": self.samples_to_wait,
            "block_end": self.block_end,
            "block_count": self.block_count,
            "block_sum": self.block_sum,
            "bins": self.describe_bins(),
            "divided": self.bins.divided_bins(),
            "patterns": None if self.patterns is None else self.patterns.save(),
        }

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
        has_same_bins = state["bins"] == self.describe_bins()  # if not, what is measured in bins is dropped
        self.bins.divide(state["divided"] if has_same_bins else [])
        self.refill(minutes, watts, sample_count=as_count(state["position"]))
        self.next_minute = as_count(state["minute"])
        self.samples_to_wait = min(as_count(state["asleep"]), self.window.capacity)
        self.block_end = block_end
        self.block_count = block_count
        self.block_sum = block_sum
        if self.patterns is not None and state["patterns"] is not None:
            self.patterns.restore(state["patterns"], has_same_bins)


cdef object as_segment(const SegmentStats* segment, OccupiedSymbols occupied, int64_t minutes):
    """Convert a segment's statistics to one side of the message. `minutes` is its duration, including any gaps."""
    cdef double length = segment.length
    cdef int symbol
    shares = [segment.counts[symbol] / length for symbol in range(occupied.lowest, occupied.highest + 1)]
    return Segment(
        duration_s=60.0 * minutes,
        mean_w=to_hundredths(segment.mean_w),
        median_w=to_hundredths(segment.median_w),
        base_w=to_hundredths(segment.base_w),
        distribution=tuple(shares),
    )


cdef inline double to_hundredths(double watts) noexcept:
    """Round to two decimals. Messages' ids are derived from the result, so ties go to even, and zero has no sign."""
    return <double>llrint(watts * 100) / 100


@cython.final
cdef class SearchListener(Listener):
    """Connects a `ChangeSearch` to a meter's stream of minutes, and saves and restores it.

    The meter's pipeline calls the `on_...` methods, and publishes the messages that `emit` appends to `found`.
    """

    cdef ChangeSearch search

    def __cinit__(self, ChangeSearch search not None):
        self.search = search

    cdef int on_minute(self, int64_t minute, double watts, const ReadingInfo* info, list found) except -1:
        if info.has_unmeasured_supply:  # with unmetered solar, the minute does not show the home's own load
            return 0
        if minute - self.search.next_minute > MAX_ABSENCE_MINUTES and self.search.window.length > 0:
            self.search.shift_to(minute)
        self.search.set_cadence(info.cadence)
        change = self.search.add_minute(minute, watts)
        if change is not None:
            self.emit(change, found)
        return 0

    cdef int on_clock_set_back(self, int64_t minute) except -1:
        self.search.shift_to(minute)
        return 0

    cdef int on_unmeasured_supply(self, int64_t minute) except -1:
        """Forget the samples from `minute` on, because it has turned out that unmetered solar may have lowered them."""
        self.search.discard_from(minute)
        return 0

    def save(self):
        """Return the search's stored state."""
        return self.search.save()

    def restore(self, dict state not None):
        """Load what `save` returned."""
        self.search.restore(state)
