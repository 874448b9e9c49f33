"""Subscribes to an MQTT broker, and records what is published there in a `Survey`."""

import asyncio
import re
import time
from contextlib import suppress

import aiomqtt

from edge_agent.adapters.mqtt.client import payload_of, subscribe, with_broker
from edge_agent.adapters.mqtt.settings import BrokerSettings
from edge_agent.app.onboarding.discover.survey import Survey
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.names import is_valid_filter

# A Tibber Pulse publishes here, and `#` matches no topic that starts with `$`.
TIBBER_PULSE_FILTER = "$aws/#"
# A Victron system publishes only its serial number until it is sent a keep-alive request.
VICTRON_SERIAL_TOPIC = re.compile(r"N/([^/]+)/system/0/Serial")


async def listen(broker: BrokerSettings, pattern: str, survey: Survey, seconds: float | None) -> None:
    """Record the messages that match a topic filter, for `seconds` or, if that is None, until cancelled."""
    if not is_valid_filter(pattern):
        raise InputError(f"--topic {excerpt(pattern)} is not a valid topic filter")

    async def subscribe_and_record(client: aiomqtt.Client) -> None:
        await subscribe(client, [pattern])
        if pattern == "#":
            with suppress(InputError):  # the broker's ACL may forbid it
                await subscribe(client, [TIBBER_PULSE_FILTER])
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await _record_messages(client, survey)

    await with_broker(broker, subscribe_and_record)


async def _record_messages(client: aiomqtt.Client, survey: Survey) -> None:
    has_sent_keepalive = False
    async for message in client.messages:
        topic = message.topic.value
        survey.take(topic, payload_of(message), message.retain, time.time())
        serial = VICTRON_SERIAL_TOPIC.fullmatch(topic)
        if serial and not has_sent_keepalive:
            await client.publish(f"R/{serial[1]}/keepalive")
            has_sent_keepalive = True
