"""Builds an agent from its settings and runs it, and runs the checks of `edge-agent check`.

This is where the adapters (broker, Home Assistant, SQLite, HTTP and webhook) meet the runtime. Optional adapters are
imported only when they are configured, because their libraries are slow to import and take memory.

`settings.sources` lists the meter gateways, such as Tasmota devices, whose own topics and formats the agent reads.
Home Assistant has two independent settings: `url` reads its sensors, and `enabled` publishes entities to it over MQTT.
"""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import AbstractAsyncContextManager, AsyncExitStack, closing
from datetime import UTC, datetime
from typing import NamedTuple

from pydantic_core import to_json

from edge_agent.adapters.mqtt.check import check_broker
from edge_agent.adapters.mqtt.input import MqttInput
from edge_agent.adapters.mqtt.running import RunningLists
from edge_agent.adapters.sqlite.folder import new_client_id
from edge_agent.adapters.sqlite.offline import check_folder
from edge_agent.adapters.sqlite.store import SqliteStore
from edge_agent.app import memory
from edge_agent.app.settings import Settings
from edge_agent.formats.decoding import TopicDecoder
from edge_agent.formats.gateways.sources import GatewayRouter
from edge_agent.model.extras import require_extra
from edge_agent.model.names import to_meter_name
from edge_agent.runtime.agent import Agent
from edge_agent.runtime.combined import CombinedInput, NoOutput
from edge_agent.runtime.interfaces import Input
from edge_agent.runtime.logs import log

CHECK_METER = "edge-agent-check"  # the made-up meter in the topics of `check`'s test messages
MAX_CHECKED_METERS = 50  # `check` publishes a test message for each meter in the settings, up to this many


class RunningAgent(NamedTuple):
    """What the caller of `run_agent` is given once the agent has started."""

    settings: Settings
    http_port: int | None
    online: asyncio.Event
    """Set while the agent is connected and subscribed to its broker."""


async def run_agent(
    settings: Settings, stop: asyncio.Event, on_start: Callable[[RunningAgent], object] = lambda agent: None
) -> None:
    """Run an agent, or a cluster's worker if the settings name a cluster, until `stop` is set.

    A single agent calls `on_start` once it has recovered its state and is serving the page.
    """
    memory.tune_garbage_collector()
    if settings.cluster.url:
        require_extra("nats", needed_for="a cluster", modules=["nats"])
        from edge_agent.app.cluster import run_worker

        await run_worker(settings, stop)
        return
    async with AsyncExitStack() as stack:
        store = stack.enter_context(closing(_open_store(settings)))
        mqtt = _create_mqtt_input(settings, store) if settings.uses_broker else None
        output = mqtt.output if mqtt else NoOutput()
        agent = Agent(settings, settings.limits, _combine_inputs(settings, mqtt), store, output)
        await agent.recover()
        http_port = None
        if settings.http.listen:
            http_port = await stack.enter_async_context(_http_server(settings, agent))
        publishers = _create_publishers(settings, agent, mqtt)
        online = mqtt.online if mqtt else asyncio.Event()
        on_start(RunningAgent(settings, http_port, online))
        await agent.run(stop, memory.keep_returning_freed_memory(), *publishers)
        log.info("stopped, with %d messages unsent", agent.status().unsent)


def _open_store(settings: Settings) -> SqliteStore:
    """Open the database in the state folder, or in memory if the settings name no folder."""
    retention = settings.record
    return SqliteStore(settings.state, retention, detection=settings)


def _create_mqtt_input(settings: Settings, store: SqliteStore) -> MqttInput:
    limits = settings.limits
    gateways = GatewayRouter(settings.sources, limits.meters)
    decoder = TopicDecoder(settings.topics, gateways, limits.power_payload_bytes, limits.frame_bytes)
    has_waveforms = limits.waveform_meters > 0
    return MqttInput(settings.broker, settings.topics, decoder, settings.name, store, waveforms=has_waveforms)


def _combine_inputs(settings: Settings, mqtt: MqttInput | None) -> Input:
    """Return the broker's input, Home Assistant's, or both as one. The settings always call for at least one."""
    inputs: list[Input] = []
    if mqtt:
        inputs.append(mqtt)  # first, because only the first of several inputs gets acknowledgements
    if settings.home_assistant.url:
        from edge_agent.adapters.home_assistant.input import HomeAssistantInput

        inputs.append(HomeAssistantInput(settings.home_assistant))
    return CombinedInput(*inputs) if len(inputs) > 1 else inputs[0]


