"""Change points in the distribution of power, by Jensen-Shannon divergence."""

from datetime import datetime
from functools import cache, lru_cache
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from edge_agent._core.changes import ChangeSearch, Quantiser, SearchListener
from edge_agent.detectors.base import MeterPart
from edge_agent.model.context import MeterContext
from edge_agent.model.errors import InputError
from edge_agent.model.messages import Scale
from edge_agent.model.readings import MAX_WATTS, epoch_seconds
from edge_agent.model.settings import Section, validated

BINS_AN_OCTAVE = 2
# `lasting` works on half-hour means, so every meter up to that cadence gives the same answer.
LASTING_SAMPLE_MINUTES = 30
# The ladder tests about 50 splits in the time of one least segment, but neighbours agree.
INDEPENDENT_TESTS_A_SEGMENT = 24
PATTERN_RADIUS_BINS = 1.5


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
        if self.range_w is not None and not -MAX_WATTS <= self.range_w[0] < self.range_w[1] <= MAX_WATTS:
            raise ValueError(f"range_w must be [lowest, highest], within {MAX_WATTS:g} W")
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


@cache
def logarithmic_bins() -> Quantiser:
    """From 8 W to 1 MW, and from -8 W to -131 kW for export, so no range has to be known."""
    sizes = 8 * 2 ** (np.arange(17 * BINS_AN_OCTAVE + 1) / BINS_AN_OCTAVE)
    # Loads sit on round numbers, where an edge would turn a trace of noise into a change of symbol.
    sizes = np.round(sizes * 1.03, 2)
    return Quantiser([-MAX_WATTS, *-sizes[14 * BINS_AN_OCTAVE :: -1], *sizes, MAX_WATTS])


@lru_cache(maxsize=16)
def linear_bins(lowest: float, highest: float, count: int) -> Quantiser:
    return Quantiser(np.linspace(lowest, highest, count + 1))


class ChangeDetector(ChangeSearch):
    """Finds change points in power that is given as one value a minute.

    `scale` is "lasting" (the routine changed) or "hours" (the parts of a day). `settings` are the
    keys of that section of the settings file. `start` dates the first minute; by default, 1970.

    >>> detector = ChangeDetector("hours")
    >>> [change.offset_s / 60 for change in detector.extend([100.0] * 300 + [900.0] * 300)]
    [300.0]

    After Pinter et al., "On-line change point detection in household's electricity power consumption
    data series for smart grid applications".
    """

    __slots__ = ()

    def __init__(
        self, scale: Scale = "lasting", *, meter: str = "meter", start: datetime | None = None, **settings: Any
    ) -> None:
        if scale not in ("hours", "lasting"):
            raise InputError(f'scale must be "hours" or "lasting", not {scale!r}')
        chosen = validated(HoursSettings, settings) if scale == "hours" else validated(LastingSettings, settings)
        super().__init__(MeterContext(meter, epoch_seconds(start) // 60 * 60), scale, *_plan(chosen))


class ChangePointDetector(MeterPart):
    def __init__(self, context: MeterContext, scale: Scale, settings: HoursSettings | LastingSettings) -> None:
        self.name, self.listener = scale, SearchListener(ChangeSearch(context, scale, *_plan(settings)))


def _plan(settings: HoursSettings | LastingSettings) -> tuple[Quantiser, str, float, int, int, int, float]:
    if isinstance(settings, HoursSettings):
        bins = linear_bins(*settings.range_w, settings.bins) if settings.range_w else logarithmic_bins()
        rule = "paper" if settings.rule == "paper" else "grosse"
        return bins, rule, settings.confidence, settings.least_minutes, settings.window_minutes, 1, PATTERN_RADIUS_BINS
    least = int(settings.least_hours * 60 / LASTING_SAMPLE_MINUTES)
    window = int(settings.window_days * 1440 / LASTING_SAMPLE_MINUTES)
    tests_a_year = INDEPENDENT_TESTS_A_SEGMENT * 365 * 24 / settings.least_hours
    chance = min(settings.false_alarms_per_year / tests_a_year, 0.5)
    return logarithmic_bins(), "calibrated", chance, least, window, LASTING_SAMPLE_MINUTES, 0
