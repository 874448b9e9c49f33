"""Which detectors there are, and their sections of the settings."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from edge_agent.detectors.appliances.detector import Activity, Appliances
from edge_agent.detectors.base import Detector
from edge_agent.detectors.changes import Changes, HoursSettings, LastingSettings
from edge_agent.detectors.steps import PowerSettings, Steps
from edge_agent.detectors.waveform.settings import WaveformSettings
from edge_agent.detectors.waveform.stream import Waveform
from edge_agent.model.days import Zone
from edge_agent.model.settings import Section
from edge_agent.model.site import Site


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
    meters: dict[str, MeterSettings] = Field(default_factory=dict)

    def waveform_for(self, meter: str) -> WaveformSettings:
        if meter not in self.meters:
            return self.waveform
        own = self.meters[meter].waveform
        return self.waveform.model_copy(update={key: getattr(own, key) for key in own.model_fields_set})

    def appliance_names(self, meter: str) -> dict[str, str]:
        return self.meters[meter].appliances if meter in self.meters else {}

    def detectors(self, site: Site) -> Iterator[Detector]:
        """Those that are on. Each hears an event in this order."""
        if self.hours.enabled:
            yield Changes(site, "hours", self.hours)
        if self.lasting.enabled:
            yield Changes(site, "lasting", self.lasting)
        if self.power.events:
            yield Steps(site, self.power)
        yield Waveform(site, self.waveform_for(site.name))
        yield (activity := Activity())
        yield Appliances(site, self.appliance_names(site.name), activity)
