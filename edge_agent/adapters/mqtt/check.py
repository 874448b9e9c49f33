"""The broker part of `edge-agent check`: connects, subscribes and publishes as the agent would."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress

from edge_agent.adapters.mqtt.handshake import SessionOptions
from edge_agent.adapters.mqtt.link import NO_RESPONSE, BrokerLink, LinkCallbacks
from edge_agent.adapters.mqtt.output import MqttOutput
from edge_agent.adapters.mqtt.settings import BrokerSettings
from edge_agent.adapters.mqtt.subscriptions import Subscriptions
from edge_agent.formats.native.topics import Topics
from edge_agent.model.errors import InputError
from edge_agent.runtime.tasks import wait_until

RESPONSE_TIMEOUT_S = 30  # The time allowed for connecting, and again for each test message.
LISTEN_S = 2  # How long the check waits for a message on an input topic. It is not decoded.


async def check_broker(
    settings: BrokerSettings, client_id: str, filters: list[str], test_messages: Mapping[str, bytes]
) -> list[str]:
    """Check that the broker allows these subscriptions, and these test messages (payloads by topic).

    Return a summary line followed by any warnings, or raise `InputError`. `client_id` must differ from the agent's,
    so that a running agent is not disconnected.
    """
    received = asyncio.Event()
    output = MqttOutput(settings, Topics())
    callbacks = LinkCallbacks(on_packet=lambda packet: received.set())
    link = BrokerLink(settings, SessionOptions(client_id), Subscriptions(filters), callbacks, output)
    link_task = asyncio.create_task(link.run())
    try:
        await _check_connection(link)
        for topic, payload in test_messages.items():
            await _check_publish(link, output, topic, payload)
        with suppress(TimeoutError):
            await asyncio.wait_for(received.wait(), LISTEN_S)
        await link.disconnect()
    finally:
        link_task.cancel()

    version = "5" if link.is_mqtt5 else "3.1.1"
    counts = f"{len(filters)} subscriptions accepted and {len(test_messages)} test messages published"
    lines = [f"ok, {link.address}, MQTT {version}, {counts}", *link.notices]
    if not received.is_set():
        lines.append(f"no readings in {LISTEN_S} s. Check the topic, the device and the ACL")
    if not link.is_mqtt5:
        lines.append("MQTT 3.1.1 does not report whether an ACL dropped the test messages")
    return lines


async def _check_connection(link: BrokerLink) -> None:
    """Wait until the link is `ready`, which means connected with all its subscriptions accepted."""
    await wait_until(lambda: link.ready or link.has_failed, RESPONSE_TIMEOUT_S)
    if not link.ready:
        cause = link.last_error if link.has_failed else NO_RESPONSE
        raise InputError(f"broker {link.address}: {cause}")


async def _check_publish(link: BrokerLink, output: MqttOutput, topic: str, payload: bytes) -> None:
    """Publish a test message once, without retaining it. `output.is_busy` is true until the broker has answered."""
    output.publish_transient(topic, payload)
    await wait_until(lambda: not output.is_busy, RESPONSE_TIMEOUT_S)
    if output.problems:
        problem = output.problems[0]
    elif link.failure_count:  # The link may have reconnected since, so ask whether it has ever failed.
        problem = f"publish to {topic} refused: the broker disconnected; check its ACL"
    elif output.is_busy:
        problem = f"publish to {topic} timed out; check the broker's ACL"
    else:
        return
    raise InputError(f"broker {link.address}: {problem}")
