"""Corrects a gateway's timestamps, since its clock may be unset, stopped, in another time zone, or may jump.

All times are epoch seconds. A "stamp" is the time that the device put in its message, "arrival" is when the agent
received the message, and "time" is the corrected time that the reading is given.
"""

from dataclasses import dataclass

from pydantic import TypeAdapter

from edge_agent.model.readings import Fields

# A time within this distance of the arrival is accepted as correct.
TOLERANCE_S = 30
# Stamps further apart than this are a jump of the clock, not the device's reporting interval.
MAX_STAMP_INTERVAL_S = 900
# Messages that arrive closer together than this are a burst, such as a backlog, so arrival says little of their time.
BURST_GAP_S = 0.5
# A clock has stopped if its stamp stays the same for longer than this. It is over 1 s as stamps may be whole seconds.
STOPPED_AFTER_S = 1.2
# A clock runs in real time if its advance matches the time between two arrivals to within this, plus 10%.
PACE_TOLERANCE_S = 2
# A reading with no stamp continues from the previous time if that is ahead of the arrival by less than this.
MAX_LEAD_S = 86_400
# A smaller offset is a floating-point rounding error.
MIN_OFFSET_S = 1e-6

# The keys are in databases that released versions wrote, so they must not change. The values are attribute names.
ATTRIBUTE_OF_STORED_KEY = {
    "offset": "offset_s",
    "stamp": "last_stamp",
    "step": "stamp_interval_s",
    "time": "last_time",
    "arrival": "last_arrival",
    "stood_s": "stalled_s",
    "behind_s": "uncorrected_stall_s",
}


