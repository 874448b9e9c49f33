"""The settings of a meter's pipeline, and the creation of the detectors that they turn on.

The settings' names are frozen for compatibility.
"""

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
    """All the settings that affect what is detected in a meter's data."""

    timezone: Zone = "UTC"
    """The time zone of the home's hours and days."""
    power: PowerSettings = PowerSettings()
    """How power readings are interpreted. `power.events` turns on the search for appliances switching in them."""
    hours: HoursSettings = HoursSettings()
    """Change points on the scale of hours, such as from night to morning."""
    lasting: LastingSettings = LastingSettings()
    """Change points that last for days, which show a change of routine."""
    waveform: WaveformSettings = WaveformSettings()
    """How voltage and current samples are scaled, and how switchings are found in them."""
    alerts: AlertSettings = AlertSettings()
    """The sensitivity of each kind of alert. The default is 1, and 0 turns that kind off."""
    meters: dict[str, MeterSettings] = Field(default_factory=dict)
    """Settings for single meters, by name."""

    def waveform_for(self, meter: str) -> WaveformSettings:
        """Return the `[waveform]` settings, with any keys that this meter's own section sets replaced."""
        if meter not in self.meters:
            return self.waveform
        own = self.meters[meter].waveform
        return self.waveform.model_copy(update={key: getattr(own, key) for key in own.model_fields_set})

    def appliance_names(self, meter: str) -> dict[str, str]:
        """Return the names that the settings give to this meter's appliances, by id."""
        return self.meters[meter].appliances if meter in self.meters else {}

    def create_parts(self, context: MeterContext) -> Iterator[MeterPart]:
        """Create one meter's detectors that are turned on, and the stateful helpers that they share.

        Detectors exchange events, such as a step in power or the end of a half hour. If several subscribe to one event,
        they receive it in the order in which they are yielded here.
        """
        if self.hours.enabled:
            yield ChangePointDetector(context, "hours", self.hours)
        if self.lasting.enabled:
            yield ChangePointDetector(context, "lasting", self.lasting)
        if self.power.events:  # Appliance events in power readings come from steps between steady levels.
            yield StepDetector(context, self.power)
        yield WaveformDetector(context, self.waveform_for(context.name))
        # The monitor sees every reading, and measures for the tracker how much the power fluctuates.
        activity = ActivityMonitor()
        yield activity
        yield ApplianceTracker(context, self.appliance_names(context.name), activity)
        yield from self._create_alert_parts(context)

    def _create_alert_parts(self, context: MeterContext) -> Iterator[MeterPart]:
        """Create the alert detectors whose sensitivity is not 0, and the history of half hours that they share.

        The order prevents two alerts for one cause. A heater that is left on also lifts the base load, which is what
        `AlwaysOnDetector` monitors. That stays quiet while a `left_on` alert is open, so `LeftOnDetector` runs first.
        """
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
