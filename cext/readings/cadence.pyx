"""Learns a meter's cadence (the usual time between its readings), and from that when a silence is a data gap.

The answer decides for how long a reading's value is assumed to last, and what counts as a jump of the meter's clock.

There are two kinds of meter. Most report at a regular interval, so a long silence means that data is missing.
Some report only when the power changes, so a silence means that the last value is still true. Such a meter may also
send a heartbeat: it repeats an unchanged value now and then, to show that it is alive.

For example, after the intervals 10, 10, 300, 10 and 10 s the cadence is 10 s, and a silence of over 90 s is a gap.
After 2, 7, 31 and 4 s, with a new power each time, the meter `reports_on_change`, and may be silent for hours. It is
then given the nominal cadence ON_CHANGE_CADENCE_S, as its intervals say nothing about its speed.

cadence.pxd declares the fields, and the constants that other modules share. `seconds` is the cadence, and `intervals`
is a ring buffer of the last 16 of the `interval_count` intervals so far. `gap_after_s` is the user's own limit on a
silence, or 0 if it is not set.
"""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t
from ..checks cimport MAX_EPOCH_S, as_count

from edge_agent.model import readings

# A meter `is_fast` if most intervals are at most this long. It then shows individual appliances turning on and off.
cdef double FAST_CADENCE_S = readings.FAST_CADENCE_S
cdef double DEFAULT_INTERVAL_S = 60  # the likeliest interval, which is assumed until the meter has sent two readings

# A silence is a data gap if it is longer than both of these.
cdef double GAP_CADENCES = 1.75  # so that one missed reading is a gap, but jitter is not
cdef double MIN_GAP_S = 90
# Readings with no timestamp are not resent if they are lost, so a shorter silence already means a loss. For them,
# MIN_GAP_S is lowered to this many cadences, but not below this time.
cdef double UNDATED_GAP_CADENCES = 4
cdef double MIN_UNDATED_GAP_S = 15

# Recognising a meter that reports on change.
cdef double MIN_CHANGE_WATTS = 2  # a reading that differs by less is a repeat of the last
cdef double MIN_CHANGE_SHARE = 0.002  # likewise, as a share of the power
cdef int MIN_CHANGES = 4  # at least this many consecutive readings must be changes
cdef double MIN_HEARTBEAT_S = 60  # a repeat after a longer silence is a heartbeat, and does not restart that count
cdef double SAME_INTERVAL_SHARE = 0.25  # two intervals within this share of each other count as equal
cdef double MAX_PERIOD_RATIO = 3  # a regular meter's period is at most this many times its shortest interval
cdef double ON_CHANGE_HOLD_S = 6 * 3600  # a longer silence is a gap even for such a meter


