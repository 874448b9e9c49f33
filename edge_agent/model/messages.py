"""The messages that the detectors publish, apart from alerts. The JSON Schemas in `schemas/` are generated from them.

Each inherits `meter`, `time`, `detected_at`, `offset_s`, `id` and `summary`. The `id` is a hash of the type, the first
four of those, and the fields that `IDENTITY` names, where a keyword names those of a nested record. The `heading` says
where it is published and what tables call it. A "rare" message has a history of its own, apart from the frequent ones.

Field names and values are frozen for compatibility. A `source` says whether a message comes from power readings or from
a waveform, and "amended" means edited by the owner. A `statistic` comes from kernel Fisher discriminant analysis
(KFDA), and is larger the more distinct the currents before and after a change are.
"""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from pydantic import computed_field

from edge_agent.model import wording
from edge_agent.model.message_base import Heading, JsonRecord, Message, identity
from edge_agent.model.readings import Source

Scale = Literal["hours", "lasting"]
"""A change point's time scale: "hours" for changes within a day, or "lasting" for those that last for days."""

MIN_SURE_CONFIDENCE = 0.99  # A summary states a lower adjusted confidence. At the `hours` scale, it may be chance.


@dataclass(frozen=True, slots=True)
class Segment(JsonRecord):
    """The power on one side of a change point."""

    duration_s: float
    mean_w: float
    median_w: float
    base_w: float
    """The base load, taken as the 5th percentile."""
    distribution: tuple[float, ...]
    """The share of samples in each bin of `bin_edges_w`."""

    @computed_field  # type: ignore[prop-decorator]
    @property
    def kwh_per_day(self) -> float:
        """The energy of a whole day at `mean_w`."""
        return round(self.mean_w * 24 / 1000, 3)


_SEGMENT_IDENTITY = "duration_s mean_w median_w base_w distribution kwh_per_day"


