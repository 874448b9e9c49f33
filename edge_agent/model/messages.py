"""What the agent publishes. The JSON Schemas in `schemas/` are generated from these classes."""

from dataclasses import dataclass
from datetime import datetime
from hashlib import blake2b
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

from pydantic import ConfigDict, TypeAdapter, computed_field

from edge_agent.model import wording
from edge_agent.model.readings import Source

Scale = Literal["hours", "lasting"]
M = TypeVar("M", bound="Message")


class Record:
    """Plain dataclasses are several times quicker to make than models; pydantic checks and writes them."""

    __slots__ = ()
    __pydantic_config__ = ConfigDict(
        allow_inf_nan=False, json_schema_serialization_defaults_required=True, use_attribute_docstrings=True
    )


_ADAPTERS: dict[type, TypeAdapter[Any]] = {}


def type_adapter(kind: type[M]) -> TypeAdapter[M]:
    return _ADAPTERS.get(kind) or _ADAPTERS.setdefault(kind, TypeAdapter(kind))


def build(kind: type[M], fields: dict[str, Any]) -> M:
    """A checked message. Times may be epoch seconds."""
    message: M = type_adapter(kind).validator.validate_python(fields)
    return message


def identity(own: str = "", **nested: str) -> Any:
    """The fields that a type's `id` is made from. Once released they never change, whatever the type gains."""
    names = f"schema type meter time detected_at offset_s {own}".split()
    return (
        dict.fromkeys(names, True) | {key: set(inner.split()) for key, inner in nested.items()}
        if nested
        else set(names)
    )


class Heading(NamedTuple):
    """Where a message is published, and what pages and tables call it."""

    subtopic: str
    label: str
    plural: str
    is_rare: bool = False
    """Its history is kept apart, or the others would bury it."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Message(Record):
    IDENTITY: ClassVar[Any]

    schema: Literal[1] = 1
    type: str
    meter: str
    time: datetime
    """When it happened, in UTC."""
    detected_at: datetime
    """The stream's time when it was decided."""
    offset_s: float
    """`time` in seconds since the meter's first sample."""

    @computed_field  # type: ignore[prop-decorator]
    @property
    def id(self) -> str:
        """Derived from the content, so a repeat has the same id."""
        content = type_adapter(type(self)).serializer.to_json(self, include=self.IDENTITY)
        return blake2b(content, digest_size=12).hexdigest()

    @computed_field  # type: ignore[prop-decorator]
    @property
    def summary(self) -> str:
        """The message in plain words. The wording may change between releases."""
        return self._describe()

    @property
    def heading(self) -> Heading:
        raise NotImplementedError

    @property
    def still_holds(self) -> bool:
        """It is worth publishing even if it was found in days that are past."""
        return False

    def _describe(self) -> str:
        raise NotImplementedError

    def to_json(self) -> str:
        """The payload as it is published."""
        return type_adapter(type(self)).serializer.to_json(self).decode()


@dataclass(frozen=True, slots=True)
class Segment(Record):
    """One side of a change point."""

    duration_s: float
    mean_w: float
    median_w: float
    base_w: float
    """The 5th percentile: what is always on."""
    distribution: tuple[float, ...]
    """The share of samples in each bin of `bin_edges_w`."""

    @computed_field  # type: ignore[prop-decorator]
    @property
    def kwh_per_day(self) -> float:
        return round(self.mean_w * 24 / 1000, 3)


_SIDE = "duration_s mean_w median_w base_w distribution kwh_per_day"


