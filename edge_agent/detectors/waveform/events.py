"""Appliance events in voltage and current waveforms, by IQ demodulation and KFDA."""

from datetime import datetime
from typing import Any

from numpy import asarray, float32
from numpy.typing import ArrayLike

from edge_agent._core.waveform import Demodulator
from edge_agent.detectors.appliances.events import EventMatcher
from edge_agent.detectors.appliances.groups import Groups
from edge_agent.detectors.waveform.legs import Found
from edge_agent.detectors.waveform.phases import Phases
from edge_agent.detectors.waveform.settings import WaveformSettings
from edge_agent.model.context import MeterContext
from edge_agent.model.errors import InputError
from edge_agent.model.findings import Fluctuation, SignalProblem, WaveformStep
from edge_agent.model.messages import ApplianceEvent, Message
from edge_agent.model.readings import as_rows, epoch_seconds
from edge_agent.model.settings import validated


class EventDetector:
    """Finds appliances switching in a stream of volts and amperes.

    `mains_hz` is only a first guess: the detector locks to the voltage. `settings` are the keys of
    the `[waveform]` section of the settings file. With `all_messages`, active sections and warnings
    are returned beside the events. `start` dates the first sample; by default, 1970.

    >>> import numpy as np
    >>> time = np.arange(24_000) / 12_000
    >>> volts = 325 * np.sin(2 * np.pi * 50 * time)
    >>> detector = EventDetector(sample_rate=12_000, mains_hz=50)
    >>> [event.summary for event in detector.extend(volts, volts / 50 * (time > 1))]
    ['switched on, +1,056 W (appliance a1)']

    After Wild, Barsim and Yang, "A new unsupervised event detector for non-intrusive load
    monitoring", GlobalSIP 2015.
    """

    def __init__(
        self,
        sample_rate: float = 12_000,
        mains_hz: float = 50,
        *,
        meter: str = "meter",
        start: datetime | None = None,
        all_messages: bool = False,
        **settings: Any,
    ) -> None:
        Demodulator(sample_rate, mains_hz)  # a wrong rate is an error now, not at the first samples
        self._settings = validated(WaveformSettings, settings)
        self._rate, self._mains_hz = sample_rate, mains_hz
        self._context, self._groups = MeterContext(meter, epoch_seconds(start)), Groups({})
        self._events = EventMatcher(self._groups)
        self._wanted = Message if all_messages else ApplianceEvent
        self._phases: Phases | None = None
        self._plain: Phases | None = None

    def extend(self, volts: ArrayLike | None, amps: ArrayLike) -> list[Message]:
        """Take samples, of shape (n,) or (n, phases); return the events that they decide.

        Cycles with a sample that is not a number are left out. With no `volts`, watts are apparent power.
        """
        if self._plain and volts is not None:  # the commonest call, which reshaping would slow by a third
            volts, amps = asarray(volts, float32, "C"), asarray(amps, float32, "C")
            if volts.ndim == amps.ndim == 1:
                items = self._plain.channels[0].extend(volts, amps)
                return self._of_plain(self._plain, items) if items else []
        amps = as_rows(amps)
        volts = amps[:0] if volts is None else as_rows(volts)
        phases = self._phases or self._begin(len(volts), len(amps))
        if phases.shape != (len(volts), len(amps)):
            raise InputError(f"the stream began with {phases.shape[0]} voltage and {phases.shape[1]} current channels")
        found = phases.extend(volts, amps)
        return self._messages(found) if found else []

    def flush(self) -> list[Message]:
        """Decide what is still open, as at the end of a recording."""
        return self._messages(self._phases.flush()) if self._phases else []

    def _begin(self, voltages: int, currents: int) -> Phases:
        phases = self._phases = Phases(self._context, self._settings, self._rate, voltages, currents, self._mains_hz)
        self._plain = phases if phases.shape == (1, 1) else None
        for channel in phases.channels:
            channel.seconds = None
        return phases

    def _of_plain(self, phases: Phases, items: list[WaveformStep | Fluctuation | SignalProblem]) -> list[Message]:
        wanted = [item for item in items if self._wanted is Message or isinstance(item, WaveformStep)]
        return self._messages([phases.describe(item, 1) for item in wanted])

    def _messages(self, found: list[Found]) -> list[Message]:
        told = [item if isinstance(item, Message) else self._events.take(item).event for item in found]
        self._groups.changes.clear()
        return [message for message in told if isinstance(message, self._wanted)]
