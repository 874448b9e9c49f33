"""Routes messages from the configured gateways to their meters, and knows how each source is doing."""

import re
from collections import Counter, OrderedDict
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import get_args

from edge_agent.formats.filters import Filters
from edge_agent.formats.gateways.clock import DeviceClock, clock_from_stored
from edge_agent.formats.gateways.combiner import Combiner, Step, TimedReading
from edge_agent.formats.gateways.decoder import GatewayDecoder, GatewayReading, Route, says_offline
from edge_agent.formats.gateways.settings import SourceSettings
from edge_agent.formats.packet import Packet, undated_error
from edge_agent.model import wording
from edge_agent.model.errors import RefusedError, excerpt
from edge_agent.model.readings import FAST_CADENCE_S, MAX_STEP_CADENCE_S, Delivery, Fields, Role

Key = tuple[str, Role]

MAX_TOPICS = 50_000
SILENT_AFTER_S = 20
KEEPALIVE_EVERY_S = 30
QUIET_KEEPALIVE = b'{"keepalive-options":["suppress-republish"]}'


@dataclass
class Source:
    decoder: GatewayDecoder
    number: int
    shares_meter: bool
    heard_at: float | None = None
    read_at: float | None = None
    trouble: str = ""
    """What was wrong with the last message that gave no reading."""
    offline: bool = False
    meters: dict[Key, Combiner] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"{self.decoder.source.preset}:{self.decoder.source.topic}"

    def part(self, route: Route, reading: GatewayReading) -> str | None:
        """What this adds to its meter; None if it is the whole. Naming a meter makes all that feeds it add up."""
        settings, channel = self.decoder.source, reading.channel
        is_named = settings.meter or settings.role not in (None, "grid")
        is_one_of_several = is_named and ("+" in settings.topic or channel.isdecimal())
        if self.shares_meter or is_one_of_several or route.part is not None or reading.part:
            return " ".join(filter(None, (f"{self.number}:", route.name, channel, route.part, reading.part)))
        return None

    def diagnosis(self, now: float, listening_since: float) -> str | None:
        """The likely reason that this source gives no readings, or no events."""
        preset = self.decoder.preset
        grids = [combiner for (_, role), combiner in self.meters.items() if role == "grid"]
        cadences = [median(meter.intervals) for meter in grids if len(meter.intervals) >= 2]
        if self.offline:
            return "the device says that it is offline"
        if self.read_at is None:
            if self.heard_at is not None and self.trouble.startswith("cannot"):
                return self.trouble
            if now - listening_since < SILENT_AFTER_S:
                return None
            return self.trouble or (
                "nothing has arrived on this topic. Check its spelling and letter case with `edge-agent discover`, "
                f"and that this login may read it. If the device is only slow, {preset.speed_up}"
            )
        own = f"{self.number}: "
        for part in (key for each in self.meters.values() for key in each.parts.silent if key and key.startswith(own)):
            return (
                f"its part {excerpt(part.removeprefix(own))} fell silent, and is left out of the sum until it is back"
            )
        if self.decoder.on_change or not grids:  # an inverter sleeps at night
            return None
        if now - max(self.read_at, listening_since) > max(3 * max(cadences, default=300), 90):
            has_spoken = (self.heard_at or 0) > self.read_at + 60
            return self.trouble if has_spoken else "its readings have stopped; check the device's power and network"
        if cadences and min(cadences) > FAST_CADENCE_S:
            return too_slow(round(min(cadences), -1), preset.speed_up)
        return None


def too_slow(cadence: float, speed_up: str) -> str:
    if cadence > MAX_STEP_CADENCE_S:
        return f"{wording.too_slow(cadence)}: {speed_up}"
    return f"it reports every {wording.duration(cadence)}, so short uses are missed; about 10 s shows most: {speed_up}"


