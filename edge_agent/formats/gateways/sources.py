"""Routes each message from the configured gateway sources to the meter that it feeds.

A gateway is a third-party device, such as a Shelly, and a source is the user's configuration of how to read one.

`GatewayRouter.take` looks up the sources that subscribe to a packet's topic, has each of them decode the payload,
and passes the readings to the meter's `Combiner`, which drops duplicates, adds up phases and repeats steady values.
It wraps what the combiner emits in `Delivery` objects, which address it to the meter.

A `Route` says how a source reads the power on one topic. An availability topic is one on which a device reports going
offline. A backlog is what the broker queued while the agent was disconnected. All times are epoch seconds.
"""

from collections import Counter, OrderedDict
from collections.abc import Generator, Iterator, Sequence
from typing import get_args

from edge_agent.formats.filters import Filters
from edge_agent.formats.gateways.clock import DeviceClock, clock_from_stored
from edge_agent.formats.gateways.combiner import Combiner, SeriesItem, TimedReading
from edge_agent.formats.gateways.decoder import Route, is_offline_payload
from edge_agent.formats.gateways.keepalive import KeepaliveSchedule
from edge_agent.formats.gateways.settings import SourceSettings
from edge_agent.formats.gateways.source_state import SeriesKey, SourceState
from edge_agent.formats.packet import Packet, undated_error
from edge_agent.model.errors import RefusedError
from edge_agent.model.readings import Delivery, Fields, Role

MAX_TOPICS = 50_000  # limits the cached routes, the subscriptions and the meters that wildcards can create


