"""The base class of the finders, each of which looks for appliance events in demodulated mains cycles in its own way.

A cycle's `amps` are its features, in amperes: harmonic 1 in phase, harmonic 1 lagging, harmonic 3 in phase, and so on.
Its `start` and `end`, like every time here, count samples of the raw waveform.

A step is a lasting change of load, which a subclass describes as a Transition (transition.pxd). `moving` is the
half-open range of cycle numbers between the two steady states, and `onset` is a time that may lie inside a cycle.
`before` and `after` are the means of those states, in which `active_amps` is watts over volts. `step_volts` is the mean
voltage of the two, and `step_watts` is the change in `active_amps` times that voltage.

finder.pxd declares the fields. Energy is in watts times samples, and `trace` is None unless it was asked for.
"""

cimport cython
from libc.math cimport copysign, hypot, rint
from .cycle cimport FEATURES, Cycle
from .history cimport CycleHistory
from .transition cimport Transition, step_volts, step_watts

from edge_agent.model.findings import KfdaTrace, WaveformStep

cdef double ROUNDING_STEPS_PER_AMP = 1e5  # changes of harmonics are published to 10 microamperes


@cython.auto_pickle(True)
cdef class Finder:
    """Keeps the recent cycles of one current, and collects what a subclass finds in them."""

    def __init__(self, double min_step_w):
        self.min_step_w = min_step_w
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

    cdef int flush_before_gap(self) except -1 nogil:
        """Decide everything that needs unbroken cycles, because some will be missing before the next one."""
        return self.flush()

    @cython.final
    cdef int add_cycle(self, const Cycle* cycle, int nominal_hz) except -1 nogil:
        """Append a cycle to the history, and examine it."""
        self.history.append(cycle)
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
    cdef int trace_test(self, const Transition* step, double threshold) except -1 nogil:
        """Record a test of a transition and the threshold that applied to it, if a trace is being kept."""
        if self.trace is not None:
            with gil:
                self.trace.append(KfdaTrace(step.onset, step_watts(step), step.statistic, threshold))
        return 0

    @cython.final
    cdef int report_step(self, const Transition* step, bint is_swap) except -1 nogil:
        """Emit a transition as a `WaveformStep`. A swap is a change of harmonics at about equal watts."""
        cdef double watts_before = step.before.active_amps * step.before.volts
        cdef double energy_between_steps = step.energy_at_onset - self.energy_at_step
        if not is_swap:  # a swap's energy is not passed on to the appliances, so the next step must include it
            self.energy_at_step = step.energy_at_onset
        with gil:
            finding = WaveformStep(
                step.onset,
                step.end,
                self.newest_time(),
                is_swap,
                step_volts(step),
                step_watts(step),
                watts_before,
                energy_between_steps,
                step.peak_w,
                step.statistic,
                feature_changes(step),
                harmonic_changes(step),
            )
            return self.emit(finding)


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
