"""The running state of one configured gateway source, and the diagnosis of a source that gives no usable readings.

A gateway is a third-party device, such as a Shelly, and a source is the user's configuration of how to read one: a
topic, and a preset that describes the device's messages. A `Route` says how to read one topic. A `Combiner` builds a
meter's series by adding up its parts, which are phases or devices that report in separate messages.
"""

from enum import Enum, auto
from statistics import median

from edge_agent.formats.gateways.combiner import Combiner
from edge_agent.formats.gateways.decoder import GatewayDecoder, GatewayReading, Route
from edge_agent.formats.gateways.parts import PartName
from edge_agent.formats.gateways.settings import SourceSettings
from edge_agent.model import wording
from edge_agent.model.errors import RefusedError, excerpt
from edge_agent.model.readings import FAST_CADENCE_S, MAX_STEP_CADENCE_S, Role

SeriesKey = tuple[str, Role]
"""Identifies one series of readings by the meter's name and the role: grid, solar or battery."""

STARTUP_GRACE_S = 20  # how long a source may take for its first reading before it is reported
STOPPED_AFTER_INTERVALS = 3  # readings have stopped after this many of the source's usual intervals without one
MIN_STOPPED_AFTER_S = 90  # readings never count as stopped after a shorter silence than this
ASSUMED_INTERVAL_S = 300  # the reporting interval that is assumed until it is measured; it is Tasmota's default
STILL_PUBLISHING_AFTER_S = 60  # a message this long after the last reading shows that the device itself is running
MAX_KEYS_QUOTED = 3  # how many of the expected keys a diagnosis lists
MAX_PAYLOAD_CHARS_QUOTED = 120  # how much of a payload a diagnosis shows


class ProblemKind(Enum):
    """The reason that a message gave no reading."""

    NOT_A_POWER_TOPIC = auto()
    RETAINED = auto()
    NO_POWER_KEY = auto()
    UNDECODABLE = auto()
    AMBIGUOUS_METER = auto()


