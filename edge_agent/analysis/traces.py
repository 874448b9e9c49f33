"""Collects the curves for a report while the detectors run, in memory that does not grow with the recording."""

from typing import NamedTuple

import numpy as np

from edge_agent.detectors.changes import ChangePointDetector, DivergenceTest
from edge_agent.detectors.waveform.phases import Phases
from edge_agent.model.findings import CycleTrace, KfdaTrace
from edge_agent.model.readings import Floats
from edge_agent.pipeline.meter import Meter

# These limits help to keep a report under 5 MB.
MAX_METERS = 8  # later meters are not drawn
# The points of the first meter's curve; each further meter gets half as many as the one before.
MAX_POWER_POINTS = 40_000
MAX_DIVERGENCE_POINTS = 4000  # likewise, for the divergence at each time scale
MAX_PENDING_TESTS = 1000  # tests of the divergence are added to their curve this many at a time, which is faster
MAX_WAVEFORM_POINTS = 16_000  # the points of a waveform's curves, which its phases share
MAX_KFDA_TESTS = 2000  # the most tests of possible appliance events (see ChartedTest) that are held for each phase
KFDA_TESTS_KEPT = 1500  # when there are too many tests, this many with the largest changes in power are kept

INITIAL_BUCKET_S = 1 / 1024  # shorter than a mains cycle, so a short recording is drawn in full detail

# The columns of a waveform's envelope. A power file's envelope has only the first. The statistic is the value that the
# waveform detector compares with the threshold in each mains cycle, to find appliance events.
WATTS_COLUMN = 0
STATISTIC_COLUMN = 1
THRESHOLD_COLUMN = 2
HARMONIC_COLUMNS = slice(3, None)  # the RMS amperes of harmonics 1, 3, ... 21


class Envelope:
    """A downsampled time series: the minimum (`low`), mean and maximum (`high`) of each column in buckets of time.

    The buckets double in width whenever there would be more than `max_points` of them.
    """

    def __init__(self, max_points: int) -> None:
        self._max_points = max_points
        self._bucket_s = INITIAL_BUCKET_S
        self._counts = np.empty(0)
        self._time_sums = np.empty(0)
        self._value_sums = np.empty((0, 0))
        self.low = np.empty((0, 0))
        self.high = np.empty((0, 0))

    @property
    def times(self) -> Floats:
        """The mean time of the samples in each bucket."""
        return self._time_sums / self._counts

    @property
    def mean(self) -> Floats:
        return self._value_sums / self._counts[:, None]

    def add(self, times: Floats, values: Floats) -> None:
        """Append samples, given their times in seconds and a row of values for each."""
        # Each sample starts as a bucket of its own, and is then merged with its neighbours.
        self._counts = _append(self._counts, np.ones(len(times)))
        self._time_sums = _append(self._time_sums, times)
        self._value_sums = _append(self._value_sums, values)
        self.low = _append(self.low, values)
        self.high = _append(self.high, values)

        starts = self._bucket_starts()
        while len(starts) > self._max_points:
            self._bucket_s *= 2
            starts = self._bucket_starts()
        self._counts = np.add.reduceat(self._counts, starts)
        self._time_sums = np.add.reduceat(self._time_sums, starts)
        self._value_sums = np.add.reduceat(self._value_sums, starts)
        self.low = np.minimum.reduceat(self.low, starts)
        self.high = np.maximum.reduceat(self.high, starts)

    def _bucket_starts(self) -> np.ndarray:
        """Return the index of the first row in each bucket, at the current width."""
        bucket_numbers = self.times // self._bucket_s
        return np.flatnonzero(np.diff(bucket_numbers, prepend=-1))


def _append(rows: Floats, new_rows: Floats) -> Floats:
    return np.concatenate([rows, new_rows]) if len(rows) else new_rows


class ChartedTest(NamedTuple):
    """One kernel Fisher discriminant (KFDA) test of a possible appliance event.

    The adaptive method proposes an event when a cycle's statistic passes its threshold, and confirms it by this test.
    """

    time: float
    """In seconds since 1970."""
    step_w: float
    """The change in power."""
    statistic: float
    """The test passes if this is above `threshold`. Neither is on the scale of the cycles' statistic."""
    threshold: float


