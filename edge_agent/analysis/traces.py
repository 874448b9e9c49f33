"""What a report draws, collected in bounded memory while the pipeline runs."""

import numpy as np

from edge_agent.detectors.waveform.phases import Phases
from edge_agent.model.findings import CycleTrace, KfdaTrace
from edge_agent.model.readings import Floats

MAX_METERS = 8
MAX_TESTS = 2000
POWER_POINTS, WAVEFORM_POINTS = 40_000, 16_000


class Envelope:
    """The least, mean and greatest value in each stretch of time. Stretches double when there are too many."""

    def __init__(self, most: int) -> None:
        self._most, self._width = most, 1 / 1024
        self._sums = self.low = self.high = np.empty((0, 0))  # sums: count, time, then the values

    @property
    def times(self) -> Floats:
        return self._sums[:, 1] / self._sums[:, 0]

    @property
    def mean(self) -> Floats:
        return self._sums[:, 2:] / self._sums[:, :1]

    def add(self, times: Floats, values: Floats) -> None:
        parts = [np.column_stack([np.ones(len(times)), times, values]), values, values]
        if len(self.low):
            parts = [np.concatenate(pair) for pair in zip((self._sums, self.low, self.high), parts, strict=True)]
        self._sums, self.low, self.high = parts
        while len(starts := np.flatnonzero(np.diff(self.times // self._width, prepend=-1))) > self._most:
            self._width *= 2
        self._sums = np.add.reduceat(self._sums, starts)
        self.low, self.high = np.minimum.reduceat(self.low, starts), np.maximum.reduceat(self.high, starts)


class Traces:
    def __init__(self) -> None:
        self.power: dict[str, Envelope] = {}
        self.cycles: dict[tuple[str, int], Envelope] = {}
        """For each phase: watts, statistic, threshold and 11 harmonics."""
        self.tests: dict[int, list[tuple[float, ...]]] = {}
        """For each phase: time, step in watts, statistic and threshold."""
        self._open: list[tuple[Phases, int, list[CycleTrace | KfdaTrace]]] = []

    def add_power(self, meter: str, times: Floats, watts: Floats) -> None:
        if meter in self.power or len(self.power) < MAX_METERS:
            self.power.setdefault(meter, Envelope(POWER_POINTS >> len(self.power))).add(times, watts[:, None])

    def follow(self, phases: Phases) -> None:
        self._open += [(phases, phase, channel.start_trace()) for phase, channel in enumerate(phases.channels, 1)]

    def collect(self, meter: str) -> None:
        for phases, phase, rows in self._open:
            if cycles := [(*row[:-1], *row.amplitudes) for row in rows if isinstance(row, CycleTrace)]:
                table = np.array(cycles)
                envelope = self.cycles.setdefault((meter, phase), Envelope(WAVEFORM_POINTS // len(phases.channels)))
                envelope.add(phases.start + table[:, 0] / phases.rate, table[:, 1:])
            tests = self.tests.setdefault(phase, [])
            tests += [(phases.start + row.start / phases.rate, *row[1:]) for row in rows if isinstance(row, KfdaTrace)]
            if len(tests) > MAX_TESTS:
                tests[:] = sorted(tests, key=lambda test: -abs(test[1]))[: MAX_TESTS * 3 // 4]
            rows.clear()
        self._open = [entry for entry in self._open if entry[0] is self._open[-1][0]]