class GatewayRouter:
    def __init__(self, settings: Sequence[SourceSettings], most_meters: int) -> None:
        feeds = [(source.meter, source.role or "grid") for source in settings]
        named = Counter(feed for feed in feeds if feed != (None, "grid"))
        self.sources = [Source(GatewayDecoder(each), k + 1, named[feeds[k]] > 1) for k, each in enumerate(settings)]
        self._resumed = 0.0
        self._newcomers: OrderedDict[Key, None] = OrderedDict()
        self._watched_by: dict[Key, set[str]] = {}
        self._grids = {meter for meter, role in feeds if meter and role == "grid"}
        self._filters = Filters((pattern, k) for k, each in enumerate(self.sources) for pattern in each.decoder.filters)
        self.filters = list(self._filters.patterns)
        """It grows as devices' availability topics become known."""
        self._most_meters = min(most_meters, MAX_TOPICS)
        self._clocks: dict[str, DeviceClock] = {}
        self._routes: dict[str, list[tuple[Source, Route | None]]] = {}
        self._combiners: dict[Key, Combiner] = {}
        self._watchers: dict[str, dict[Key, Source]] = {}
        self._keepalives: dict[str, float | None] = {}
        for source in self.sources:
            self._note_keepalive(source, source.decoder.source.topic)

    def save(self, meter: str) -> Fields | None:
        return self._clocks[meter].to_stored() if meter in self._clocks else None

    def restore(self, meter: str, fields: Fields) -> None:
        self._clocks[meter] = clock_from_stored(fields)

    def forget(self, meter: str) -> None:
        self._clocks.pop(meter, None)
        self._grids.discard(meter)
        for key in [(meter, role) for role in get_args(Role) if (meter, role) in self._combiners]:
            del self._combiners[key]
            self._newcomers.pop(key, None)
            for source in self.sources:
                source.meters.pop(key, None)
            for topic in self._watched_by.pop(key, ()):
                del self._watchers[topic][key]
                if not self._watchers[topic]:
                    del self._watchers[topic]

    def reads(self, topic: str) -> bool:
        return topic in self._watchers or bool(self._routes_of(topic))

    def claims(self, topic: str) -> bool:
        """Whether a source takes its power from this topic, even if it looks like a native one."""
        return any(route for _, route in self._routes_of(topic))

    def take(self, packet: Packet, now: float) -> Iterator[Delivery]:
        topic, payload, retained = packet.topic, packet.payload, packet.retained
        if topic in self._watchers:
            for key, source in self._watchers[topic].items():
                # What was retained is older than the reading that made us ask for it.
                source.offline = says_offline(payload) and not retained
                if source.offline:
                    yield from self._deliveries(key, self._combiners[key].go_offline(now), now)
            return
        is_undated = False
        for source, route in self._routes_of(topic):
            source.heard_at = now
            if route is None:
                source.trouble = (
                    source.trouble or f"messages arrive, as on {excerpt(topic)}, but on no power topic of this preset"
                )
            elif retained:
                source.trouble = "only a retained message has arrived, and its age is unknown; is the device running?"
            elif payload.strip() in source.decoder.preset.gone:
                gone, source.offline = self._key(source, route, route.channel), True
                if gone and gone in source.meters:
                    yield from self._deliveries(gone, source.meters[gone].go_offline(now), now)
            else:
                is_undated |= yield from self._read(source, route, packet, now)
        if is_undated:
            raise undated_error()

    def tick(self, now: float) -> Iterator[Delivery]:
        for key, combiner in list(self._combiners.items()):
            if steps := combiner.tick(now):
                yield from self._deliveries(key, steps, now)

    def resume(self, since: float, now: float) -> Iterator[Delivery]:
        """Nothing could be heard between these times."""
        for key, combiner in list(self._combiners.items()):
            yield from self._deliveries(key, combiner.resume(since, now), now)
        self._resumed = now

    def keepalives(self, now: float) -> Iterator[tuple[str, bytes]]:
        """The first makes the device send everything; later ones must not, or old values would look new."""
        for topic, sent in self._keepalives.items():
            if sent is None or not 0 <= now - sent < KEEPALIVE_EVERY_S:
                self._keepalives[topic] = now
                yield topic, b"" if sent is None or now - sent > 2 * KEEPALIVE_EVERY_S else QUIET_KEEPALIVE

    def _deliveries(self, key: Key, steps: list[Step], now: float) -> list[Delivery]:
        disconnected_until = self._resumed if key in self._combiners and self._combiners[key].may_lose else 0
        return [Delivery(key[0], step, now, disconnected_until) for step in steps]

    def _key(self, source: Source, route: Route, channel: str) -> Key | None:
        """Solar or a battery with no `meter` belongs to the only grid meter. None until that is known."""
        meter, settings = source.decoder.meter(route, channel), source.decoder.source
        if route.role == "grid" or settings.meter or not settings.role or meter in self._grids:
            return meter, route.role
        if len(self._grids) > 1:
            source.trouble = f"cannot tell which meter's {route.role} this is; set meter"
            raise RefusedError("meter_id", source.trouble)
        return next(((grid, route.role) for grid in self._grids), None)

    def _read(self, source: Source, route: Route, packet: Packet, now: float) -> Generator[Delivery, None, bool]:
        """Ends with whether a reading was passed over."""
        decoder, payload = source.decoder, packet.payload
        try:
            readings = decoder.decode(route, payload)
        except RefusedError as refusal:
            source.trouble = f"cannot decode its messages ({refusal.reason}); check the preset, key and unit"
            raise
        if not readings and not source.trouble.startswith("its messages"):
            keys = " or ".join(".".join(value.power) or "a number" for value in route.shape.values[:3])
            source.trouble = (
                f"its messages, such as {excerpt(payload, 120)}, have no {keys}; check the preset or set key"
            )
        is_undated = False
        for reading in readings:
            if (key := self._key(source, route, reading.channel)) is None:
                continue
            combiner = source.meters.get(key) or self._adopt(source, route, key)
            source.read_at, source.offline = now, False
            part, caches = source.part(route, reading), decoder.preset.caches
            arrival = TimedReading(reading, now, packet.topic, part, decoder.on_change, caches, not packet.number)
            if packet.is_backlog and reading.time is None:
                combiner.pass_over(arrival)
                is_undated = True
            else:
                yield from self._deliveries(key, combiner.add(arrival, redelivered=packet.redelivered), now)
        return is_undated

    def _adopt(self, source: Source, route: Route, key: Key) -> Combiner:
        meter, role = key
        if key not in self._combiners:
            if len(self._combiners) >= self._most_meters:
                self._forget_one_heard_once()
            if len(self._combiners) >= self._most_meters:
                raise RefusedError("too_many_meters", f"gateways may feed at most {self._most_meters:,} meters")
            clock = self._clocks.setdefault(meter, DeviceClock()) if role == "grid" else DeviceClock()
            self._combiners[key] = Combiner(clock, role)
            self._newcomers[key] = None
        if role == "grid":
            self._grids.add(meter)
        source.meters[key] = self._combiners[key]
        for topic in route.availability:
            if topic not in self._watchers and not self._filters.covering(topic) and len(self.filters) < MAX_TOPICS:
                self.filters.append(topic)
            self._watchers.setdefault(topic, {})[key] = source
            self._watched_by.setdefault(key, set()).add(topic)
        return self._combiners[key]

    def _forget_one_heard_once(self) -> None:
        while self._newcomers:
            key, _ = self._newcomers.popitem(last=False)
            if not self._combiners[key].intervals:
                return self.forget(key[0])
        return None

    def _routes_of(self, topic: str) -> list[tuple[Source, Route | None]]:
        if topic not in self._routes:
            if len(self._routes) >= MAX_TOPICS:
                self._routes.clear()
            covering = [self.sources[k] for k in sorted(set(self._filters.covering(topic)))]
            self._routes[topic] = [(source, source.decoder.route(topic)) for source in covering]
            for source in covering:
                self._note_keepalive(source, topic)
        return self._routes[topic]

    def _note_keepalive(self, source: Source, topic: str) -> None:
        keepalive = source.decoder.preset.keepalive
        match = re.fullmatch(keepalive[0], topic) if keepalive else None
        if keepalive and match and match[1] != "N" and len(self._keepalives) < MAX_TOPICS:
            self._keepalives.setdefault(keepalive[1].format(match[1]), None)
