"""Puts a meter's grid readings in time order, despite duplicates and a clock that jumps.

This is the first stage in the path of a reading: Timeline -> HouseLoad -> MinuteGrid -> listeners. HouseLoad adds
solar and battery power to each accepted reading, and queues it until their samples for its time have come. MinuteGrid
averages the result into minutes, and learns the cadence: the usual time between readings.

A reading that comes a normal interval after the newest is accepted and passed on at once. Any other is held, in the
list `ahead` if its time jumps forward and in `behind` if it goes back. Later readings then decide:

- If the clock returns to where it was, the jump was a glitch. The held readings get evenly spaced times in the
  interval that they left empty, or are dropped if they do not fit. So a brief glitch leaves no trace.
- If the clock goes on from the later time for ten minutes, or half the jump if that is less, there was a data gap.
  The readings ahead are accepted.
- If it goes on from the earlier time for ten minutes, with readings that were not received before, it was set back.
  That is reported, and the readings behind are accepted.
- Old readings that were received before are dropped. They are recognised by fingerprints: stored hashes of a sample
  of the past readings.

For example, from a meter that reports every 10 s, the times 100, 110, 5000, 5010, 140 are accepted as 100, 110, 120,
130, 140.

Before all this, readings that the MQTT broker has flagged as redelivered wait in a RedeliveryFilter. Say that A and B
were processed, and the broker then resends A, B and C. A waits until B, the last one processed, turns up, and both are
dropped. If a reading without the flag comes before B, those that wait are processed after all. This catches resends
that are too short to include a fingerprint.

Two flags of a message apply only to the first of its readings that is processed. `continuity` is CONTINUOUS unless
readings may have been lost just before it, and is only passed on. `clock_check` is what its time of arrival says about
a jump ahead.

Times are epoch seconds. The callback `dispatch` gets a list of the findings of each accepted reading, before the
next is processed.
"""

cimport cython
from libc.stdint cimport int64_t
from ..checks cimport MAX_EPOCH_S, as_count, check_reading
from .cadence cimport CONTINUOUS, MAX_CADENCE_S, CadenceEstimator
from .fingerprints cimport INCONCLUSIVE, MATCH, MISMATCH, TOO_OLD, FingerprintMatch, ReadingFingerprints
from .grid cimport MinuteGrid
from .house_load cimport HouseLoad
from .listener cimport flows_to_dict
from .redelivery cimport RedeliveryFilter

from edge_agent.model.findings import ClockSetBack

cdef enum:
    CONFIRMING_READINGS = 6  # it takes this many readings to confirm a jump of the clock
    FINAL_CONFIRMING_READINGS = 3  # this many confirm a jump of over a day, when no more readings are coming
    CONFIRMING_MISMATCHES = 2  # this many mismatches with the fingerprints show that old readings are not duplicates
    MAX_AHEAD = 2000  # limits memory; the jump is accepted when it is reached
    MAX_BEHIND = 7500  # two hours at one reading a second, which two hourly fingerprints may take

cdef enum:  # The values of `ClockCheck` in model/readings.py: what the time of arrival says about a jump ahead.
    CLOCK_UNKNOWN = 0
    REAL_GAP = 1  # the timestamp is the present, so the jump is a real data gap
    CLOCK_AHEAD = 2  # the reading arrived before its own time

cdef double DAY_S = 86_400
cdef double CONFIRMING_S = 600  # readings that span this long confirm a jump of the clock
cdef double MIN_SET_BACK_S = 120  # readings behind that span this long confirm a set-back, if they reach the newest

# An interval is a jump of the clock if it is a data gap, or is longer than both of these.
cdef double JUMP_CADENCES = 5
cdef double MIN_JUMP_S = 10

# Held readings fit an empty interval if their spacing there would be within this range, in cadences.
cdef double MIN_FITTING_SPACING = 0.6
cdef double MAX_FITTING_SPACING = 1.25


