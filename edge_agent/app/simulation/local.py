"""A simulated broker with an agent on it."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from edge_agent.adapters.mqtt.settings import BrokerSettings
from edge_agent.adapters.webhook.settings import WebhookSettings
from edge_agent.app.settings import Settings
from edge_agent.app.simulation.broker.server import simulated_broker
from edge_agent.app.wiring import RunningAgent, run_agent


@asynccontextmanager
async def local_agent(settings: Settings, listen: str | None) -> AsyncIterator[RunningAgent]:
    """The agent's settings name the broker. It keeps no state, so a real agent's folder is never touched."""
    async with simulated_broker() as url:
        http = settings.http.model_copy(update={"listen": listen})
        topics = settings.topics.model_copy(update={"only_meters": ()})
        settings = settings.model_copy(
            update={"broker": BrokerSettings(url=url), "state": None, "sources": (), "topics": topics, "http": http}
            | {"home_assistant": settings.home_assistant.model_copy(update={"url": None}), "webhook": WebhookSettings()}
        )
        started: asyncio.Future[RunningAgent] = asyncio.Future()
        stop = asyncio.Event()
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(run_agent(settings, stop, started.set_result))
                await (await started).online.wait()
                yield started.result()
                stop.set()
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
