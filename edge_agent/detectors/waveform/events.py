"""`EventDetector`, the public Python interface to the waveform detector, for programs that have arrays of samples.

In-phase and quadrature (IQ) demodulation gives the current's harmonics in each mains cycle, and kernel Fisher
discriminant analysis (KFDA) tests whether they have changed. An active section is a message that the current changed
without a lasting step in power: a load fluctuated, or gave way to another of equal watts.
"""

from datetime import datetime
from typing import Any

from numpy.typing import ArrayLike

from edge_agent._core.waveform import Demodulator
from edge_agent.detectors.appliances.events import EventMatcher
from edge_agent.detectors.appliances.groups import Groups
from edge_agent.detectors.waveform.legs import WaveformResult
from edge_agent.detectors.waveform.phases import Phases
from edge_agent.detectors.waveform.settings import WaveformSettings
from edge_agent.model.context import MeterContext
from edge_agent.model.errors import InputError
from edge_agent.model.findings import Switching
from edge_agent.model.message_base import Message
from edge_agent.model.readings import as_rows, epoch_seconds
from edge_agent.model.settings import validated


class EventDetector:
    """Finds appliances switching in a stream of volts and amperes, by IQ demodulation and KFDA.

    `mains_hz` is only a first guess, since the detector locks to the voltage. `settings` are the keys of the
    `[waveform]` section of the settings file. With `all_messages`, active sections and warnings are returned beside
    the events. `start` is the time of the first sample, which by default is the start of 1970.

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
        Demodulator(sample_rate, mains_hz)  # It is built only to raise for a wrong rate before any samples come.
        self._settings = validated(WaveformSettings, settings)
        self._sample_rate = sample_rate
        self._mains_hz = mains_hz
        self._all_messages = all_messages
        self._context = MeterContext(meter, epoch_seconds(start))
        self._groups = Groups(names={})  # The appliances, each a group of similar switchings.
        self._matcher = EventMatcher(self._groups)
        self._phases: Phases | None = None  # The first samples show how many channels there are.

    def extend(self, volts: ArrayLike | None, amps: ArrayLike) -> list[Message]:
        """Take the next samples, of shape (n,) or (n, phases), and return the events that they decide.

        A mains cycle that has a sample which is not a number is left out. If `volts` is None, watts are apparent power.
        """
        amp_rows = as_rows(amps)  # Each channel is a row, so the shape is (phases, n).
        no_rows = amp_rows[:0]
        volt_rows = no_rows if volts is None else as_rows(volts)
        if self._phases is None:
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
        return self._to_messages(self._phases.extend(volt_rows, amp_rows))

    def flush(self) -> list[Message]:
        """Decide whatever is still open, as at the end of a recording."""
        return self._to_messages(self._phases.flush()) if self._phases else []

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
        return messages
