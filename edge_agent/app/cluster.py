"""Puts a cluster's worker together: for each partition, the same agent as ever, on other adapters."""

import asyncio
import shlex
from collections.abc import Mapping
from contextlib import AsyncExitStack, suppress
from typing import Any

from edge_agent.adapters.mqtt.presence import Presence
from edge_agent.adapters.mqtt.running import RunningLists
from edge_agent.adapters.nats import calls
from edge_agent.adapters.nats.claims import PartitionLeases
from edge_agent.adapters.nats.flow import Flow
from edge_agent.adapters.nats.input import Cursor, NatsInput, Shared
from edge_agent.adapters.nats.output import NatsOutput
from edge_agent.adapters.nats.records import Views
from edge_agent.adapters.nats.server import Server
from edge_agent.adapters.nats.store import NatsStore
from edge_agent.adapters.nats.streams import prepare
from edge_agent.adapters.sqlite.store import SqliteStore
from edge_agent.adapters.web.api import Api
from edge_agent.adapters.web.meter_list import merge_meter_lists
from edge_agent.app import memory
from edge_agent.app.settings import Settings
from edge_agent.formats.decoding import TopicDecoder
from edge_agent.formats.gateways.sources import GatewayRouter
from edge_agent.runtime.agent import Agent
from edge_agent.runtime.counters import Counters
from edge_agent.runtime.health import InputHealth
from edge_agent.runtime.interfaces import InputStatus, StoreUnavailableError
from edge_agent.runtime.logs import log
from edge_agent.runtime.tasks import cancel_all, run_together, wait_until
from edge_agent.runtime.worker import Worker

BETWEEN_COMMITS_S, CHECK_EVERY_S = 0.1, 2


class Member:
    def __init__(self, settings: Settings) -> None:
        self._settings, self.server = settings, Server(settings.cluster, settings.name)
        self.presence = Presence(settings.broker, settings.topics, settings.name)
        # A worker may rightly have no meters.
        self._arrivals = InputHealth(Counters(), settings.limits.silence_s or 0)
        self._views = Views(lambda: SqliteStore(None, settings.record, settings, keeps_all=True))
        self._shared: Shared | None = None
        self.claims: PartitionLeases | None = None
        self.worker = Worker(
            self._partition_of, settings.cluster.meters_in_memory, self._arrivals.counters, self._status
        )

    async def run(self) -> None:
        settings, server, topics, limits = self._settings, self.server, self._settings.topics, self._settings.limits
        await server.connect()
        await wait_until(lambda: self.presence.link.ready, 2)  # the first MQTT client makes the server's own stream
        shape = await server.patiently(lambda: prepare(server, settings.cluster, topics, settings.record.energy_days))
        decoder = TopicDecoder(topics, GatewayRouter((), 0), limits.power_payload_bytes, limits.frame_bytes)
        shared = Shared(server, shape, topics, decoder, NatsOutput(server, topics), Flow(server), self._status)
        self._shared, self.claims = shared, PartitionLeases(server, shape, self._serve)
        log.info("connected to %s, as a worker for its %d partitions", server.place, shape.partitions)
        await run_together(shared.output.run(), shared.flow.run(), self.worker.run(), self.claims.run())

    async def answer(self, view: str, meter: str, query: Mapping[str, Any]) -> Any:
        if self._shared is None:
            raise StoreUnavailableError("this worker has not joined the cluster yet")
        if view != "meters":
            return await calls.call(self.server, self._partition_of(meter), view, meter, query)
        asked = (calls.call(self.server, number, view, "", query) for number in range(self._shared.shape.partitions))
        listings = await asyncio.gather(*asked, return_exceptions=True)
        found = [each for each in listings if isinstance(each, dict)]
        return merge_meter_lists(found) | {"partitions_missing": len(listings) - len(found)}

    async def _serve(self, number: int, stop: asyncio.Event) -> None:
        shared, settings, cursor = self._shared, self._settings, Cursor()
        assert shared
        source, store = NatsInput(shared, number, cursor), NatsStore(self.server, number, cursor, self._views)
        agent = Agent(settings, settings.limits, source, store, shared.output, self._arrivals)
        agent.committer.rest_s = BETWEEN_COMMITS_S

        async def look_after() -> None:
            while True:
                await asyncio.sleep(CHECK_EVERY_S)
                with suppress(StoreUnavailableError):
                    await store.log.check()
                if store.is_long and not agent.table.is_saving:
                    agent.table.save_all()
                    await agent.committer.stored()

        try:
            if await self.worker.admit(number, agent, source, stop):
                log.debug("partition %d is taken, with %d meters", number, len(agent.table))
                async with calls.answering(self.server, number, Api(agent, settings.timezone, settings.price).answer):
                    await agent.run(stop, look_after())
        finally:
            self.worker.partitions.pop(number, None)

    def _partition_of(self, meter: str) -> int:
        return self._shared.shape.partition_of(meter) if self._shared else 0

    def _status(self) -> InputStatus:
        link, topic = self.presence.link, self._settings.topics.input
        problem = self.server.problem
        if not (problem or (self._shared and self._shared.flow.since)):
            problem = f"cluster {self.server.place}: MQTT's readings do not reach its stream yet, or only late"
        example = ["mosquitto_pub", "-h", link.address.host, "-p", str(link.address.port), "-q", "1"]
        return InputStatus(
            self.server.place,
            [problem] if problem else [],
            [],
            self.server.client.stats["reconnects"],
            topic("<meter>", "power"),
            shlex.join([*example, "-t", topic("home", "power"), "-m", "412.5"]),
            [f"broker {link.address}: {link.problem}; the retained topics are not kept up"] if link.problem else [],
        )


async def run_worker(settings: Settings, stop: asyncio.Event) -> None:
    member = Member(settings)
    worker, presence = member.worker, member.presence
    lists = RunningLists(worker, presence.output, settings.topics, worker.has_in_memory)
    jobs = [member.run(), presence.link.run(), lists.run(), memory.keep_trimming()]
    if settings.webhook.url:
        from edge_agent.adapters.webhook.sender import Webhook

        jobs.append(Webhook(settings.webhook, worker).run())
    async with AsyncExitStack() as stack:
        stack.push_async_callback(member.server.close)
        if settings.http.listen:
            from edge_agent.adapters.web.server import serving

            await stack.enter_async_context(serving(worker, settings.http, member.answer))
        tasks = [asyncio.create_task(job) for job in (run_together(*jobs), stop.wait())]
        try:
            (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0].pop().result()
            if member.claims:
                await member.claims.leave()
            await presence.close()
        finally:
            await cancel_all(tasks)
    log.info("stopped")
