cimport cython
from libc.math cimport fabs, hypot
from libc.stdint cimport int64_t
from ..checks cimport check_reading, as_count
from .exports cimport ExportWatch
from .grid cimport MinuteGrid
from .listener cimport Listener, ReadingInfo
from .ramp_filter cimport LOOKS_AHEAD, Joined, RampFilter
from .stream cimport Stream

from edge_agent.model.findings import PendingWarning
from edge_agent.model.readings import MAX_STEP_CADENCE_S

cdef enum:
    MAX_WAITING = 20_000
    DELIVERIES_WAITED = 2  # a batch of readings may come just before the same span of another stream

cdef double SLOWEST = MAX_STEP_CADENCE_S
cdef double EXPORT_WATTS = 25, EXPORT_DOUBTS = 6
cdef double DAWN_S = 3 * 3600  # before export is sure, in which the sun has lowered the import
cdef double AT_WORK_WATTS = 100, ROUGH_WATTS = 30, SURE_WATTS = 0.5


@cython.final
cdef class HouseLoad:
    """Makes the house's own load from the grid's readings, and those of solar and a battery where there are any.

    A grid reading waits until the other streams have passed its time, or are overdue. A home with
    neither, and no export, never waits.
    """

    def __cinit__(self, MinuteGrid grid not None, bint watches_exports):
        self.grid, self.watches_exports, self.waiting = grid, watches_exports, []
        self.steadier, self.exports = RampFilter(), ExportWatch()

    @property
    def has_streams(self):
        return self.solar is not None or self.battery is not None

    @property
    def silence_timeout_s(self):
        """Seconds without a grid reading after which those that wait should be passed on; 0 if none do."""
        if not self.waiting:
            return 0
        cdef double seconds = max(3, 2.5 * min(self.grid.info.cadence, SLOWEST))
        for stream in (self.solar, self.battery):
            if stream is not None and self.joined < len(self.waiting):
                time = (<Joined>self.waiting[self.joined]).time
                (<Stream>stream).seek(time, time - self.time)
                seconds = max(seconds, (<Stream>stream).silence_timeout_s())
        return seconds

    def add_stream(self, bint is_battery, times, watts, bint redelivered):
        """Gives the number that were late."""
        cdef Stream stream = (self.battery if is_battery else self.solar) or Stream()
        cdef Py_ssize_t late = 0
        for time, power in zip(times, watts, strict=True):
            check_reading(time, power)
        for time, power in zip(times, watts):
            late += not stream.add(time, power, self.time, redelivered)
        if len(stream.times):
            self.solar, self.battery = (self.solar, stream) if is_battery else (stream, self.battery)
        return late

    def release(self, dispatch, bint must):
        """Pass on what can be, or all. `dispatch` gets what is found before the next reading is passed on."""
        cdef list found = []
        while self.pass_on(must, found) or found:
            if found:
                dispatch(found)
                found = []

    cdef int add(self, double time, double watts, int trust, bint is_derived, list found) except -1:
        cdef ReadingInfo* info = &self.grid.info
        cdef bint is_plain = self.solar is None and self.battery is None and not (self.waiting or self.was_steadied)
        if is_plain and watts >= -EXPORT_WATTS and not self.exports.has_unmeasured_supply(time, 0):
            self.time = time
            self.watts = self.steadier.load = info.load = watts
            info.is_derived = is_derived
            return self.grid.add(time, watts, 0, 0, False, trust, found)
        cdef Joined reading = Joined.__new__(Joined)
        reading.time, reading.grid, reading.trust, reading.is_derived = time, watts, trust, is_derived
        reading.delivery = self.deliveries
        self.waiting.append(reading)
        return 0

    cdef bint pass_on(self, bint must, list found) except -1:
        """Give the grid one reading, if one is ready."""
        cdef Joined reading
        cdef bint is_steadied
        while True:
            if self.joined:
                reading = self.waiting[0]
                is_steadied = reading.has_unmeasured_supply or reading.doubt > SURE_WATTS
                is_steadied &= not reading.is_derived and (self.grid.info.is_fast or self.grid.info.cadence <= SLOWEST)
                if not is_steadied or self.joined > LOOKS_AHEAD or (must and self.joined == len(self.waiting)):
                    break
            if self.joined == len(self.waiting):
                return False
            reading = self.waiting[self.joined]
            if not (must or (self.is_ready(self.solar, reading) and self.is_ready(self.battery, reading))):
                return False
            self.join(reading, found)
        cdef double watts = reading.grid + reading.solar + reading.battery, before = self.steadier.load
        if is_steadied:
            self.steadier.take(reading, self.neighbour(1), self.neighbour(2))
        else:
            self.steadier.follow(watts)
            # Only what the grid and the smooth streams did is a step; a stream's start or end is not.
            if self.was_steadied or self.grid.info.is_fast or self.grid.info.cadence <= SLOWEST:
                self.steadier.drift = watts - before - reading.change
        del self.waiting[0]
        self.joined -= 1
        self.grid.info.load, self.grid.info.drift = self.steadier.load, self.steadier.drift
        if is_steadied:
            self.grid.info.doubt = max(self.steadier.roughness if reading.has_unmeasured_supply else reading.doubt, SURE_WATTS)
        self.grid.info.is_derived, self.was_steadied = reading.is_derived, is_steadied
        self.grid.add(
            reading.time, watts, reading.solar, reading.battery, reading.has_unmeasured_supply or reading.is_rough, reading.trust, found
        )
        self.grid.info.drift = self.grid.info.doubt = 0
        return True

    cdef Joined neighbour(self, Py_ssize_t index):
        cdef Joined later = self.waiting[index] if index < self.joined else None
        return later if later is not None and later.time - (<Joined>self.waiting[0]).time <= index * SLOWEST else None

    cdef bint is_ready(self, Stream stream, Joined reading) noexcept:
        if stream is None or stream.is_ready(reading.time, reading.time - self.time) or len(self.waiting) >= MAX_WAITING:
            return True
        cdef Joined newest = <Joined>self.waiting[len(self.waiting) - 1]
        return newest.delivery - reading.delivery >= DELIVERIES_WAITED and newest.time - reading.time > stream.silence_timeout_s()

    cdef int fresh_streams(self) noexcept:
        return (self.solar is not None and self.solar.is_fresh) + 2 * (self.battery is not None and self.battery.is_fresh)

    cdef int join(self, Joined reading, list found) except -1:
        cdef Stream stream
        cdef double earlier, time = reading.time
        cdef bint is_lost = False
        cdef int streams_before = self.fresh_streams()
        reading.change = reading.grid - self.watts if self.time else 0
        for stream in (self.solar, self.battery):
            if stream is not None:
                earlier = stream.value
                stream.look(time, time - self.time)
                reading.change += stream.change
                reading.doubt = hypot(reading.doubt, stream.doubt)
                reading.blur = max(reading.blur, 0 if stream.is_held else stream.cadence)
                reading.is_rough |= stream.is_held and stream.doubt > ROUGH_WATTS
                if not stream.is_fresh and time - self.time <= stream.longest_step():
                    is_lost |= fabs(earlier) > AT_WORK_WATTS
        if self.solar is not None:
            reading.solar = self.solar.value
            self.solar.learn(reading.change)
        if self.battery is not None:
            reading.battery = self.battery.value
            self.battery.learn(reading.change)
        cdef int streams = self.fresh_streams()
        reading.is_unlike = streams != streams_before
        if is_lost:
            self.exports.lose_sight(time, streams)
            found.append(PendingWarning(time, "source_silent"))
        if self.watches_exports and not reading.is_derived:
            if reading.grid + reading.solar + reading.battery < -max(EXPORT_WATTS, EXPORT_DOUBTS * reading.doubt):
                if self.exports.note(time, min(time - self.time, self.grid.info.cadence, 300) * (self.time > 0), streams):
                    found.append(PendingWarning(time, "unmeasured_supply"))
                    for listener in self.grid.listeners:
                        (<Listener>listener).on_unmeasured_supply(<int64_t>max((time - DAWN_S) / 60, 0.0))
        reading.has_unmeasured_supply = self.watches_exports and self.exports.has_unmeasured_supply(time, streams)
        self.time, self.watts = time, reading.grid
        self.joined += 1
        return 0

    def save(self):
        cdef Joined each
        return {
            "solar": None if self.solar is None else self.solar.save(),
            "battery": None if self.battery is None else self.battery.save(),
            "steadier": self.steadier.save(),
            "exports": self.exports.save() if self.exports.blind_until else None,
            "waiting": [
                {
                    "time": each.time, "grid": each.grid, "trust": each.trust, "is_derived": each.is_derived,
                    "waited": self.deliveries - each.delivery,
                }
                | ({} if index >= self.joined else {
                    "solar": each.solar, "battery": each.battery, "change": each.change, "doubt": each.doubt,
                    "is_blind": each.has_unmeasured_supply, "is_rough": each.is_rough, "blur": each.blur, "is_unlike": each.is_unlike,
                })
                for index, each in enumerate(self.waiting)
            ],
            "time": self.time,
            "watts": self.watts,
            "was_steadied": self.was_steadied,
        }

    def restore(self, dict state not None):
        cdef Joined each
        check_reading(state["time"], state["watts"])
        self.time, self.watts, self.was_steadied = state["time"], state["watts"], state["was_steadied"]
        self.solar, self.battery = restored_stream(state["solar"]), restored_stream(state["battery"])
        self.steadier.restore(state["steadier"])
        if state["exports"] is not None:
            self.exports.restore(state["exports"])
        self.waiting, self.joined, self.deliveries = [], 0, 0
        for row in state["waiting"][:MAX_WAITING]:
            each = Joined.__new__(Joined)
            each.time, each.grid, each.trust, each.is_derived = row["time"], row["grid"], row["trust"], row["is_derived"]
            each.delivery = -as_count(row["waited"])
            if "solar" in row and self.joined == len(self.waiting):
                each.solar, each.battery, each.change, each.doubt = row["solar"], row["battery"], row["change"], row["doubt"]
                each.blur, each.is_unlike = row["blur"], row["is_unlike"]
                each.has_unmeasured_supply, each.is_rough, self.joined = row["is_blind"], row["is_rough"], self.joined + 1
            for watts in (each.grid, each.solar, each.battery, each.change / 8):
                check_reading(each.time, watts)
            if not each.doubt >= 0:
                raise ValueError("a waiting reading is not valid")
            self.waiting.append(each)


cdef Stream restored_stream(state):
    if state is None:
        return None
    cdef Stream stream = Stream()
    stream.restore(state)
    return stream
