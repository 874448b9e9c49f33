"""The `[waveform]` section."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from edge_agent.model.settings import Section


def _not_zero(value: float) -> float:
    if not 0 < abs(value) < 1e9:
        raise ValueError("must not be zero, nor beyond 1e9")
    return value


Factor = Annotated[float, AfterValidator(_not_zero)]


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
    stated_volts: float | None = Field(default=None, ge=1, le=1e6)
    polarity: Literal[1, -1] | tuple[Literal[1, -1], ...] = 1
    phase_lag_deg: tuple[Annotated[float, Field(ge=-360, le=360)], ...] | None = None
    vector_instructions: bool = True
    slides: SlidesSettings = SlidesSettings()
