"""A grid reading that is waiting for solar and battery samples, and its stored form.

HouseLoad adds solar and battery power to the grid's. It queues each grid reading until their samples for that time have
come, and counts the messages that arrive meanwhile in order to limit the wait.

A reading is "joined" once that power has been filled in. Until then it has only its `time`, its `grid` watts, its
`continuity` (whether readings may have been lost before it), `is_from_waveform` and the number of the message that it
came in. joined.pxd declares the fields. The join also sets:

- `change`: the watts by which the house's load moved since the previous reading.
- `uncertainty_watts`: the likely error of that load.
- `has_unmeasured_generation`: generation with no meter is probably lowering the load.
- `is_coarse`: a solar or battery value is only its last sample, and may be far from the truth.
- `stream_cadence`: the seconds between the samples of the slowest interpolated solar or battery stream.
- `streams_changed`: one of those streams has just started or stopped.
"""

cimport cython
from ..checks cimport MAX_WATTS, as_count, check_reading, check_stored_magnitude

cdef double MAX_STORED_CHANGE_WATTS = 8 * MAX_WATTS  # three sources can each swing by 2 * MAX_WATTS; rounded up


@cython.final
@cython.no_gc
@cython.freelist(8)
cdef class JoinedReading:
    """A grid reading and, once it has been joined, the solar and battery power at its time."""

    cdef dict save(self, long message_count, bint is_joined):
        """Return the state to store. The message number is stored as an age: the messages that have come since."""
        # The keys are frozen for compatibility with stored state, so some differ from the fields' names.
        state = {
            "time": self.time,
            "grid": self.grid,
            "trust": self.continuity,
            "is_derived": self.is_from_waveform,
            "waited": message_count - self.message_number,
        }
        if is_joined:
            state |= {
                "solar": self.solar,
                "battery": self.battery,
                "change": self.change,
                "doubt": self.uncertainty_watts,
                "is_blind": self.has_unmeasured_generation,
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
        self.is_from_waveform = state["is_derived"]
        self.message_number = -as_count(state["waited"])
        if is_joined:
            self.solar = state["solar"]
            self.battery = state["battery"]
            self.change = state["change"]
            self.uncertainty_watts = state["doubt"]
            self.has_unmeasured_generation = state["is_blind"]
            self.is_coarse = state["is_rough"]
            self.stream_cadence = state["blur"]
            self.streams_changed = state["is_unlike"]
        for watts in (self.grid, self.solar, self.battery):
            check_reading(self.time, watts)
        check_stored_magnitude(self.change, limit=MAX_STORED_CHANGE_WATTS)
        if not self.uncertainty_watts >= 0:
            raise ValueError("the stored uncertainty of a queued reading is negative or NaN")
