"""Routes each message from the configured gateway sources to the meter that it feeds.

A gateway is a third-party device, such as a Shelly. The user configures a source for it: a topic, and a preset, which
is the built-in description of that kind of gateway. Take the source `shelly-gen1:shellies/x`, and the payload `230` on
the topic `shellies/x/emeter/1/power`. `GatewayRouter.take` does this:

1. It finds the source's `Route` for the topic, which is what the topic alone reveals: the device is `x`, the role is
   grid (not solar or battery), and the value is only one part of the meter's power, here the phase `1`.
2. The source decodes the payload into a reading of 230 W.
3. The reading goes to the series `("x", "grid")`. A series is one meter's readings in one role. Parts are added up, but
   a channel is a separate circuit and so a meter of its own: `shellies/x/relay/1/power` feeds `("x-1", "grid")`.
4. That series' `Combiner` drops duplicates, waits for the other phases, and returns their sum. It can also return a
   marker for a break in the readings, such as a gap. Each of these items is yielded as a `Delivery` to the meter `x`.

Some devices report only changes, so a combiner holds their last value and repeats it on `tick`. A source's `note_...`
methods and `is_offline` only collect evidence, from which it tells the user why it gives no readings.
All times are epoch seconds.
"""

from collections import Counter
from collections.abc import Generator, Iterator, Sequence

from edge_agent.formats.filters import Filters
from edge_agent.formats.gateways.clock import clock_from_stored
from edge_agent.formats.gateways.combiner import SeriesItem, TimedReading
from edge_agent.formats.gateways.decoder import Route, is_offline_payload
from edge_agent.formats.gateways.keepalive import KeepaliveSchedule
from edge_agent.formats.gateways.series_table import SeriesTable
from edge_agent.formats.gateways.settings import SourceSettings
from edge_agent.formats.gateways.source_state import SeriesKey, SourceState
from edge_agent.formats.packet import Packet, undated_error
from edge_agent.model.errors import RefusedError
from edge_agent.model.readings import Delivery, Fields

MAX_TOPICS = 50_000  # limits the cached routes, the subscriptions and the meters that wildcards can create


