"""Builds and runs a cluster's worker: one ordinary agent for each partition that it leases, on the NATS adapters.

The meters are divided into partitions, and a lease in NATS gives each partition to one worker at a time.
A worker also has one MQTT connection (`Presence`), for what NATS cannot publish: its status and the retained list of
each meter's running appliances.

The NATS servers are also the MQTT broker. They copy readings from their MQTT stream to the input stream, which the
partitions read, and `IngestMonitor` watches that copying. Each commit adds a record to its partition's log in NATS, and
compaction replaces those records with snapshots of the meters. If the meters do not all fit in memory, the partitions
take turns, and one whose input is paused evicts its meters.

A partition ends in one of two ways. To hand it to another worker, `PartitionLeases` sets the partition's `stop` event,
and its agent shuts down cleanly. If another worker has already taken it, its store raises `LeaseLostError`, which ends
the agent at once. `PartitionLeases` logs that error or a `StoreUnavailableError`. Any other ends the whole worker.
"""

import asyncio
import shlex
from collections.abc import Mapping
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import Any

from edge_agent.adapters.mqtt.presence import Presence
from edge_agent.adapters.mqtt.running import RunningLists
from edge_agent.adapters.nats import rpc
from edge_agent.adapters.nats.claims import PartitionLeases
from edge_agent.adapters.nats.connection import NatsConnection
from edge_agent.adapters.nats.cursor import InputCursor
from edge_agent.adapters.nats.ingest import IngestMonitor
from edge_agent.adapters.nats.input import NatsInput, WorkerServices
from edge_agent.adapters.nats.output import NatsOutput
from edge_agent.adapters.nats.records import HistoryCache
from edge_agent.adapters.nats.store import NatsStore
from edge_agent.adapters.nats.streams import set_up_streams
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
from edge_agent.runtime.tasks import run_together, run_until_stopped, wait_until
from edge_agent.runtime.worker import Worker

# A partition pauses this long after each commit, since every commit costs a request to the servers.
COMMIT_PAUSE_S = 0.1
MAINTENANCE_INTERVAL_S = 2  # how often a partition's ownership and the length of its log are checked
MQTT_WAIT_S = 2  # the longest wait for the MQTT connection before the streams are set up
NO_SILENCE_TIMEOUT = 0  # with this timeout, the health check never fails for lack of readings


async def run_worker(settings: Settings, stop: asyncio.Event) -> None:
    """Run a worker, with its HTTP server and webhook if they are configured, until `stop` is set.

    It then leaves the cluster while its jobs are still running. If a job fails, that error is raised without leaving,
    and the other workers get the partitions when the leases expire.
    """
    member = ClusterMember(settings)
    jobs = [member.run(), memory.keep_returning_freed_memory()]
    if settings.webhook.url:
        from edge_agent.adapters.webhook.sender import Webhook  # aiohttp is slow to import.

        jobs.append(Webhook(settings.webhook, member.worker).run())
    async with AsyncExitStack() as stack:
        stack.push_async_callback(member.close)
        if settings.http.listen:
            from edge_agent.adapters.web.server import serving

            await stack.enter_async_context(serving(member.worker, settings.http, member.answer))
        await run_until_stopped([run_together(*jobs)], stop, on_clean_stop=member.leave)
    log.info("stopped")


