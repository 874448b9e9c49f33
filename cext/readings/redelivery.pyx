"""Drops the readings that an MQTT broker sends a second time after a reconnection.

The broker resends, in order, every message that it has no acknowledgement for, and flags them as redelivered. Some
may have been processed before and some not. Their timestamps cannot settle that, as the meter's clock may have
jumped among them. But their order can: if the last reading that was processed turns up again, then it and all
before it are duplicates.

So Timeline, which puts a meter's readings in time order, holds redelivered readings here. They are dropped if that last
reading turns up. If a reading without the flag comes first, Timeline takes them back and processes them as usual.

redelivery.pxd declares the fields, and `record_passed`, by which Timeline sets `last_time` and `last_watts` for each
reading that it processes. `last_time` is -1 until then.
"""

cimport cython
from ..checks cimport check_reading

cdef enum:
    MAX_HELD = 7500  # limits memory; the oldest eighth is dropped when it is reached


@cython.final
cdef class RedeliveryFilter:
    """Holds redelivered readings until it is known whether they are duplicates."""

    def __cinit__(self):
        self.held = []
        self.last_time = -1

    cdef int hold_or_drop(self, double time, double watts) except -1:
        """Hold a redelivered reading. If it is the last one that got past the filter, drop it and all that are held."""
        if time == self.last_time and watts == self.last_watts:
            self.held.clear()
            return 0
        if len(self.held) >= MAX_HELD:
            del self.held[:MAX_HELD // 8]
        self.held.append((time, watts))
        return 0

    cdef list take_held(self):
        """Remove and return the held readings, as (time, watts) in their order of arrival."""
        held = self.held
        self.held = []
        return held

    cdef double last_held_time(self) except? -1:
        """Return the time of the reading that was held last. There must be one.

        If the meter falls silent, Timeline takes the held readings back only if this is after its newest reading.
        """
        time, _ = self.held[len(self.held) - 1]
        return time

    cdef dict save(self):
        # The keys are frozen for compatibility with stored state, so some differ from the fields' names.
        return {"resent": list(self.held), "last": [self.last_time, self.last_watts]}

    cdef restore(self, dict state):
        held = [(float(time), float(watts)) for time, watts in state["resent"]]
        for time, watts in held:
            check_reading(time, watts)
        self.held = held[:MAX_HELD]
        self.last_time, self.last_watts = state["last"]
