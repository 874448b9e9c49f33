"""Routes messages from the configured gateways to their meters, and knows how each source is doing."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from statistics import median

from pydantic import TypeAdapter

from edge_agent.formats.filters import Filters
from edge_agent.formats.gateways.clock import DeviceClock
from edge_agent.formats.gateways.combiner import Arrival, Combiner, Step
from edge_agent.formats.gateways.decoder import Decoder, Route, says_offline
from edge_agent.formats.gateways.settings import SourceSettings
from edge_agent.model import wording
from edge_agent.model.errors import Refused, excerpt
from edge_agent.model.readings import QUICK_WITHIN_S, SLOWEST_FOR_STEPS_S, Delivery, Fields

MOST_TOPICS = 50_000
SILENT_AFTER_S = 20
KEEPALIVE_EVERY_S = 30
CLOCK = TypeAdapter(DeviceClock)
QUIET_KEEPALIVE = b'{"keepalive-options":["suppress-republish"]}'


@dataclass
class Source:
    decoder: Decoder
    shares_meter: bool
    heard_at: float | None = None
    read_at: float | None = None
    trouble: str = ""
    """What was wrong with the last message that gave no reading."""
    offline: bool = False
    meters: dict[str, Combiner] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"{self.decoder.source.preset}:{self.decoder.source.topic}"

    def part(self, route: Route, channel: str) -> str | None:
        """What this adds to its meter; None if it is the whole. Naming a meter makes all that feeds it add up."""
        settings = self.decoder.source
        if self.shares_meter:
            return f"{self} {route.name} {channel} {route.part}"
        is_one_of_several = settings.meter and ("+" in settings.topic or channel.isdecimal())
        return f"{route.name} {channel} {route.part}" if route.part is not None or is_one_of_several else None

    def diagnosis(self, now: float, listening_since: float) -> str | None:
        """The likely reason that this source gives no readings, or no events."""
        preset = self.decoder.preset
        cadences = [median(meter.intervals) for meter in self.meters.values() if len(meter.intervals) >= 2]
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
        if self.decoder.on_change:
            return None
        if now - max(self.read_at, listening_since) > max(3 * max(cadences, default=300), 90):
            has_spoken = (self.heard_at or 0) > self.read_at + 60
            return self.trouble if has_spoken else "its readings have stopped; check the device's power and network"
        if cadences and min(cadences) > QUICK_WITHIN_S:
            return too_slow(round(min(cadences), -1), preset.speed_up)
        return None


def too_slow(cadence: float, speed_up: str) -> str:
    if cadence > SLOWEST_FOR_STEPS_S:
        return f"{wording.too_slow(cadence)}: {speed_up}"
    return f"it reports every {wording.duration(cadence)}, so short uses are missed; about 10 s shows most: {speed_up}"


def _deliveries(meter: str, steps: list[Step], now: float) -> list[Delivery]:
    return [Delivery(meter, step, now) for step in steps]


class Sources:
    def __init__(self, settings: Sequence[SourceSettings], most_meters: int) -> None:
        named = Counter(source.meter for source in settings if source.meter)
        self.sources = [Source(Decoder(source), named[source.meter or ""] > 1) for source in settings]
        self._filters = Filters((pattern, k) for k, each in enumerate(self.sources) for pattern in each.decoder.filters)
        self.filters = list(self._filters.patterns)
        """It grows as devices' availability topics become known."""
        self._most_meters = min(most_meters, MOST_TOPICS)
        self._clocks: dict[str, DeviceClock] = {}
        self._routes: dict[str, list[tuple[Source, Route | None]]] = {}
        self._combiners: dict[str, Combiner] = {}
        self._watchers: dict[str, dict[str, Source]] = {}
        self._keepalives: dict[str, float | None] = {}
        for source in self.sources:
            self._note_keepalive(source, source.decoder.source.topic)

    def save(self, meter: str) -> Fields | None:
        return asdict(self._clocks[meter]) if meter in self._clocks else None

    def restore(self, meter: str, fields: Fields) -> None:
        self._clocks[meter] = CLOCK.validate_python(fields)

    def reads(self, topic: str) -> bool:
        return topic in self._watchers or bool(self._routes_of(topic))

    def claims(self, topic: str) -> bool:
        """Whether a source takes its power from this topic, even if it looks like a native one."""
        return any(route for _, route in self._routes_of(topic))

    def take(self, topic: str, payload: bytes, now: float, *, retained: bool, redelivered: bool) -> Iterator[Delivery]:
        if topic in self._watchers:
            for meter, source in self._watchers[topic].items():
                # What was retained is older than the reading that made us ask for it.
                source.offline = says_offline(payload) and not retained
                if source.offline:
                    yield from _deliveries(meter, self._combiners[meter].go_offline(now), now)
            return
        for source, route in self._routes_of(topic):
            source.heard_at = now
            if route is None:
                source.trouble = (
                    source.trouble or f"messages arrive, as on {excerpt(topic)}, but on no power topic of this preset"
                )
            elif retained:
                source.trouble = "only a retained message has arrived, and its age is unknown; is the device running?"
            elif payload.strip() in source.decoder.preset.gone:
                meter = source.decoder.meter(route, route.channel)
                source.offline = True
                if meter in source.meters:
                    yield from _deliveries(meter, source.meters[meter].go_offline(now), now)
            else:
                yield from self._read(source, route, topic, payload, now, redelivered)

    def tick(self, now: float) -> Iterator[Delivery]:
        for meter, combiner in self._combiners.items():
            if steps := combiner.tick(now):
                yield from _deliveries(meter, steps, now)

    def keepalives(self, now: float) -> Iterator[tuple[str, bytes]]:
        """The first makes the device send everything; later ones must not, or old values would look new."""
        for topic, sent in self._keepalives.items():
            if sent is None or not 0 <= now - sent < KEEPALIVE_EVERY_S:
                self._keepalives[topic] = now
                yield topic, b"" if sent is None or now - sent > 2 * KEEPALIVE_EVERY_S else QUIET_KEEPALIVE

    def _read(
        self, source: Source, route: Route, topic: str, payload: bytes, now: float, redelivered: bool
    ) -> Iterator[Delivery]:
        decoder = source.decoder
        try:
            readings = decoder.decode(route, payload)
        except Refused as refusal:
            source.trouble = f"cannot decode its messages ({refusal.reason}); check the preset, key and unit"
            raise
        if not readings and not source.trouble.startswith("its messages"):
            keys = " or ".join(".".join(value.power) or "a number" for value in route.shape.values[:3])
            source.trouble = (
                f"its messages, such as {excerpt(payload, 120)}, have no {keys}; check the preset or set key"
            )
        for reading in readings:
            meter = decoder.meter(route, reading.channel)
            if meter not in source.meters:
                self._adopt(source, route, meter)
            source.read_at, source.offline = now, False
            arrival = Arrival(reading, now, topic, source.part(route, reading.channel), decoder.on_change)
            yield from _deliveries(meter, source.meters[meter].add(arrival, redelivered=redelivered), now)

    def _adopt(self, source: Source, route: Route, meter: str) -> None:
        if meter not in self._combiners:
            if len(self._combiners) >= self._most_meters:
                raise Refused("too_many_meters", f"gateways may feed at most {self._most_meters:,} meters")
            self._combiners[meter] = Combiner(self._clocks.setdefault(meter, DeviceClock()))
        source.meters[meter] = self._combiners[meter]
        for topic in route.availability:
            if topic not in self._watchers and not self._filters.covering(topic):
                self.filters.append(topic)
            self._watchers.setdefault(topic, {})[meter] = source

    def _routes_of(self, topic: str) -> list[tuple[Source, Route | None]]:
        if topic not in self._routes:
            if len(self._routes) >= MOST_TOPICS:
                self._routes.clear()
            covering = [self.sources[k] for k in sorted(set(self._filters.covering(topic)))]
            self._routes[topic] = [(source, source.decoder.route(topic)) for source in covering]
            for source in covering:
                self._note_keepalive(source, topic)
        return self._routes[topic]

    def _note_keepalive(self, source: Source, topic: str) -> None:
        keepalive = source.decoder.preset.keepalive
        match = re.fullmatch(keepalive[0], topic) if keepalive else None
        if keepalive and match and match[1] != "N" and len(self._keepalives) < MOST_TOPICS:
            self._keepalives.setdefault(keepalive[1].format(match[1]), None)
