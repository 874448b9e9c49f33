"""The two systems in which `edge-agent setup` can look for a meter: an MQTT broker and Home Assistant.

Both record every value that they see in a `Survey`, from which the `discover` package derives the candidates. A
candidate is a possible meter: a sum of terms, each of which is one series of power values (a signal) with a sign.
Its role is what it measures, such as grid, solar or battery. A recipe holds the settings that read a candidate.
"""

import asyncio
import time
from collections.abc import Sequence
from typing import Any, Protocol

from edge_agent.adapters.home_assistant.connection import connect
from edge_agent.adapters.home_assistant.entities import EntitySubscription, dashboard_entities, power_sensors
from edge_agent.adapters.home_assistant.settings import WATTS_PER_UNIT, Entity
from edge_agent.app.onboarding.discover.candidate import MeterCandidate, Term
from edge_agent.app.onboarding.discover.findings import find_candidates
from edge_agent.app.onboarding.discover.listening import survey_broker
from edge_agent.app.onboarding.discover.names import SignalName
from edge_agent.app.onboarding.discover.quantities import PowerSignal, numeric_values
from edge_agent.app.onboarding.discover.recipes import recipes_for
from edge_agent.app.onboarding.discover.survey import Survey
from edge_agent.app.onboarding.setup.settings_file import values_set_by_user
from edge_agent.app.settings import Settings
from edge_agent.formats.gateways.presets import PRESETS
from edge_agent.formats.gateways.source_state import slow_source_advice
from edge_agent.model.errors import InputError
from edge_agent.model.readings import FAST_CADENCE_S

MAX_SENSORS = 2000  # the most power sensors of Home Assistant's that are followed
PING_EVERY_S = 1  # a ping reveals a lost connection to Home Assistant


class SetupBackend(Protocol):
    """A system that can be searched for meters."""

    async def listen(self) -> None:
        """Collect values until cancelled. Raise InputError if the system cannot be reached."""

    def candidates(self) -> list[MeterCandidate]:
        """Return the meters seen so far, with the most likely grid meter first."""

    def label(self, candidate: MeterCandidate) -> str:
        """Return the text that identifies a meter to the user."""

    def advice(self, candidate: MeterCandidate, listened_s: float) -> str | None:
        """Return a warning if a meter may report too seldom to show appliances."""

    def settings_for(self, chosen: Sequence[MeterCandidate]) -> dict[str, Any]:
        """Return the settings that read the chosen meters: the main one first, and then its solar and battery.

        Each key is a top-level setting or the heading of a TOML table, such as `home_assistant.entities`.
        """