@dataclass(frozen=True, slots=True, kw_only=True)
class ChangePoint(Message):
    """The distribution of power changed."""

    IDENTITY = identity("scale jsd confidence bin_edges_w pattern", before=_SIDE, after=_SIDE)

    type: Literal["change_point"] = "change_point"
    scale: Scale
    jsd: float
    """Jensen-Shannon divergence between the two sides, in bits."""
    confidence: float
    bin_edges_w: tuple[float, ...]
    before: Segment
    after: Segment
    pattern: int | None = None
    """At the `hours` scale, the recurring kind of segment that `before` is."""

    @property
    def heading(self) -> Heading:
        if self.scale == "hours":
            return Heading("change_point/hours", "hours", "parts of days")
        return Heading("change_point/lasting", "lasting", "lasting changes", is_rare=True)

    def _describe(self) -> str:
        before, after = self.before, self.after
        mean = wording.movement(before.mean_w, after.mean_w)
        if self.scale == "hours":
            return f"mean power {mean} after {wording.duration(before.duration_s)}"
        return (
            f"the routine changed: mean power {mean} ({before.kwh_per_day:,.1f} to {after.kwh_per_day:,.1f} "
            f"kWh a day) and base load {wording.movement(before.base_w, after.base_w)}"
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class ApplianceEvent(Message):
    """Power stepped from one steady level to another."""

    IDENTITY = identity(
        "source direction delta_w end_time appliance on_id run_s energy_wh "
        "phase delta_var delta_harmonics_a peak_w statistic"
    )

    type: Literal["appliance_event"] = "appliance_event"
    source: Source
    direction: Literal["on", "off"]
    delta_w: float
    end_time: datetime
    """When the new level was reached."""
    appliance: str
    """The group of recurring signatures that this step belongs to."""
    appliance_name: str | None = None
    """The name given to that group in the settings."""
    on_id: str | None = None
    """For an `off`, the id of the `on` that it ends."""
    run_s: float | None = None
    energy_wh: float | None = None
    phase: int | None = None
    """The current channel, from 1. This field and those after it come only from waveforms."""
    delta_var: float | None = None
    """Change in reactive power; positive is inductive."""
    delta_harmonics_a: tuple[float, ...] | None = None
    """RMS of the change in harmonics 1, 3, ... 21; negative where the amplitude fell."""
    peak_w: float | None = None
    """The transient's furthest cycle from the level before."""
    statistic: float | None = None
    """The kernel Fisher ratio between the two levels."""
    apparent: bool = False
    """There is no voltage channel, so watts are volt-amperes at a stated voltage."""
    both_legs: bool = False
    """It is a load across both legs of a split phase. The watts are its whole, and `phase` is 1."""

    @property
    def heading(self) -> Heading:
        return Heading(self.type, self.direction, f"switched {self.direction}")

    def _describe(self) -> str:
        subject = f"{self.appliance_name} " if self.appliance_name else ""
        text = f"{subject}switched {self.direction}, {wording.watts(self.delta_w, signed=True)}"
        text += " apparent" * self.apparent
        if self.run_s is not None and self.energy_wh is not None:
            text += f", after {wording.duration(self.run_s)} and {self.energy_wh:,.1f} Wh"
        return text if self.appliance_name else f"{text} (appliance {self.appliance})"


@dataclass(frozen=True, slots=True, kw_only=True)
class ApplianceRun(Message):
    """One use of one appliance, from `time` to `end_time`. A whole washing programme is one run."""

    IDENTITY = identity("appliance end_time energy_wh")

    type: Literal["appliance_run"] = "appliance_run"
    appliance: str
    appliance_name: str | None = None
    """The name given to it in the settings."""
    kind: str | None = None
    """Such as `fridge` or `kettle`; null until that is sure."""
    end_time: datetime
    energy_wh: float
    apparent: bool = False
    """As in `appliance_event`."""

    @property
    def heading(self) -> Heading:
        return Heading(self.type, "run", "runs")

    def _describe(self) -> str:
        subject = wording.appliance(self.appliance, self.appliance_name, self.kind)
        length = wording.duration((self.end_time - self.time).total_seconds())
        return f"{subject} ran for {length} and used {wording.energy(self.energy_wh)}{' apparent' * self.apparent}"


@dataclass(frozen=True, slots=True, kw_only=True)
class ApplianceChange(Message):
    """An appliance's id is no longer used, or its owner has said something of it."""

    IDENTITY = identity("change appliance into revision")

    type: Literal["appliance_change"] = "appliance_change"
    change: Literal["merged", "retired", "amended"]
    appliance: str
    appliance_name: str | None = None
    into: str | None = None
    """For a merge, the id that now has its name, runs and totals."""
    kind: str | None = None
    hidden: bool = False
    revision: int = 0
    """Counts what the owner has said of it."""

    @property
    def heading(self) -> Heading:
        return Heading(self.type, "list", "changes to the list of appliances")

    def _describe(self) -> str:
        subject = wording.appliance(self.appliance, self.appliance_name, None)
        if self.change == "amended":
            what = wording.appliance(self.appliance, self.appliance_name, self.kind)
            return f"appliance {self.appliance} is now {'hidden' if self.hidden else what}"
        return (
            f"{subject} turned out to be appliance {self.into}" if self.into else f"{subject} gave way to one more used"
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class ActiveSection(Message):
    """The current changed without a step in power."""

    IDENTITY = identity("kind phase end_time swing_w delta_w delta_var delta_harmonics_a statistic")

    type: Literal["active_section"] = "active_section"
    kind: Literal["swap", "fluctuation"]
    """`swap`: other harmonics or vars at the same watts. `fluctuation`: a restless load."""
    phase: int
    end_time: datetime
    swing_w: float | None = None
    """For a fluctuation, its widest swing. The fields after this one are a swap's."""
    delta_w: float | None = None
    delta_var: float | None = None
    delta_harmonics_a: tuple[float, ...] | None = None
    statistic: float | None = None

    @property
    def heading(self) -> Heading:
        return Heading(self.type, "active", "active sections")

    def _describe(self) -> str:
        if self.swing_w is None:
            return "a load gave way to another of about the same power"
        length = wording.duration((self.end_time - self.time).total_seconds())
        return f"a load fluctuated by up to {wording.watts(self.swing_w)} for {length}"


@dataclass(frozen=True, slots=True, kw_only=True)
class Gap(Message):
    """Data was missing."""

    IDENTITY = identity("source end_time duration_s")

    type: Literal["gap"] = "gap"
    source: Source
    end_time: datetime
    duration_s: float

    @property
    def heading(self) -> Heading:
        return Heading(self.type, "gap", "gaps")

    def _describe(self) -> str:
        return f"no {self.source} data for {wording.duration(self.duration_s)}"


WarningCode = Literal[
    "current_clipped",
    "voltage_clipped",
    "reversed_clamp",
    "no_mains",
    "clock_set_back",
    "unmeasured_supply",
    "source_silent",
]
ADVICE: dict[WarningCode, str] = {
    "current_clipped": "the current is clipped, so steps read too small: lower the gain or fit a larger clamp",
    "voltage_clipped": "the voltage is clipped, so power reads too small: lower the gain",
    "reversed_clamp": (
        "power is negative: unless the site is exporting, the clamp is reversed; "
        "turn it round or set waveform.polarity = -1"
    ),
    "no_mains": "there is no 45-65 Hz voltage to lock to: check the supply, the channel order and the rate",
    "clock_set_back": "the meter's clock went back, and readings now follow it",
    "unmeasured_supply": (
        "this home exports power, so around those hours only clear switchings are told, and no changes of routine: "
        "add its solar or battery as a source. If it has neither, the clamp is reversed: set sign = -1"
    ),
    "source_silent": "one of the sources that add up to this meter fell silent, and is left out until it is back",
}


@dataclass(frozen=True, slots=True, kw_only=True)
class SignalWarning(Message):
    """Something about the signal needs a person's attention."""

    IDENTITY = identity("code phase")

    type: Literal["warning"] = "warning"
    code: WarningCode
    phase: int | None = None

    @property
    def heading(self) -> Heading:
        return Heading(self.type, "warning", "warnings")

    @property
    def still_holds(self) -> bool:
        return self.code == "unmeasured_supply"

    def _describe(self) -> str:
        return ADVICE[self.code] if self.phase is None else f"phase {self.phase}: {ADVICE[self.code]}"
