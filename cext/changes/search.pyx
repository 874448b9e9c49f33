cimport cython
from cpython.datetime cimport import_datetime, timedelta_new
from libc.math cimport M_LN2, fabs, rint
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t
from libc.string cimport memset
from ..checks cimport MAX_WATTS, MAX_EPOCH_S, as_count
from .jsd cimport MAX_SYMBOLS, Split
from .ladder cimport Ladder
from ..readings.listener cimport Listener, ReadingInfo
from .patterns cimport PatternTable
from .quantiser cimport Quantiser
from .records cimport assemble, slots_of
from .significance cimport Inflation, chi_square_limits, chi_square_tail, grosse_confidence, inflation_for
from .summary cimport Side, as_segment, is_material, summarise
from .ring cimport SymbolWindow

import numpy as np
from dataclasses import fields
from datetime import UTC, datetime

from edge_agent.model.messages import ChangePoint

cdef enum Rule:
    GROSSE, PAPER, CALIBRATED

cdef int64_t YEAR_MINUTES = 366 * 1440
cdef double ALARM_WATTS = 20  # an empty home is so regular that less would be significant, but interests nobody
cdef tuple CHANGE_FIELDS = tuple([field.name for field in fields(ChangePoint)])
cdef tuple LATER_DEFAULTS = tuple([field.default for field in fields(ChangePoint)[CHANGE_FIELDS.index("pattern") + 1:]])
cdef tuple CHANGE_SLOTS = slots_of(ChangePoint, CHANGE_FIELDS)
cdef object EPOCH = datetime.fromtimestamp(0, UTC)
import_datetime()
RULES = {"grosse": GROSSE, "paper": PAPER, "calibrated": CALIBRATED}