class DivergenceCurve:
    """The Jensen-Shannon divergence and its threshold at each test of one change-point search."""

    def __init__(self, max_points: int) -> None:
        self._envelope = Envelope(max_points)
        self._pending: list[tuple[float, float, float]] = []

    def add(self, test: DivergenceTest) -> None:
        self._pending.append((test.time.timestamp(), test.jsd, test.threshold))
        if len(self._pending) >= MAX_PENDING_TESTS:
            self.envelope()

    def envelope(self) -> Envelope:
        """Return all tests so far, with the divergence in the first column and the threshold in the second."""
        if self._pending:
            rows = np.array(self._pending)
            self._envelope.add(rows[:, 0], rows[:, 1:])
            self._pending.clear()
        return self._envelope


class _TracedPhase(NamedTuple):
    """One phase of a waveform stream, and the list to which its detector appends."""

    stream: Phases
    number: int
    pending: list[CycleTrace | KfdaTrace]


class Traces:
    """The power curves and the detectors' intermediate values, as a report draws them.

    It serves one recording, which is either a power file with any number of meters, or the waveform of a single meter.
    """

    def __init__(self) -> None:
        self.power: dict[str, Envelope] = {}
        """The watts from power files, by meter."""
        self.divergences: dict[str, dict[str, DivergenceCurve]] = {}
        """The tests for change points, by meter and then by time scale."""
        self.waveforms: dict[tuple[str, int], Envelope] = {}
        """The values for each mains cycle, by meter and phase."""
        self.kfda_tests: dict[int, list[ChartedTest]] = {}
        """The tests of the one waveform meter, by phase."""
        self._traced: list[_TracedPhase] = []

    def add_power(self, meter: str, times: Floats, watts: Floats) -> None:
        if meter not in self.power:
            if len(self.power) >= MAX_METERS:
                return
            self.power[meter] = Envelope(MAX_POWER_POINTS // 2 ** len(self.power))
        self.power[meter].add(times, watts[:, None])

    def observe_changes(self, meter: Meter) -> None:
        """Collect the tests of a meter's change-point searches from now on."""
        if len(self.divergences) >= MAX_METERS:
            return
        max_points = MAX_DIVERGENCE_POINTS // 2 ** len(self.divergences)
        curves = self.divergences.setdefault(meter.context.name, {})
        for part in meter.parts.values():
            if isinstance(part, ChangePointDetector):
                curves[part.name] = DivergenceCurve(max_points)
                part.observe_tests(curves[part.name].add)

    def start_waveform(self, stream: Phases) -> None:
        """Turn on tracing in each phase of a new waveform stream, which is an unbroken run of samples."""
        for number, channel in enumerate(stream.channels, 1):
            self._traced.append(_TracedPhase(stream, number, channel.start_trace()))

    def collect_waveform(self, meter: str) -> None:
        """Move what the detectors have traced since the last call into `waveforms` and `kfda_tests`."""
        for phase in self._traced:
            self._collect_cycles(meter, phase)
            self._collect_kfda_tests(phase)
            phase.pending.clear()
        # A stream ends when the next one starts, so only the newest can trace any more.
        self._traced = [phase for phase in self._traced if phase.stream is self._traced[-1].stream]

    def _collect_cycles(self, meter: str, phase: _TracedPhase) -> None:
        cycles = [trace for trace in phase.pending if isinstance(trace, CycleTrace)]
        if not cycles:
            return
        stream = phase.stream
        # A trace's `start` is in samples since the stream's `start`, which is an epoch time.
        times = stream.start + np.array([cycle.start for cycle in cycles]) / stream.rate
        values = np.array([(cycle.watts, cycle.statistic, cycle.threshold, *cycle.amplitudes) for cycle in cycles])
        key = (meter, phase.number)
        if key not in self.waveforms:
            self.waveforms[key] = Envelope(MAX_WAVEFORM_POINTS // len(stream.channels))
        self.waveforms[key].add(times, values)

    def _collect_kfda_tests(self, phase: _TracedPhase) -> None:
        tests = self.kfda_tests.setdefault(phase.number, [])
        for trace in phase.pending:
            if isinstance(trace, KfdaTrace):
                time = phase.stream.start + trace.start / phase.stream.rate
                tests.append(ChartedTest(time, trace.watts, trace.statistic, trace.threshold))
        if len(tests) > MAX_KFDA_TESTS:
            tests.sort(key=lambda test: -abs(test.step_w))
            del tests[KFDA_TESTS_KEPT:]
