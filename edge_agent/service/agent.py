"""Wires the agent's parts together, and starts and stops them."""

import asyncio
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, closing

from edge_agent.config.agent import Settings
from edge_agent.errors import excerpt
from edge_agent.gateways.sources import Sources
from edge_agent.service.committer import Committer
from edge_agent.service.counts import Counts
from edge_agent.service.deliveries import Delivery
from edge_agent.service.home_assistant import HomeAssistant
from edge_agent.service.intake import Intake
from edge_agent.service.link import Link, Role
from edge_agent.service.logs import log
from edge_agent.service.meters import MeterTable
from edge_agent.service.outbox import Outbox
from edge_agent.service.store import Store

TICK_S = 0.25
SESSION_WITH_STATE_S, SESSION_WITHOUT_S = 30 * 86_400, 300
MOST_UNACKNOWLEDGED, MOST_UNCOMMITTED = 50_000, 1_000_000  # messages, and readings


class Agent:
    """Power and waveforms have a connection each, so that a flood of frames cannot hold up readings."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self.settings, self.store, self.counts = settings, store, Counts()
        self.topics = settings.topics.names
        self.table = MeterTable(settings, store)
        self.sources = Sources(settings.sources, self.table.clock_of, self._subscribe)
        self.intake = Intake(settings, self.table, self.sources, self.counts)
        self.online = asyncio.Event()
        self.http_port: int | None = None
        self.advice: dict[str, str] = {}
        """For each source that needs it."""
        self._status = self.topics.status(settings.name)
        self._listening_since = self._advised_at = time.time()
        self._is_stopping = self._has_passed_over = False
        self.links = self._make_links()
        self.outbox = Outbox(self.links[0], store.unsent())
        self.committer = Committer(store, self.table, self.intake, self.outbox, self.topics, self.counts)
        self._home = (
            HomeAssistant(settings, self.table, store, self.outbox) if settings.home_assistant.enabled else None
        )
        if self._home:
            self.committer.on_messages = self._home.relay

    def problems(self) -> list[str]:
        found = [f"broker {link.address}: {link.trouble or 'connecting'}" for link in self.links if not link.ready]
        found += filter(None, (self.committer.trouble, self.outbox.trouble))
        if self._outbox_is_full:
            found.append("the outbox is full (limits.outbox_messages), so readings wait at the broker")
        return list(dict.fromkeys(found))

    async def run(self, stop: asyncio.Event) -> None:
        """A worker that fails ends the agent, so none can be dead in a live process."""
        async with AsyncExitStack() as stack:
            stack.enter_context(closing(self.committer))
            if self.settings.http.listen:
                from edge_agent.service.http import serving  # aiohttp is slow to import

                self.http_port = await stack.enter_async_context(serving(self))
            jobs = [self.committer.run(), self._keep_time(), *(link.run() for link in self.links), stop.wait()]
            tasks = [asyncio.create_task(job) for job in jobs]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                for task in done:
                    task.result()
                await self._wind_down()
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)

    @property
    def _outbox_is_full(self) -> bool:
        return len(self.outbox) + len(self.table.messages) >= self.settings.limits.outbox_messages

    def _make_links(self) -> list[Link]:
        settings, client_id = self.settings, self.store.client_id
        readings, optional = self.intake.filters("power")
        if settings.home_assistant.enabled:
            optional.append(settings.home_assistant.status_topic)
        readings = list(dict.fromkeys(readings + self.sources.filters))
        self._power_role = Role(
            client_id,
            readings,
            self._take_power,
            optional,
            self.store.exchange_filters(readings + optional),
            SESSION_WITH_STATE_S if self.store.folder else SESSION_WITHOUT_S,
            self._status,
        )
        frames, questions = self.intake.filters("waveform")
        roles = [self._power_role, Role(f"{client_id}-w", frames, self._take_frame, questions)]
        for role in roles:
            role.on_change, role.after_reading = self._link_changed, lambda: self.committer.consider()
        return [Link(settings.broker, role) for role in roles[: 2 if settings.limits.waveform_meters else 1]]

    def _subscribe(self, pattern: str) -> None:
        self._power_role.optional_filters = [*self._power_role.optional_filters, pattern]
        self.links[0].subscribe([pattern])

    def _link_changed(self) -> None:
        self._listening_since = time.time()
        if self.links[0].connection is None:
            self._has_passed_over = False
        self.outbox.send()
        if not all(link.ready for link in self.links):
            self.online.clear()
        elif not self.online.is_set() and not self._is_stopping:
            self.online.set()
            self.outbox.announce(self._status, b"online", retain=True, first=True)
            filters = ", ".join(self._power_role.filters[:5])
            log.info("connected to %s, listening on %s", self.links[0].address, filters)
            if self._home:
                self._home.introduce_all()

    def _can_take_more(self) -> bool:
        is_behind = self.table.uncommitted > MOST_UNCOMMITTED or self.committer.unacknowledged > MOST_UNACKNOWLEDGED
        return not (is_behind or self._is_stopping or self.committer.failure or self._outbox_is_full)

    def _take_power(self, delivery: Delivery) -> None:
        if self._has_passed_over or not self._can_take_more():
            # Unacknowledged, it comes again after a reconnect; until then, order forbids taking later ones.
            self._has_passed_over |= delivery.number > 0
            self.counts.refusals["busy"] += delivery.number == 0
            return
        if delivery.number:
            self.committer.owe(self.links[0].connection, delivery.number)
        if self._home and delivery.topic == self.settings.home_assistant.status_topic and delivery.payload == b"online":
            self._home.introduce_all()
        self.intake.take(delivery, time.time(), "power")

    def _take_frame(self, delivery: Delivery) -> None:
        if self._can_take_more():
            self.intake.take(delivery, time.time(), "waveform")
        else:
            self.counts.refusals["busy"] += 1

    async def _keep_time(self) -> None:
        while True:
            due = time.monotonic() + TICK_S
            await asyncio.sleep(TICK_S)
            now, link = time.time(), self.links[0]
            if not link.ready or self._has_passed_over or time.monotonic() > due + 2:
                self._listening_since = now
            elif self._can_take_more():
                self.intake.tick(now, self._listening_since)
                for topic, payload in self.sources.keepalives(now):
                    self.outbox.announce(topic, payload)
                self._advise(now)
            if self._has_passed_over and self._can_take_more() and self.outbox.is_drained and link.connection:
                link.connection.close("reconnecting, to fetch the readings that had to wait")
            if not self.committer.is_busy:
                self.table.put_idle_away(now)
            if self._home and self.online.is_set():
                self._home.tick(now)
            self.outbox.send()
            self.committer.consider()

    def _advise(self, now: float) -> None:
        if 0 <= now - self._advised_at < 2:
            return
        self._advised_at = now
        for source in self.sources.sources:
            advice, earlier = source.diagnosis(now, self._listening_since), self.advice.pop(str(source), None)
            if advice:
                self.advice[str(source)] = advice
                if advice != earlier:
                    log.warning("source %s: %s", excerpt(str(source), 160), advice)

    async def _wind_down(self) -> None:
        """Within about four seconds, whatever the broker does. A write that is under way is still waited for."""
        self._is_stopping = True
        self.intake.finish(settle_power=self.store.folder is None)
        self.committer.consider(now=True)
        await _until(lambda: not self.committer.is_busy, 1)
        await _until(lambda: self.outbox.is_drained or not self.links[0].connection, 1)
        self.outbox.announce(self._status, b"offline", retain=True, first=True)
        if self.store.folder:
            self.table.save_all()
            self.committer.consider(now=True)
        await _until(lambda: not self.committer.is_busy and (self.outbox.is_drained or not self.links[0].connection), 1)
        await asyncio.gather(*(link.say_goodbye() for link in self.links))
        log.info("stopped, with %d messages unsent", len(self.outbox))


async def _until(condition: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:  # noqa: ASYNC110
        await asyncio.sleep(0.005)