@cython.final
cdef class CadenceEstimator:
    """Estimates a meter's cadence from its recent intervals, and detects whether it reports only on change."""

    def __cinit__(self, double gap_after_s):
        if not 0 <= gap_after_s <= 86_400:
            raise ValueError("gap_after_s must be between 0 and 86,400 seconds")
        self.gap_after_s = gap_after_s
        self.seconds = MAX_CADENCE_S  # so that even the slowest meter's first interval is not a gap
        self.is_fast = True  # until an interval shows otherwise

    cdef void add_change(self, double previous_watts, double watts, double interval) noexcept:
        """Count a reading as evidence for or against reporting on change.

        Call this for every reading, before `add_interval`. `interval` is NaN for the first reading.
        """
        cdef bint is_change = fabs(watts - previous_watts) >= max(MIN_CHANGE_WATTS, MIN_CHANGE_SHARE * fabs(watts))
        cdef bint may_be_heartbeat = interval > MIN_HEARTBEAT_S
        if is_change:
            self.consecutive_changes = min(self.consecutive_changes + 1, INTERVALS_KEPT)
        elif not may_be_heartbeat:
            self.consecutive_changes = 0
        # The two kinds of meter need different treatment only after a pause of a few seconds, so it is tested then.
        if interval > QUIET_S and not self.reports_on_change and self.consecutive_changes >= MIN_CHANGES:
            self.reports_on_change = self.looks_like_on_change()

    cdef void add_interval(self, double interval) noexcept:
        """Update the estimate with the seconds between the last two readings.

        The cadence is the third longest recent interval. So one or two gaps do not raise it, but a meter that has
        become slower soon does.
        """
        cdef int64_t index = self.interval_count % INTERVALS_KEPT
        self.interval_count += 1
        if self.intervals[index] == interval and not self.reports_on_change:
            return  # the recent intervals are as they were
        self.intervals[index] = interval

        cdef double longest = 0, second_longest = 0, third_longest = 0
        cdef int i, fast_count = 0, slow_count = 0
        for i in range(INTERVALS_KEPT):  # unused entries are 0
            fast_count += 0 < self.intervals[i] <= FAST_CADENCE_S
            slow_count += self.intervals[i] > FAST_CADENCE_S
            third_longest = max(third_longest, min(second_longest, self.intervals[i]))
            second_longest = max(second_longest, min(longest, self.intervals[i]))
            longest = max(longest, self.intervals[i])
        self.seconds = min(third_longest or second_longest or longest, <double>MAX_CADENCE_S)
        self.is_fast = fast_count > slow_count

        if self.reports_on_change and self.looks_like_on_change():
            self.seconds = ON_CHANGE_CADENCE_S
            self.is_fast = True  # it reports each switching as it happens
        else:
            self.reports_on_change = False

    cdef double max_hold_s(self, int continuity) noexcept:
        """Return the longest interval that is not a data gap, before a reading with the given continuity.

        That is RESUMED if the agent has reconnected since the previous reading, so that some may have been lost. It is
        UNDATED if the reading had no timestamp and was dated on arrival, and otherwise CONTINUOUS.
        """
        cdef double missed_reading_s = GAP_CADENCES * self.seconds
        cdef double min_gap_s = MIN_GAP_S
        if continuity == RESUMED:
            if self.reports_on_change or self.interval_count == 0:
                return 0  # there is no way to know whether a reading was missed
            return min(missed_reading_s, self.gap_after_s or INFINITY)
        if self.gap_after_s:
            return self.gap_after_s
        if self.reports_on_change:
            return ON_CHANGE_HOLD_S
        if continuity == UNDATED:
            min_gap_s = min(max(UNDATED_GAP_CADENCES * self.seconds, MIN_UNDATED_GAP_S), MIN_GAP_S)
        return max(missed_reading_s, min_gap_s)

    cdef double usual_interval_s(self) noexcept:
        """Return the cadence, or a default if no interval has been seen yet."""
        return self.seconds if self.interval_count else DEFAULT_INTERVAL_S

    cdef bint looks_like_on_change(self) noexcept:
        """Return whether the latest few readings were changes, and the recent intervals are irregular."""
        cdef int i, count = min(self.interval_count, <int64_t>INTERVALS_KEPT)
        cdef double shortest = INFINITY
        if self.consecutive_changes < MIN_CHANGES or count < MIN_CHANGES - 1:
            return False
        for i in range(count):
            shortest = min(shortest, self.intervals[i])
        if has_regular_period(self.intervals, count, shortest):
            return False
        # With no short interval at all, it may be a slow meter that loses readings. The risk of mistaking its gaps for
        # steady power is accepted only if the user has said how long a silence may be.
        return shortest <= FAST_CADENCE_S or self.gap_after_s > 0

    cdef dict save(self):
        # The keys are frozen for compatibility with stored state, so some differ from the fields' names.
        return {
            "cadence": self.seconds,
            "is_quick": self.is_fast,
            "is_on_change": self.reports_on_change,
            "intervals": self.intervals,
            "interval_count": self.interval_count,
            "changes": self.consecutive_changes,
        }

    cdef restore(self, dict state):
        if not 0 < state["cadence"] <= MAX_CADENCE_S:
            raise ValueError("the stored cadence is out of range")
        for interval in state["intervals"]:
            if not 0 <= interval <= MAX_EPOCH_S:
                raise ValueError("a stored interval between readings is out of range")
        self.seconds = state["cadence"]
        self.is_fast = state["is_quick"]
        self.reports_on_change = state["is_on_change"]
        self.intervals = state["intervals"]
        self.interval_count = as_count(state["interval_count"])
        self.consecutive_changes = min(as_count(state["changes"]), INTERVALS_KEPT)


cdef bint has_regular_period(const double* intervals, int count, double shortest) noexcept:
    """Return whether most of the intervals are about equal, and not much longer than the shortest.

    The intervals 10, 10, 20, 10 pass, as from a regular meter that lost a reading. The intervals 2, 120, 120, 120 do
    not, as those 120 s are the heartbeat of a meter that reports on change.
    """
    cdef int i, j, equal_count
    cdef bint is_majority
    for i in range(count):
        equal_count = 0
        for j in range(count):
            equal_count += fabs(intervals[j] - intervals[i]) <= SAME_INTERVAL_SHARE * intervals[i]
        is_majority = 2 * equal_count > count
        if is_majority and intervals[i] <= MAX_PERIOD_RATIO * shortest:
            return True
    return False