def _http_server(settings: Settings, agent: Agent) -> AbstractAsyncContextManager[int]:
    """Return a context that serves the page, the API and the health check, and gives the port."""
    from edge_agent.adapters.web.api import Api
    from edge_agent.adapters.web.server import serving

    api = Api(agent, settings.timezone, settings.price)
    return serving(agent, settings.http, api.answer)


def _create_publishers(settings: Settings, agent: Agent, mqtt: MqttInput | None) -> list[Coroutine[None, None, None]]:
    """Return the jobs that publish each meter's running appliances, Home Assistant's devices and the webhook."""
    jobs = []
    if mqtt:
        jobs.append(RunningLists(agent, mqtt.output, settings.topics).run())
    if mqtt and settings.home_assistant.enabled:
        from edge_agent.adapters.home_assistant.devices import DevicePublisher

        publish = mqtt.output.publish_transient
        devices = DevicePublisher(settings.home_assistant, settings.topics, settings.name, agent, mqtt, publish)
        jobs.append(devices.run())
    if settings.webhook.url:
        from edge_agent.adapters.webhook.sender import Webhook

        jobs.append(Webhook(settings.webhook, agent).run())
    return jobs


async def check_all(settings: Settings, report: Callable[[str], None]) -> None:
    """Check each service and folder that the settings name, and pass a line about each to `report`.

    Raise `InputError` at the first failure. This writes no state, and does not disturb an agent that is running.
    """
    report("settings: ok")
    if settings.cluster.url:
        require_extra("nats", needed_for="a cluster", modules=["nats"])
        from edge_agent.adapters.nats.streams import check_cluster

        report(f"cluster: ok, {await check_cluster(settings.cluster, settings.topics)}")
    if settings.state:
        check_folder(settings.state)
        report(f"state: ok, {settings.state}")
    if settings.home_assistant.url:
        from edge_agent.adapters.home_assistant.entities import check_home_assistant

        report(f"home assistant: ok, {await check_home_assistant(settings.home_assistant)}")
    if settings.uses_broker and not settings.cluster.url:
        topics = settings.topics
        max_meters = 0  # the router is built only for its topic filters
        gateway_filters = GatewayRouter(settings.sources, max_meters).filters
        filters = [*topics.filters("power"), *topics.filters("waveform"), *gateway_filters]
        for line in await check_broker(settings.broker, new_client_id(), filters, _test_messages(settings)):
            report(f"broker: {line}")


def _test_messages(settings: Settings) -> dict[str, bytes]:
    """Return harmless payloads, by topic, that test the ACL for each kind of topic that the agent publishes on."""
    topics = settings.topics
    messages = {topics.status(f"{settings.name}-check"): b"", topics.running(CHECK_METER): b""}
    meters = _configured_meters(settings)[:MAX_CHECKED_METERS] or [CHECK_METER]
    for meter in meters:
        topic_level = to_meter_name(meter)  # replaces any character that a topic level cannot hold
        messages[topics.output(topic_level, "check")] = _check_payload(meter)
    if settings.home_assistant.enabled:
        from edge_agent.adapters.home_assistant import discovery

        messages[discovery.config_topic(settings.home_assistant, CHECK_METER)] = b""
        messages[discovery.state_topic(topics, CHECK_METER, "last_event")] = b""
    return messages


def _configured_meters(settings: Settings) -> list[str]:
    """Return every meter name that appears anywhere in the settings."""
    meters = list(settings.topics.only_meters)
    meters += [source.meter for source in settings.sources if source.meter]
    meters += settings.meters
    if settings.home_assistant.url:
        meters.append(settings.home_assistant.meter)
    return meters


def _check_payload(meter: str) -> bytes:
    """Return a message of the type `check`. It has the fields of every message, so that subscribers can parse it."""
    now = datetime.now(UTC)
    fields = {
        "schema": 1,
        "type": "check",
        "meter": meter,
        "id": new_client_id(),
        "summary": "a check of the broker",
        "time": now,
        "detected_at": now,
        "offset_s": 0,
    }
    return to_json(fields)