@dataclass(frozen=True, slots=True, kw_only=True)
class ChangePoint(Message):
    """The distribution of the meter's power changed at `time`."""

    IDENTITY = identity("scale jsd confidence bin_edges_w pattern", before=_SEGMENT_IDENTITY, after=_SEGMENT_IDENTITY)

    type: Literal["change_point"] = "change_point"
    scale: Scale
    jsd: float
    """Jensen-Shannon divergence between the two sides, in bits."""
    confidence: float  # This is 1 minus the p-value of the significance test.
    """From 0 to 1: how unlikely so large a divergence is without a change, by the test that found it. At the `hours`
    scale that test assumes independent samples, so this is nearly always 1. Prefer `adjusted_confidence`."""
    adjusted_confidence: float | None = None
    """From 0 to 1: the confidence once the power's autocorrelation and the search over many splits are allowed for.
    Below 0.99 at the `hours` scale, the load may only have wandered. A `lasting` change needs no filter. It is null in
    messages that an earlier release stored."""
    bin_edges_w: tuple[float, ...]
    """The boundaries of the bins into which power was quantised."""
    before: Segment
    after: Segment
    pattern: int | None = None
    """At the `hours` scale, the number of the cluster of similar segments that `before` belongs to."""

    @property
    def heading(self) -> Heading:
        if self.scale == "hours":
            return Heading(subtopic="change_point/hours", label="hours", plural="change points")
        return Heading(subtopic="change_point/lasting", label="lasting", plural="lasting changes", is_rare=True)

    @property
    def is_uncertain(self) -> bool:
        """Whether it is an `hours` change whose `adjusted_confidence` is below 0.99, so that it may be due to chance.

        A `lasting` change never is, because its own test already limits its false alarms.
        """
        confidence = self.adjusted_confidence
        return self.scale == "hours" and confidence is not None and confidence < MIN_SURE_CONFIDENCE

    def _describe(self) -> str:
        if self.adjusted_confidence is None or self.adjusted_confidence >= MIN_SURE_CONFIDENCE:
            return self._describe_power()
        caution = "may be chance; " if self.is_uncertain else ""
        return f"{self._describe_power()} ({caution}{wording.confidence(self.adjusted_confidence)} confidence)"

    def _describe_power(self) -> str:
        before = self.before
        after = self.after
        mean = wording.movement(before.mean_w, after.mean_w)
        if self.scale == "hours":
            return f"mean power {mean} after {wording.duration(before.duration_s)}"
        return (
            f"the routine changed: mean power {mean} ({before.kwh_per_day:,.1f} to {after.kwh_per_day:,.1f} "
            f"kWh a day) and base load {wording.movement(before.base_w, after.base_w)}"
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class ApplianceEvent(Message):
    """An appliance switched on or off: power stepped from one steady level to another."""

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
    """The id of the appliance, which is a group of steps with similar signatures."""
    appliance_name: str | None = None
    """The name that the owner gave the appliance."""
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
    """The transient's largest departure from the level before it, over one mains cycle."""
    statistic: float | None = None
    """The KFDA statistic between the two levels."""
    apparent: bool = False
    """There is no voltage channel, so watts are volt-amperes at a stated voltage."""
    both_legs: bool = False
    """The load spans both legs of a split phase. The watts are their sum, and `phase` is 1."""

    @property
    def heading(self) -> Heading:
        return Heading(subtopic=self.type, label=self.direction, plural=f"switched {self.direction}")

    def _describe(self) -> str:
        subject = f"{self.appliance_name} " if self.appliance_name else ""
        text = f"{subject}switched {self.direction}, {wording.watts(self.delta_w, signed=True)}"
        if self.apparent:
            text += " apparent"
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
    """The name that the owner gave the appliance."""
    kind: str | None = None
    """Such as `fridge` or `kettle`; null until it is recognised."""
    end_time: datetime
    energy_wh: float
    apparent: bool = False
    """As in `appliance_event`."""

    @property
    def heading(self) -> Heading:
        return Heading(subtopic=self.type, label="run", plural="runs")

    def _describe(self) -> str:
        subject = wording.appliance(self.appliance, self.appliance_name, self.kind)
        length = wording.duration((self.end_time - self.time).total_seconds())
        text = f"{subject} ran for {length} and used {wording.energy(self.energy_wh)}"
        return f"{text} apparent" if self.apparent else text


@dataclass(frozen=True, slots=True, kw_only=True)
class ApplianceChange(Message):
    """An appliance was merged into another, was retired from the list, or was edited by its owner."""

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
    """How many times the owner has edited the appliance."""

    @property
    def heading(self) -> Heading:
        return Heading(subtopic=self.type, label="list", plural="changes to the list of appliances")

    def _describe(self) -> str:
        subject = wording.appliance(self.appliance, self.appliance_name, None)
        if self.change == "amended":
            label = wording.appliance(self.appliance, self.appliance_name, self.kind)
            return f"appliance {self.appliance} is now {'hidden' if self.hidden else label}"
        if self.into:
            return f"{subject} was merged into appliance {self.into}"
        return f"{subject} was retired to make room for an appliance that is used more"


Variation = Literal["bursts", "pulses", "ramps", "irregular"]
"""How a fluctuating load varied."""


@dataclass(frozen=True, slots=True, kw_only=True)
class ActiveSection(Message):
    """A waveform's current changed without a lasting step in power."""

    IDENTITY = identity("kind phase end_time swing_w delta_w delta_var delta_harmonics_a statistic")

    type: Literal["active_section"] = "active_section"
    kind: Literal["swap", "fluctuation"]
    """`swap`: the harmonics or vars changed at the same watts. `fluctuation`: the load kept varying."""
    phase: int
    end_time: datetime
    swing_w: float | None = None
    """For a fluctuation, its widest swing."""
    variation: Variation | None = None
    """For a fluctuation: `bursts` of a few mains cycles, longer `pulses`, smooth `ramps`, or `irregular`."""
    pulses: int | None = None
    """For `pulses`, how many there were."""
    energy_wh: float | None = None
    """For `pulses`, their energy."""
    both_legs: bool = False
    """A fluctuation spans both legs of a split phase. The watts are their sum, and `phase` is 1."""
    delta_w: float | None = None
    """This field and those after it belong to a swap."""
    delta_var: float | None = None
    delta_harmonics_a: tuple[float, ...] | None = None
    statistic: float | None = None

    @property
    def heading(self) -> Heading:
        return Heading(subtopic=self.type, label="active", plural="active sections")

    def _describe(self) -> str:
        if self.swing_w is None:
            return "a load was replaced by another of about the same power"
        length = wording.duration((self.end_time - self.time).total_seconds())
        swing = wording.watts(self.swing_w)
        if self.pulses and self.energy_wh is not None:
            times = "once" if self.pulses == 1 else f"{self.pulses:,} times"
            return f"a load of {swing} pulsed {times} in {length} and used {wording.energy(self.energy_wh)}"
        if self.variation == "bursts":
            return f"a load ran in bursts of {swing} for {length}"
        if self.variation == "ramps":
            return f"a load or an inverter ramped over a range of {swing} for {length}"
        return f"a load fluctuated by up to {swing} for {length}"


@dataclass(frozen=True, slots=True, kw_only=True)
class Gap(Message):
    """Data was missing from `time` to `end_time`."""

    IDENTITY = identity("source end_time duration_s")

    type: Literal["gap"] = "gap"
    source: Source
    end_time: datetime
    duration_s: float

    @property
    def heading(self) -> Heading:
        return Heading(subtopic=self.type, label="gap", plural="gaps")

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
# The summary of each warning, which names the cause and the fix.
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
        "this home exports power, so around those hours only large switchings and no change points are reported: "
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
        return Heading(subtopic=self.type, label="warning", plural="warnings")

    @property
    def still_holds(self) -> bool:
        """Whether it is published even if found in old data. Unmeasured solar is part of the home, so it persists."""
        return self.code == "unmeasured_supply"

    def _describe(self) -> str:
        return ADVICE[self.code] if self.phase is None else f"phase {self.phase}: {ADVICE[self.code]}"
