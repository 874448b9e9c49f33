"""Compares readings' timestamps with their arrival times, to detect a device clock that has stopped or jumped.

The pipeline sees only timestamps, so it needs later readings to tell a gap from a wrong clock. The live agent also
knows when each reading arrived, and can often decide at once.
"""

from dataclasses import dataclass
from math import nan

from edge_agent._core.readings import Timeline
from edge_agent.detectors.base import LIVE_WITHIN_S
from edge_agent.model.readings import ClockCheck, Continuity, Readings

CLOCK_STOPPED_AFTER_S = 120  # A timestamp that repeats for longer, while the power changes, is from a stopped clock.
MAX_CLOCK_LEAD_S = 10  # A timestamp that is further ahead of its arrival is in the future.


@dataclass(slots=True)
class TimestampChecker:
    """The recent timestamps and arrival times of one meter's grid readings. It is not stored."""

    last_arrival: float = 0
    """When readings last arrived, in epoch seconds, or 0 if none have since the meter was loaded."""
    _timestamp: float = 0  # The first timestamp of the latest delivery.
    _timestamp_arrival: float = 0  # When that timestamp first arrived.
    _timestamp_watts: float = 0  # The power that it first came with.

    def correct_and_annotate(self, readings: Readings, arrival: float, timeline: Timeline) -> bool:
        """Annotate `readings` in place with what their arrival shows, and return whether their clock has stopped.

        A reading from a stopped clock gets its arrival time as its timestamp. `timeline` is the pipeline's record of
        the meter's timestamps so far. It sees a jump in a timestamp that is several usual intervals after its newest.
        """
        timestamp = readings.times[0]
        is_stopped = False
        if timestamp != self._timestamp:
            self._timestamp = timestamp
            self._timestamp_arrival = arrival
            self._timestamp_watts = readings.watts[0]
        else:
            is_stopped = self._is_stopped(readings, arrival)

        if is_stopped:
            self._use_arrival_time(readings, arrival, timeline)
        elif timeline.is_jump_ahead(timestamp):
            self._classify_jump(readings, arrival, timeline.newest)
        self.last_arrival = arrival
        return is_stopped

    def _is_stopped(self, readings: Readings, arrival: float) -> bool:
        """Judge a repeated timestamp. With unchanged power, the gateway may only be repeating its last reading."""
        has_repeated_long = arrival - self._timestamp_arrival > CLOCK_STOPPED_AFTER_S
        return has_repeated_long and len(readings.times) == 1 and readings.watts[0] != self._timestamp_watts

    def _use_arrival_time(self, readings: Readings, arrival: float, timeline: Timeline) -> None:
        readings.times = [arrival]
        if readings.continuity == Continuity.CONTINUOUS:
            readings.continuity = Continuity.UNDATED  # It is dated on arrival, so a pause before it may be a loss.
        if timeline.is_jump_ahead(arrival):
            readings.clock_check = ClockCheck.REAL_GAP  # The new timestamp is correct.
        self._timestamp_watts = nan  # No power equals NaN, so the clock counts as stopped until its timestamp changes.

    def _classify_jump(self, readings: Readings, arrival: float, previous_timestamp: float) -> None:
        """Mark a forward jump as a real gap or as a clock that runs ahead, if the arrival time shows which it is.

        Suppose that a reading stamped 12:00 is followed by one stamped 13:00. If they arrive at 12:00 and 13:00, the
        meter was silent for as long as the jump (half as long is enough), so the gap is real. If the second arrives at
        12:01, the clock is ahead. If both arrive at 15:00, as in a recording, nothing is marked.
        """
        timestamp = readings.times[0]
        is_current = abs(timestamp - arrival) <= LIVE_WITHIN_S
        was_silent_for_half_the_jump = arrival - self.last_arrival >= (timestamp - previous_timestamp) / 2
        is_in_future = timestamp - arrival > MAX_CLOCK_LEAD_S
        # If the clock was ahead before the jump, being ahead now says nothing about the jump itself.
        was_in_future = previous_timestamp - arrival > MAX_CLOCK_LEAD_S
        if is_current and was_silent_for_half_the_jump:
            readings.clock_check = ClockCheck.REAL_GAP
        elif is_in_future and not was_in_future:
            readings.clock_check = ClockCheck.CLOCK_AHEAD
