"""Merges the steps that belong to one switching of an appliance, and suppresses those of a fluctuating load.

A step is a rise or fall in power from one steady level to another. StepFinder passes each step that it finds through
here, and reports the `PowerStep` findings that come back.

- A motor starts with an inrush: a large rise, and then a fall to its running power. The two become one step.
- A ramp, or a meter's own averaging, can cut a step into stages. They also become one step.
- To allow for both, a step that may continue is kept pending for a few seconds.
- A washing machine's drum makes hundreds of small steps. While many are coming, only the larger ones are reported,
  unless the readings are rapid.

The rules depend on the meter's cadence, the usual time between its readings. Readings are "rapid" if they are at most
2.5 s apart, which shows the shape of an inrush, "slow" if most are over about 15 s apart, and otherwise "medium".
StepFinder sets `cadence` and `is_slow` at each reading.

step_merger.pxd declares the merger's fields, `has_pending` and `clear_pending`. With no step pending, `pending.change`
is 0, which fails every test for a merge. It also declares the struct CandidateStep, which has:

- `start`, `end` and `decided`: epoch seconds; the last is the time of the reading that settled the step's size.
- `change` (negative for a fall), `level_before` and `noise` (the usual difference between readings): watts.
- `energy`: the meter's cumulative watt-seconds at `start`.
- `is_ramp`: the step took several readings, or ended on a level that was not yet steady.
- `idle_s` and `is_partial`, for slow meters. A 900 W load that is on for the last 20 s of a one-minute mean adds 300 W
  to it. If it stays on, its step is dated at that minute's start, and `idle_s` is the 40 s for which it was still off.
  If it stops at once, the step is only 300 W, and `is_partial`.
"""

cimport cython
from libc.math cimport fabs
from ..checks cimport MAX_STORED_DURATION_S, MAX_WATTS, check_reading, check_stored_magnitude, check_stored_time

from edge_agent.model.findings import PowerStep

cdef double RAPID_CADENCE_S = 2.5
cdef double MAX_ENERGY = 1e20  # watt-seconds; a larger stored value is corrupt
cdef double MAX_STORED_CHANGE_WATTS = 8 * MAX_WATTS  # likewise; a difference may exceed the limit for one reading
cdef double MAX_STORED_SMALL_STEPS = 1e15  # likewise, for the count of small steps and for the sum of their watts

# How long a step is kept pending.
cdef double INRUSH_S = 20
cdef double RAPID_INRUSH_S = 6
cdef double SLOW_INRUSH_CADENCES = 1.2  # one more reading, with jitter

# A sharp step this large is reported at once, as no household motor keeps such an inrush up for two readings.
cdef double MAX_INRUSH_WATTS = 1150
cdef double MAX_RAPID_INRUSH_WATTS = 1900

# A rise and a fall are an inrush if the running power that remains is in this range, as a share of the rise.
cdef double MIN_RUNNING_SHARE = 0.04  # with less, the load has simply switched off again
cdef double MAX_RAPID_RUNNING_SHARE = 0.45  # with more, rapid readings are showing another load that stopped
cdef double MIN_RAPID_INRUSH_WATTS = 200  # in rapid readings, a smaller rise is not an inrush

# In medium readings, two steps in the same direction are stages of one if they start within MAX_STAGE_S, and the
# smaller is over either MIN_STAGE_WATTS or MIN_STAGE_SHARE of their sum.
cdef double MAX_STAGE_S = 17
cdef double MIN_STAGE_WATTS = 350
cdef double MIN_STAGE_SHARE = 0.25

# Suppressing a fluctuating load.
cdef double MAX_SMALL_STEP_WATTS = 400  # a larger step is always reported
cdef double SMALL_STEP_DECAY_S = 180  # a pause this long halves the count of recent small steps
cdef double FLUCTUATING_COUNT = 3  # the load is fluctuating while that count is higher
cdef double STANDOUT_RATIO = 3  # a step is then reported only if it is this many times their mean size


