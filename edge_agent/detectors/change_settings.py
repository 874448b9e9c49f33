"""The settings of the two time scales of change points, and the bins and search parameters that follow from them.

`hours` divides a day into parts such as night and evening, and `lasting` reports a change of routine that persists for
days. The names of the scales and settings are frozen for compatibility, and `least_` means minimum.
"""

from functools import cache, lru_cache
from itertools import pairwise
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from edge_agent._core.changes import Quantiser
from edge_agent._core.changes.types import SearchParameters
from edge_agent.model.readings import MAX_WATTS
from edge_agent.model.settings import Section

# The default bins are logarithmic, and cover any meter. The search divides those in which the load is concentrated.
SMALLEST_EDGE_W = 8  # Everything nearer to zero shares one bin.
BINS_PER_OCTAVE = 2  # Each edge is 41% above the one before.
EDGES_PER_SIGN = 54  # These reach 780 MW, of import and of export. One more bin on each side reaches MAX_WATTS.
PARTS_PER_BIN = 8  # It must equal the constant of this name in cext/changes/bins.pxd.
# This moves the edges off round numbers, where a load's slight noise would make it alternate between two bins.
EDGE_OFFSET_FACTOR = 1.03

# `lasting` works on half-hour means, so that every meter that reports at least that often gives the same result.
LASTING_SAMPLE_MINUTES = 30
# Converts `false_alarms_per_year` to a probability per test. The search tests about 50 splits in the time of one
# minimum segment, but they count as fewer, because neighbouring splits are not independent.
INDEPENDENT_TESTS_PER_SEGMENT = 24
HOURS_PER_YEAR = 365 * 24
# Limits the false-alarm probability of one test, whatever the settings ask for.
MAX_FALSE_ALARM_PROBABILITY = 0.5
# An `hours` segment joins a recurring pattern if their quantiles differ by at most this many bins on average.
PATTERN_RADIUS_BINS = 1.5


class HoursSettings(Section):
    """The `[hours]` section: change points between the parts of a day."""

    enabled: bool = True
    rule: Literal["fast", "paper"] = "fast"
    """`paper` is the exact rule of Pinter et al., which tests every split at every sample. `fast` tests fewer."""
    confidence: float = Field(default=0.95, gt=0, lt=1)
    least_minutes: int = Field(default=180, ge=2)
    """The shortest segment on each side of a change point."""
    window_minutes: int = Field(default=2880, le=1_000_000)
    range_w: tuple[float, float] | None = None
    """The lowest and highest watts of `bins` linear bins, which then replace the logarithmic ones."""
    bins: int = Field(default=12, ge=2, le=256)

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if self.window_minutes < 2 * self.least_minutes:
            raise ValueError("window_minutes must be at least twice least_minutes")
        if self.range_w is None and (self.rule == "paper" or "bins" in self.model_fields_set):
            raise ValueError('bins and rule = "paper" use linear bins, which need range_w = [lowest, highest]')
        if self.range_w is not None and not -MAX_WATTS <= self.range_w[0] < self.range_w[1] <= MAX_WATTS:
            raise ValueError(f"range_w must be [lowest, highest], within {MAX_WATTS:g} W")
        return self


class LastingSettings(Section):
    """The `[lasting]` section: change points in a home's routine, over days."""

    enabled: bool = True
    false_alarms_per_year: float = Field(default=3, ge=1e-6, le=365)
    least_hours: float = Field(default=24, ge=2)
    """The shortest segment on each side of a change point."""
    window_days: float = Field(default=28, le=3650)

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if self.window_days * 24 < 2 * self.least_hours:
            raise ValueError("window_days must cover at least twice least_hours")
        return self


@cache
def logarithmic_bins() -> Quantiser:
    """Return the default bins, which cover every valid power of either sign, so that no range has to be known."""
    octaves = np.arange(EDGES_PER_SIGN) / BINS_PER_OCTAVE
    import_edges = np.round(SMALLEST_EDGE_W * 2**octaves * EDGE_OFFSET_FACTOR, 2)
    return Quantiser([-MAX_WATTS, *-np.flip(import_edges), *import_edges, MAX_WATTS])


@cache
def _part_edges() -> tuple[float, ...]:
    """Return the edges that divide each default bin into parts of equal ratio, or around zero of equal width."""
    edges: list[float] = []
    for lower, upper in pairwise(logarithmic_bins().edges):
        spacing = np.linspace if lower < 0 < upper else np.geomspace
        edges += [lower, *spacing(lower, upper, PARTS_PER_BIN + 1)[1:-1].round(2).tolist()]
    return (*edges, MAX_WATTS)


@lru_cache(maxsize=16)
def linear_bins(lowest_w: float, highest_w: float, count: int) -> Quantiser:
    """Return `count` bins of equal width, as Pinter et al. use. Meters with the same settings share them."""
    return Quantiser(np.linspace(lowest_w, highest_w, count + 1))


def quantiser_for(settings: HoursSettings | LastingSettings) -> Quantiser:
    """Return the bins that the settings ask for."""
    if isinstance(settings, HoursSettings) and settings.range_w is not None:
        lowest_w, highest_w = settings.range_w
        return linear_bins(lowest_w, highest_w, settings.bins)
    return logarithmic_bins()


def parameters_for(settings: HoursSettings | LastingSettings) -> SearchParameters:
    """Translate a section of the settings into the search's units, which are samples and probabilities."""
    if isinstance(settings, HoursSettings):
        return SearchParameters(
            rule=settings.rule,
            level=settings.confidence,
            min_segment=settings.least_minutes,
            capacity=settings.window_minutes,
            pattern_radius=PATTERN_RADIUS_BINS,
            part_edges=_part_edges() if settings.range_w is None else None,
        )
    tests_per_year = INDEPENDENT_TESTS_PER_SEGMENT * HOURS_PER_YEAR / settings.least_hours
    false_alarm_probability = min(settings.false_alarms_per_year / tests_per_year, MAX_FALSE_ALARM_PROBABILITY)
    return SearchParameters(
        rule="calibrated",  # Its test allows for autocorrelation.
        level=false_alarm_probability,
        min_segment=int(settings.least_hours * 60 / LASTING_SAMPLE_MINUTES),
        capacity=int(settings.window_days * 1440 / LASTING_SAMPLE_MINUTES),
        block_minutes=LASTING_SAMPLE_MINUTES,
        part_edges=_part_edges(),
    )
