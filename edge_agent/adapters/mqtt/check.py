"""Tries what the agent would do at its start, under another client id."""

import asyncio

from paho.mqtt.reasoncodes import ReasonCode

from edge_agent.adapters.mqtt.link import Link, Role
from edge_agent.adapters.mqtt.settings import BrokerSettings
from edge_agent.model.errors import InputError

PATIENCE_S = 20


async def check_broker(settings: BrokerSettings, client_id: str, filters: list[str], topic: str) -> str:
    changed = asyncio.Event()
    link = Link(settings, Role(client_id, filters, lambda _: None, on_change=changed.set))
    task = asyncio.create_task(link.run())
    try:
        async with asyncio.timeout(PATIENCE_S):
            while not link.ready:
                await changed.wait()
                changed.clear()
                if not link.ready and (link.failures or "refused" in (link.trouble or "")):
                    raise InputError(f"broker {link.address}: {link.trouble}")
            await _check_publishing(link, topic)
        await link.say_goodbye()
    except TimeoutError:
        raise InputError(f"broker {link.address}: it does not answer") from None
    finally:
        task.cancel()
    return f"{link.address}, MQTT {'5' if link.is_mqtt5 else '3.1.1'}, {len(filters)} subscriptions accepted"


async def _check_publishing(link: Link, topic: str) -> None:
    verdict: asyncio.Future[ReasonCode] = asyncio.get_running_loop().create_future()
    link.on_published = lambda _, reason: verdict.set_result(reason)
    if link.connection:
        link.connection.client.publish(topic, b"", 1)
    if (await verdict).is_failure:
        raise InputError(
            f"broker {link.address}: publish to {topic} refused: {str(verdict.result()).lower()}; check its ACL"
        )