@cython.final
cdef class StepMerger:
    """Keeps at most one step pending, and merges into it the later steps that are part of the same switching."""

    cdef list add(self, const CandidateStep* step, double min_watts):
        """Take the next step, and return the `PowerStep`s that are now final. `min_watts` is the smallest real step."""
        if self.ends_inrush(step, min_watts):
            self.extend_pending(step)
            self.pending.is_partial = False  # the merged step no longer ends at the peak, which was read only once
            return []
        if self.is_next_stage(step):
            self.extend_pending(step)
            return []
        final_steps = self.flush()
        if self.may_continue(step):
            self.pending = step[0]
        else:
            final_steps += self.finish(step)
        return final_steps

    cdef list flush(self):
        """Make the pending step final, and return it in a list. The list is empty if there is nothing to report."""
        if not self.has_pending():
            return []
        cdef CandidateStep step = self.pending
        self.clear_pending()
        return self.finish(&step)

    cdef double deadline(self) noexcept:
        """Return the latest time at which a step can start and still be the fall that ends an inrush.

        StepFinder checks this at each reading, and flushes the pending step, rise or fall, once it has passed.
        """
        if self.is_slow:
            return self.pending.start + SLOW_INRUSH_CADENCES * self.cadence
        if self.is_rapid():
            return max(self.pending.start + RAPID_INRUSH_S, self.pending.end + RAPID_CADENCE_S)
        return self.pending.start + INRUSH_S

    cdef bint may_continue(self, const CandidateStep* step) noexcept:
        """Return whether a step could be an inrush or a first stage, and so must be kept pending."""
        cdef double max_inrush_watts = MAX_RAPID_INRUSH_WATTS if self.is_rapid() else MAX_INRUSH_WATTS
        if fabs(step.change) >= max_inrush_watts and not step.is_ramp:
            return False  # too large for an inrush, and already complete
        if step.change > 0:
            # Any rise may continue, except a small and sharp one in rapid readings, where stages must be ramps.
            return step.change >= MIN_RAPID_INRUSH_WATTS or step.is_ramp or not self.is_rapid()
        # A fall can only be a first stage, and that is waited for only in medium readings.
        return not self.is_rapid() and not self.is_slow

    cdef bint ends_inrush(self, const CandidateStep* fall, double min_watts) noexcept:
        """Return whether a step is the fall from the pending step's inrush to the load's running power."""
        cdef double rise = self.pending.change
        cdef double running_watts = rise + fall.change
        if not (rise > 0 and fall.change < 0 and fall.start <= self.deadline()):
            return False
        if running_watts < max(min_watts, MIN_RUNNING_SHARE * rise):
            return False
        if not self.is_rapid():
            return True
        # Rapid readings also show a second load that stops just after the first starts. So here the fall must also
        # take back most of the rise, or come directly after a ramp, as the end of its overshoot.
        if rise < MIN_RAPID_INRUSH_WATTS:
            return False
        cdef double level_confirmed_at = self.pending.end + self.cadence
        cdef bint follows_ramp = self.pending.is_ramp and fall.start <= level_confirmed_at + RAPID_CADENCE_S
        return running_watts < MAX_RAPID_RUNNING_SHARE * rise or follows_ramp

    cdef bint is_next_stage(self, const CandidateStep* step) noexcept:
        """Return whether a step continues the pending one in the same direction."""
        cdef bint is_same_direction = self.pending.change * step.change > 0
        if self.is_slow or not is_same_direction:
            return False
        if self.is_rapid():
            return self.pending.is_ramp and step.is_ramp and step.start <= self.pending.end + RAPID_CADENCE_S
        cdef double smaller = min(fabs(self.pending.change), fabs(step.change))
        cdef double total = fabs(self.pending.change + step.change)
        cdef bint is_smaller_substantial = smaller > MIN_STAGE_WATTS or smaller > MIN_STAGE_SHARE * total
        return is_smaller_substantial and step.start <= self.pending.start + MAX_STAGE_S

    cdef inline void extend_pending(self, const CandidateStep* step) noexcept:
        self.pending.change += step.change
        self.pending.end = step.end
        self.pending.decided = step.decided

    cdef list finish(self, const CandidateStep* step):
        """Return a list with the `PowerStep` for a final step, or an empty list if the step is suppressed."""
        if not self.is_rapid() and self.record_and_should_suppress(step):
            return []
        cdef double energy_since_last_step = step.energy - self.reported_energy
        self.reported_energy = step.energy
        finding = PowerStep(
            step.start,
            step.end,
            step.decided,
            step.change,
            step.noise,
            step.level_before,
            energy_since_last_step,
            self.cadence,
            step.is_partial,
            step.idle_s,
        )
        return [finding]

    cdef bint record_and_should_suppress(self, const CandidateStep* step) noexcept:
        """Add a small step to the recent ones, and return whether it is just one of many of about its size."""
        cdef double size = fabs(step.change)
        if size > MAX_SMALL_STEP_WATTS:
            return False
        cdef double decay = 1 / (1 + fabs(step.start - self.small_step_time) / SMALL_STEP_DECAY_S)
        cdef double count = decay * self.small_step_count
        # After an interruption only the count is cleared, so the sum is then out of date.
        cdef double total_watts = decay * self.small_step_watts if self.small_step_count else 0
        self.small_step_count = count + 1
        self.small_step_watts = total_watts + size
        self.small_step_time = step.start
        return count > FLUCTUATING_COUNT and size < STANDOUT_RATIO * total_watts / count

    cdef inline bint is_rapid(self) noexcept:
        return self.cadence <= RAPID_CADENCE_S

    cdef dict save(self):
        # The keys here and in `step_to_dict` are frozen for compatibility, so some differ from the fields' names.
        return {
            "held": step_to_dict(&self.pending) if self.has_pending() else None,
            "told_energy": self.reported_energy,
            "unrest": [self.small_step_count, self.small_step_watts, self.small_step_time],
        }

    cdef restore(self, dict state):
        check_energy(state["told_energy"])
        self.reported_energy = state["told_energy"]
        self.small_step_count, self.small_step_watts, self.small_step_time = state["unrest"]
        check_stored_magnitude(self.small_step_count, limit=MAX_STORED_SMALL_STEPS)
        check_stored_magnitude(self.small_step_watts, limit=MAX_STORED_SMALL_STEPS)
        check_stored_time(self.small_step_time)
        if state["held"] is None:
            self.clear_pending()
        else:
            self.pending = step_from_dict(state["held"])


