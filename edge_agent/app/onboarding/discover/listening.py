"""Subscribes to an MQTT broker, and records what is published there in a `Survey`.

It publishes one kind of message: a keep-alive request to a Victron system, which reports no power until it gets one.
"""

import asyncio
import re
import time
from contextlib import suppress

import aiomqtt

from edge_agent.adapters.mqtt.client import payload_of, subscribe, with_broker
from edge_agent.adapters.mqtt.settings import BrokerSettings
from edge_agent.app.onboarding.discover.survey import Survey
from edge_agent.formats.gateways.keepalive import KeepaliveSchedule
from edge_agent.formats.gateways.presets import PRESETS
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.names import is_valid_filter

# A Tibber Pulse (a meter reader) publishes here, and `#` matches no topic that starts with `$`.
TIBBER_PULSE_FILTER = "$aws/#"
# A Victron solar or battery system publishes only its serial number until it is sent a keep-alive request.
VICTRON_SERIAL_TOPIC = re.compile(r"N/[^/]+/system/0/Serial")


async def survey_broker(broker: BrokerSettings, topic_filter: str, survey: Survey, seconds: float | None) -> None:
    """Record the messages that match a topic filter, and send keep-alive requests to the first Victron system seen.

    This runs for `seconds` or, if that is None, until cancelled.
    """
    if not is_valid_filter(topic_filter):
        raise InputError(f"--topic {excerpt(topic_filter)} is not a valid topic filter")

    async def subscribe_and_record(client: aiomqtt.Client) -> None:
        await subscribe(client, [topic_filter])
        if topic_filter == "#":
            with suppress(InputError):  # the broker's ACL may forbid it
                await subscribe(client, [TIBBER_PULSE_FILTER])
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await _record_and_wake_victron(client, survey)

    await with_broker(broker, subscribe_and_record)


async def _record_and_wake_victron(client: aiomqtt.Client, survey: Survey) -> None:
    keepalives = KeepaliveSchedule()
    has_seen_victron = False
    async for message in client.messages:
        topic = message.topic.value
        now = time.time()
        survey.record(topic, payload_of(message), message.retain, now)
        if not has_seen_victron and VICTRON_SERIAL_TOPIC.fullmatch(topic):
            keepalives.register(PRESETS["victron"].keepalive_topic_for, topic)
            has_seen_victron = True
        # The request lapses, so it is renewed. While the system is awake, its own messages keep this loop running.
        for request_topic, payload in keepalives.due(now):
            await client.publish(request_topic, payload)
