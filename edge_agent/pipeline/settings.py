"""Which detectors there are, and their sections of the settings."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from edge_agent.accounting.days import Zone
from edge_agent.detectors.alerts.always_on import AlwaysOnDetector
from edge_agent.detectors.alerts.away import AwayDetector
from edge_agent.detectors.alerts.base import AlertDetector, AlertSettings, HalfHourHistory
from edge_agent.detectors.alerts.cold import ColdApplianceDetector
from edge_agent.detectors.alerts.left_on import LeftOnDetector
from edge_agent.detectors.alerts.schedule import ScheduleDetector
from edge_agent.detectors.alerts.silent import SilentMeterDetector
from edge_agent.detectors.appliances.detector import ActivityMonitor, ApplianceTracker
from edge_agent.detectors.base import Detector
from edge_agent.detectors.changes import ChangePointDetector, HoursSettings, LastingSettings
from edge_agent.detectors.steps import PowerSettings, StepDetector
from edge_agent.detectors.waveform.settings import WaveformSettings
from edge_agent.detectors.waveform.stream import WaveformDetector
from edge_agent.model.context import MeterContext
from edge_agent.model.settings import Section


class MeterSettings(Section):
    """What is particular to one meter."""

    appliances: dict[str, Annotated[str, Field(min_length=1, max_length=100)]] = Field(default_factory=dict)
    waveform: WaveformSettings = WaveformSettings()


class DetectionSettings(Section):
    timezone: Zone = "UTC"
    power: PowerSettings = PowerSettings()
    hours: HoursSettings = HoursSettings()
    lasting: LastingSettings = LastingSettings()
    waveform: WaveformSettings = WaveformSettings()
    alerts: AlertSettings = AlertSettings()
    meters: dict[str, MeterSettings] = Field(default_factory=dict)

    def waveform_for(self, meter: str) -> WaveformSettings:
        if meter not in self.meters:
            return self.waveform
        own = self.meters[meter].waveform
        return self.waveform.model_copy(update={key: getattr(own, key) for key in own.model_fields_set})

    def appliance_names(self, meter: str) -> dict[str, str]:
        return self.meters[meter].appliances if meter in self.meters else {}

    def detectors(self, context: MeterContext) -> Iterator[Detector]:
        """Those that are on. Each hears an event in this order."""
        if self.hours.enabled:
            yield ChangePointDetector(context, "hours", self.hours)
        if self.lasting.enabled:
            yield ChangePointDetector(context, "lasting", self.lasting)
        if self.power.events:
            yield StepDetector(context, self.power)
        yield WaveformDetector(context, self.waveform_for(context.name))
        yield (activity := ActivityMonitor())
        yield ApplianceTracker(context, self.appliance_names(context.name), activity)
        yield from self._alerts(context)

    def _alerts(self, context: MeterContext) -> Iterator[Detector]:
        """One that explains a change comes before those that would only see it."""
        eager = self.alerts
        if not any(vars(eager).values()):
            return
        yield (diary := HalfHourHistory(context, self.timezone))
        kinds: tuple[type[AlertDetector], ...] = (
            SilentMeterDetector,
            AwayDetector,
            LeftOnDetector,
            ColdApplianceDetector,
            AlwaysOnDetector,
        )
        yield from (kind(diary, eagerness) for kind in kinds if (eagerness := getattr(eager, kind.name)))
        if eager.new_load or eager.moved_load:
            yield ScheduleDetector(diary, eager.new_load, eager.moved_load)
