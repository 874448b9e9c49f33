"""Detectors of change points in the distribution of a meter's power, by Jensen-Shannon divergence.

There are two time scales. `hours` divides a day into parts such as night and evening, and `lasting` reports a change of
routine that persists for days. This module holds their settings, configures the compiled `ChangeSearch` for each, and
turns its results into messages. The search quantises power into bins, and tests splits of a sliding window into two
segments. At the `hours` scale, finished segments with similar power, such as a home's nights, are clustered into a
numbered pattern. The names of the scales and settings are frozen for compatibility, and `least_` means minimum.
"""

from datetime import UTC, datetime, timedelta
from functools import cache, lru_cache, partial
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from edge_agent._core.changes import ChangeSearch, Quantiser, SearchListener
from edge_agent._core.changes.types import DetectedChange, SearchParameters, SegmentSummary
from edge_agent.detectors.base import MeterPart
from edge_agent.model.context import MeterContext
from edge_agent.model.errors import InputError
from edge_agent.model.messages import ChangePoint, Scale, Segment
from edge_agent.model.readings import MAX_WATTS, epoch_seconds
from edge_agent.model.settings import Section, validated

EPOCH = datetime.fromtimestamp(0, UTC)

# The default bins are logarithmic, and cover any meter.
SMALLEST_EDGE_W = 8  # Everything nearer to zero shares one bin.
BINS_PER_OCTAVE = 2  # Each edge is 41% above the one before.
IMPORT_OCTAVES = 17  # The positive edges reach 1 MW.
EXPORT_OCTAVES = 14  # The negative edges reach -131 kW.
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


class ChangeDetector(ChangeSearch):
    """Finds change points in power that is given as one value per minute.

    `scale` is "lasting" (the routine changed) or "hours" (the parts of a day). `settings` are the
    keys of that section of the settings file. `start` dates the first minute; by default, 1970.

    >>> detector = ChangeDetector("hours")
    >>> [change.offset_s / 60 for change in detector.extend([100.0] * 300 + [900.0] * 300)]
    [300.0]

    The method follows Pinter et al., "On-line change point detection in household's electricity power
    consumption data series for smart grid applications".
    """

    __slots__ = ()

    def __init__(
        self, scale: Scale = "lasting", *, meter: str = "meter", start: datetime | None = None, **settings: Any
    ) -> None:
        if scale not in ("hours", "lasting"):
            raise InputError(f'scale must be "hours" or "lasting", not {scale!r}')
        section = validated(HoursSettings, settings) if scale == "hours" else validated(LastingSettings, settings)
        first_minute = int(epoch_seconds(start) // 60)
        context = MeterContext(meter, origin=60.0 * first_minute)
        super().__init__(
            quantiser=_quantiser(section),
            parameters=_search_parameters(section),
            first_minute=first_minute,
            make_message=partial(_change_point_message, context, scale),
        )


class ChangePointDetector(MeterPart):
    """The change-point search at one scale, as a part of a meter's pipeline.

    The pipeline gives each minute's mean power to `listener`, and stores that object's state under `name`.
    `ChangeDetector` is the same search for Python programs.
    """

    def __init__(self, context: MeterContext, scale: Scale, settings: HoursSettings | LastingSettings) -> None:
        search = ChangeSearch(
            quantiser=_quantiser(settings),
            parameters=_search_parameters(settings),
            first_minute=int(context.origin // 60),
            make_message=partial(_change_point_message, context, scale),
        )
        self.name = scale
        self.listener = SearchListener(search)


@cache
def logarithmic_bins() -> Quantiser:
    """Return the default bins, from 8 W to 1 MW and from -8 W to -131 kW, so that no range has to be known."""
    octaves = np.arange(IMPORT_OCTAVES * BINS_PER_OCTAVE + 1) / BINS_PER_OCTAVE
    import_edges = np.round(SMALLEST_EDGE_W * 2**octaves * EDGE_OFFSET_FACTOR, 2)
    export_edges = -np.flip(import_edges[: EXPORT_OCTAVES * BINS_PER_OCTAVE + 1])
    return Quantiser([-MAX_WATTS, *export_edges, *import_edges, MAX_WATTS])


@lru_cache(maxsize=16)
def linear_bins(lowest_w: float, highest_w: float, count: int) -> Quantiser:
    """Return `count` bins of equal width, as Pinter et al. use. Meters with the same settings share them."""
    return Quantiser(np.linspace(lowest_w, highest_w, count + 1))


def _quantiser(settings: HoursSettings | LastingSettings) -> Quantiser:
    """Return the bins that the settings ask for."""
    if isinstance(settings, HoursSettings) and settings.range_w is not None:
        lowest_w, highest_w = settings.range_w
        return linear_bins(lowest_w, highest_w, settings.bins)
    return logarithmic_bins()


def _search_parameters(settings: HoursSettings | LastingSettings) -> SearchParameters:
    """Translate a section of the settings into the search's units, which are samples and probabilities."""
    if isinstance(settings, HoursSettings):
        return SearchParameters(
            rule=settings.rule,
            level=settings.confidence,
            min_segment=settings.least_minutes,
            capacity=settings.window_minutes,
            pattern_radius=PATTERN_RADIUS_BINS,
        )
    tests_per_year = INDEPENDENT_TESTS_PER_SEGMENT * HOURS_PER_YEAR / settings.least_hours
    false_alarm_probability = min(settings.false_alarms_per_year / tests_per_year, MAX_FALSE_ALARM_PROBABILITY)
    return SearchParameters(
        rule="calibrated",  # Its test allows for autocorrelation.
        level=false_alarm_probability,
        min_segment=int(settings.least_hours * 60 / LASTING_SAMPLE_MINUTES),
        capacity=int(settings.window_days * 1440 / LASTING_SAMPLE_MINUTES),
        block_minutes=LASTING_SAMPLE_MINUTES,
    )


def _change_point_message(context: MeterContext, scale: Scale, change: DetectedChange) -> ChangePoint:
    """Build the published message from the search's result. Its `offset_s` counts from `context.origin`."""
    return ChangePoint(
        meter=context.name,
        time=EPOCH + timedelta(minutes=change.minute),
        detected_at=EPOCH + timedelta(minutes=change.detected_minute),
        offset_s=_round(60 * change.minute - context.origin, decimals=3),
        scale=scale,
        jsd=change.jsd_bits,
        confidence=change.confidence,
        bin_edges_w=change.bin_edges_w,
        before=_segment(change.before),
        after=_segment(change.after),
        pattern=change.pattern,
    )


def _segment(summary: SegmentSummary) -> Segment:
    """Build one side of the published message."""
    samples = sum(summary.counts)
    return Segment(
        duration_s=60.0 * summary.minutes,
        mean_w=_round(summary.mean_w, decimals=2),
        median_w=_round(summary.median_w, decimals=2),
        base_w=_round(summary.base_w, decimals=2),
        distribution=tuple([count / samples for count in summary.counts]),
    )


def _round(value: float, decimals: int) -> float:
    """Round to `decimals` places, by scaling to a whole number.

    `round(value, decimals)` resolves near-ties differently, which would change the ids that are derived from messages.
    """
    scale: int = 10**decimals
    return round(value * scale) / scale
