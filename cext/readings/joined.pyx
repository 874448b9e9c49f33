"""A grid reading in HouseLoad's queue, and its stored form. The fields are described in joined.pxd."""

cimport cython
from ..checks cimport as_count, check_reading


@cython.final
@cython.no_gc
@cython.freelist(8)
cdef class JoinedReading:
    """A grid reading and, once it has been joined, the solar and battery power at its time."""

    cdef dict save(self, long message_count, bint is_joined):
        """Return the state to store. The message number is stored as an age: the messages that have come since."""
        state = {
            "time": self.time,
            "grid": self.grid,
            "trust": self.continuity,
            "is_derived": self.is_derived,
            "waited": message_count - self.message_number,
        }
        if is_joined:
            state |= {
                "solar": self.solar,
                "battery": self.battery,
                "change": self.change,
                "doubt": self.uncertainty,
                "is_blind": self.has_unmeasured_supply,
                "is_rough": self.is_coarse,
                "blur": self.stream_cadence,
                "is_unlike": self.streams_changed,
            }
        return state

    cdef restore(self, dict state, bint is_joined):
        """Load the state that `save` returned, into a queue whose count of messages starts again at 0."""
        self.time = state["time"]
        self.grid = state["grid"]
        self.continuity = state["trust"]
        self.is_derived = state["is_derived"]
        self.message_number = -as_count(state["waited"])
        if is_joined:
            self.solar = state["solar"]
            self.battery = state["battery"]
            self.change = state["change"]
            self.uncertainty = state["doubt"]
            self.has_unmeasured_supply = state["is_blind"]
            self.is_coarse = state["is_rough"]
            self.stream_cadence = state["blur"]
            self.streams_changed = state["is_unlike"]
        for watts in (self.grid, self.solar, self.battery):
            check_reading(self.time, watts)
        check_reading(self.time, self.change / 8)  # it sums the changes of three streams, so it may exceed MAX_WATTS
        if not self.uncertainty >= 0:
            raise ValueError("the stored uncertainty of a queued reading is negative or NaN")