@cython.final
cdef class Timeline:
    """Decides which grid readings to use and at what times, and passes them on to a HouseLoad in order."""

    cdef HouseLoad house_load
    cdef MinuteGrid minute_grid
    cdef CadenceEstimator grid_cadence
    cdef ReadingFingerprints fingerprints
    cdef RedeliveryFilter redelivery

    cdef readonly double newest  # the time of the newest accepted reading; -1 if there is none
    cdef double newest_watts  # part of the stored state, but not otherwise used
    cdef public int64_t late  # counts readings that were duplicates or out of order
    cdef public int64_t stray  # counts readings that jumped ahead and were dropped

    cdef list ahead  # of (time, watts)
    cdef int ahead_continuity  # of the first of them
    cdef bint is_ahead_in_future  # their times had not yet happened when they arrived

    cdef list behind  # of (time, watts)
    cdef double behind_time  # of the last old reading, even if it was dropped; -1 if one has been accepted since
    cdef int mismatches  # between those readings and the fingerprints
    cdef bint is_repeat  # the current series of old readings has matched a fingerprint

    # The context of the call that is in progress.
    cdef object dispatch
    cdef list found
    cdef bint is_from_waveform
    cdef bint is_redelivered

    def __cinit__(self, HouseLoad house_load not None):
        self.house_load = house_load
        self.minute_grid = house_load.minute_grid
        self.grid_cadence = self.minute_grid.cadence
        self.fingerprints = ReadingFingerprints()
        self.redelivery = RedeliveryFilter()
        self.newest = -1
        self.ahead = []
        self.behind = []
        self.behind_time = -1
        self.found = []

    @property
    def cadence(self):
        """The usual seconds between readings."""
        return self.grid_cadence.seconds

    @property
    def is_fast(self):
        """Whether most readings are only seconds apart."""
        return self.grid_cadence.is_fast

    @property
    def flows(self):
        """The watts of import, export, solar and the battery at the latest reading."""
        return flows_to_dict(self.minute_grid.flow_watts)

    @property
    def has_unconfirmed_jump(self):
        """Whether readings newer than the newest are held, and `release_held` would accept them."""
        if self.redelivery.is_holding():
            return self.redelivery.last_held_time() > self.newest
        if not self.ahead or self.is_ahead_in_future:
            return False
        return len(self.ahead) >= FINAL_CONFIRMING_READINGS or first_time(self.ahead) - self.newest <= DAY_S

    def is_jump_ahead(self, double time):
        """Return whether a time is more than a normal interval after the newest reading."""
        return self.newest >= 0 and time - self.newest > self.max_interval_s()

    def add(self, readings, dispatch):
        """Process the readings of one message. If any is invalid, raise ValueError and process none."""
        cdef double newest_before = self.newest
        if len(readings.times) != len(readings.watts):
            raise ValueError("times and watts differ in length")
        self.is_from_waveform = readings.is_from_waveform
        self.is_redelivered = readings.redelivered
        self.dispatch = dispatch
        try:
            # Large batches come as NumPy arrays. Most messages have one reading, and come as plain lists.
            if isinstance(readings.times, list):
                self.receive_lists(readings.times, readings.watts, readings.continuity, readings.clock_check)
            else:
                self.receive_arrays(readings.times, readings.watts, readings.continuity, readings.clock_check)
        finally:
            self.dispatch = None
        # HouseLoad counts messages to limit its wait for solar and battery samples. A large message comes here in
        # several chunks, and counts only once.
        if self.newest != newest_before and not readings.has_more_chunks:
            self.house_load.count_grid_message()

    def release_held(self, dispatch):
        """Stop waiting for more readings: accept the held ones that are probably right, and empty HouseLoad's queue."""
        self.is_from_waveform = False
        self.is_redelivered = False
        self.dispatch = dispatch
        try:
            if self.redelivery.is_holding() and self.has_unconfirmed_jump:
                self.process_redelivered()
            if self.mismatches and has_lasted(self.behind, CONFIRMING_S):
                self.accept_behind()
            while self.ahead and self.has_unconfirmed_jump:
                self.accept_ahead()
        finally:
            self.dispatch = None
        self.house_load.release_all(dispatch)

    def finish(self):
        """Count a recording's last reading for one usual interval in the energy totals. No reading may follow."""
        self.minute_grid.finish()

    def interrupt(self, bint is_gap):
        """Keep the next reading from being compared with the last, and return the findings that this completes.

        With `is_gap` the time until then is a data gap. Otherwise no time is missing, but the power is not comparable,
        as when one of the phases that are summed has stopped reporting.
        """
        found = []
        self.minute_grid.interrupt(is_gap, found)
        return found

    # Receiving: validation, and duplicates from the broker.

    cdef int receive_lists(self, times, watts, int continuity, int clock_check) except -1:
        for time, power in zip(times, watts):
            check_reading(time, power)
        for time, power in zip(times, watts):
            if self.receive(time, power, continuity, clock_check):
                continuity, clock_check = CONTINUOUS, CLOCK_UNKNOWN
        return 0

    cdef int receive_arrays(
        self, const double[::1] times, const double[::1] watts, int continuity, int clock_check
    ) except -1:
        cdef Py_ssize_t i
        for i in range(times.shape[0]):
            check_reading(times[i], watts[i])
        for i in range(times.shape[0]):
            if self.receive(times[i], watts[i], continuity, clock_check):
                continuity, clock_check = CONTINUOUS, CLOCK_UNKNOWN
        return 0

    cdef inline bint receive(self, double time, double watts, int continuity, int clock_check) except -1:
        """Process a reading and return True, unless it is redelivered and may be a duplicate."""
        if self.is_redelivered and (self.redelivery.is_holding() or not self.continues_series(time)):
            self.late += 1
            self.redelivery.hold_or_drop(time, watts)
            return False
        if self.redelivery.is_holding():
            self.process_redelivered()
        self.redelivery.record_passed(time, watts)
        self.process(time, watts, continuity, clock_check)
        return True

    cdef bint continues_series(self, double time) noexcept:
        """Return whether a time is a normal interval after the last reading that was processed, or after the newest."""
        if self.newest < 0 or 0 < time - self.redelivery.last_time <= self.max_interval_s():
            return True
        return 0 < time - self.newest <= self.max_interval_s()

    cdef process_redelivered(self):
        """Process the readings that are left in the RedeliveryFilter when the redelivery has ended."""
        cdef int64_t late = self.late
        for time, watts in self.redelivery.take_held():
            self.redelivery.record_passed(time, watts)
            self.process(time, watts, CONTINUOUS, CLOCK_UNKNOWN)
        self.late = late  # they were counted when they were held

    # Ordering: each reading is accepted, held ahead or held behind.

    cdef inline int process(self, double time, double watts, int continuity, int clock_check) except -1:
        if time <= self.newest:
            self.hold_behind(time, watts)
        elif self.newest >= 0 and (self.ahead or self.behind or time - self.newest > self.max_interval_s()):
            self.process_around_jump(time, watts, continuity, clock_check)
        else:
            self.accept(time, watts, continuity)
        return 0

    cdef process_around_jump(self, double time, double watts, int continuity, int clock_check):
        """Process a reading that is later than the newest, and either jumps ahead or comes while others are held."""
        if self.has_behind_caught_up(time):
            self.accept_behind()
            self.process(time, watts, continuity, clock_check)  # again, as the newest reading has changed
            return
        if not self.ahead or time < first_time(self.ahead):  # whatever is held was a glitch, which has ended
            self.retime_or_drop_held(next_time=time)
            if not self.needs_confirmation(time):
                self.accept(time, watts, continuity)
                return
            self.ahead_continuity = continuity
            self.is_ahead_in_future = clock_check == CLOCK_AHEAD
        self.hold_ahead(time, watts)
        while self.ahead and clock_check == REAL_GAP:
            self.accept_ahead()

    cdef inline bint needs_confirmation(self, double time) noexcept:
        """Return whether a time is so far after the newest that it is held until later readings confirm it."""
        if self.is_from_waveform and time - self.newest <= DAY_S:
            return False  # the waveform detector has already found the gap
        return time - self.newest > self.max_interval_s()

    cdef bint has_behind_caught_up(self, double time) except -1:
        """Return whether this time continues the readings behind: the clock was set back by only a few minutes."""
        if self.ahead or not self.mismatches or not has_lasted(self.behind, MIN_SET_BACK_S):
            return False
        return time - self.behind_time <= self.max_interval_s()

    cdef retime_or_drop_held(self, double next_time):
        """Accept the held readings at evenly spaced times between the newest and `next_time`, or drop them all."""
        cdef list held = self.ahead + self.behind
        cdef double start = self.newest
        cdef double spacing = (next_time - start) / (len(held) + 1)
        cdef double cadence = self.grid_cadence.seconds
        cdef bint fits = MIN_FITTING_SPACING * cadence <= spacing <= MAX_FITTING_SPACING * cadence
        if not fits or (self.is_repeat and self.behind):
            self.stray += len(self.ahead)
            self.clear_held()
            return
        self.clear_held()
        for number, (_, watts) in enumerate(held, start=1):
            self.accept(start + number * spacing, watts, CONTINUOUS)

    cdef hold_ahead(self, double time, double watts):
        """Hold a reading that is after a jump ahead, and accept the jump once it is confirmed."""
        if self.ahead and time <= last_time(self.ahead):
            if last_time(self.ahead) - time <= self.max_interval_s():
                self.late += 1
                return
            while self.ahead and last_time(self.ahead) >= time:  # these were a further jump, which has ended
                self.ahead.pop()
                self.stray += 1
        self.ahead.append((time, watts))
        cdef double jump_s = first_time(self.ahead) - self.newest
        if len(self.ahead) >= MAX_AHEAD or has_lasted(self.ahead, min(CONFIRMING_S, jump_s / 2)):
            self.accept_ahead()

    cdef hold_behind(self, double time, double watts):
        """Drop an old reading if it is a duplicate. Otherwise hold it, and accept the set-back once it is confirmed."""
        self.late += 1
        if self.starts_old_series(time):
            self.clear_behind()
            self.behind_time = -1
            self.is_repeat = False
        cdef FingerprintMatch result = self.compare_with_fingerprints(time, watts)
        self.behind_time = time
        if self.is_duplicate(time, result):
            self.clear_behind()
            self.is_repeat = True
            return

        if len(self.behind) >= MAX_BEHIND:
            del self.behind[:MAX_BEHIND // 8]
        self.behind.append((time, watts))
        self.count_mismatch(result)
        if self.mismatches == CONFIRMING_MISMATCHES and has_lasted(self.behind, CONFIRMING_S):
            self.accept_behind()

    cdef inline bint starts_old_series(self, double time) noexcept:
        """Return whether an old reading does not follow on from the previous old reading, or there is none."""
        # A series may pause for two intervals of the slowest supported meter, or for a day once it is a known repeat.
        cdef double max_pause_s = DAY_S if self.is_repeat else 2 * MAX_CADENCE_S
        return self.behind_time < 0 or not 0 <= time - self.behind_time <= max_pause_s

    cdef inline FingerprintMatch compare_with_fingerprints(self, double time, double watts) noexcept:
        """Return what the fingerprints show about an old reading.

        MATCH means that it was received before, and MISMATCH that a different reading was. TOO_OLD means that it is
        older than all fingerprints, and INCONCLUSIVE that none was taken at its time.
        """
        cdef FingerprintMatch result = self.fingerprints.compare(time, watts, self.behind_time, self.newest)
        if result == MISMATCH and time - self.behind_time > self.max_interval_s():
            return INCONCLUSIVE  # the reading that has the fingerprint may be missing from this series
        return result

    cdef inline bint is_duplicate(self, double time, FingerprintMatch result) noexcept:
        """Return whether an old reading was received before, and so were those that are held behind."""
        if result == TOO_OLD:
            return self.is_repeat  # it cannot be checked, so the rest of its series decides
        # A stopped clock repeats the newest time, so a match there may be a new reading of the same power.
        return result == MATCH and time < self.newest

    cdef inline void count_mismatch(self, FingerprintMatch result) noexcept:
        """Add a held reading's result to the evidence that the clock was set back."""
        if result == TOO_OLD:  # there are no fingerprints to wait for
            self.mismatches = CONFIRMING_MISMATCHES
        elif result == MISMATCH:
            self.mismatches = min(self.mismatches + 1, CONFIRMING_MISMATCHES)

    cdef inline double max_interval_s(self) noexcept:
        """Return the longest time between two readings that is not a jump of the clock.

        For a regular meter, it is 10 s at a cadence of 1 s, and 50 s at 10 s.
        """
        cdef double data_gap_after_s = self.grid_cadence.max_hold_s(CONTINUOUS)  # a longer silence is a data gap
        cdef bint has_user_set_gap_limit = self.grid_cadence.gap_after_s != 0
        if has_user_set_gap_limit or self.grid_cadence.reports_on_change:
            # Long silences are then normal, unless the meter is known to be offline.
            return MIN_JUMP_S if self.minute_grid.is_offline else max(data_gap_after_s, MIN_JUMP_S)
        cdef double jump_s = max(JUMP_CADENCES * self.grid_cadence.seconds, MIN_JUMP_S)
        return min(jump_s, data_gap_after_s)

    # Accepting: readings are passed on, and findings are dispatched.

    cdef inline int accept(self, double time, double watts, int continuity) except -1:
        self.fingerprints.record(time, watts, self.newest)
        self.newest = time
        self.newest_watts = watts
        self.behind_time = -1
        self.house_load.add(time, watts, continuity, self.is_from_waveform, self.found)
        return self.dispatch_findings()

    cdef accept_ahead(self):
        """Follow the clock to the readings that are held ahead."""
        cdef list held = self.ahead
        self.clear_held()
        self.resume_with(held, self.ahead_continuity)

    cdef accept_behind(self):
        """Follow the clock back to the readings that are held behind, and report that it was set back."""
        cdef list held = self.behind
        # No later reading can now confirm a jump ahead. Its readings are kept if there are enough, and else dropped.
        if len(self.ahead) >= CONFIRMING_READINGS and not self.is_ahead_in_future:
            self.accept_ahead()
        self.stray += len(self.ahead)
        self.clear_held()
        self.is_repeat = False
        self.house_load.release_all(self.dispatch)
        self.found.append(ClockSetBack(self.newest, first_time(held)))
        self.house_load.set_clock_back(first_time(held))
        self.newest = -1
        self.dispatch_findings()
        self.resume_with(held, CONTINUOUS)

    cdef resume_with(self, list held, int continuity):
        """Accept the first held reading, and process the rest again, as there may be further jumps among them."""
        time, watts = held[0]
        self.accept(time, watts, continuity)
        for time, watts in held[1:]:
            self.process(time, watts, CONTINUOUS, CLOCK_UNKNOWN)

    cdef inline int dispatch_findings(self) except -1:
        """Dispatch what has been found, and let the HouseLoad pass on any queued readings that are now ready."""
        if self.found:
            found = self.found
            self.found = []
            self.dispatch(found)
        if self.house_load.has_queued_readings():
            self.house_load.release_ready(self.dispatch)
        return 0

    cdef clear_held(self):
        self.ahead = []
        self.clear_behind()

    cdef clear_behind(self):
        self.behind = []
        self.mismatches = 0

    def save(self):
        """Return the state to store, with that of the MinuteGrid."""
        # The keys are frozen for compatibility with stored state, so some differ from the fields' names.
        return {
            "newest": self.newest,
            "newest_watts": self.newest_watts,
            "ahead": list(self.ahead),
            "ahead_trust": self.ahead_continuity,
            "is_early": self.is_ahead_in_future,
            "behind": list(self.behind),
            "behind_time": self.behind_time,
            "strikes": self.mismatches,
            "is_repeat": self.is_repeat,
            **self.redelivery.save(),
            **self.fingerprints.save(),
            **self.minute_grid.save(),
        }

    def restore(self, dict state not None):
        """Load the state that `save` returned."""
        ahead = checked_readings(state["ahead"])
        behind = checked_readings(state["behind"])
        if not -1 <= state["newest"] < MAX_EPOCH_S:
            raise ValueError("the stored time of the newest reading is out of range")
        if as_count(state["strikes"]) > CONFIRMING_MISMATCHES:
            raise ValueError("the stored count of fingerprint mismatches is out of range")
        self.redelivery.restore(state)
        self.fingerprints.restore(state)
        self.minute_grid.restore(state)
        self.newest = state["newest"]
        self.newest_watts = state["newest_watts"]
        self.ahead = [(time, watts) for time, watts in ahead if time > self.newest][:MAX_AHEAD]
        self.ahead_continuity = state["ahead_trust"]
        self.is_ahead_in_future = state["is_early"]
        self.behind = behind[:MAX_BEHIND]
        self.behind_time = state["behind_time"]
        self.mismatches = state["strikes"]
        self.is_repeat = state["is_repeat"]


cdef inline double first_time(list held) except? -1:
    """Return the time of the first held reading."""
    return held[0][0]


cdef inline double last_time(list held) except? -1:
    """Return the time of the last held reading."""
    return held[len(held) - 1][0]


cdef bint has_lasted(list held, double seconds) except -1:
    """Return whether the held readings are enough to confirm a jump, and span at least this many seconds."""
    return len(held) >= CONFIRMING_READINGS and last_time(held) - first_time(held) >= seconds


cdef list checked_readings(stored):
    """Return stored readings as (time, watts). Raise ValueError if one is out of range."""
    pairs = [(float(time), float(watts)) for time, watts in stored]
    for time, watts in pairs:
        check_reading(time, watts)
    return pairs
