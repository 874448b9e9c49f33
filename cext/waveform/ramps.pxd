"""Declarations for ramps.pyx, which takes the ramps of an inverter or a drive out of the recent mains cycles."""

cimport cython
from libc.stdint cimport int64_t
from .finder cimport Finder
from .fluctuation cimport OpenFluctuation
from .history cimport CycleHistory, MeanLevel

cdef enum:
    SLOPES = 5  # the trend is the median of this many slopes, of which a step spoils at most two


@cython.final
cdef class RampFilter:
    cdef CycleHistory history
    cdef double min_step_w
    cdef double cycles_per_second

    # The trend. Slopes are changes from one block of cycles to the next.
    cdef int64_t block_start  # the number of the first cycle of the next block
    cdef int64_t blocks  # so far, since the filter began or went back
    cdef MeanLevel newest_block
    cdef MeanLevel slopes[SLOPES]  # oldest first
    cdef double noise_amps  # the usual distance of a slope from the median

    # The ramping load.
    cdef double evidence  # the blocks in which it ramped, less a share of those in which it did not
    cdef int64_t first_cycle  # of that evidence
    cdef double first_time, last_time  # of its ramps, in samples
    cdef MeanLevel signature  # the change of its current when its power rises, at any scale
    cdef double level_w, lowest_w, highest_w  # its power, from an arbitrary zero
    cdef double steepest_w  # its steepest recent slope
    cdef int64_t foreign_blocks  # consecutive blocks with a trend that is another load's

    cdef bint is_undecided  # the latest block ramped, but that may yet turn out to be a soft start
    cdef bint is_on
    cdef MeanLevel trend  # the slope that is being taken out
    cdef MeanLevel earlier_trend  # the one before it
    cdef double remainder_w  # what a recent corner of the ramp may have left behind, as a step
    cdef MeanLevel removed  # what has been taken out since the history was last moved to the true level
    cdef int64_t done  # the cycles before this one are final
    cdef OpenFluctuation fluctuation

    cdef void begin(self, double cycles_per_second) noexcept nogil
    cdef int64_t advance(self, int64_t stop, int64_t earliest) noexcept nogil
    cdef void drain(self, int64_t stop) noexcept nogil
    cdef int report_if_due(self, Finder finder) except -1 nogil
    cdef int end(self, Finder finder) except -1 nogil
    cdef bint add_block(self) noexcept nogil
    cdef void mark_steps(self, const MeanLevel* median, bint* has_step) noexcept nogil
    cdef void learn_noise(self, const MeanLevel* median) noexcept nogil
    cdef void robust_slope(self, MeanLevel* slope) noexcept nogil
    cdef bint is_steady_slope(self) noexcept nogil
    cdef bint is_like_signature(self, const MeanLevel* slope) noexcept nogil
    cdef bint is_foreign(self, const MeanLevel* slope) noexcept nogil
    cdef bint is_steep(self, const MeanLevel* slope) noexcept nogil
    cdef void collect_evidence(self, int64_t middle) noexcept nogil
    cdef void follow_ramp(self, int64_t middle) noexcept nogil
    cdef void note_ramp(self, const MeanLevel* slope, int64_t middle) noexcept nogil
    cdef void remove_trend(self, int64_t stop) noexcept nogil
    cdef void restore_level(self) noexcept nogil

    cdef inline double watts_of(self, const MeanLevel* level) noexcept nogil:
        """Return the power of a level or a slope, at the latest voltage."""
        return level.active_amps * self.newest_block.volts
