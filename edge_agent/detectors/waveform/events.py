"""`EventDetector`, the public Python interface to the waveform detector, for programs that have arrays of samples.

In-phase and quadrature (IQ) demodulation gives the current's harmonics in each mains cycle, and kernel Fisher
discriminant analysis (KFDA) tests whether they have changed. An active section is a message that the current changed
without a lasting step in power: a load kept pulsing, ramping or otherwise varying, or it gave way
to another of equal watts.
"""

import pickle
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, Never, Self

from numpy.typing import ArrayLike

from edge_agent._core.waveform import Demodulator
from edge_agent.detectors.appliances.events import EventMatcher
from edge_agent.detectors.appliances.groups import Groups
from edge_agent.detectors.waveform.legs import WaveformResult
from edge_agent.detectors.waveform.phases import Phases
from edge_agent.detectors.waveform.settings import WaveformSettings
from edge_agent.model.arrays import as_rows, index_times
from edge_agent.model.context import MeterContext
from edge_agent.model.errors import InputError
from edge_agent.model.findings import CycleTrace, KfdaTrace, Switching
from edge_agent.model.message_base import Message
from edge_agent.model.messages import SignalWarning
from edge_agent.model.readings import MAX_EPOCH_S, StartTime, epoch_seconds
from edge_agent.model.release import RELEASE, check_pickled_release
from edge_agent.model.settings import validated

LOCK_WITHIN_S = 2  # A stream without mains this early gives a Python warning, since its arguments are likely wrong.
MAX_RATE_MISMATCH = 0.02  # A time index may imply a sample rate that differs by this share without a warning.


class KfdaTest(NamedTuple):
    """One kernel Fisher discriminant analysis (KFDA) of the mains cycles on the two sides of a moment."""

    offset_s: float
    """In seconds since the first sample. For the method "slides", it is the start of the window's newest cycle."""
    phase: int
    """The current channel, from 1."""
    statistic: float
    """How distinct the two sides are. It has no unit, and the two methods' values are not comparable."""
    threshold: float
    """What the statistic had to exceed in this test. An event must also meet the method's other conditions."""
    delta_w: float | None
    """The change in power between the sides. It is None for the method "slides"."""