class BrokerBackend:
    """Looks for meters among all the topics of an MQTT broker. It implements `SetupBackend`."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._survey = Survey(settings.topics)

    async def listen(self) -> None:
        """Record every topic. This also sends a Victron system the keep-alive request that makes it report."""
        await survey_broker(self._settings.broker, "#", self._survey, seconds=None)

    def candidates(self) -> list[MeterCandidate]:
        return find_candidates(self._survey)

    def label(self, candidate: MeterCandidate) -> str:
        (recipe,) = recipes_for([candidate], self._survey)
        return recipe.label

    def advice(self, candidate: MeterCandidate, listened_s: float) -> str | None:
        (recipe,) = recipes_for([candidate], self._survey)
        return recipe.advice(listened_s)

    def settings_for(self, chosen: Sequence[MeterCandidate]) -> dict[str, Any]:
        sources = [source for recipe in recipes_for(chosen, self._survey) for source in recipe.sources]
        return {"broker": values_set_by_user(self._settings.broker), "sources": sources}


class HomeAssistantBackend:
    """Looks for meters among Home Assistant's power sensors. It implements `SetupBackend`.

    Each sensor is recorded as if it were the MQTT topic `sensor/<name>`, so that the same rules interpret its name.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._survey = Survey(settings.topics)
        self._subscription = EntitySubscription()
        self._dashboard_entities: list[Entity] = []
        self._timezone: str | None = None

    @property
    def has_dashboard(self) -> bool:
        """Whether Home Assistant's Energy dashboard names any power sensors."""
        return bool(self._dashboard_entities)

    async def listen(self) -> None:
        try:
            await self._follow_sensors()
        except InputError as error:
            raise InputError(f"Home Assistant at {self._settings.home_assistant.url}: {error}") from None

    def candidates(self) -> list[MeterCandidate]:
        """Return the Energy dashboard's meters first, and then those among the other sensors."""
        by_role = self._dashboard_candidates()
        candidates = sorted(by_role.values(), key=lambda candidate: candidate.role != "grid")
        dashboard_topics = {topic for candidate in candidates for topic in candidate.topics}
        # If the dashboard names solar or a battery, no alternative to it is offered.
        settled_roles = by_role.keys() - {"grid"}
        for other in find_candidates(self._survey):
            if dashboard_topics.isdisjoint(other.topics) and other.role not in settled_roles:
                candidates.append(other)
        return candidates

    def label(self, candidate: MeterCandidate) -> str:
        names = [f"-{_entity_id(power)}" if sign < 0 else _entity_id(power) for power, sign in candidate.terms]
        return " ".join(names)

    def advice(self, candidate: MeterCandidate, listened_s: float) -> str | None:
        # The preset for Home Assistant's MQTT Statestream has the advice on making its sensors report more often.
        speed_up = PRESETS["ha-statestream"].speed_up_advice
        interval_s = candidate.interval_s
        if interval_s is None:
            return f"it hardly changed in {listened_s:g} s, so it may be too slow for appliances: {speed_up}"
        return slow_source_advice(interval_s, speed_up) if interval_s > FAST_CADENCE_S else None

    def settings_for(self, chosen: Sequence[MeterCandidate]) -> dict[str, Any]:
        main_meter, *solar_and_battery = chosen
        entities = [self._entity_settings(term, "grid") for term in main_meter.terms]
        for candidate in solar_and_battery:
            entities += [self._entity_settings(term, candidate.role) for term in candidate.terms]
        connection = values_set_by_user(self._settings.home_assistant)
        connection.pop("entities", None)

        sections: dict[str, Any] = {}
        if self._timezone:
            sections["timezone"] = self._timezone
        broker = values_set_by_user(self._settings.broker)
        if broker:
            sections["broker"] = broker
        sections["home_assistant"] = connection
        sections["home_assistant.entities"] = entities
        return sections

    async def _follow_sensors(self) -> None:
        """Subscribe to the dashboard's sensors and all other power sensors, and keep the connection open."""
        async with connect(self._settings.home_assistant, self._record_event) as connection:
            self._dashboard_entities = await dashboard_entities(connection)
            config = await connection.send_command("get_config")
            self._timezone = config.get("time_zone")
            other_ids = await power_sensors(connection)
            entity_ids = [entity.id for entity in self._dashboard_entities] + other_ids[:MAX_SENSORS]
            if entity_ids:
                await connection.send_command("subscribe_entities", entity_ids=list(dict.fromkeys(entity_ids)))
            while True:
                await connection.send_command("ping")
                await asyncio.sleep(PING_EVERY_S)

    def _record_event(self, event: dict[str, Any]) -> None:
        # The key "a" holds the initial states, whose age is unknown, like that of retained messages.
        is_initial = "a" in event
        for state in self._subscription.states(event):
            topic = _topic(state.entity)
            unit = self._subscription.units.get(state.entity, "")
            # The survey takes a value's unit from the subtopic `unit`. It ignores the time of a retained message.
            self._survey.record(f"{topic}/unit", unit.encode(), retained=True, now=0)
            self._survey.record(topic, state.value.encode(), retained=is_initial, now=time.time())

    def _dashboard_candidates(self) -> dict[str, MeterCandidate]:
        """Return one candidate for each role on the Energy dashboard, as the sum of that role's sensors."""
        by_role: dict[str, MeterCandidate] = {}
        for entity in self._dashboard_entities:
            signal = self._survey.signal(_topic(entity.id))
            unit = self._subscription.units.get(entity.id)
            if signal is None or unit not in WATTS_PER_UNIT:
                continue
            # The dashboard gives the role, so the name is not interpreted. The unit is carried by `scale`, because
            # Home Assistant has units, such as MW, that `discover` does not know.
            no_name = SignalName(device_levels=[], value_levels=[])
            power = PowerSignal(signal, no_name, numeric_values(signal) or [0], unit="W", scale=WATTS_PER_UNIT[unit])
            if entity.role not in by_role:
                by_role[entity.role] = MeterCandidate([], entity.role, evidence=["the Energy dashboard names it"])
            by_role[entity.role].terms.append(Term(power, 1))  # Home Assistant has already corrected its sign
        return by_role

    def _entity_settings(self, term: Term, role: str | None) -> dict[str, Any]:
        """Return one `[[home_assistant.entities]]` table. It has a unit only if the sensor's own is wrong."""
        entity_id = _entity_id(term.power)
        table: dict[str, Any] = {"id": entity_id, "role": role}
        unit = next((name for name, watts in WATTS_PER_UNIT.items() if watts == term.power.watts_per_unit), None)
        if unit is not None and unit != self._subscription.units.get(entity_id):
            table["unit"] = unit
        if term.sign < 0:
            table["sign"] = -1
        return table


def _topic(entity_id: str) -> str:
    """Return the topic under which a sensor is recorded in the survey."""
    return f"sensor/{entity_id.removeprefix('sensor.')}"


def _entity_id(power: PowerSignal) -> str:
    """Return the id of the sensor that a signal was recorded from."""
    return power.signal.topic.replace("/", ".")
