"""Settings of the detectors."""

from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from edge_agent.errors import InputError


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True)


def _not_zero(value: float) -> float:
    if not 0 < abs(value) < 1e9:
        raise ValueError("must not be zero, nor beyond 1e9")
    return value


Factor = Annotated[float, AfterValidator(_not_zero)]


class PowerSettings(Section):
    gap_after_s: float | None = Field(default=None, gt=0, le=86_400)
    events: bool = True
    least_step_w: float = Field(default=8, gt=0, le=1e6)


class HoursSettings(Section):
    enabled: bool = True
    rule: Literal["fast", "paper"] = "fast"
    confidence: float = Field(default=0.95, gt=0, lt=1)
    least_minutes: int = Field(default=180, ge=2)
    window_minutes: int = Field(default=2880, le=1_000_000)
    range_w: tuple[float, float] | None = None
    bins: int = Field(default=12, ge=2, le=256)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.window_minutes < 2 * self.least_minutes:
            raise ValueError("window_minutes must be at least twice least_minutes")
        if self.range_w is None and (self.rule == "paper" or "bins" in self.model_fields_set):
            raise ValueError("linear bins, which the paper's rule uses, need range_w = [lowest, highest]")
        if self.range_w is not None and not self.range_w[0] < self.range_w[1]:
            raise ValueError("range_w must be [lowest, highest]")
        return self


class LastingSettings(Section):
    enabled: bool = True
    false_alarms_per_year: float = Field(default=3, ge=1e-6, le=365)
    least_hours: float = Field(default=24, ge=2)
    window_days: float = Field(default=28, le=3650)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.window_days * 24 < 2 * self.least_hours:
            raise ValueError("window_days must hold least_hours twice")
        return self


class SlidesSettings(Section):
    """The slides leave these open; the defaults scored best on scenes."""

    sigma_a: float = Field(default=1.0, gt=0)
    gamma: float = Field(default=0.05, gt=0)
    beta: float = Field(default=0.1, ge=0)
    least_energy: float = Field(default=0.5, ge=0)


class WaveformSettings(Section):
    method: Literal["adaptive", "slides"] = "adaptive"
    least_step_w: float = Field(default=8, gt=0, le=1e6)
    voltage_scale: Factor = 1
    current_scale: Factor = 1
    polarity: Literal[1, -1] | tuple[Literal[1, -1], ...] = 1
    phase_lag_deg: tuple[Annotated[float, Field(ge=-360, le=360)], ...] | None = None
    vector_instructions: bool = True
    slides: SlidesSettings = SlidesSettings()


class MeterSettings(Section):
    """What is particular to one meter."""

    appliances: dict[str, Annotated[str, Field(min_length=1, max_length=100)]] = {}
    waveform: WaveformSettings = WaveformSettings()


class DetectionSettings(Section):
    power: PowerSettings = PowerSettings()
    hours: HoursSettings = HoursSettings()
    lasting: LastingSettings = LastingSettings()
    waveform: WaveformSettings = WaveformSettings()
    meters: dict[str, MeterSettings] = {}

    def waveform_for(self, meter: str) -> WaveformSettings:
        own = self.meters.get(meter, MeterSettings()).waveform
        return self.waveform.model_copy(update={key: getattr(own, key) for key in own.model_fields_set})

    def appliance_names(self, meter: str) -> dict[str, str]:
        return self.meters.get(meter, MeterSettings()).appliances


S = TypeVar("S", bound=BaseModel)


def validated(kind: type[S], values: dict[str, Any]) -> S:
    """Settings from plain values, or one error that names every key at fault."""
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        faults: dict[str, str] = {}
        for fault in error.errors():
            # pydantic adds the member of a union that it tried, such as "literal[1,-1]", to the path.
            key = ".".join(str(part) for part in fault["loc"] if "[" not in str(part))
            text = "no such setting" if fault["type"] == "extra_forbidden" else fault["msg"]
            faults.setdefault(key, text.removeprefix("Value error, "))
        raise InputError("; ".join(f"setting {key}: {text}" if key else text for key, text in faults.items())) from None
