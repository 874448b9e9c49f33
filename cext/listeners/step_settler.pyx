"""Joins the parts of a switching that takes several readings, and sizes the step once the power has settled.

StepFinder takes two readings that roughly agree for a level, which is too early for such a switching. At ten
readings a second, 62, 57, 44, 44, 42, 38, 38 W is one fall of 24 W, and not a fall of 18 W. With one reading a second,
waiting would merge separate appliances, so the settler is not used.

With sub-second readings, StepFinder opens a step here, and offers it each later change of level as a "part", however
small. When the parts stop coming, or one belongs to another switching, the step is closed. Its size is the level then,
minus the level before its first part.

step_settler.pxd declares the fields: the meter's `cadence`, which StepFinder sets, `is_open` and the open `step`. It
also defines `is_subsecond`. step_merger.pyx describes CandidateStep.
"""

cimport cython
from libc.math cimport fabs
from .step_merger cimport CandidateStep, step_from_dict, step_to_dict

# The power has settled if no part has come for both of these.
cdef double SETTLE_S = 1  # a power supply may pause for over half of this before its last few watts
cdef double SETTLE_CADENCES = 2.5  # one reading confirms the level, and two more can show that it still moves

# A part that is large enough for a step of its own must be a stage or a tail.
cdef double MAX_PAUSE_S = 0.55  # before a stage; two appliances rarely switch closer together than this
cdef double MAX_TAIL_CADENCES = 2.5  # a tail begins directly after the reading that confirmed the level
cdef double MAX_TAIL_SHARE = 0.1  # a larger share of the step may be another load

cdef double MAX_OPEN_S = 5  # this limits the delay when a ramp or a fluctuating load never settles


@cython.final
cdef class StepSettler:
    """Keeps at most one step open, and adds to it the changes of level that belong to the same switching."""

    cdef void open(self, CandidateStep part) noexcept:
        self.step = part
        self.is_open = True

    cdef bint absorb(self, CandidateStep part, double began, double min_watts) noexcept:
        """Add a part to the open step if it belongs there, and return whether it did.

        `began` is the time of its first reading. `min_watts` is the smallest change that could be a step of its own.
        """
        if not self.is_same_switching(part, began, min_watts):
            return False
        if fabs(part.change) > fabs(self.step.change):  # the step is dated at its main part
            self.step.start = part.start
            self.step.energy = part.energy
        self.step.change = part.level_before + part.change - self.step.level_before
        self.step.end = part.end
        return True

    cdef bint is_same_switching(self, CandidateStep part, double began, double min_watts) noexcept:
        if began > self.step.start + MAX_OPEN_S:
            return False
        cdef double pause_s = began - self.step.end
        if fabs(self.step.change) < min_watts:  # so far there was only a gentle start, or a drift
            return pause_s <= max(MAX_PAUSE_S, MAX_TAIL_CADENCES * self.cadence)
        if fabs(part.change) < min_watts:
            return True
        if fabs(part.change) <= MAX_TAIL_SHARE * fabs(self.step.change) and pause_s <= MAX_TAIL_CADENCES * self.cadence:
            return True
        if pause_s > MAX_PAUSE_S:
            return False
        # A part that takes back some of the step ends an overshoot. One that takes back all of it ends a pulse.
        cdef double total = part.level_before + part.change - self.step.level_before
        return total * self.step.change > 0 and fabs(total) >= min_watts

    cdef bint has_settled(self, double now) noexcept:
        return now > self.step.end + max(SETTLE_S, SETTLE_CADENCES * self.cadence)

    cdef CandidateStep close(self, double level, double now) noexcept:
        """Return the open step, sized to lead to `level` watts."""
        self.is_open = False
        self.step.change = level - self.step.level_before
        self.step.decided = now
        return self.step

    cdef dict save(self):
        return {"settling": step_to_dict(&self.step)} if self.is_open else {}

    cdef restore(self, dict state):
        self.is_open = "settling" in state
        if self.is_open:
            self.step = step_from_dict(state["settling"])