@dataclass(slots=True)
class DeviceClock:
    """Tracks the error of one device's clock, and gives each of its readings a corrected time.

    A reading's time is its stamp plus `offset_s`, which stays 0 for as long as the stamps are plausible.
    Stamps that advance faster than real time are a backlog, and keep their spacing.

    Call `date` for each reading. If the first one `is_ambiguous`, wait for a second, and compare the two with
    `runs_in_real_time`. Unless that shows a backlog, the clock is slow, so call `align` before `date`.
    """

    offset_s: float = 0
    last_stamp: float | None = None
    stamp_interval_s: float = 0
    """The latest plausible interval between two stamps."""
    last_time: float | None = None
    last_arrival: float = 0
    stalled_s: float = 0
    """For how long the stamp has not changed."""
    uncorrected_stall_s: float = 0
    """The part of `stalled_s` that has not yet been added to a reading's time."""

    def to_stored(self) -> Fields:
        """Return the clock's state under its stored keys."""
        return {key: getattr(self, attribute) for key, attribute in ATTRIBUTE_OF_STORED_KEY.items()}

    def is_ambiguous(self, stamp: float | None, arrival: float) -> bool:
        """Return whether this is the first stamp and is old, which may mean either a backlog or a slow clock."""
        return self.last_time is None and stamp is not None and arrival - stamp > TOLERANCE_S

    def align(self, stamp: float, arrival: float) -> None:
        """Set the offset so that this stamp is dated at its arrival."""
        self.offset_s = arrival - stamp

    def date(self, stamp: float | None, arrival: float) -> float:
        """Return the corrected time of the next reading, and update the estimate of the clock's error."""
        elapsed_s = max(arrival - self.last_arrival, 0)
        if stamp is None:
            time = self._time_without_stamp(arrival, elapsed_s)
        else:
            self._track_stall(stamp, arrival, elapsed_s)
            time = self._time_from_stamp(stamp, arrival, elapsed_s)
            self._record_stamp(stamp, time)
        self.last_time = time
        self.last_arrival = arrival
        return time

    @property
    def _is_stopped(self) -> bool:
        return self.stalled_s > STOPPED_AFTER_S

    def _time_without_stamp(self, arrival: float, elapsed_s: float) -> float:
        """Use the arrival, except in a burst or where time would go backwards: then continue from the last time."""
        if self.last_time is None:
            return arrival
        is_burst = elapsed_s < BURST_GAP_S
        is_ahead = 0 < self.last_time - arrival < MAX_LEAD_S
        return self.last_time + elapsed_s if is_burst or is_ahead else arrival

    def _track_stall(self, stamp: float, arrival: float, elapsed_s: float) -> None:
        """Measure how long the stamp stays the same, and drop the offset when a stopped clock has caught up.

        If the stamp 100 arrives at 100, 101, 102 and 103, it is dated 100, 100, 102 and 103. The second may be another
        reading in the same second. At the third the clock counts as stopped, and the whole stall so far is added.
        """
        if stamp == self.last_stamp:
            self.stalled_s += elapsed_s
            self.uncorrected_stall_s += elapsed_s
        elif self._is_stopped and abs(stamp - arrival) < abs(stamp + self.offset_s - arrival):
            self.offset_s = 0

    def _time_from_stamp(self, stamp: float, arrival: float, elapsed_s: float) -> float:
        """Return a stamp's corrected time, by the first of these explanations that fits."""
        if stamp == self.last_stamp and self.last_time is not None and self._is_stopped:
            return self.last_time + self.uncorrected_stall_s  # the clock has stopped

        time = stamp + self.offset_s
        if abs(time - arrival) <= TOLERANCE_S:
            return time  # the clock is right, or wrong by the known offset
        is_burst = elapsed_s < BURST_GAP_S
        if abs(stamp - arrival) <= TOLERANCE_S and not is_burst:
            return stamp  # the device's clock has been corrected
        if self.last_stamp is None or self.last_time is None:
            return min(time, arrival)  # with no earlier stamp to compare, only a future time is surely wrong

        advance_s = stamp - self.last_stamp
        if runs_in_real_time(advance_s, arrival - self.last_arrival):
            return arrival  # the readings are live, so the clock is wrong by a constant
        has_jumped_back = advance_s < -TOLERANCE_S
        has_jumped_ahead = time > arrival and advance_s > MAX_STAMP_INTERVAL_S
        if has_jumped_back or has_jumped_ahead:
            # The clock was set, so continue from the last time. In a burst, arrivals do not show the true interval.
            return self.last_time + (self.stamp_interval_s if is_burst else elapsed_s)
        return time  # the readings are a backlog, and keep their spacing

    def _record_stamp(self, stamp: float, time: float) -> None:
        """Update the state after a stamp has been given this corrected time."""
        if stamp != self.last_stamp:
            self.stalled_s = 0
            self.uncorrected_stall_s = 0
        elif self._is_stopped:
            self.uncorrected_stall_s = 0
        self.offset_s = 0 if abs(time - stamp) < MIN_OFFSET_S else time - stamp
        if self.last_stamp is not None and 0 < stamp - self.last_stamp <= MAX_STAMP_INTERVAL_S:
            self.stamp_interval_s = stamp - self.last_stamp
        self.last_stamp = stamp


_CLOCK_VALIDATOR = TypeAdapter(DeviceClock)


def clock_from_stored(fields: Fields) -> DeviceClock:
    """Rebuild a clock from stored state. Raise ValueError for a value of the wrong type.

    Other keys are ignored, because the clock shares the meter's stored record with other state.
    """
    values = {attribute: fields[key] for key, attribute in ATTRIBUTE_OF_STORED_KEY.items() if key in fields}
    return _CLOCK_VALIDATOR.validate_python(values)


def runs_in_real_time(advance_s: float, elapsed_s: float) -> bool:
    """Return whether a clock that advanced by `advance_s` between two messages kept pace with their arrivals."""
    # Stamps 2 s apart that arrive 0.6 s apart are within the tolerance, but are a backlog at over twice real time.
    arrived_too_soon = elapsed_s < max(advance_s / 2, BURST_GAP_S)
    return not arrived_too_soon and abs(advance_s - elapsed_s) <= PACE_TOLERANCE_S + advance_s / 10
