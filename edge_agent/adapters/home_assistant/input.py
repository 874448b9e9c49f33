"""Readings from Home Assistant. What the agent missed, and the days before its first start, come from the history."""

import asyncio
import time
from collections import deque
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

from edge_agent.adapters.home_assistant.connection import Connection, Declined, TokenRefused, Unreachable, connect
from edge_agent.adapters.home_assistant.entities import State, Subscription, checked_time, choose, describe
from edge_agent.adapters.home_assistant.home import Home
from edge_agent.adapters.home_assistant.settings import WATTS_IN, HomeAssistantSettings
from edge_agent.formats.gateways.combiner import ROUND_ENDS_AFTER_S, Step
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.readings import Delivery, Fields, Readings
from edge_agent.runtime.interfaces import InputStatus, Receiver
from edge_agent.runtime.logs import RateLimitedLog, log

PING_EVERY_S, PONG_WITHIN_S, IN_TRANSIT_S = 0.5, 15, 0.5
RECORDER_LAG_S = 6  # it commits every 5 s
HISTORY_AT_ONCE_S, LONGEST_FILL_S = 2 * 3600, 30 * 86_400
MAX_UNREAD, STEPS_AT_ONCE = 50_000, 500
FIRST_WAIT_S, LONGEST_WAIT_S = 0.5, 30
TOKEN_RETRY_S, TOKEN_LOOK_S = 3600, 2  # it may ban an address after a few failed logins