class GatewayRouter:
    """Turns packets from all configured gateways into deliveries for their meters.

    It keeps one combiner for each series, which is one meter's readings in one role: grid, solar or battery.
    `max_meters` limits the series, so a home with all three roles counts three times.
    """

    def __init__(self, settings: Sequence[SourceSettings], max_meters: int) -> None:
        self.sources = _create_sources(settings)
        self._max_series = min(max_meters, MAX_TOPICS)
        self._reconnected_at = 0.0

        self._source_indexes = Filters[int]()
        self._keepalives = KeepaliveSchedule()
        for index, source in enumerate(self.sources):
            for pattern in source.decoder.filters:
                self._source_indexes.add(pattern, index)
            self._keepalives.register(source.decoder.preset.keepalive, source.settings.topic)
        self.filters = list(self._source_indexes.patterns)
        """The topic filters to subscribe to. Availability topics are appended as their devices become known."""
        self._appended_filters: set[str] = set()  # these stay subscribed even if their meter is forgotten
        self._route_cache: dict[str, list[tuple[SourceState, Route | None]]] = {}

        self._combiners: dict[SeriesKey, Combiner] = {}
        self._clocks: dict[str, DeviceClock] = {}  # each grid series' clock correction, by meter; these are stored
        self._grid_meters = {each.meter for each in settings if each.meter and each.role in (None, "grid")}
        self._eviction_candidates: OrderedDict[SeriesKey, None] = OrderedDict()  # an ordered set, oldest first

        # The series that depend on each availability topic, and the reverse.
        self._series_by_availability_topic: dict[str, dict[SeriesKey, SourceState]] = {}
        self._availability_topics: dict[SeriesKey, set[str]] = {}

    def reads(self, topic: str) -> bool:
        """Return whether any source subscribes to the topic."""
        return topic in self._series_by_availability_topic or bool(self._routes(topic))

    def is_power_topic(self, topic: str) -> bool:
        """Return whether any source takes its power from the topic."""
        return any(route is not None for _, route in self._routes(topic))

    def take(self, packet: Packet, now: float) -> Iterator[Delivery]:
        """Yield the deliveries that a packet causes. Raise RefusedError if it is unusable."""
        if packet.topic in self._series_by_availability_topic:
            yield from self._take_availability(packet, now)
            return
        has_undated_backlog = False
        for source, route in self._routes(packet.topic):
            source.note_message(now)
            if route is None:
                source.note_other_topic(packet.topic)
            elif packet.retained:
                source.note_retained()
            elif packet.payload.strip() in source.decoder.preset.offline_payloads:
                yield from self._take_offline_payload(source, route, now)
            else:
                was_undated = yield from self._take_readings(source, route, packet, now)
                has_undated_backlog = has_undated_backlog or was_undated
        if has_undated_backlog:
            raise undated_error()

    def tick(self, now: float) -> Iterator[Delivery]:
        """Yield the deliveries that are due to timeouts and held values. Call this regularly while connected."""
        for key, combiner in list(self._combiners.items()):
            items = combiner.tick(now)
            if items:
                yield from self._to_deliveries(key, items, now)

    def resume(self, since: float, now: float) -> Iterator[Delivery]:
        """Note a reconnection at `now`, and yield the gaps in the readings since the disconnection at `since`."""
        for key, combiner in list(self._combiners.items()):
            yield from self._to_deliveries(key, combiner.resume(since, now), now)
        self._reconnected_at = now

    def keepalives(self, now: float) -> Iterator[tuple[str, bytes]]:
        """Yield the topic and payload of each keep-alive request that should be published now."""
        return self._keepalives.due(now)

    def save(self, meter: str) -> Fields | None:
        """Return the state of a meter's device clock for storage, or None if no gateway feeds the meter."""
        return self._clocks[meter].to_stored() if meter in self._clocks else None

    def restore(self, meter: str, fields: Fields) -> None:
        """Restore a meter's device clock from what `save` returned."""
        self._clocks[meter] = clock_from_stored(fields)

    def forget(self, meter: str) -> None:
        """Drop all state of a meter."""
        self._clocks.pop(meter, None)
        self._grid_meters.discard(meter)
        for role in get_args(Role):
            if (meter, role) in self._combiners:
                self._remove_series((meter, role))

    def _take_readings(
        self, source: SourceState, route: Route, packet: Packet, now: float
    ) -> Generator[Delivery, None, bool]:
        """Decode a power message for one source, and yield what the combiners emit.

        The generator returns whether a reading could not be dated, because it was queued and has no timestamp.
        """
        has_undated_backlog = False
        for reading in source.decode(route, packet.payload):
            key = self._series_key(source, route, reading.channel)
            if key is None:
                continue
            if key not in source.meters:
                self._connect(source, route, key)
            combiner = source.meters[key]
            source.note_reading(now)
            timed = TimedReading(
                reading,
                arrival=now,
                topic=packet.topic,
                part=source.part_name(route, reading),  # such as one phase, or None for the meter's total
                on_change=source.decoder.on_change,  # whether the device reports only changes
                is_cached=source.decoder.preset.repeats_cached_values,
                may_be_lost=packet.is_qos_0,
            )
            if packet.is_backlog and reading.time is None:
                # Its time is unknown, so it is refused. If only changes are reported, its value may still be current.
                combiner.add_undated_backlog(timed)
                has_undated_backlog = True
            else:
                items = combiner.add(timed, redelivered=packet.redelivered)
                yield from self._to_deliveries(key, items, now)
        return has_undated_backlog

    def _take_availability(self, packet: Packet, now: float) -> Iterator[Delivery]:
        """Handle a message on an availability topic, which ends its device's series if it says offline."""
        # A retained message is older than the reading that led to this subscription.
        is_offline = not packet.retained and is_offline_payload(packet.payload)
        for key, source in self._series_by_availability_topic[packet.topic].items():
            source.is_offline = is_offline
            if is_offline:
                yield from self._to_deliveries(key, self._combiners[key].go_offline(now), now)

    def _take_offline_payload(self, source: SourceState, route: Route, now: float) -> Iterator[Delivery]:
        """Handle a message on a power topic that says that the device is offline."""
        key = self._series_key(source, route, route.channel)
        source.is_offline = True
        if key is not None and key in source.meters:
            yield from self._to_deliveries(key, source.meters[key].go_offline(now), now)

    def _to_deliveries(self, key: SeriesKey, items: list[SeriesItem], now: float) -> list[Delivery]:
        """Address a combiner's output to its meter.

        If a disconnection loses this series' readings, the meter is given the last reconnection, to detect a gap.
        """
        meter, _ = key
        may_have_lost_readings = key in self._combiners and self._combiners[key].may_lose_readings
        disconnected_until = self._reconnected_at if may_have_lost_readings else 0
        return [Delivery(meter, item, now, disconnected_until) for item in items]

    def _routes(self, topic: str) -> list[tuple[SourceState, Route | None]]:
        """Return each source that subscribes to a topic, with its route, which is None if the topic has no power.

        The first lookup of a topic also schedules keep-alive requests, if its device needs them.
        """
        if topic not in self._route_cache:
            if len(self._route_cache) >= MAX_TOPICS:
                self._route_cache.clear()
            indexes = sorted(set(self._source_indexes.matching(topic)))
            sources = [self.sources[index] for index in indexes]
            self._route_cache[topic] = [(source, source.decoder.route(topic)) for source in sources]
            for source in sources:
                self._keepalives.register(source.decoder.preset.keepalive, topic)
        return self._route_cache[topic]

    def _series_key(self, source: SourceState, route: Route, channel: str) -> SeriesKey | None:
        """Return the series to which a reading belongs.

        A source that is configured as solar or battery without a `meter` belongs to the only grid meter. The result is
        None until that meter is known.
        """
        meter = source.decoder.meter_name(route, channel)
        needs_grid_meter = source.settings.role in ("solar", "battery") and not source.settings.meter
        if not needs_grid_meter or meter in self._grid_meters:
            return meter, route.role
        if not self._grid_meters:
            return None
        if len(self._grid_meters) > 1:
            problem = f"cannot tell which meter this {route.role} source belongs to; set its meter"
            source.note_ambiguous_meter(problem)
            raise RefusedError("meter_id", problem)
        (grid_meter,) = self._grid_meters
        return grid_meter, route.role

    def _connect(self, source: SourceState, route: Route, key: SeriesKey) -> None:
        """Make a source feed a series, which is created if it is new, and follow the device's availability topics."""
        meter, role = key
        if key not in self._combiners:
            self._add_series(key)
        if role == "grid":
            self._grid_meters.add(meter)
        source.attach(key, self._combiners[key])
        for topic in route.availability_topics:
            is_subscribed = topic in self._appended_filters or self._source_indexes.matching(topic)
            if not is_subscribed and len(self.filters) < MAX_TOPICS:
                self.filters.append(topic)
                self._appended_filters.add(topic)
            self._series_by_availability_topic.setdefault(topic, {})[key] = source
            self._availability_topics.setdefault(key, set()).add(topic)

    def _add_series(self, key: SeriesKey) -> None:
        if len(self._combiners) >= self._max_series:
            self._evict_unconfirmed_meter()
        if len(self._combiners) >= self._max_series:
            raise RefusedError("too_many_meters", f"gateways may feed at most {self._max_series:,} meters")
        meter, role = key
        clock = self._clocks.setdefault(meter, DeviceClock()) if role == "grid" else DeviceClock()
        self._combiners[key] = Combiner(clock, role)
        self._eviction_candidates[key] = None

    def _remove_series(self, key: SeriesKey) -> None:
        del self._combiners[key]
        self._eviction_candidates.pop(key, None)
        for source in self.sources:
            source.detach(key)
        for topic in self._availability_topics.pop(key, ()):
            dependent_series = self._series_by_availability_topic[topic]
            del dependent_series[key]
            if not dependent_series:
                del self._series_by_availability_topic[topic]

    def _evict_unconfirmed_meter(self) -> None:
        """Forget the oldest meter that has reported only once, so that stray topics cannot crowd out real meters."""
        while self._eviction_candidates:
            (meter, _), _ = self._eviction_candidates.popitem(last=False)
            combiners = [self._combiners.get((meter, role)) for role in get_args(Role)]
            has_reported_twice = any(combiner is not None and combiner.intervals for combiner in combiners)
            if not has_reported_twice:
                self.forget(meter)
                return


def _create_sources(settings: Sequence[SourceSettings]) -> list[SourceState]:
    """Create the state of each source, and work out which of them add up to the same meter."""
    targets = [(each.meter, each.role or "grid") for each in settings]
    # Grid sources without a `meter` never add up, since each of their devices becomes a meter of its own.
    sources_per_target = Counter(target for target in targets if target != (None, "grid"))
    return [
        SourceState(each, position, shares_meter=sources_per_target[target] > 1)
        for position, (each, target) in enumerate(zip(settings, targets, strict=True), start=1)
    ]
