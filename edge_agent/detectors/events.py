"""Appliance events in voltage and current waveforms, by IQ demodulation and KFDA."""

from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from edge_agent._core.waveform import Demodulator
from edge_agent.config.detection import WaveformSettings, validated
from edge_agent.detectors.appliances import Appliances
from edge_agent.detectors.changes import epoch_seconds
from edge_agent.detectors.phases import Output, Phases, Samples
from edge_agent.errors import InputError
from edge_agent.messages import ApplianceEvent, Message


class EventDetector:
    """Finds appliances switching in a stream of volts and amperes.

    `mains_hz` is only a first guess: the detector locks to the voltage. `settings` are the keys of
    the `[waveform]` section of the settings file. With `all_messages`, active sections and warnings
    are returned beside the events. `start` dates the first sample; by default, 1970.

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
        self._rate, self._mains_hz, self._meter = sample_rate, mains_hz, meter
        self._start = epoch_seconds(start)
        self._wanted = Message if all_messages else ApplianceEvent
        self._phases: Phases | None = None

    def extend(self, volts: ArrayLike, amps: ArrayLike) -> list[Message]:
        """Take samples, of shape (n,) or (n, phases); return the events that they decide.

        Cycles with a sample that is not a number are left out.
        """
        volts, amps = as_rows(volts), as_rows(amps)
        phases = self._phases or self._open(len(volts), len(amps))
        if phases.shape != (len(volts), len(amps)):
            raise InputError(f"the stream began with {phases.shape[0]} voltage and {phases.shape[1]} current channels")
        return self._messages(phases, phases.extend(volts, amps))

    def flush(self) -> list[Message]:
        """Decide what is still open, as at the end of a recording."""
        return self._messages(self._phases, self._phases.flush()) if self._phases else []

    def _open(self, voltages: int, currents: int) -> Phases:
        self._phases = Phases(
            self._settings,
            Appliances({}),
            self._meter,
            rate=self._rate,
            voltages=voltages,
            currents=currents,
            mains_hz=self._mains_hz,
        )
        self._phases.start = self._phases.origin = self._start
        return self._phases

    def _messages(self, phases: Phases, outputs: list[Output]) -> list[Message]:
        for found, _ in outputs:
            if found:
                return [message for message in phases.messages(outputs) if isinstance(message, self._wanted)]
        return []


def as_rows(samples: ArrayLike) -> Samples:
    """Samples of shape (n,) or (n, channels) as one contiguous row a channel."""
    array = np.asarray(samples, np.float32)
    if array.ndim == 1:
        return np.ascontiguousarray(array)[None]
    if array.ndim != 2:
        raise InputError(f"samples must have the shape (n,) or (n, phases), not {array.shape}")
    return np.ascontiguousarray(array.T)
