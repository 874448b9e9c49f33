"""A simulated broker with an agent on it."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from edge_agent.config.agent import BrokerSettings, Settings
from edge_agent.service.agent import Agent
from edge_agent.service.store import Store
from edge_agent.simulation.broker import simulated_broker


@asynccontextmanager
async def local_agent(settings: Settings, listen: str | None) -> AsyncIterator[Agent]:
    """The agent's settings name the broker. It keeps no state, so a real agent's folder is never touched."""
    async with simulated_broker() as url:
        http = settings.http.model_copy(update={"listen": listen})
        topics = settings.topics.model_copy(update={"only_meters": ()})
        settings = settings.model_copy(
            update={"broker": BrokerSettings(url=url), "state": None, "sources": (), "topics": topics, "http": http}
        )
        with closing(Store(None, settings.record)) as store:
            agent, stop = Agent(settings, store), asyncio.Event()
            try:
                async with asyncio.TaskGroup() as group:
                    group.create_task(agent.run(stop))
                    await agent.online.wait()
                    yield agent
                    stop.set()
            except ExceptionGroup as errors:
                raise errors.exceptions[0] from None
