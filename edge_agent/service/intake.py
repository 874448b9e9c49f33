"""Messages from the broker into meters, and the timers that decide what no further message will."""

from collections.abc import Iterable

from edge_agent.config.agent import Settings
from edge_agent.errors import Refused
from edge_agent.gateways.combiner import Step
from edge_agent.gateways.sources import Sources
from edge_agent.meter import Meter
from edge_agent.payloads.frames import decode_frame
from edge_agent.payloads.pacing import MOST_QUESTION_BYTES, is_last
from edge_agent.payloads.power import decode_power
from edge_agent.service.counts import Counts
from edge_agent.service.deliveries import Delivery
from edge_agent.service.meters import MeterTable
from edge_agent.topics import check_level

LIVE_WITHIN_S = 60
SETTLE_LIVE_S, SETTLE_CADENCES, SETTLE_HISTORIC_S = 3, 2.5, 10
FLUSH_WAVEFORM_S, RELEASE_WAVEFORM_S = 5, 600


class Intake:
    def __init__(self, settings: Settings, table: MeterTable, sources: Sources, counts: Counts) -> None:
        self._table, self._sources, self._counts, self._limits = table, sources, counts, settings.limits
        self._topics = settings.topics.names
        self._only = frozenset(settings.topics.only_meters)
        self._has_sources = bool(settings.sources)
        self._native = f"{settings.topics.input_prefix}/"
        self._questions = self._topics.question("", "").removesuffix("/")
        self._own_trees = (self._questions, self._topics.answer(""), self._topics.about_meters)
        self._open_steps = {name for name, slot in table.active.items() if slot.meter.has_open_step}
        self._flushed: dict[str, float] = {}
        self.answers: list[tuple[str, bytes]] = []
        """To be published once everything before them is committed."""

    def filters(self, source: str) -> tuple[list[str], list[str]]:
        """For readings, and for a replay's questions."""
        meters = sorted(self._only) or ["+"]
        return [self._topics.input(m, source) for m in meters], [self._topics.question(m, source) for m in meters]

    def take(self, delivery: Delivery, now: float, source: str) -> None:
        """`source` says which link it came by: "power" or "waveform"."""
        try:
            self._route(delivery, now, source)
        except Refused as refusal:
            self._counts.refuse(refusal, delivery.topic)
        except Exception:  # raising would have the broker send it again, for ever, and stop every meter
            self._counts.refusals["internal_error"] += 1
            self._counts.log.warn(
                "internal_error", "a fault in edge-agent, on %r; please report it", delivery.topic, trace=True
            )

    def tick(self, now: float, listening_since: float) -> None:
        """Silence counts only while we are listening."""
        table = self._table
        try:
            self._take_steps(self._sources.tick(now), now)
        except Refused as refusal:
            self._counts.refuse(refusal, "a gateway")
        for name in list(self._open_steps):
            slot = table.active.get(name)
            if slot is None or not slot.meter.has_open_step:
                self._open_steps.discard(name)
                continue
            is_live = abs(slot.heard - slot.meter.timeline.newest) < LIVE_WITHIN_S
            patience = (
                max(SETTLE_LIVE_S, SETTLE_CADENCES * min(slot.meter.grid.cadence, 15)) if is_live else SETTLE_HISTORIC_S
            )
            if now - max(slot.heard, listening_since) > patience:
                table.change(slot.meter, "settle")
        for name, heard in list(table.streaming.items()):
            if now - heard > RELEASE_WAVEFORM_S:
                table.flush_waveform(name, release=True)
            elif now - heard > FLUSH_WAVEFORM_S and self._flushed.get(name) != heard:
                self._flushed[name] = heard
                table.flush_waveform(name)
        self._flushed = {name: heard for name, heard in self._flushed.items() if name in table.streaming}

    def finish(self, *, settle_power: bool) -> None:
        for name in self._table.streaming:
            self._table.flush_waveform(name)
        for name in self._open_steps & self._table.active.keys() if settle_power else ():
            self._table.change(self._table.active[name].meter, "settle")

    def _route(self, delivery: Delivery, now: float, source: str) -> None:
        topic, payload = delivery.topic, delivery.payload
        key = "power_payload_bytes" if source == "power" else "frame_bytes"
        if len(payload) > getattr(self._limits, key):
            raise Refused("too_large", f"{len(payload):,} bytes is over limits.{key}")
        if self._has_sources and source == "power" and self._is_from_gateway(topic):
            steps = self._sources.take(
                topic, payload, now, retained=delivery.retained, redelivered=delivery.redelivered
            )
            self._take_steps(steps, now)
            return
        is_reading = topic.startswith(self._native)
        name, _, kind = topic[len(self._native if is_reading else self._questions) :].partition("/")
        if (
            kind != source
            or not (is_reading or topic.startswith(self._questions))
            or (self._only and name not in self._only)
        ):
            return
        if delivery.retained:
            raise Refused("retained", "a retained message may be of any age; publish readings without retain")
        if not is_reading:
            self._answer(check_level(name), payload)
        elif source == "waveform":
            frame = decode_frame(payload)
            self._table.add_frame(self._table.hear(name, now), frame, now)
            self._counts.frames += 1
        else:
            times, watts, refusals = decode_power(payload, now)
            for refusal in refusals:
                self._counts.refuse(refusal, topic)
            if times:
                self._add_readings(self._table.hear(name, now), times, watts, delivery.redelivered)
                self._counts.lag_s = now - times[-1]

    def _is_from_gateway(self, topic: str) -> bool:
        if topic.startswith(self._own_trees):
            return False
        is_native = topic.startswith(self._native) and topic.endswith("/power")
        return self._sources.claims(topic) if is_native else self._sources.reads(topic)

    def _answer(self, name: str, question: bytes) -> None:
        if len(question) > MOST_QUESTION_BYTES:
            raise Refused("too_large", f"a replay's question has at most {MOST_QUESTION_BYTES} bytes")
        slot = self._table.active.get(name)
        if slot and is_last(question) and slot.meter.has_open_step:
            self._table.change(slot.meter, "settle")
        self.answers.append((self._topics.answer(name), question))

    def _take_steps(self, found: Iterable[tuple[str, list[Step]]], now: float) -> None:
        for name, steps in found:
            meter = self._table.hear(name, now)
            for step in steps:
                if isinstance(step, str):
                    self._table.change(meter, "interrupt", step == "absent")
                else:
                    self._add_readings(meter, [step[0]], [step[1]], False)

    def _add_readings(self, meter: Meter, times: list[float], watts: list[float], redelivered: bool) -> None:
        timeline = meter.timeline
        late, stray = timeline.late, timeline.stray
        self._table.change(meter, "readings", times, watts, redelivered)
        late, stray = timeline.late - late, timeline.stray - stray
        self._counts.readings += len(times) - late
        if meter.has_open_step:
            self._open_steps.add(meter.name)
        if late and redelivered:
            self._counts.refusals["redelivered"] += late
        elif late:
            self._counts.refuse(Refused("late", "a reading is no later than the newest so far"), meter.name, late)
        if stray:
            self._counts.refuse(
                Refused("stray_time", "a reading's time is far from those around it"), meter.name, stray
            )
