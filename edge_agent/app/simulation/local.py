"""Runs a simulated broker and an agent inside the current process, for `replay` and `demo`."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from edge_agent.adapters.mqtt.settings import BrokerSettings
from edge_agent.adapters.webhook.settings import WebhookSettings
from edge_agent.app.settings import Settings
from edge_agent.app.simulation.broker.server import simulated_broker
from edge_agent.app.wiring import RunningAgent, run_agent


@asynccontextmanager
async def local_agent(settings: Settings, http_address: str | None = None) -> AsyncIterator[RunningAgent]:
    """Run a simulated broker and an agent on it for the duration of the context, and yield the agent once it is online.

    The yielded agent's `settings` hold the broker's URL. With `http_address`, it also serves the live page.
    """
    async with simulated_broker() as broker_url:
        settings = _isolated_settings(settings, broker_url, http_address)
        started: asyncio.Future[RunningAgent] = asyncio.Future()
        stop = asyncio.Event()
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(run_agent(settings, stop, started.set_result))
                agent = await started
                await agent.online.wait()
                yield agent
                stop.set()
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None  # the commands report a plain exception, not a group


def _isolated_settings(settings: Settings, broker_url: str, http_address: str | None) -> Settings:
    """Return the user's settings without the real broker, state folder, gateways, Home Assistant input and webhook."""
    return settings.model_copy(
        update={
            "broker": BrokerSettings(url=broker_url),
            "state": None,
            "sources": (),
            "topics": settings.topics.model_copy(update={"only_meters": ()}),
            "http": settings.http.model_copy(update={"listen": http_address}),
            "home_assistant": settings.home_assistant.model_copy(update={"url": None}),
            "webhook": WebhookSettings(),
        }
    )
