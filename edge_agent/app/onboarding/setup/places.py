"""A broker and Home Assistant, as places to find a meter in."""

import asyncio
import time
from collections.abc import Sequence
from typing import Any, Protocol

from pydantic import SecretStr

from edge_agent.adapters.home_assistant.connection import connect
from edge_agent.adapters.home_assistant.entities import Subscription, from_dashboard, power_sensors
from edge_agent.adapters.home_assistant.settings import WATTS_IN, Entity
from edge_agent.app.onboarding.discover.findings import Finding, Term, findings_in
from edge_agent.app.onboarding.discover.listening import listen
from edge_agent.app.onboarding.discover.quantities import Quantity, amounts_of
from edge_agent.app.onboarding.discover.recipes import recipes_for
from edge_agent.app.onboarding.discover.survey import Survey
from edge_agent.app.settings import Settings
from edge_agent.formats.gateways.presets import PRESETS
from edge_agent.formats.gateways.sources import too_slow
from edge_agent.model.errors import InputError
from edge_agent.model.readings import FAST_CADENCE_S
from edge_agent.model.settings import Section

MAX_SENSORS = 2000


class Place(Protocol):
    async def listen(self) -> None:
        """Until it is cancelled."""

    def findings(self) -> list[Finding]: ...
    def label(self, finding: Finding) -> str: ...
    def advice(self, finding: Finding, listened_s: float) -> str | None: ...

    def sections(self, chosen: Sequence[Finding]) -> dict[str, Any]:
        """The settings that read a meter, and then its solar and battery."""


class Broker:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._survey = settings, Survey(settings.topics)

    async def listen(self) -> None:
        await listen(self._settings.broker, "#", self._survey, None)

    def findings(self) -> list[Finding]:
        return findings_in(self._survey)

    def label(self, finding: Finding) -> str:
        row = recipes_for([finding], self._survey)[0].row(0)
        return f"{row['topic']} {row['key'] or ''}".strip()

    def advice(self, finding: Finding, listened_s: float) -> str | None:
        return recipes_for([finding], self._survey)[0].advice(listened_s)

    def sections(self, chosen: Sequence[Finding]) -> dict[str, Any]:
        sources = [source for recipe in recipes_for(chosen, self._survey) for source in recipe.sources]
        return {"broker": given(self._settings.broker), "sources": sources}


class HomeAssistant:
    """Its sensors are put to the same survey as topics are, so their names are read alike."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._survey, self._subscription = settings, Survey(settings.topics), Subscription()
        self._dashboard: list[Entity] = []
        self._zone: str | None = None

    @property
    def has_dashboard(self) -> bool:
        return bool(self._dashboard)

    async def listen(self) -> None:
        try:
            async with connect(self._settings.home_assistant) as connection:
                self._dashboard, connection.on_event = await from_dashboard(connection), self._take
                self._zone = (await connection.ask("get_config")).get("time_zone")
                if names := [each.id for each in self._dashboard] + (await power_sensors(connection))[:MAX_SENSORS]:
                    await connection.ask("subscribe_entities", entity_ids=list(dict.fromkeys(names)))
                while True:
                    await connection.ask("ping")
                    await asyncio.sleep(1)
        except InputError as error:
            raise InputError(f"Home Assistant at {self._settings.home_assistant.url}: {error}") from None

    def findings(self) -> list[Finding]:
        named: dict[str, Finding] = {}
        for entity in self._dashboard:
            signal, unit = (
                self._survey.signals.get(_topic(entity.id), {}).get(()),
                self._subscription.units.get(entity.id),
            )
            if signal and unit in WATTS_IN:
                found = named.setdefault(
                    entity.role, Finding([], entity.role, evidence=["the Energy dashboard names it"])
                )
                found.terms.append(Term(Quantity(signal, [], 0, amounts_of(signal) or [0], "W", WATTS_IN[unit]), 1))
        taken = {topic for each in named.values() for topic in each.topics}
        others = [each for each in findings_in(self._survey) if not taken & set(each.topics)]
        if not named:
            return others
        # The dashboard's word on solar and batteries is final.
        return [
            *sorted(named.values(), key=lambda each: each.role != "grid"),
            *(o for o in others if o.role not in named.keys() - {"grid"}),
        ]

    def label(self, finding: Finding) -> str:
        return " ".join("-" * (sign < 0) + _entity(each) for each, sign in finding.terms)

    def advice(self, finding: Finding, listened_s: float) -> str | None:
        speed_up, cadence = PRESETS["ha-statestream"].speed_up, finding.cadence
        if cadence is None:
            return f"it hardly changed in {listened_s:g} s, so it may be too slow for appliances: {speed_up}"
        return too_slow(cadence, speed_up) if cadence > FAST_CADENCE_S else None

    def sections(self, chosen: Sequence[Finding]) -> dict[str, Any]:
        entities = []
        for k, found in enumerate(chosen):
            for each, sign in found.terms:
                entity: dict[str, Any] = {"id": _entity(each), "role": found.role if k else "grid"}
                unit = next((name for name, watts in WATTS_IN.items() if watts == each.unit_watts), None)
                entity |= {"unit": unit} if unit and unit != self._subscription.units.get(entity["id"]) else {}
                entities.append(entity | ({"sign": -1} if sign < 0 else {}))
        own = {key: value for key, value in given(self._settings.home_assistant).items() if key != "entities"}
        optional = {"timezone": self._zone, "broker": given(self._settings.broker)}
        return {key: value for key, value in optional.items() if value} | {
            "home_assistant": own,
            "home_assistant.entities": entities,
        }

    def _take(self, event: dict[str, Any]) -> None:
        for state in self._subscription.states(event):
            topic, unit = _topic(state.entity), self._subscription.units.get(state.entity, "")
            self._survey.take(f"{topic}/unit", unit.encode(), True, 0)
            self._survey.take(topic, state.value.encode(), "a" in event, time.time())


def _topic(entity: str) -> str:
    return f"sensor/{entity.removeprefix('sensor.')}"


def _entity(quantity: Quantity) -> str:
    return quantity.signal.topic.replace("/", ".")


def given(section: Section) -> dict[str, Any]:
    """What was set, secrets too, as the file must work alone."""
    values = {key: getattr(section, key) for key in type(section).model_fields if key in section.model_fields_set}
    plain = section.model_dump(mode="json")
    paths = {key: str(value.resolve()) for key, value in values.items() if hasattr(value, "resolve")}
    secrets = {key: value.get_secret_value() for key, value in values.items() if isinstance(value, SecretStr)}
    return {key: plain[key] for key, value in values.items() if value is not None} | paths | secrets
