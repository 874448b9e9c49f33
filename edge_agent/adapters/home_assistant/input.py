"""Reads one meter's power from Home Assistant's sensors, over its WebSocket API.

On each connection, the agent first catches up on the time that it missed, from Home Assistant's history. At the very
first start, that is the last few days (the backfill), from which it learns without publishing. Live state changes then
follow. A `SensorGroup` turns the states of both kinds into readings, which go to the agent (the `Receiver`).

Home Assistant reports only changes, so `SensorGroup.advance` makes the readings in between by repeating the old values.
"""

import asyncio
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from edge_agent.adapters.home_assistant.connection import (
    CommandFailedError,
    HomeAssistantConnection,
    TokenRefusedError,
    UnusableConnectionError,
    connect,
)
from edge_agent.adapters.home_assistant.entities import (
    UNAVAILABLE,
    EntityState,
    EntitySubscription,
    checked_time,
    choose_entities,
    describe_entities,
)
from edge_agent.adapters.home_assistant.history import fetch_history
from edge_agent.adapters.home_assistant.sensors import SensorGroup
from edge_agent.adapters.home_assistant.settings import WATTS_PER_UNIT, HomeAssistantSettings
from edge_agent.formats.gateways.combiner import ROUND_ENDS_AFTER_S, SeriesItem
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.readings import Delivery, Fields, Readings
from edge_agent.runtime.interfaces import InputStatus, Receiver
from edge_agent.runtime.logs import RateLimitedLog, log

DAY_S = 86_400

PING_EVERY_S = 0.5  # How often Home Assistant is pinged. Live states are passed on after each response.
PING_TIMEOUT_S = 15  # With no response to a ping in this time, the connection counts as lost.
IN_TRANSIT_S = 0.5  # A change this recent may still be on its way, so old values are repeated only up to this long ago.
MAX_BUFFERED_STATES = 50_000  # With more states waiting, the agent reconnects and reads them from the history instead.

MAX_CATCH_UP_S = 30 * DAY_S  # The longest outage that is filled in.
HISTORY_QUERY_S = 2 * 3600  # The span of one query, which bounds the size of its response.
RECORDER_LAG_S = 6  # Home Assistant's recorder commits every 5 s, so newer states may be missing from the history.
RESUME_OFFSET_S = 0.001  # Catching up starts this much after the last reading, so as not to repeat it.
# A sum of sensors waits `ROUND_ENDS_AFTER_S` for the others to change too. Advancing time by this much releases it.
FLUSH_S = 1.1 * ROUND_ENDS_AFTER_S

ITEMS_PER_TURN = 500  # How many readings or interruptions are passed to the agent before other tasks get a turn.
ROOM_POLL_S = 0.5  # How often to check whether a full agent has room again.

MIN_BACKOFF_S = 0.5  # The wait before reconnecting, after a connection that worked.
MAX_BACKOFF_S = 30  # The wait doubles with each failure, up to this.
# A refused token is retried this seldom, as Home Assistant may ban an address after a few failures.
TOKEN_RETRY_S = 3600
TOKEN_POLL_S = 2  # How often the token file is checked for a replacement of a refused token.


class ReceivedState(NamedTuple):
    """A live state, and when it arrived by the agent's own clock."""

    state: EntityState
    arrival: float


class LiveStates:
    """A buffer for the state changes that Home Assistant pushes over one connection."""

    def __init__(self) -> None:
        self._subscription = EntitySubscription()
        self._buffer: deque[ReceivedState] = deque()

    @property
    def units(self) -> Mapping[str, str]:
        """Each entity's unit. The mapping is updated in place as events arrive."""
        return self._subscription.units

    def on_event(self, event: Fields) -> None:
        """Buffer the states in one of Home Assistant's events."""
        for state in self._subscription.states(event):
            self._buffer.append(ReceivedState(state, time.time()))
        if len(self._buffer) > MAX_BUFFERED_STATES:
            raise UnusableConnectionError("the agent fell behind, and will catch up from the history")

    def drain(self) -> Iterator[ReceivedState]:
        """Remove and yield the buffered states, including any that arrive meanwhile."""
        while self._buffer:
            yield self._buffer.popleft()


