"""Feeds a survey from a broker."""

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

BEYOND_WILDCARD = "$aws/#"  # a Tibber Pulse's; `#` covers no topic that starts with $


async def listen(broker: BrokerSettings, pattern: str, survey: Survey, seconds: float | None) -> None:
    if not is_valid_filter(pattern):
        raise InputError(f"--topic {excerpt(pattern)} is no topic filter")

    async def hear(client: aiomqtt.Client) -> None:
        await subscribe(client, [pattern])
        if pattern == "#":
            with suppress(InputError):
                await subscribe(client, [BEYOND_WILDCARD])
        woken = False
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                async for message in client.messages:
                    topic = message.topic.value
                    survey.take(topic, payload_of(message), message.retain, time.time())
                    # A Victron says nothing but its serial number until it is asked.
                    if not woken and (serial := re.fullmatch(r"N/([^/]+)/system/0/Serial", topic)):
                        await client.publish(f"R/{serial[1]}/keepalive")
                        woken = True

    await with_broker(broker, hear)