class EventDetector:
    """Finds appliances switching in a stream of volts and amperes, by IQ demodulation and KFDA.

    >>> import numpy as np
    >>> time = np.arange(24_000) / 12_000
    >>> volts = 325 * np.sin(2 * np.pi * 50 * time)
    >>> detector = EventDetector(sample_rate=12_000, mains_hz=50)
    >>> [event.summary for event in detector.extend(volts, volts / 50 * (time > 1))]
    ['switched on, +1,056 W (appliance a1)']

    The results do not depend on how the samples are divided between calls. A detector can be copied, and pickled for
    another process that runs the same release. The method follows Wild, Barsim and Yang, "A new unsupervised event
    detector for non-intrusive load monitoring", GlobalSIP 2015.

    Args:
        sample_rate: The samples a second, from 3,000 to 250,000.
        mains_hz: A first guess of the mains frequency. The detector locks to the voltage, from 45 to 65 Hz.
        meter: The name that the messages carry.
        start: The time of the first sample. Without it, that comes from the time index of the first pandas object, or
            else is the start of 1970. A time without a zone is UTC.
        all_messages: Whether active sections and warnings are returned beside the events.
        method: "adaptive" (the default), or "slides" for the method of Wild, Barsim and Yang.
        least_step_w: The smallest step that is reported; by default 8.
        max_pulse_s: A load that keeps switching is one active section, if it stays on and off for at most this long;
            by default 10. With 0, every edge is an event.
        kernel: For "adaptive": "gaussian" (the default) or "linear".
        voltage_scale: The volts for each unit of a sample; by default 1.
        current_scale: The amperes for each unit of a sample; by default 1.
        stated_volts: The RMS voltage to assume if `volts` is None; by default 230 at 50 Hz and 120 at 60 Hz.
        polarity: -1 for a reversed current clamp, as one value or one for each phase.
        phase_lag_deg: How far each phase lags a voltage that they share, as in (0, 120, -120).
        vector_instructions: False selects portable code instead of AVX2 or NEON. The results are the same.
        slides: For "slides": any of `sigma_a`, `gamma`, `beta` and `least_energy`, as in the settings file.
        settings: There are no other keys, so any other keyword raises `InputError`.
    """

    def __init__(
        self,
        sample_rate: float = 12_000,
        mains_hz: float = 50,
        *,
        meter: str = "meter",
        start: StartTime | None = None,
        all_messages: bool = False,
        method: Literal["adaptive", "slides"] | None = None,
        least_step_w: float | None = None,
        max_pulse_s: float | None = None,
        kernel: Literal["gaussian", "linear"] | None = None,
        voltage_scale: float | None = None,
        current_scale: float | None = None,
        stated_volts: float | None = None,
        polarity: Literal[1, -1] | Sequence[Literal[1, -1]] | None = None,
        phase_lag_deg: Sequence[float] | None = None,
        vector_instructions: bool | None = None,
        slides: Mapping[str, float] | None = None,
        **settings: Never,
    ) -> None:
        Demodulator(sample_rate, mains_hz)  # It is built only to raise for a wrong rate before any samples come.
        keywords = {
            "method": method,
            "least_step_w": least_step_w,
            "max_pulse_s": max_pulse_s,
            "kernel": kernel,
            "voltage_scale": voltage_scale,
            "current_scale": current_scale,
            "stated_volts": stated_volts,
            "polarity": polarity,
            "phase_lag_deg": phase_lag_deg,
            "vector_instructions": vector_instructions,
            "slides": slides,
        }
        given = {key: value for key, value in keywords.items() if value is not None} | settings
        self._settings = validated(WaveformSettings, given)
        self._sample_rate = sample_rate
        self._mains_hz = mains_hz
        self._start = start
        self._all_messages = all_messages
        self._context = MeterContext(meter, epoch_seconds(start))
        self._groups = Groups(names={})  # The appliances, each a group of similar switchings.
        self._matcher = EventMatcher(self._groups)
        self._phases: Phases | None = None  # The first samples show how many channels there are.
        self._traces: list[list[CycleTrace | KfdaTrace]] = []  # One for each phase, once `trace` has been called.

    def extend(self, volts: ArrayLike | None, amps: ArrayLike) -> list[Message]:
        """Take the next samples, of shape (n,) or (n, phases), and return the events that they decide.

        A mains cycle with a sample that is masked or not a number is left out. If `volts` is None, watts are apparent
        power. The samples count as consecutive, whatever their time index says.
        """
        return self._to_messages(self._add(volts, amps, with_trace=False))

    def flush(self) -> list[Message]:
        """Decide whatever is still open, as at the end of a recording."""
        return self._to_messages(self._phases.flush()) if self._phases else []

    def trace(self, volts: ArrayLike | None, amps: ArrayLike) -> list[KfdaTest]:
        """Take samples as `extend` does, but return the KFDA tests that they led to, in place of the messages.

        The method "slides" tests every mains cycle, and "adaptive" only where the current has moved.
        `pandas.DataFrame(detector.trace(volts, amps))` gives a table.

        >>> import numpy as np
        >>> time = np.arange(24_000) / 12_000
        >>> volts = 325 * np.sin(2 * np.pi * 50 * time)
        >>> (test,) = EventDetector().trace(volts, volts / 50 * (time > 1))
        >>> test.offset_s, round(test.delta_w), test.statistic > test.threshold
        (1.0, 1056, True)
        """
        results = self._add(volts, amps, with_trace=True)
        wanted = KfdaTrace if self._settings.method == "adaptive" else CycleTrace
        tests = [
            self._to_test(entry, phase)
            for phase, entries in enumerate(self._traces, 1)
            for entry in entries
            if isinstance(entry, wanted)
        ]
        self._to_messages(results)  # The appliances must still learn of these switchings.
        return sorted(tests, key=lambda test: test.offset_s)

    def _add(self, volts: ArrayLike | None, amps: ArrayLike, with_trace: bool) -> list[WaveformResult]:
        amp_rows = as_rows(amps)  # Each channel is a row, so the shape is (phases, n).
        no_rows = amp_rows[:0]
        volt_rows = no_rows if volts is None else as_rows(volts)
        if self._phases is None:
            self._read_time_index(volts, amps)
            self._phases = Phases(
                self._context,
                self._settings,
                start=self._context.origin,
                rate=self._sample_rate,
                voltages=len(volt_rows),
                currents=len(amp_rows),
                mains_hz=self._mains_hz,
                collects_power_readings=False,
            )
        if self._phases.shape != (len(volt_rows), len(amp_rows)):
            voltages, currents = self._phases.shape
            raise InputError(f"the stream began with {voltages} voltage and {currents} current channels")
        if with_trace and not self._traces:
            self._traces = [channel.start_trace() for channel in self._phases.channels]
        return self._phases.extend(volt_rows, amp_rows)

    def _read_time_index(self, volts: ArrayLike | None, amps: ArrayLike) -> None:
        """Date the stream by the time index of a pandas object, and warn if that shows another sample rate."""
        times = index_times(amps)
        if times is None:
            times = index_times(volts)
        if times is None or len(times) == 0:
            return
        if self._start is None:
            if not 0 <= times[0] < MAX_EPOCH_S:
                raise InputError("the times of the index must lie between the years 1970 and 2286")
            self._context.origin = float(times[0])
        if times[-1] > times[0]:
            rate = (len(times) - 1) / (times[-1] - times[0])
            if abs(rate / self._sample_rate - 1) > MAX_RATE_MISMATCH:
                text = f"the time index shows {rate:,.0f} samples a second, but sample_rate is {self._sample_rate:,g}"
                warnings.warn(text, stacklevel=4)

    def _to_messages(self, results: list[WaveformResult]) -> list[Message]:
        """Give each switching its appliance, and leave out the messages that were not asked for."""
        messages: list[Message] = []
        for result in results:
            if isinstance(result, Switching):
                match = self._matcher.take(result)
                if match.event:  # It can be missing only for a step in slow power readings.
                    messages.append(match.event)
                self._groups.take_changes()  # Discard the changes to the list of appliances, or they would pile up.
            elif self._all_messages:
                messages.append(result)
            elif isinstance(result, SignalWarning) and result.code == "no_mains" and result.offset_s < LOCK_WITHIN_S:
                warnings.warn(result.summary, stacklevel=3)
        for entries in self._traces:  # These would pile up too.
            entries.clear()
        return messages

    def _to_test(self, entry: CycleTrace | KfdaTrace, phase: int) -> KfdaTest:
        delta_w = entry.watts if isinstance(entry, KfdaTrace) else None
        offset_s = round(entry.start / self._sample_rate, 4)
        return KfdaTest(offset_s, phase, entry.statistic, entry.threshold, delta_w)

    def __repr__(self) -> str:
        arguments = {
            "sample_rate": self._sample_rate,
            "mains_hz": self._mains_hz,
            "meter": self._context.name,
            "start": self._start,
            "all_messages": self._all_messages or None,
            **self._settings.model_dump(exclude_unset=True),
        }
        given = (f"{key}={value!r}" for key, value in arguments.items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Support `pickle` and `copy`. The state is pickled apart, so that it is not read by another release."""
        return self._from_pickle, (RELEASE, pickle.dumps(vars(self)))

    @classmethod
    def _from_pickle(cls, release: str, state: bytes) -> Self:
        """Rebuild a pickled or copied detector. Pickles name this method, so it keeps its name and its parameters."""
        check_pickled_release(release, cls.__name__)
        detector = cls.__new__(cls)
        vars(detector).update(pickle.loads(state))
        return detector
