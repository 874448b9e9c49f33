"""Tries what the agent would do, under another client id."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress

from edge_agent.adapters.mqtt.link import Link, Role
from edge_agent.adapters.mqtt.output import MqttOutput
from edge_agent.adapters.mqtt.settings import BrokerSettings
from edge_agent.formats.native.topics import Topics
from edge_agent.model.errors import InputError
from edge_agent.runtime.tasks import wait_until

PATIENCE_S, LISTEN_S = 30, 2


async def check_broker(
    settings: BrokerSettings, client_id: str, filters: list[str], trials: Mapping[str, bytes]
) -> list[str]:
    """`trials` are payloads by topic. Gives the verdict, and then any doubts."""
    has_heard = asyncio.Event()
    link = Link(settings, Role(client_id, filters, lambda _: has_heard.set()))
    output, task = MqttOutput(link, Topics()), asyncio.create_task(link.run())

    def has_failed() -> bool:
        return not link.ready and bool(link.failures or "refused" in (link.trouble or ""))

    try:
        await wait_until(lambda: link.ready or has_failed(), PATIENCE_S)
        if not link.ready:
            raise InputError(f"broker {link.address}: {link.trouble if has_failed() else 'it does not answer'}")
        for topic, payload in trials.items():
            output.announce(topic, payload)
            await wait_until(lambda: not output.is_busy, PATIENCE_S)
            if output.problems or output.is_busy or link.failures:
                how = "hangs up" if link.failures else "does not answer"
                silent = f"publish to {topic} refused: it {how}; check its ACL"
                raise InputError(f"broker {link.address}: {next(iter(output.problems), silent)}")
        with suppress(TimeoutError):
            await asyncio.wait_for(has_heard.wait(), LISTEN_S)
        await link.say_goodbye()
    finally:
        task.cancel()
    verdict = f"ok, {link.address}, MQTT {'5' if link.is_mqtt5 else '3.1.1'}, {len(filters)} subscriptions accepted"
    doubts = {
        f"no reading came in {LISTEN_S} s; an ACL may accept a subscription and never serve it": not has_heard.is_set(),
        "MQTT 3.1.1 cannot say whether an ACL dropped a publish": not link.is_mqtt5,
    }
    return [
        f"{verdict} and {len(trials)} topics tried",
        *link.notices,
        *(text for text, is_so in doubts.items() if is_so),
    ]
