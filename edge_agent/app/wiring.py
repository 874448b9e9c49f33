"""Puts the agent together from its settings."""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack, closing, nullcontext
from datetime import UTC, datetime
from typing import NamedTuple

from pydantic_core import to_json

from edge_agent.adapters.mqtt.check import check_broker
from edge_agent.adapters.mqtt.input import MqttInput, Session
from edge_agent.adapters.mqtt.running import RunningLists
from edge_agent.adapters.sqlite.folder import new_client_id
from edge_agent.adapters.sqlite.offline import check_folder
from edge_agent.adapters.sqlite.store import SqliteStore
from edge_agent.app import memory
from edge_agent.app.settings import Settings
from edge_agent.formats.decoding import TopicDecoder
from edge_agent.formats.gateways.sources import GatewayRouter
from edge_agent.model.extras import require
from edge_agent.model.names import meter_name
from edge_agent.runtime.agent import Agent
from edge_agent.runtime.combined import CombinedInput, NoOutput
from edge_agent.runtime.interfaces import Input
from edge_agent.runtime.logs import log

TRIAL_METER, MAX_TRIED = "edge-agent-check", 50


class RunningAgent(NamedTuple):
    settings: Settings
    http_port: int | None
    online: asyncio.Event


def make_input(settings: Settings, store: SqliteStore) -> MqttInput:
    limits, sources = settings.limits, GatewayRouter(settings.sources, settings.limits.meters)
    decoder = TopicDecoder(settings.topics, sources, limits.power_payload_bytes, limits.frame_bytes)
    session = Session(
        settings.name, store.client_id, store.is_durable, lambda: store.has_subscribed, store.exchange_filters
    )
    return MqttInput(settings.broker, settings.topics, decoder, session, waveforms=limits.waveform_meters > 0)


async def run_agent(
    settings: Settings, stop: asyncio.Event, on_start: Callable[[RunningAgent], object] = lambda _: None
) -> None:
    memory.settle()
    if settings.cluster.url:
        require("nats", "a cluster", "nats")
        from edge_agent.app.cluster import run_worker

        await run_worker(settings, stop)
        return
    async with AsyncExitStack() as stack:
        store = stack.enter_context(closing(SqliteStore(settings.state, settings.record, settings)))
        mqtt = make_input(settings, store) if settings.uses_broker else None
        inputs: list[Input] = [mqtt] if mqtt else []
        if settings.home_assistant.url:
            from edge_agent.adapters.home_assistant.input import HomeAssistantInput  # aiohttp is slow to import

            inputs.append(HomeAssistantInput(settings.home_assistant))
        source, output = CombinedInput(*inputs) if len(inputs) > 1 else inputs[0], mqtt.output if mqtt else NoOutput()
        agent, port = Agent(settings, settings.limits, source, store, output), None
        await agent.recover()
        if settings.http.listen:
            with nullcontext() if settings.webhook.url else memory.without_certificates():
                from edge_agent.adapters.web.api import Api
                from edge_agent.adapters.web.server import serving

            api = Api(agent, settings.timezone, settings.price)
            port = await stack.enter_async_context(serving(agent, settings.http, api.answer))
        companions = [RunningLists(agent, mqtt.output, settings.topics).run()] if mqtt else []
        if mqtt and settings.home_assistant.enabled:
            from edge_agent.adapters.home_assistant.devices import DevicePublisher

            home = DevicePublisher(settings.home_assistant, settings.topics, settings.name, agent, mqtt.output.announce)
            mqtt.on_online = home.introduce_all
            mqtt.watch(settings.home_assistant.status_topic, lambda packet: home.hear_status(packet.payload))
            mqtt.watch(
                f"{settings.home_assistant.discovery_prefix}/device/+/config",
                lambda p: home.hear_config(p.topic, p.payload),
            )
            home.is_catching_up, home.is_online = mqtt.is_catching_up, mqtt.online.is_set
            companions.append(home.run())
        if settings.webhook.url:
            from edge_agent.adapters.webhook.sender import Webhook

            companions.append(Webhook(settings.webhook, agent).run())
        on_start(RunningAgent(settings, port, mqtt.online if mqtt else asyncio.Event()))
        await agent.run(stop, memory.keep_trimming(), *companions)
        log.info("stopped, with %d messages unsent", agent.status().unsent)


async def check_all(settings: Settings, tell: Callable[[str], None]) -> None:
    """Without writing state, or disturbing an agent that is running."""
    tell("settings: ok")
    if settings.cluster.url:
        require("nats", "a cluster", "nats")
        from edge_agent.adapters.nats.streams import check_cluster

        tell(f"cluster: ok, {await check_cluster(settings.cluster, settings.topics)}")
    if settings.state:
        check_folder(settings.state)
        tell(f"state: ok, {settings.state}")
    if settings.home_assistant.url:
        from edge_agent.adapters.home_assistant.entities import check_home_assistant

        tell(f"home assistant: ok, {await check_home_assistant(settings.home_assistant)}")
    if not settings.uses_broker or settings.cluster.url:
        return
    topics = settings.topics
    filters = [*topics.filters("power"), *topics.filters("waveform"), *GatewayRouter(settings.sources, 0).filters]
    for line in await check_broker(settings.broker, new_client_id(), filters, _trials(settings)):
        tell(f"broker: {line}")


def _trials(settings: Settings) -> dict[str, bytes]:
    """Beside each topic that the agent publishes on, what a subscriber can pass over."""
    topics, home, now = settings.topics, settings.home_assistant, datetime.now(UTC)
    named = [*topics.only_meters, *filter(None, (source.meter for source in settings.sources)), *settings.meters]
    trials = {topics.status(f"{settings.name}-check"): b"", topics.running(TRIAL_METER): b""}
    for meter in [*named, *[home.meter] * bool(home.url)][:MAX_TRIED] or [TRIAL_METER]:
        fields = {
            "schema": 1,
            "type": "check",
            "meter": meter,
            "id": new_client_id(),
            "summary": "a check of the broker",
        }
        trials[topics.output(meter_name(meter), "check")] = to_json(
            fields | {"time": now, "detected_at": now, "offset_s": 0}
        )
    if home.enabled:
        from edge_agent.adapters.home_assistant.discovery import config_topic

        trials[config_topic(home, TRIAL_METER)] = b""
        trials[f"{topics.output_prefix}/home-assistant/{TRIAL_METER}/last_event"] = b""
    return trials