class GatewayRouter:
    """Turns packets from all configured gateways into deliveries for their meters.

    `max_meters` limits the series, so a home with all three roles counts three times.
    """

    def __init__(self, settings: Sequence[SourceSettings], max_meters: int) -> None:
        self.sources = _create_sources(settings)
        named_grid_meters = [each.meter for each in settings if each.meter and each.role in (None, "grid")]
        self._series = SeriesTable(self.sources, named_grid_meters, max_series=min(max_meters, MAX_TOPICS))
        self._reconnected_at = 0.0

        self._source_indexes = Filters[int]()  # finds the positions in `sources` whose filters match a topic
        self._keepalives = KeepaliveSchedule()
        for index, source in enumerate(self.sources):
            for pattern in source.decoder.filters:
                self._source_indexes.add(pattern, index)
            self._keepalives.register(source.preset.keepalive_topic_for, source.settings.topic)
        self.filters = list(self._source_indexes.patterns)
        """The topic filters to subscribe to. As each device becomes known, its availability topics are appended, which
        are those on which it reports going offline."""
        self._appended_filters: set[str] = set()  # these stay subscribed even if their meter is forgotten
        self._route_cache: dict[str, list[tuple[SourceState, Route | None]]] = {}

    def reads(self, topic: str) -> bool:
        """Return whether any source subscribes to the topic."""
        return topic in self._series.by_availability_topic or bool(self._routes(topic))

    def is_power_topic(self, topic: str) -> bool:
        """Return whether any source takes its power from the topic."""
        return any(route is not None for _, route in self._routes(topic))

    def take(self, packet: Packet, now: float) -> Iterator[Delivery]:
        """Yield the deliveries that a packet causes. Raise RefusedError if it is unusable."""
        if packet.topic in self._series.by_availability_topic:
            yield from self._take_availability(packet, now)
            return
        has_undated_backlog = False
        for source, route in self._routes(packet.topic):
            source.note_message(now)
            if route is None:
                source.note_other_topic(packet.topic)
            elif packet.retained:
                source.note_retained()  # its age is unknown, so it gives no reading
            elif packet.payload.strip() in source.preset.offline_payloads_on_power_topic:
                yield from self._take_offline_payload(source, route, now)
            else:
                was_undated = yield from self._take_readings(source, route, packet, now)
                has_undated_backlog = has_undated_backlog or was_undated
        if has_undated_backlog:
            raise undated_error()  # only now, so that every source has seen the packet

    def tick(self, now: float) -> Iterator[Delivery]:
        """Yield the deliveries that are due to timeouts and held values. Call this regularly while connected."""
        for key, combiner in list(self._series.combiners.items()):
            items = combiner.tick(now)
            if items:
                yield from self._to_deliveries(key, items, now)

    def resume(self, since: float, now: float) -> Iterator[Delivery]:
        """Note that the agent was disconnected from `since` until `now`.

        Yield a gap for each meter whose held value may have changed unseen, because a report may have been lost.
        """
        for key, combiner in list(self._series.combiners.items()):
            yield from self._to_deliveries(key, combiner.resume(since, now), now)
        self._reconnected_at = now

    def keepalives(self, now: float) -> Iterator[tuple[str, bytes]]:
        """Yield the topic and payload of each keep-alive request that should be published now.

        Some gateways publish only while they get these. A device that the configured topic names gets them from the
        start, and one behind a wildcard gets them once a message has revealed it.
        """
        return self._keepalives.due(now)

    def save(self, meter: str) -> Fields | None:
        """Return what is known of the error of a meter's clock, for storage, or None if no gateway feeds the meter."""
        clock = self._series.grid_clocks.get(meter)
        return None if clock is None else clock.to_stored()

    def restore(self, meter: str, fields: Fields) -> None:
        """Restore a meter's device clock from what `save` returned."""
        self._series.grid_clocks[meter] = clock_from_stored(fields)

    def forget(self, meter: str) -> None:
        """Drop all state of a meter."""
        self._series.forget(meter)

    def _take_readings(
        self, source: SourceState, route: Route, packet: Packet, now: float
    ) -> Generator[Delivery, None, bool]:
        """Decode a power message for one source, and yield what the combiners emit.

        The generator returns whether a reading could not be dated, because it has no timestamp and is from the backlog,
        which the broker queued while the agent was disconnected.
        """
        has_undated_backlog = False
        for reading in source.decode(route, packet.payload):
            # A reading's channel is the route's, unless one payload holds several circuits under keys such as `em1:0`.
            key = self._series_key(source, route, reading.channel)
            if key is None:
                continue
            is_new_to_source = key not in source.combiners
            if is_new_to_source:
                self._series.add_source(key, source, route.availability_topics)
                self._subscribe_to(route.availability_topics)
            combiner = self._series.combiners[key]
            source.note_reading(now)
            timed = TimedReading(
                reading,
                arrival=now,
                topic=packet.topic,
                part=source.part_name(route, reading),  # such as one phase, or None for the meter's total
                on_change=source.decoder.on_change,  # whether the device reports only changes
                is_cached=source.preset.repeats_cached_values,  # so an unchanged value may not be a new measurement
                may_be_lost=packet.is_qos_0,  # a broker does not queue such messages during a disconnection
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
        """Handle a message on an availability topic, which starts a gap in its device's series if it says offline."""
        # A retained message is older than the reading that led to this subscription.
        is_offline = not packet.retained and is_offline_payload(packet.payload)
        for key, source in self._series.by_availability_topic[packet.topic].items():
            source.is_offline = is_offline
            if is_offline:
                yield from self._to_deliveries(key, self._series.combiners[key].go_offline(now), now)

    def _take_offline_payload(self, source: SourceState, route: Route, now: float) -> Iterator[Delivery]:
        """Handle a message on a power topic that says that the device is offline, such as `unavailable`."""
        key = self._series_key(source, route, route.channel)
        source.is_offline = True
        if key is not None and key in source.combiners:
            yield from self._to_deliveries(key, self._series.combiners[key].go_offline(now), now)

    def _to_deliveries(self, key: SeriesKey, items: list[SeriesItem], now: float) -> list[Delivery]:
        """Address a combiner's readings and markers to its meter.

        If the series is of a kind that loses readings during a disconnection, each delivery says when the agent last
        reconnected. A meter that was last seen before then knows that readings may be missing.
        """
        meter, _ = key
        combiners = self._series.combiners
        may_have_lost_readings = key in combiners and combiners[key].may_lose_readings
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
                self._keepalives.register(source.preset.keepalive_topic_for, topic)
        return self._route_cache[topic]

    def _series_key(self, source: SourceState, route: Route, channel: str) -> SeriesKey | None:
        """Return the meter and role to which a reading belongs, or None if that meter is not known yet.

        `route.role` is the source's `role` setting or, without one, the role that the preset gives the topic.
        For a grid topic of the device `x`:

            no settings        ("x", "grid")
            meter = "home"     ("home", "grid")
            role = "solar"     ("x", "solar") if `x` is also a grid meter, and otherwise the only grid meter's solar
        """
        if source.settings.meter:
            return source.settings.meter, route.role
        device_meter = source.decoder.meter_name(route, channel)  # `x`, or `x-1` for its channel 1
        grid_meters = self._series.grid_meters
        needs_grid_meter = source.settings.role in ("solar", "battery")
        if not needs_grid_meter or device_meter in grid_meters:
            return device_meter, route.role
        if not grid_meters:
            return None
        if len(grid_meters) > 1:
            problem = f"cannot tell which meter this {route.role} source belongs to; set its meter"
            source.note_ambiguous_meter(problem)
            raise RefusedError("meter_id", problem)
        (grid_meter,) = grid_meters
        return grid_meter, route.role

    def _subscribe_to(self, availability_topics: Sequence[str]) -> None:
        """Append to `filters` the topics that it does not cover yet."""
        for topic in availability_topics:
            is_subscribed = topic in self._appended_filters or self._source_indexes.matching(topic)
            if not is_subscribed and len(self.filters) < MAX_TOPICS:
                self.filters.append(topic)
                self._appended_filters.add(topic)


def _create_sources(settings: Sequence[SourceSettings]) -> list[SourceState]:
    """Create the state of each source, and work out which of them add up to the same meter."""
    targets = [(each.meter, each.role or "grid") for each in settings]
    # Grid sources without a `meter` never add up, since each of their devices becomes a meter of its own.
    sources_per_target = Counter(target for target in targets if target != (None, "grid"))
    return [
        SourceState(each, position, shares_meter=sources_per_target[target] > 1)
        for position, (each, target) in enumerate(zip(settings, targets, strict=True), start=1)
    ]
