"""Subscribes to an MQTT broker, and records what is published there in a `Survey`."""

import asyncio
import re
import time
from contextlib import suppress

import aiomqtt

from edge_agent.adapters.mqtt.client import payload_of, subscribe, with_broker
from edge_agent.adapters.mqtt.settings import BrokerSettings, parse_broker_url
from edge_agent.app.onboarding.discover.survey import Survey
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.names import is_valid_filter

# A Tibber Pulse publishes here, and `#` matches no topic that starts with `$`.
TIBBER_PULSE_FILTER = "$aws/#"
# A Victron system publishes only its serial number until it is sent a keep-alive request.
VICTRON_SERIAL_TOPIC = re.compile(r"N/([^/]+)/system/0/Serial")
# How aiomqtt's error text shows the reason codes 134 (bad user name or password) and 135 (not authorised).
LOGIN_REFUSED_CODE = "code:13"


class LoginRefusedError(InputError):
    """The broker refused the connection because the login is missing or wrong."""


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

    try:
        await with_broker(broker, subscribe_and_record)
    except InputError as error:
        if isinstance(error.__context__, aiomqtt.MqttError):
            raise _connection_error(broker, error.__context__) from None
        raise


async def _record_messages(client: aiomqtt.Client, survey: Survey) -> None:
    has_sent_keepalive = False
    async for message in client.messages:
        topic = message.topic.value
        survey.take(topic, payload_of(message), message.retain, time.time())
        serial = VICTRON_SERIAL_TOPIC.fullmatch(topic)
        if serial and not has_sent_keepalive:
            await client.publish(f"R/{serial[1]}/keepalive")
            has_sent_keepalive = True


def _connection_error(broker: BrokerSettings, cause: aiomqtt.MqttError) -> InputError:
    """Explain a failed connection.

    The general advice, to start the simulated broker, does not apply here: it listens on loopback, where no gateway
    can reach it.
    """
    problem = f"cannot use the broker at {parse_broker_url(broker.url)}: {cause}"
    if LOGIN_REFUSED_CODE in str(cause):
        return LoginRefusedError(f"{problem}; check the login")
    return InputError(f"{problem}; check the address, and that the broker to which your gateway publishes is running")