cdef dict step_to_dict(const CandidateStep* step):
    """Return a step under its stored keys, which are frozen for compatibility."""
    return {
        "start": step.start,
        "end": step.end,
        "decided": step.decided,
        "before": step.level_before,
        "change": step.change,
        "noise": step.noise,
        "energy": step.energy,
        "idle": step.idle_s,
        "is_vague": step.is_partial,
        "is_ramp": step.is_ramp,
    }


cdef CandidateStep step_from_dict(stored) except *:
    """Return the step that `step_to_dict` wrote. Raise ValueError if a value is out of range."""
    cdef CandidateStep step = CandidateStep(
        start=stored["start"],
        end=stored["end"],
        decided=stored["decided"],
        level_before=stored["before"],
        change=stored["change"],
        noise=stored["noise"],
        energy=stored["energy"],
        idle_s=stored["idle"],
        is_partial=stored["is_vague"],
        is_ramp=stored["is_ramp"],
    )
    check_energy(step.energy)
    check_reading(step.start, step.level_before)
    check_stored_time(step.end)
    check_stored_time(step.decided)
    check_stored_magnitude(step.idle_s, limit=MAX_STORED_DURATION_S)
    check_stored_magnitude(fabs(step.change) + fabs(step.noise), limit=MAX_STORED_CHANGE_WATTS)
    return step


cdef int check_energy(double watt_seconds) except -1:
    """Raise ValueError if a stored cumulative energy is NaN or out of range."""
    if not fabs(watt_seconds) < MAX_ENERGY:
        raise ValueError("a stored cumulative energy is out of range")
    return 0
