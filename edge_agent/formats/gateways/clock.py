"""Dates a gateway's readings, whose own clock may be unset, in another zone, or jump."""

from dataclasses import dataclass

from pydantic import TypeAdapter

from edge_agent.model.readings import Fields

TOLERANCE_S = 30
LONGEST_BURST_STEP_S = 900
BURST_GAP_S = 0.5
STOPPED_AFTER_S = 1.2  # stamps may be in whole seconds

# The keys are released stored state and must not change. The values are attributes of `DeviceClock`.
ATTRIBUTE_OF_STORED_KEY = {
    "offset": "offset",
    "stamp": "stamp",
    "step": "step",
    "time": "time",
    "arrival": "arrival",
    "stood_s": "stood_s",
    "behind_s": "behind_s",
}


@dataclass(slots=True)
class DeviceClock:
    """A reading's time is its stamp plus `offset`, which stays 0 for as long as the stamps look right.

    Stamps that come faster than time passes are a backlog, and keep their spacing.
    """

    offset: float = 0
    stamp: float | None = None
    step: float = 0
    time: float | None = None
    arrival: float = 0
    stood_s: float = 0
    """For how long the stamp has been the same."""
    behind_s: float = 0
    """The part of that which its readings' times have yet to show."""

    def to_stored(self) -> Fields:
        """Return the clock's state under its stored keys."""
        return {key: getattr(self, attribute) for key, attribute in ATTRIBUTE_OF_STORED_KEY.items()}

    def is_doubtful(self, stamp: float | None, arrival: float) -> bool:
        """A first stamp that is old may be a backlog's or a slow clock's; only the next can tell."""
        return self.time is None and stamp is not None and arrival - stamp > TOLERANCE_S

    def keeps_pace(self, first: tuple[float, float], stamp: float, arrival: float) -> bool:
        step, waited = stamp - first[0], arrival - first[1]
        return waited >= max(step / 2, BURST_GAP_S) and abs(step - waited) <= 2 + step / 10

    def date(self, stamp: float | None, arrival: float) -> float:
        waited = max(arrival - self.arrival, 0)
        if stamp is None:
            carries_on = self.time is not None and (waited < BURST_GAP_S or 0 < self.time - arrival < 86_400)
            time = (self.time or 0) + waited if carries_on else arrival
        else:
            if stamp == self.stamp:
                self.stood_s, self.behind_s = self.stood_s + waited, self.behind_s + waited
            elif self.stood_s > STOPPED_AFTER_S and abs(stamp - arrival) < abs(stamp + self.offset - arrival):
                self.offset = 0  # it runs again, and has caught up
            time = self._from_stamp(stamp, arrival, waited)
            if stamp != self.stamp or self.stood_s > STOPPED_AFTER_S:
                self.stood_s, self.behind_s = self.stood_s * (stamp == self.stamp), 0
            self.offset = 0 if abs(time - stamp) < 1e-6 else time - stamp
            if self.stamp is not None and 0 < stamp - self.stamp <= LONGEST_BURST_STEP_S:
                self.step = stamp - self.stamp
            self.stamp = stamp
        self.time, self.arrival = time, arrival
        return time

    def _from_stamp(self, stamp: float, arrival: float, waited: float) -> float:
        time = stamp + self.offset
        if stamp == self.stamp and self.time is not None and self.stood_s > STOPPED_AFTER_S:
            return self.time + self.behind_s
        if abs(stamp - arrival) <= TOLERANCE_S and abs(time - arrival) > TOLERANCE_S and waited >= BURST_GAP_S:
            return stamp  # the clock has been put right
        if abs(time - arrival) <= TOLERANCE_S:
            return time
        if self.stamp is None or self.time is None:
            return min(time, arrival)
        step = stamp - self.stamp
        if self.keeps_pace((self.stamp, self.arrival), stamp, arrival):
            return arrival
        if step < -TOLERANCE_S or (time > arrival and step > LONGEST_BURST_STEP_S):
            return self.time + (waited if waited >= BURST_GAP_S else self.step)
        return time


_CLOCK_VALIDATOR = TypeAdapter(DeviceClock)


def clock_from_stored(fields: Fields) -> DeviceClock:
    """Rebuild a clock from stored state. Raise ValueError for a value of the wrong type.

    Other keys are ignored, because all inputs share one stored record for each meter.
    """
    values = {attribute: fields[key] for key, attribute in ATTRIBUTE_OF_STORED_KEY.items() if key in fields}
    return _CLOCK_VALIDATOR.validate_python(values)