class SourceState:
    """One configured source: its decoder, the meters that it feeds, and what it has received lately.

    `position` is its place among the configured sources, from 1. `shares_meter` says that another source feeds the
    same meter in the same role. Times are epoch seconds.
    """

    def __init__(self, settings: SourceSettings, position: int, *, shares_meter: bool) -> None:
        self.settings = settings
        self.decoder = GatewayDecoder(settings)
        self.preset = self.decoder.preset
        self.combiners: dict[SeriesKey, Combiner] = {}
        """The combiner of each series that this source feeds."""
        self.is_offline = False
        self._part_prefix = f"{position}:"
        self._shares_meter = shares_meter
        self._last_message_at: float | None = None
        self._last_reading_at: float | None = None
        self._problem_kind: ProblemKind | None = None
        self._problem = ""  # the explanation for the user

    def __str__(self) -> str:
        return f"{self.settings.preset}:{self.settings.topic}"

    def attach(self, key: SeriesKey, combiner: Combiner) -> None:
        """Record that this source feeds a series."""
        self.combiners[key] = combiner

    def detach(self, key: SeriesKey) -> None:
        """Forget a series, if this source feeds it."""
        self.combiners.pop(key, None)

    def decode(self, route: Route, payload: bytes) -> list[GatewayReading]:
        """Return a payload's readings. If there are none, keep the reason for the diagnosis."""
        try:
            readings = self.decoder.decode(route, payload)
        except RefusedError as error:
            text = f"cannot decode its messages ({error.reason}); check the preset, key and unit"
            self._set_problem(ProblemKind.UNDECODABLE, text)
            raise
        # The first example is kept, because each new text would be logged again.
        if not readings and self._problem_kind != ProblemKind.NO_POWER_KEY:
            keys = [".".join(field.power_path) or "a number" for field in route.format.fields[:MAX_KEYS_QUOTED]]
            example = excerpt(payload, MAX_PAYLOAD_CHARS_QUOTED)
            text = f"its messages, such as {example}, have no {' or '.join(keys)}; check the preset or set key"
            self._set_problem(ProblemKind.NO_POWER_KEY, text)
        return readings

    def part_name(self, route: Route, reading: GatewayReading) -> PartName:
        """Return a name for the part of its meter that a reading measures, or None if it is the meter's total.

        For example, `shellies/x/emeter/0/power` in the first source gives "1: x 0".
        """
        settings = self.settings
        # With these settings, the source's devices and channels all feed one meter instead of one each.
        feeds_one_meter = bool(settings.meter) or settings.role in ("solar", "battery")
        # `+` may match several devices, and a numbered channel, as in `switch:0`, may be one of several.
        may_have_several_inputs = "+" in settings.topic or reading.channel.isdecimal()
        is_part = (
            self._shares_meter
            or (feeds_one_meter and may_have_several_inputs)
            or route.part is not None  # the topic carries one phase or direction
            or bool(reading.matched_key)  # it is one of the keys that a setting such as `key = "p*"` matches
        )
        if not is_part:
            return None
        labels = (self._part_prefix, route.device_name, reading.channel, route.part, reading.matched_key)
        return " ".join(label for label in labels if label)

    def note_message(self, now: float) -> None:
        """Record that a message of any kind has arrived."""
        self._last_message_at = now

    def note_reading(self, now: float) -> None:
        """Record that a message gave a reading, which shows that the device is online and ends any problem."""
        self._last_reading_at = now
        self.is_offline = False
        self._problem_kind = None

    def note_other_topic(self, topic: str) -> None:
        """Record a message on a topic without power. This is normal, so it replaces no other problem."""
        if self._problem_kind is None:
            text = f"messages arrive, for example on {excerpt(topic)}, but not on a power topic of this preset"
            self._set_problem(ProblemKind.NOT_A_POWER_TOPIC, text)

    def note_retained(self) -> None:
        """Record that a retained message was skipped."""
        text = "only a retained message has arrived, and its age is unknown; is the device running?"
        self._set_problem(ProblemKind.RETAINED, text)

    def note_ambiguous_meter(self, text: str) -> None:
        """Record that a solar or battery reading could belong to several meters."""
        self._set_problem(ProblemKind.AMBIGUOUS_METER, text)

    def diagnosis(self, now: float, listening_since: float) -> str | None:
        """Return the likely reason that the source gives no readings or too few, or None if it is healthy."""
        if self.is_offline:
            return "the device says that it is offline"
        if self._last_reading_at is None:
            return self._diagnose_no_readings(now - listening_since)
        silent_part = self._timed_out_part()
        if silent_part is not None:
            return f"its part {excerpt(silent_part)} fell silent, and is left out of the sum until it reports again"
        return self._diagnose_rate(self._last_reading_at, now, listening_since)

    def _set_problem(self, kind: ProblemKind, text: str) -> None:
        self._problem_kind = kind
        self._problem = text

    def _diagnose_no_readings(self, listened_s: float) -> str | None:
        if self._problem_kind in (ProblemKind.UNDECODABLE, ProblemKind.AMBIGUOUS_METER):
            return self._problem  # waiting will not fix these
        if listened_s < STARTUP_GRACE_S:
            return None
        if self._problem_kind is not None:
            return self._problem
        return (
            "nothing has arrived on this topic. Check its spelling and letter case with `edge-agent discover`, "
            f"and that this login may read it. If the device is only slow, {self.preset.speed_up_advice}"
        )

    def _timed_out_part(self) -> str | None:
        """Return the name of one of this source's parts that has stopped reporting, if there is one."""
        prefix = f"{self._part_prefix} "
        for combiner in self.combiners.values():
            for name in combiner.parts.timed_out_names:
                if name is not None and name.startswith(prefix):
                    return name.removeprefix(prefix)
        return None

    def _diagnose_rate(self, last_reading_at: float, now: float, listening_since: float) -> str | None:
        """Report grid readings that have stopped or are too far apart."""
        grid_combiners = [combiner for (_, role), combiner in self.combiners.items() if role == "grid"]
        # Silence is normal for a device that reports only changes, and for an inverter at night.
        if self.decoder.on_change or not grid_combiners:
            return None
        intervals_s = [median(combiner.intervals) for combiner in grid_combiners if len(combiner.intervals) >= 2]

        timeout_s = max(STOPPED_AFTER_INTERVALS * max(intervals_s, default=ASSUMED_INTERVAL_S), MIN_STOPPED_AFTER_S)
        if now - max(last_reading_at, listening_since) > timeout_s:
            is_still_publishing = (self._last_message_at or 0) > last_reading_at + STILL_PUBLISHING_AFTER_S
            if is_still_publishing and self._problem_kind is not None:
                return self._problem
            return "its readings have stopped; check the device's power and network"

        if intervals_s and min(intervals_s) > FAST_CADENCE_S:  # slower readings miss short appliance runs
            # Rounding to 10 s keeps the text stable, so that it is not logged again.
            return slow_source_advice(round(min(intervals_s), -1), self.preset.speed_up_advice)
        return None


def slow_source_advice(interval_s: float, speed_up_advice: str) -> str:
    """Return a warning about a device that reports only every `interval_s`, followed by how to speed it up."""
    if interval_s > MAX_STEP_CADENCE_S:  # with slower readings, no appliances are detected at all
        return f"{wording.too_slow(interval_s)}: {speed_up_advice}"
    interval = wording.duration(interval_s)
    return f"it reports every {interval}, so short appliance runs are missed; aim for 10 s: {speed_up_advice}"
