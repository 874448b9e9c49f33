"""The `[waveform]` section of the settings. The keys are frozen for compatibility, and `least_` means minimum.

The waveform detector finds appliances switching in samples of voltage and current. Its "slides" method is named after
the conference presentation that describes it. It moves a window over the amplitudes of the current's harmonics, one
mains cycle at a time. A statistic, from kernel Fisher discriminant analysis, measures how much the window's two halves
differ. A run of cycles in which it exceeds a threshold may be a switching.
"""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from edge_agent.model.settings import Section


def _check_scale(value: float) -> float:
    if not 0 < abs(value) < 1e9:
        raise ValueError("must not be zero, nor beyond 1e9")
    return value


ScaleFactor = Annotated[float, AfterValidator(_check_scale)]


class SlidesSettings(Section):
    """The parameters of `method = "slides"`, the detector in the GlobalSIP 2015 slides of Wild, Barsim and Yang.

    The slides do not give their values. These defaults scored best on scenes mixed from real appliance recordings.
    """

    sigma_a: float = Field(default=1.0, gt=0)
    """The width of the Gaussian kernel, in amperes."""
    gamma: float = Field(default=0.05, gt=0)
    """The regularisation. A larger value lowers the statistic, so that only larger changes are found."""
    beta: float = Field(default=0.1, ge=0)
    """The threshold, as a multiple of the summed standard deviations of the harmonics in the window."""
    least_energy: float = Field(default=0.5, ge=0)
    """The statistic's excess over the threshold, summed over a run's cycles, that a switching needs. It has no unit."""


class WaveformSettings(Section):
    """How a meter's samples are scaled and aligned, and how switchings are found in them."""

    method: Literal["adaptive", "slides"] = "adaptive"
    """`adaptive` is this project's detector, and `slides` is the published one that `SlidesSettings` configures."""
    least_step_w: float = Field(default=8, gt=0, le=1e6)
    """The smallest step that is reported."""
    max_pulse_s: float = Field(default=10, ge=0, le=3600)
    """A load that keeps switching is one active section, if it stays on and off for at most this long."""
    kernel: Literal["gaussian", "linear"] = "gaussian"
    """The kernel of the discriminant analysis in the `adaptive` method."""
    voltage_scale: ScaleFactor = 1
    """Volts for each unit of a sample, as `current_scale` is amperes."""
    current_scale: ScaleFactor = 1
    stated_volts: float | None = Field(default=None, ge=1, le=1e6)
    """The RMS voltage to assume if there is no voltage channel."""
    polarity: Literal[1, -1] | tuple[Literal[1, -1], ...] = 1
    """-1 for a reversed current clamp. It is one value for all phases, or one for each."""
    phase_lag_deg: tuple[Annotated[float, Field(ge=-360, le=360)], ...] | None = None
    """How far each phase lags a voltage channel that they share, as in [0, 120, -120]. None means the usual angles."""
    vector_instructions: bool = True
    """False selects portable code instead of AVX2 or NEON. The results are the same."""
    slides: SlidesSettings = SlidesSettings()