cdef inline object moment_of(int64_t minute):
    return EPOCH + timedelta_new(minute // 1440, minute % 1440 * 60, 0)


cdef class ChangeSearch:
    """Finds change points in minutes of power.

    The ladder tests a few splits cheaply. Only when one is significant does the exact contour run,
    to place the change; the window then restarts there. The paper's rule runs it on every sample.
    `level` is a confidence, or for the calibrated rule the chance of a false alarm in one test.
    """

    cdef object context, scale
    cdef Quantiser quantiser
    cdef SymbolWindow window
    cdef Ladder ladder
    cdef PatternTable patterns
    cdef Rule rule
    cdef double level, confidence
    cdef const double[::1] limits
    cdef Py_ssize_t least
    cdef int64_t minute  # the next one expected
    cdef int64_t asleep  # samples until a test can succeed again
    cdef double repeats  # minutes that one reading fills
    cdef int block, block_count  # minutes averaged into a sample
    cdef int64_t block_end
    cdef double block_sum

    def __init__(
        self, context, scale, Quantiser quantiser not None, str rule not None, double level, Py_ssize_t least,
        Py_ssize_t capacity, int block, double pattern_radius,
    ):
        cdef int64_t minute = context.origin // 60
        if rule not in RULES or not 0 < level < 1:
            raise ValueError("unknown rule, or a level outside 0 to 1")
        if not (1 <= block <= 1440 and 1 <= least <= capacity // 2 and 0 <= minute < MAX_EPOCH_S / 60):
            raise ValueError("the window must hold two least segments, and start after 1970")
        window, ladder = SymbolWindow(capacity, quantiser.alphabet, block), Ladder(least, capacity, quantiser.alphabet)
        if rule == "calibrated":
            self.limits = chi_square_limits(level)
        self.quantiser, self.window, self.ladder = quantiser, window, ladder
        self.patterns = PatternTable(pattern_radius) if pattern_radius > 0 else None
        self.rule, self.level, self.least, self.block = RULES[rule], level, least, block
        self.context, self.scale, self.minute, self.repeats = context, scale, minute, 1

    def update(self, double watts):
        """Take the next minute's mean watts; return a change point or None. NaN is a missing minute."""
        self.check_ready()
        return self.take_next(watts)

    def extend(self, watts):
        """Take many minutes; return the change points that `update` would have."""
        self.check_ready()
        values = np.ascontiguousarray(watts, dtype=np.float64)
        if np.ndim(watts) != 1:
            raise ValueError(f"watts must be one-dimensional, not of shape {np.shape(watts)}")
        cdef const double[::1] minutes = values
        cdef Py_ssize_t done = 0, count = minutes.shape[0]
        cdef bint in_runs = self.block == 1 and self.rule != PAPER
        cdef list changes = []
        while done < count:
            change = self.take_next(minutes[done])
            if change is not None:
                changes.append(change)
            done += 1
            if in_runs and done + 1 < count and fabs(minutes[done - 1]) <= MAX_WATTS:
                done += self.take_run(&minutes[done], count - done)
        return changes

    @cython.final
    cdef inline Py_ssize_t take_run(self, const double* watts, Py_ssize_t count) noexcept:
        """Between two tests, samples need only be stored."""
        count = min(count, self.ladder.until_tick - 1)
        count = self.window.append_run(self.quantiser, watts, count, self.ladder.seen)
        self.ladder.until_tick -= count
        self.minute += count
        self.asleep = max(self.asleep - count, 0)
        return count

    cdef inline int check_ready(self) except -1:
        if self.window is None:
            raise RuntimeError("the detector was not initialised")
        return 0

    @cython.final
    cdef inline object take_next(self, double watts):
        if fabs(watts) <= MAX_WATTS:
            return self.take(self.minute, watts)
        self.minute += 1

    @cython.final
    cdef inline object take(self, int64_t minute, double watts):
        self.minute = minute + 1
        if self.block == 1:
            return self.take_sample(minute, watts)
        change = None
        if minute >= self.block_end:
            change = self.close_block()
            self.block_end = (minute // self.block + 1) * self.block
        self.block_sum += watts
        self.block_count += 1
        if self.minute == self.block_end and change is None:
            change = self.close_block()
        return change

    @cython.final
    cdef object close_block(self):
        cdef double total = self.block_sum
        cdef int count = self.block_count
        self.block_sum = self.block_count = 0
        if 3 * count >= self.block:  # a few minutes beside a gap would be a sample of another kind
            return self.take_sample(self.block_end - self.block, total / count)

    @cython.final
    cdef inline object take_sample(self, int64_t minute, float watts):
        cdef uint8_t symbol = self.quantiser.symbol(watts)
        if self.window.length and minute - self.window.newest_minute > self.window.capacity * self.block:
            self.window.clear()
        self.window.append(symbol, watts, <int32_t>minute)
        cdef bint due = self.ladder.count(symbol)
        if self.asleep:
            self.asleep -= 1
        elif (due or self.rule == PAPER) and self.window.length >= 2 * self.least:
            return self.search()

    @cython.final
    cdef object search(self):
        cdef uint32_t right[MAX_SYMBOLS]
        cdef double gain
        cdef int first = self.ladder.lowest, last = first + self.ladder.width - 1
        if self.rule == PAPER:  # it tests between the ladder's ticks too
            first, last = 0, self.window.alphabet - 1
        cdef int occupied = self.window.occupied(&first, &last)
        cdef Py_ssize_t lag, length = self.window.length
        if occupied < 2:
            return None
        if self.rule == PAPER:
            occupied = self.quantiser.alphabet
        else:
            lag = self.ladder.best_due_split(self.window, self.least, first, last, &gain, right)
            if lag == 0:
                return None
            if self.rule == CALIBRATED:
                if not self.passes_calibrated(gain, occupied, self.window.correlation(right, lag, first, last)):
                    return None
            elif not self.passes_grosse(gain, occupied):
                return None
        cdef Split best = self.window.sweep()
        if self.rule != CALIBRATED and not self.passes_grosse(best.gain, occupied):
            return None
        if min(best.at, length - best.at) >= self.least:
            return self.cut(best.at, best.gain, first, last)
        if self.rule != PAPER:
            self.postpone(best.at)

    @cython.final
    cdef void postpone(self, Py_ssize_t split) noexcept:
        """The best split leaves a side too short. Do not run the contour again before that can differ."""
        cdef Py_ssize_t length = self.window.length
        if split >= self.least:
            self.asleep = max(self.least - (length - split) - 1, length // 256)
        elif length >= 4 * self.least or length == self.window.capacity:
            self.window.drop_oldest(split)  # a short stub that would hide every later change
        else:
            self.asleep = self.least // 2

    @cython.final
    cdef bint passes_grosse(self, double gain, int alphabet) noexcept:
        self.confidence = grosse_confidence(gain / self.repeats, self.window.length / self.repeats, alphabet)
        return self.confidence > self.level

    @cython.final
    cdef bint passes_calibrated(self, double gain, int occupied, double rho) noexcept:
        cdef int freedom = occupied - 1
        cdef Inflation inflation = inflation_for(rho, freedom)
        cdef double plain = self.limits[freedom]
        cdef double limit = inflation.first * self.limits[1] + inflation.others * (plain - self.limits[1])
        self.confidence = 1 - chi_square_tail(2 * gain * plain / limit, freedom)
        return 2 * gain > limit

    @cython.final
    cdef object cut(self, Py_ssize_t split, double gain, int first, int last):
        cdef SymbolWindow window = self.window
        cdef Side before, after
        cdef Py_ssize_t i, length = window.length
        cdef int k
        before.start, before.length, after.start, after.length = 0, split, split, length - split
        memset(before.counts, 0, window.alphabet * sizeof(uint32_t))
        memset(after.counts, 0, window.alphabet * sizeof(uint32_t))
        for i in range(split, length):  # the shorter side, as a rule
            after.counts[window.symbols[i]] += 1
        for k in range(first, last + 1):
            before.counts[k] = window.counts[k] - after.counts[k]
        summarise(&before, window, first)
        summarise(&after, window, first)
        cdef int64_t start = window.minute_at(0), at = window.minute_at(split)
        window.drop_counted(split, before.counts)
        if self.rule != PAPER and not is_material(&before, &after, ALARM_WATTS * (self.rule == CALIBRATED)):
            return None
        cdef double origin = self.context.origin
        return assemble(ChangePoint, CHANGE_SLOTS, (
            1,
            "change_point",
            self.context.name,
            moment_of(at),
            moment_of(self.minute),
            <int64_t>rint((60 * at - origin) * 1000) / 1000.0,
            self.scale,
            gain / (length * M_LN2),
            self.confidence,
            self.quantiser.edges_around(first, last),
            as_segment(&before, first, last, at - start),
            as_segment(&after, first, last, self.minute - at),
            None if self.patterns is None else self.patterns.match(&before, first),
        ) + LATER_DEFAULTS)

    cdef rewind(self, int64_t minute):
        """Forget everything from `minute` on."""
        state = self.save()
        keep = state["minutes"] + self.block <= minute
        self.refill(state["minutes"][keep], state["watts"][keep], self.ladder.position())
        self.block_sum = self.block_count = self.block_end = self.asleep = 0
        self.minute = minute

    cdef move_to(self, int64_t minute):
        """The clock was set to this minute. What has been seen still came just before."""
        state = self.save()
        minutes = state["minutes"] + (minute - self.minute) // self.block * self.block
        keep = (minutes >= 0) & (minutes + self.block <= minute)
        self.refill(minutes[keep].astype(np.int32), state["watts"][keep], self.ladder.position())
        self.block_sum = self.block_count = self.block_end = self.asleep = 0
        self.minute = minute

    cdef refill(self, const int32_t[::1] minutes, const float[::1] watts, int64_t position):
        cdef Py_ssize_t i, count = watts.shape[0]
        cdef uint8_t symbol
        self.window.clear()
        self.ladder.move_to(max(position - count, 0))
        for i in range(count):
            symbol = self.quantiser.symbol(watts[i])
            self.window.append(symbol, watts[i], minutes[i])
            self.ladder.count(symbol)

    cdef dict save(self):
        """The window is saved in watts, so it still applies after the bins or its length change."""
        cdef SymbolWindow window = self.window
        minutes, watts = np.empty(window.length, np.int32), np.empty(window.length, np.float32)
        cdef int32_t[::1] minutes_view = minutes
        cdef float[::1] watts_view = watts
        cdef Py_ssize_t i
        for i in range(window.length):
            minutes_view[i], watts_view[i] = window.minute_at(i), window.watts[i]
        edges = self.quantiser.edges
        return {
            "minutes": minutes,
            "watts": watts,
            "position": self.ladder.position(),
            "minute": self.minute,
            "asleep": self.asleep,
            "block_end": self.block_end,
            "block_count": self.block_count,
            "block_sum": self.block_sum,
            "bins": [edges[0], edges[len(edges) - 1], len(edges) - 1],
            "patterns": None if self.patterns is None else self.patterns.save(),
        }

    cdef restore(self, dict state):
        bins = self.save()["bins"]
        minutes, watts = state["minutes"], state["watts"]
        block_end, block_count, block_sum = state["block_end"], state["block_count"], state["block_sum"]
        if len(minutes) != len(watts) or not (np.abs(watts) <= MAX_WATTS).all():
            raise ValueError("the window's samples are not valid")
        if as_count(block_count) > self.block or not abs(block_sum) <= MAX_WATTS * block_count:
            raise ValueError("the open sample is not valid")
        self.refill(minutes, watts, as_count(state["position"]))
        self.minute, self.asleep = as_count(state["minute"]), min(as_count(state["asleep"]), self.window.capacity)
        self.block_end, self.block_count, self.block_sum = as_count(block_end), block_count, block_sum
        if self.patterns is not None and state["patterns"] is not None:
            self.patterns.restore(state["patterns"], state["bins"] == bins)


@cython.final
cdef class SearchListener(Listener):
    """A search as part of a meter. The search itself is public, so this keeps the state's methods off it."""

    cdef ChangeSearch search

    def __cinit__(self, ChangeSearch search not None):
        search.check_ready()
        self.search = search

    cdef int on_minute(self, int64_t minute, double watts, const ReadingInfo* info, list found) except -1:
        if info.has_unmeasured_supply:
            return 0
        if minute - self.search.minute > YEAR_MINUTES and self.search.window.length:  # a wrong clock, and no absence
            self.search.move_to(minute)
        self.search.repeats = max(info.cadence / 60, 1.0)
        change = self.search.take(minute, watts)
        return 0 if change is None else self.emit(change, found)

    cdef int on_clock_set_back(self, int64_t minute) except -1:
        self.search.move_to(minute)
        return 0

    cdef int on_unmeasured_supply(self, int64_t minute) except -1:
        self.search.rewind(minute)
        return 0

    def save(self):
        return self.search.save()

    def restore(self, dict state not None):
        self.search.restore(state)
