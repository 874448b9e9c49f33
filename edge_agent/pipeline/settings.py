"""Which detectors there are, and their sections of the settings."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from edge_agent.accounting.days import Zone
from edge_agent.detectors.alerts.always_on import AlwaysOn
from edge_agent.detectors.alerts.away import Away
from edge_agent.detectors.alerts.base import AlertSettings, Diary, Watcher
from edge_agent.detectors.alerts.cold import Cold
from edge_agent.detectors.alerts.left_on import LeftOn
from edge_agent.detectors.alerts.schedule import Schedule
from edge_agent.detectors.alerts.silent import Silent
from edge_agent.detectors.appliances.detector import Activity, Appliances
from edge_agent.detectors.base import Detector
from edge_agent.detectors.changes import Changes, HoursSettings, LastingSettings
from edge_agent.detectors.steps import PowerSettings, Steps
from edge_agent.detectors.waveform.settings import WaveformSettings
from edge_agent.detectors.waveform.stream import Waveform
from edge_agent.model.context import Site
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
        yield from self._alerts(site)

    def _alerts(self, site: Site) -> Iterator[Detector]:
        """One that explains a change comes before those that would only see it."""
        eager = self.alerts
        if not any(vars(eager).values()):
            return
        yield (diary := Diary(site, self.timezone))
        kinds: tuple[type[Watcher], ...] = Silent, Away, LeftOn, Cold, AlwaysOn
        yield from (kind(diary, eagerness) for kind in kinds if (eagerness := getattr(eager, kind.name)))
        if eager.new_load or eager.moved_load:
            yield Schedule(diary, eager.new_load, eager.moved_load)