class HomeAssistantInput:
    """The agent's `Input` from Home Assistant. It reconnects for ever, and needs no MQTT broker."""

    def __init__(self, settings: HomeAssistantSettings) -> None:
        settings.read_token()  # so that a missing token stops the agent at once
        self.listening_since: float | None = None
        """When the agent caught up and went live, or None while it is not live."""
        self._settings = settings
        self._log = RateLimitedLog()
        self._receiver: Receiver  # given to `run`
        self._problem: str | None = "connecting"
        self._sensors: SensorGroup | None = None
        self._connect_count = 0
        self._items_this_turn = 0
        self._last_reading_time: float | None = None  # the last grid reading, from which the next connection catches up
        self._is_learning = True  # until the backfill is complete

    async def run(self, receiver: Receiver) -> None:
        """Stay connected, and pass readings to `receiver`, until cancelled."""
        self._receiver = receiver
        backoff_s = MIN_BACKOFF_S
        while True:
            live = LiveStates()
            try:
                async with connect(self._settings, live.on_event) as connection:
                    await self._serve(connection, live)
            except InputError as error:
                backoff_s = MIN_BACKOFF_S if self.listening_since else min(2 * backoff_s, MAX_BACKOFF_S)
                self.listening_since = None
                self._problem = str(error)
                self._log.warn("Home Assistant at %s: %s", self._settings.url, error, key=type(error).__name__)
                if isinstance(error, TokenRefusedError):
                    await self._wait_for_new_token()
                else:
                    await asyncio.sleep(backoff_s)

    def acknowledge(self, acks: Sequence[object]) -> None:
        """Do nothing. This input resumes from the time that `save` returns, and so needs no acknowledgements."""

    def status(self) -> InputStatus:
        """Describe the connection and the sensors, for the health check and the page."""
        address = f"Home Assistant at {self._settings.url}"
        return InputStatus(
            address=address,
            problems=[f"{address}: {self._problem}"] if self._problem else [],
            advice=[f"{address}: {text}" for text in self._sensor_problems()],
            reconnects=max(self._connect_count - 1, 0),
            # A page with no readings yet says "Or publish watts to <input_topic>:", and then shows `example`.
            input_topic="its sensors",
            example="edge-agent setup",
        )

    async def close(self) -> None:
        """Do nothing. The connection closes when `run` is cancelled."""

    def save(self, meter: str) -> Fields | None:
        """Return how far this meter has been read, to be stored with its readings. The keys must not change."""
        if meter != self._settings.meter or self._last_reading_time is None:
            return None
        return {"home_assistant": {"through": self._last_reading_time, "is_learning": self._is_learning}}

    def restore(self, meter: str, fields: Fields) -> None:
        """Restore what `save` returned."""
        saved = fields.get("home_assistant")
        if meter == self._settings.meter and saved:
            self._last_reading_time = checked_time(saved["through"])
            self._is_learning = bool(saved["is_learning"])

    def forget(self, meter: str) -> None:
        """Do nothing. The sensors keep giving readings, from which the meter is learned again."""

    def _sensor_problems(self) -> list[str]:
        if self._sensors is None:
            return []
        problems = []
        for entity_id in self._sensors.without_value():
            unit = self._sensors.unit(entity_id)
            if unit in WATTS_PER_UNIT:
                cause = "is unavailable"
            elif unit:
                cause = f"has the unit {excerpt(unit)}"
            else:
                cause = "was not found, or has no unit"
            problems.append(f"{excerpt(entity_id)} {cause}, so it gives no power readings")
        return problems

    async def _serve(self, connection: HomeAssistantConnection, live: LiveStates) -> None:
        """Subscribe, fill in what was missed, and then follow the live states until the connection fails."""
        entities = await choose_entities(connection, self._settings.entities)
        await connection.send_command("subscribe_entities", entity_ids=[entity.id for entity in entities])
        await connection.send_command("ping")  # the entities' current states arrive before this response
        current_states = sorted(received.state for received in live.drain())
        subscribed_at = time.time()
        self._connect_count += 1
        self._problem = None
        log.info("connected to %s, reading %s", self._settings.url, describe_entities(entities))

        sensors = SensorGroup(entities, live.units)
        await self._catch_up(connection, sensors, current_states, subscribed_at)
        self._sensors = sensors
        self.listening_since = time.time()
        self._is_learning = False
        for advice in self.status().advice:
            log.warning("%s", advice)
        await self._follow_live(connection, sensors, live)

    async def _follow_live(self, connection: HomeAssistantConnection, sensors: SensorGroup, live: LiveStates) -> None:
        clock_offset_s = None  # Home Assistant's clock minus ours
        while True:
            pinged_at = time.time()
            # Only a response shows that the silence before the ping meant that nothing changed.
            await connection.send_command("ping", timeout_s=PING_TIMEOUT_S)
            for state, arrival in live.drain():
                if state.value != UNAVAILABLE:  # the time of an `unavailable` state may be only an estimate
                    clock_offset_s = state.time - arrival
                await self._deliver(sensors.add(state))
            if clock_offset_s is not None:
                await self._deliver(sensors.advance(pinged_at + clock_offset_s - IN_TRANSIT_S))
            await asyncio.sleep(PING_EVERY_S)

    async def _catch_up(
        self, connection: HomeAssistantConnection, sensors: SensorGroup, current_states: list[EntityState], now: float
    ) -> None:
        """Deliver the history since the last reading, and then the states that were current at `now`."""
        if self._last_reading_time:
            start = self._last_reading_time + RESUME_OFFSET_S
        else:
            start = now - self._settings.learn_days * DAY_S
        start = max(start, now - MAX_CATCH_UP_S)
        needs_history = bool(self._last_reading_time) or start < now  # false at a first start with `learn_days = 0`
        if needs_history:
            try:
                await self._deliver_history(connection, sensors, current_states, start, now)
            except CommandFailedError as error:
                log.warning("Home Assistant at %s: %s, so the missed time remains a gap", self._settings.url, error)
        for state in current_states:
            await self._deliver_current_state(sensors, state, start)
        await self._deliver(sensors.advance(sensors.time + FLUSH_S))

    async def _deliver_current_state(self, sensors: SensorGroup, state: EntityState, start: float) -> None:
        """Join a sensor's current state to the history that has been delivered from `start` on.

        Suppose that the sensor's history ends with a change at 12:00. A current state from 12:00 is that same change,
        and `sensors` ignores it. One from 12:05 is missing from the history, as others may be, so a gap precedes it.
        If the sensor has no history, a state from before `start` is delivered as its value at `start`.
        """
        known_until = sensors.last_state_time(state.entity, default=start)
        if state.time > known_until:
            await self._deliver(sensors.mark_gap(state.entity))
            await self._deliver(sensors.add(state))
        else:
            await self._deliver(sensors.add(state._replace(time=known_until)))

    async def _deliver_history(
        self,
        connection: HomeAssistantConnection,
        sensors: SensorGroup,
        current_states: list[EntityState],
        start: float,
        now: float,
    ) -> None:
        """Deliver the history from `start` on, one query at a time. The last query has no end."""
        recorded_until = now - RECORDER_LAG_S
        is_first = True
        while True:
            is_last = start + HISTORY_QUERY_S > recorded_until
            if is_last and any(state.time > max(start, recorded_until) for state in current_states):
                elapsed_s = max(time.time() - now, 0)  # the clock may have been set back
                await asyncio.sleep(RECORDER_LAG_S - elapsed_s)  # until the recorder has those states too
            end = None if is_last else start + HISTORY_QUERY_S
            for state in await fetch_history(connection, sensors.entity_ids, start, end, is_first=is_first):
                await self._deliver(sensors.add(state, is_from_history=True))
            if end is None:
                return
            start = end
            is_first = False

    async def _deliver(self, items: Iterable[SeriesItem]) -> None:
        """Pass readings and interruptions to the agent, pausing now and then, and whenever it has no room."""
        for item in items:
            self._items_this_turn += 1
            if self._items_this_turn >= ITEMS_PER_TURN or not self._receiver.has_room:
                await self._yield_to_agent()
            if isinstance(item, Readings) and item.role == "grid":
                self._last_reading_time = item.times[-1]
            self._receiver.take(Delivery(self._settings.meter, item, time.time(), is_backfill=self._is_learning))
        if self.listening_since:
            self._receiver.end_of_burst()

    async def _yield_to_agent(self) -> None:
        """Let the agent commit what it has been given, and return once it has room for more."""
        self._items_this_turn = 0
        while True:
            self._receiver.end_of_burst()
            await asyncio.sleep(0 if self._receiver.has_room else ROOM_POLL_S)
            if self._receiver.has_room:
                return

    async def _wait_for_new_token(self) -> None:
        """Return when the token changes, or when it is time to try the refused one again."""
        refused = self._current_token()
        deadline = time.monotonic() + TOKEN_RETRY_S
        while self._current_token() == refused and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(TOKEN_POLL_S)

    def _current_token(self) -> str | None:
        try:
            return self._settings.read_token()
        except InputError:
            return None
