"""The settings of a meter's pipeline, and the list of detectors that they turn on."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from edge_agent.accounting.days import Zone
from edge_agent.detectors.alerts.always_on import AlwaysOnDetector
from edge_agent.detectors.alerts.away import AwayDetector
from edge_agent.detectors.alerts.base import AlertSettings, HalfHourHistory
from edge_agent.detectors.alerts.cold import ColdApplianceDetector
from edge_agent.detectors.alerts.left_on import LeftOnDetector
from edge_agent.detectors.alerts.schedule import ScheduleDetector
from edge_agent.detectors.alerts.silent import SilentMeterDetector
from edge_agent.detectors.appliances.detector import ActivityMonitor, ApplianceTracker
from edge_agent.detectors.base import MeterPart
from edge_agent.detectors.changes import ChangePointDetector, HoursSettings, LastingSettings
from edge_agent.detectors.steps import PowerSettings, StepDetector
from edge_agent.detectors.waveform.settings import WaveformSettings
from edge_agent.detectors.waveform.stream import WaveformDetector
from edge_agent.model.context import MeterContext
from edge_agent.model.settings import Section


class MeterSettings(Section):
    """A `[meters.<name>]` section: the settings that apply to one meter only."""

    appliances: dict[str, Annotated[str, Field(min_length=1, max_length=100)]] = Field(default_factory=dict)
    """Names for appliances, by their ids."""
    waveform: WaveformSettings = WaveformSettings()


class DetectionSettings(Section):
    """All the settings that affect which messages a meter's data gives."""

    timezone: Zone = "UTC"
    power: PowerSettings = PowerSettings()
    hours: HoursSettings = HoursSettings()
    lasting: LastingSettings = LastingSettings()
    waveform: WaveformSettings = WaveformSettings()
    alerts: AlertSettings = AlertSettings()
    meters: dict[str, MeterSettings] = Field(default_factory=dict)

    def waveform_for(self, meter: str) -> WaveformSettings:
        """Return the `[waveform]` settings, with any keys that this meter's own section sets replaced."""
        if meter not in self.meters:
            return self.waveform
        own = self.meters[meter].waveform
        return self.waveform.model_copy(update={key: getattr(own, key) for key in own.model_fields_set})

    def appliance_names(self, meter: str) -> dict[str, str]:
        """Return the names that the settings give to this meter's appliances, by id."""
        return self.meters[meter].appliances if meter in self.meters else {}

    def detectors(self, context: MeterContext) -> Iterator[MeterPart]:
        """Create the detectors that are turned on, and the parts that they share. Events reach them in this order."""
        if self.hours.enabled:
            yield ChangePointDetector(context, "hours", self.hours)
        if self.lasting.enabled:
            yield ChangePointDetector(context, "lasting", self.lasting)
        if self.power.events:
            yield StepDetector(context, self.power)
        yield WaveformDetector(context, self.waveform_for(context.name))
        activity = ActivityMonitor()
        yield activity
        yield ApplianceTracker(context, self.appliance_names(context.name), activity)
        yield from self._alert_detectors(context)

    def _alert_detectors(self, context: MeterContext) -> Iterator[MeterPart]:
        """Create the alert detectors. One that explains a change comes before those that would only notice it."""
        sensitivity = self.alerts
        if not any(vars(sensitivity).values()):
            return
        history = HalfHourHistory(context, self.timezone)
        yield history
        if sensitivity.silent:
            yield SilentMeterDetector(history, sensitivity.silent)
        if sensitivity.away:
            yield AwayDetector(history, sensitivity.away)
        if sensitivity.left_on:
            yield LeftOnDetector(history, sensitivity.left_on)
        if sensitivity.cold_appliance:
            yield ColdApplianceDetector(history, sensitivity.cold_appliance)
        if sensitivity.always_on:
            yield AlwaysOnDetector(history, sensitivity.always_on)
        if sensitivity.new_load or sensitivity.moved_load:
            yield ScheduleDetector(history, sensitivity.new_load, sensitivity.moved_load)
