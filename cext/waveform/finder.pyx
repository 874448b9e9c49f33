"""The base class of the finders, each of which looks for appliance events in demodulated mains cycles in its own way.

A cycle's `amps` are its features, in amperes: harmonic 1 in phase, harmonic 1 lagging, harmonic 3 in phase, and so on.
Its `start` and `end`, like every time here, count samples of the raw waveform.

A step is a lasting change of load, which a subclass describes as a Transition (transition.pxd). `moving` is the
half-open range of cycle numbers between the two steady states, and `onset` is a time that may lie inside a cycle.
`before` and `after` are the means of those states, in which `active_amps` is watts over volts. `step_volts` is the mean
voltage of the two, and `step_watts` is the change in `active_amps` times that voltage.

finder.pxd declares the fields. `energy_since_step` is in watts times samples, and `trace` is None unless it was
asked for.
"""

cimport cython
from libc.math cimport copysign, fabs, hypot, rint
from libc.stdint cimport int64_t
from .cycle cimport FEATURES, Cycle
from .history cimport CycleHistory
from .transition cimport Transition, step_volts, step_watts

from edge_agent.model.findings import WaveformStep

cdef double ROUNDING_STEPS_PER_AMP = 1e5  # changes of harmonics are published to 10 microamperes


cdef class Finder:
    """Keeps the recent cycles of one current, and collects what a subclass finds in them."""

    def __cinit__(self):
        self.history = CycleHistory()
        self.findings = []

    cdef void begin(self) noexcept nogil:
        """Start afresh. The history holds the first cycle of the stream, or the first after a gap."""

    cdef int on_cycle(self) except -1 nogil:
        """Examine the newest cycle of the history."""
        return 0

    cdef int flush(self) except -1 nogil:
        """Decide everything that is pending, with the cycles that there are."""
        return 0

    @cython.final
    cdef int add_cycle(self, const Cycle* cycle, int nominal_hz) except -1 nogil:
        """Append a cycle to the history, and examine it."""
        self.history.append(cycle)
        self.energy_since_step += cycle.watts * (cycle.end - cycle.start)
        if self.history.count_since_gap() == 1:
            self.cycles_per_second = nominal_hz
            self.begin()
        return self.on_cycle()

    @cython.final
    cdef int emit(self, finding) except -1:
        self.findings.append(finding)
        return 0

    @cython.final
    cdef list take_findings(self):
        """Return what was emitted since the last call, in order."""
        findings = self.findings
        self.findings = []
        return findings

    @cython.final
    cdef list start_trace(self):
        """Return a new list, to which the subclass appends its intermediate values from now on."""
        self.trace = []
        return self.trace

    @cython.final
    cdef int report_step(self, const Transition* step, bint is_swap) except -1 nogil:
        """Emit a transition as a `WaveformStep`. A swap is a change of harmonics at about equal watts."""
        cdef double end = step.onset
        if step.moving.stop > step.moving.start:
            end = max(self.history.at(step.moving.stop).start, step.onset)
        cdef double decided_at_sample = self.history.newest().end
        cdef double watts_before = step.before.active_amps * step.before.volts
        cdef double energy_after_onset = energy_since_onset(self.history, step)
        cdef double energy_between_steps = self.energy_since_step - energy_after_onset
        if not is_swap:  # a swap's energy is not passed on to the appliances, so the next step must include it
            self.energy_since_step = energy_after_onset
        with gil:
            finding = WaveformStep(
                step.onset,
                end,
                decided_at_sample,
                is_swap,
                step_volts(step),
                step_watts(step),
                watts_before,
                energy_between_steps,
                peak_watts(self.history, step),
                step.statistic,
                feature_changes(step),
                harmonic_changes(step),
            )
            return self.emit(finding)


cdef double energy_since_onset(CycleHistory history, const Transition* step) noexcept nogil:
    """Return the energy from the step's onset to the end of the newest cycle, in watts times samples."""
    cdef double energy = 0
    cdef Cycle* cycle
    cdef int64_t number
    for number in range(step.moving.start, history.count):
        cycle = history.at(number)
        energy += cycle.watts * (cycle.end - max(cycle.start, step.onset))
    return energy


cdef double peak_watts(CycleHistory history, const Transition* step) noexcept nogil:
    """Return the largest departure from the earlier level during the transition, such as a motor's inrush."""
    cdef double peak = step_watts(step)
    cdef double departure
    cdef Cycle* cycle
    cdef int64_t number
    for number in range(step.moving.start, step.moving.stop):
        cycle = history.at(number)
        departure = (cycle.watts / cycle.volts - step.before.active_amps) * step_volts(step)
        if fabs(departure) > fabs(peak):
            peak = departure
    return peak


cdef list feature_changes(const Transition* step):
    """Return the change in the in-phase and the lagging amperes of each harmonic."""
    return [step.after.amps[k] - step.before.amps[k] for k in range(FEATURES)]


cdef list harmonic_changes(const Transition* step):
    """Return the size of the change in each harmonic's phasor, in amperes. It is negative where the amplitude fell."""
    cdef const double* before = &step.before.amps[0]
    cdef const double* after = &step.after.amps[0]
    cdef double size, amplitude_change
    cdef int k
    changes = []
    for k in range(0, FEATURES, 2):
        size = hypot(after[k] - before[k], after[k + 1] - before[k + 1])
        size = rint(size * ROUNDING_STEPS_PER_AMP) / ROUNDING_STEPS_PER_AMP
        amplitude_change = hypot(after[k], after[k + 1]) - hypot(before[k], before[k + 1])
        changes.append(copysign(size, amplitude_change))
    return changes