class ClusterMember:
    """The network side of one worker process: its connections, and its leases on partitions.

    It hands each partition's agent to `worker`, which decides whose turn it is to have meters in memory, and presents
    all the agents as one to the HTTP server and the webhook.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._connection = NatsConnection(settings.cluster, settings.name)
        self._presence = Presence(settings.broker, settings.topics, settings.name)
        counters = Counters()  # All the partitions' agents share the counters and the health check.
        # A healthy worker may have no meters, so a lack of readings is a fault only if the settings give a timeout.
        self._health = InputHealth(counters, settings.limits.silence_s or NO_SILENCE_TIMEOUT)
        self._history_cache = HistoryCache(create_store=self._create_history_store)
        self.worker = Worker(
            partition_of=self._partition_of,
            max_meters=settings.cluster.meters_in_memory,
            counters=counters,
            connection_status=self._connection_status,
        )
        # This publishes the lists of running appliances. It leaves alone those of meters that are not in memory here.
        self._running_lists = RunningLists(
            self.worker, self._presence.output, settings.topics, owns_meter=self.worker.has_in_memory
        )
        # These exist once the cluster has been joined.
        self._services: WorkerServices | None = None
        self._leases: PartitionLeases | None = None

    async def run(self) -> None:
        """Join the cluster and serve its partitions, until cancelled."""
        await run_together(self._run_partitions(), self._presence.link.run(), self._running_lists.run())

    async def leave(self) -> None:
        """Hand the partitions to other workers, and publish that this one is offline. `run` must still be running."""
        if self._leases:
            await self._leases.leave()
        await self._presence.close()

    async def close(self) -> None:
        await self._connection.close()

    async def answer(self, operation: str, meter: str, query: Mapping[str, Any]) -> Any:
        """Return the response to an HTTP API request. `operation` names the endpoint, and `query` holds its parameters.

        The request goes to the worker that owns the meter. For the list of meters, it goes to every partition.
        """
        if self._services is None:
            raise StoreUnavailableError("this worker has not joined the cluster yet")
        if operation != "meters":
            return await rpc.call(self._connection, self._partition_of(meter), operation, meter, query)
        partitions = range(self._services.partitioning.count)
        no_meter = ""
        calls = [rpc.call(self._connection, partition, operation, no_meter, query) for partition in partitions]
        results = await asyncio.gather(*calls, return_exceptions=True)
        meter_lists = [result for result in results if isinstance(result, dict)]
        return merge_meter_lists(meter_lists) | {"partitions_missing": len(results) - len(meter_lists)}

    async def _run_partitions(self) -> None:
        """Join the cluster, and call `_run_partition` in a task of its own for each lease that this worker gets."""
        services = await self._join()
        self._services = services
        self._leases = PartitionLeases(self._connection, services.partitioning, partial(self._run_partition, services))
        address = self._connection.address
        log.info("connected to %s, as a worker for its %d partitions", address, services.partitioning.count)
        await run_together(
            services.output.run(), services.ingest.run(), self.worker.keep_scheduling_turns(), self._leases.run()
        )

    async def _join(self) -> WorkerServices:
        """Connect to NATS, set up any missing streams, and build what the partitions share."""
        settings = self._settings
        connection = self._connection
        await connection.connect()
        # The server creates the MQTT stream, which the input stream copies, when its first MQTT client connects.
        await wait_until(lambda: self._presence.link.ready, MQTT_WAIT_S)
        partitioning = await connection.with_retries(
            lambda: set_up_streams(connection, settings.cluster, settings.topics, settings.record.energy_days)
        )
        # The servers can partition only the agent's own topics by meter, so a cluster reads no gateway's own format.
        no_gateways = GatewayRouter(settings=(), max_meters=0)
        limits = settings.limits
        return WorkerServices(
            connection=connection,
            partitioning=partitioning,
            topics=settings.topics,
            decoder=TopicDecoder(settings.topics, no_gateways, limits.power_payload_bytes, limits.frame_bytes),
            output=NatsOutput(connection, settings.topics),
            ingest=IngestMonitor(connection),
            connection_status=self._connection_status,
        )

    async def _run_partition(self, services: WorkerServices, number: int, stop: asyncio.Event) -> None:
        """Restore one partition's agent from its log, and run it until `stop` is set or `LeaseLostError` is raised."""
        settings = self._settings
        cursor = InputCursor()  # the position in the input stream, which the input and the store share
        nats_input = NatsInput(services, number, cursor)
        store = NatsStore(self._connection, number, cursor, self._history_cache)
        agent = Agent(
            settings,
            settings.limits,
            nats_input,
            store,
            services.output,
            health=self._health,
            commit_pause_s=COMMIT_PAUSE_S,
            # The worker pauses the input between the partition's turns. The agent then saves and unloads its meters.
            must_free_memory=nats_input.is_paused,
        )
        try:
            has_recovered = await self.worker.recover_and_add(number, agent, nats_input, stop)
            if not has_recovered:
                return  # `stop` was set while the partition waited for room in memory
            log.debug("took over partition %d, with %d meters", number, agent.meter_count)
            api = Api(agent, settings.timezone, settings.price)
            async with rpc.serving(self._connection, number, api.answer):
                # The agent runs this job beside its own. It cancels the job when it stops, and raises the job's error.
                maintenance = _maintain_partition(agent, store)
                await agent.run(stop, maintenance)
        finally:
            self.worker.remove_partition(number)

    def _create_history_store(self) -> SqliteStore:
        """Return an empty in-memory store. NATS cannot query a meter's history, so the cache replays it into one."""
        retention = self._settings.record
        # `keeps_all` applies that retention in full, where an in-memory store would otherwise keep less. Of the
        # detection settings, such a store reads only the time zone.
        return SqliteStore(path=None, settings=retention, detection=self._settings, keeps_all=True)

    def _partition_of(self, meter: str) -> int:
        """Return the number of a meter's partition, or 0 before joining, when this worker has no partitions."""
        return self._services.partitioning.partition_of(meter) if self._services else 0

    def _connection_status(self) -> InputStatus:
        """Return the state of the NATS connection, with any fault of the MQTT connection as a notice."""
        address = self._connection.address
        problems = []
        if problem := self._connection.problem:
            problems.append(problem)
        elif not (self._services and self._services.ingest.flowing_since):
            problems.append(f"cluster {address}: MQTT readings are not reaching the input stream, or only late")
        link = self._presence.link
        notices = []
        if link.problem:
            notices.append(f"broker {link.address}: {link.problem}; the retained topics are not being updated")
        topics = self._settings.topics
        publish = ["mosquitto_pub", "-h", link.address.host, "-p", str(link.address.port), "-q", "1"]
        return InputStatus(
            address=address,
            problems=problems,
            advice=[],
            reconnects=self._connection.client.stats["reconnects"],
            input_topic=topics.input("<meter>", "power"),
            example=shlex.join([*publish, "-t", topics.input("home", "power"), "-m", "412.5"]),
            notices=notices,
        )


async def _maintain_partition(agent: Agent, store: NatsStore) -> None:
    """Periodically compact a partition's log if it is long, and raise `LeaseLostError` if the partition is lost.

    A commit raises that error too, but an idle partition makes none.
    """
    while True:
        await asyncio.sleep(MAINTENANCE_INTERVAL_S)
        with suppress(StoreUnavailableError):  # NATS cannot be reached, so ask again next time.
            await store.raise_if_taken_over()
        if store.needs_compaction:
            await agent.compact_journal()