class HomeAssistantInput:
    def __init__(self, settings: HomeAssistantSettings) -> None:
        self._settings, self._log = settings, RateLimitedLog()
        settings.read_token()
        self.listening_since: float | None = None
        self._trouble: str | None = "connecting"
        self._home: Home | None = None
        self._connects = self._steps = 0
        self._through: float | None = None
        """The time of the grid's last reading."""
        self._is_learning = True

    async def run(self, receiver: Receiver) -> None:
        self._receiver, wait = receiver, FIRST_WAIT_S
        while True:
            try:
                async with connect(self._settings) as connection:
                    await self._follow(connection)
            except InputError as error:
                wait = FIRST_WAIT_S if self.listening_since else min(2 * wait, LONGEST_WAIT_S)
                self.listening_since, self._trouble = None, str(error)
                self._log.warn(type(error).__name__, "Home Assistant at %s: %s", self._settings.url, error)
                await (self._await_another_token() if isinstance(error, TokenRefused) else asyncio.sleep(wait))

    def acknowledge(self, receipts: Sequence[object]) -> None:
        """It gives none: the time that is saved with the readings says where to go on."""

    def status(self) -> InputStatus:
        place, home, advice = f"Home Assistant at {self._settings.url}", self._home, []
        for name in [name for name, watts in home.watts.items() if watts is None] if home else ():
            unit = home.unit(name) if home else None
            cause = "is unavailable" if unit in WATTS_IN else f"is in {excerpt(unit)}" if unit else "is not there"
            advice.append(f"{place}: {excerpt(name)} {cause}, so it gives no power")
        problems = [f"{place}: {self._trouble}"] if self._trouble else []
        return InputStatus(place, problems, advice, max(self._connects - 1, 0), "its sensors", "edge-agent setup")

    async def close(self) -> None:
        """The connection ends with `run`."""

    def save(self, meter: str) -> Fields | None:
        is_ours = meter == self._settings.meter and self._through is not None
        return {"home_assistant": {"through": self._through, "is_learning": self._is_learning}} if is_ours else None

    def restore(self, meter: str, fields: Fields) -> None:
        if meter == self._settings.meter and (own := fields.get("home_assistant")):
            self._through, self._is_learning = checked_time(own["through"]), bool(own["is_learning"])

    def forget(self, meter: str) -> None:
        """Its sensors go on giving readings, from which it is learned afresh."""

    async def _follow(self, connection: Connection) -> None:
        entities = await choose(connection, self._settings.entities)
        subscription, unread = Subscription(), deque[tuple[State, float]]()

        def note(event: Fields) -> None:
            unread.extend((state, time.time()) for state in subscription.states(event))
            if len(unread) > MAX_UNREAD:
                raise Unreachable("the agent fell behind, and will catch up from the history")

        connection.on_event = note
        await connection.ask("subscribe_entities", entity_ids=[each.id for each in entities])
        await connection.ask("ping")  # the present states come before its answer
        home, present, began = Home(entities, subscription.units), sorted(state for state, _ in unread), time.time()
        unread.clear()
        self._connects, self._trouble = self._connects + 1, None
        log.info("connected to %s, reading %s", self._settings.url, describe(entities))
        await self._fill(connection, home, present, began)
        await self._deliver(home.advance(home.time + 1.1 * ROUND_ENDS_AFTER_S))
        self._home, self.listening_since, self._is_learning = home, time.time(), False
        for advice in self.status().advice:
            log.warning("%s", advice)
        ahead = None  # of our clock, by its own
        while True:
            asked = time.time()
            await connection.ask("ping", PONG_WITHIN_S)  # only an answer shows that its silence meant no change
            while unread:
                state, arrival = unread.popleft()
                ahead = state.time - arrival if state.value != "unavailable" else ahead
                await self._deliver(home.take(state))
            if ahead is not None:
                await self._deliver(home.advance(asked + ahead - IN_TRANSIT_S))
            await asyncio.sleep(PING_EVERY_S)

    async def _fill(self, connection: Connection, home: Home, present: list[State], began: float) -> None:
        start = self._through + 0.001 if self._through else began - 86_400 * self._settings.learn_days
        first = start = max(start, began - LONGEST_FILL_S)
        try:
            while self._through or start < began:
                is_last = start + HISTORY_AT_ONCE_S > began - RECORDER_LAG_S
                if is_last and any(state.time > max(start, began - RECORDER_LAG_S) for state in present):
                    await asyncio.sleep(began + RECORDER_LAG_S - time.time())
                end = None if is_last else start + HISTORY_AT_ONCE_S
                for state in await _history(connection, list(home.watts), start, end, is_first=start == first):
                    await self._deliver(home.take(state, is_recorded=True))
                if end is None:
                    break
                start = end
        except Declined as error:
            log.warning("Home Assistant at %s: %s, so what was missed stays a gap", self._settings.url, error)
        for state in present:
            if state.time > home.seen.get(state.entity, first):  # the history lacks it, and perhaps more
                await self._deliver(home.lose_sight(state.entity))
            await self._deliver(home.take(state._replace(time=max(state.time, home.seen.get(state.entity, first)))))

    async def _deliver(self, steps: Iterable[Step]) -> None:
        receiver, meter = self._receiver, self._settings.meter
        for step in steps:
            self._steps = (self._steps + 1) % STEPS_AT_ONCE
            while not (receiver.has_room and self._steps):
                receiver.end_of_input()
                await asyncio.sleep(0 if receiver.has_room else PING_EVERY_S)
                self._steps = self._steps or 1
            if isinstance(step, Readings) and step.role == "grid":
                self._through = step.times[-1]
            receiver.take(Delivery(meter, step, time.time(), is_backfill=self._is_learning))
        if self.listening_since:
            receiver.end_of_input()

    async def _await_another_token(self) -> None:
        refused, until = self._token(), time.monotonic() + TOKEN_RETRY_S
        while self._token() == refused and time.monotonic() < until:  # noqa: ASYNC110
            await asyncio.sleep(TOKEN_LOOK_S)

    def _token(self) -> str | None:
        try:
            return self._settings.read_token()
        except InputError:
            return None


async def _history(
    connection: Connection, entities: list[str], start: float, end: float | None, *, is_first: bool
) -> list[State]:
    # Both ends are left out, so spans overlap a little.
    span = {"start_time": start - 0.001 * (not is_first)} | ({"end_time": end} if end else {})
    rows = await connection.ask(
        "history/history_during_period",
        within_s=120,
        entity_ids=entities,
        include_start_time_state=is_first,
        significant_changes_only=False,
        minimal_response=True,
        no_attributes=True,
        **{key: datetime.fromtimestamp(moment, UTC).isoformat() for key, moment in span.items()},
    )
    return sorted(
        State(max(checked_time(row["lu"]), start - 0.001), name, str(row["s"])) for name in rows for row in rows[name]
    )
