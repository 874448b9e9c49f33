"""Change points in the distribution of power, by Jensen-Shannon divergence."""

from dataclasses import fields
from datetime import UTC, datetime
from functools import cache, lru_cache
from typing import Any

import numpy as np

from edge_agent._core.power import END_OF_TIME, MOST_WATTS, ChangeSearch, Quantiser, assemble
from edge_agent.config.detection import HoursSettings, LastingSettings, validated
from edge_agent.errors import InputError
from edge_agent.messages import ChangePoint, Scale, Segment

BINS_AN_OCTAVE = 2
# `lasting` works on half-hour means, so every meter up to that cadence gives the same answer.
LASTING_SAMPLE_MINUTES = 30
# The ladder tests about 50 splits in the time of one least segment, but neighbours agree.
INDEPENDENT_TESTS_A_SEGMENT = 24
PATTERN_RADIUS_BINS = 1.5

SideFields = tuple[float, float, float, float, tuple[float, ...]]
SEGMENT_FIELDS = tuple(field.name for field in fields(Segment))
CHANGE_FIELDS = tuple(field.name for field in fields(ChangePoint))


@cache
def logarithmic_bins() -> Quantiser:
    """From 8 W to 1 MW, and from -8 W to -131 kW for export, so no range has to be known."""
    sizes = 8 * 2 ** (np.arange(17 * BINS_AN_OCTAVE + 1) / BINS_AN_OCTAVE)
    # Loads sit on round numbers, where an edge would turn a trace of noise into a change of symbol.
    sizes = np.round(sizes * 1.03, 2)
    return Quantiser([-MOST_WATTS, *-sizes[14 * BINS_AN_OCTAVE :: -1], *sizes, MOST_WATTS])


@lru_cache(maxsize=16)
def linear_bins(lowest: float, highest: float, count: int) -> Quantiser:
    return Quantiser(np.linspace(lowest, highest, count + 1))


def epoch_seconds(start: datetime | None) -> float:
    if start is None:
        return 0.0
    seconds = (start if start.tzinfo else start.replace(tzinfo=UTC)).timestamp()
    if not 0 <= seconds < END_OF_TIME:
        raise InputError("start must lie between the years 1970 and 2286")
    return seconds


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

    __slots__ = ("_meter", "_origin", "_scale")

    def __init__(
        self, scale: Scale = "lasting", *, meter: str = "meter", start: datetime | None = None, **settings: Any
    ) -> None:
        if scale not in ("hours", "lasting"):
            raise InputError(f'scale must be "hours" or "lasting", not {scale!r}')
        chosen = validated(HoursSettings, settings) if scale == "hours" else validated(LastingSettings, settings)
        self._prepare(chosen, meter, epoch_seconds(start))

    @classmethod
    def _for_meter(cls, settings: HoursSettings | LastingSettings, meter: str) -> "ChangeDetector":
        detector = cls.__new__(cls)
        detector._prepare(settings, meter, 0.0)
        return detector

    def _prepare(self, settings: HoursSettings | LastingSettings, meter: str, origin: float) -> None:
        minute = int(origin // 60)
        self._meter, self._origin = meter, 60.0 * minute
        if isinstance(settings, HoursSettings):
            self._scale: Scale = "hours"
            bins = linear_bins(*settings.range_w, settings.bins) if settings.range_w else logarithmic_bins()
            rule = "paper" if settings.rule == "paper" else "grosse"
            least, window = settings.least_minutes, settings.window_minutes
            super().__init__(bins, rule, settings.confidence, least, window, 1, PATTERN_RADIUS_BINS, minute)
        else:
            self._scale = "lasting"
            least = int(settings.least_hours * 60 / LASTING_SAMPLE_MINUTES)
            window = int(settings.window_days * 1440 / LASTING_SAMPLE_MINUTES)
            tests_a_year = INDEPENDENT_TESTS_A_SEGMENT * 365 * 24 / settings.least_hours
            chance = min(settings.false_alarms_per_year / tests_a_year, 0.5)
            super().__init__(logarithmic_bins(), "calibrated", chance, least, window, LASTING_SAMPLE_MINUTES, 0, minute)

    def _describe(
        self,
        time: int,
        detected_at: int,
        jsd: float,
        confidence: float,
        edges: tuple[float, ...],
        before: SideFields,
        after: SideFields,
        pattern: int | None,
    ) -> ChangePoint:
        when = datetime.fromtimestamp(time, UTC), datetime.fromtimestamp(detected_at, UTC)
        offset = round((time - self._origin) * 1000) / 1000
        sides = assemble(Segment, SEGMENT_FIELDS, before), assemble(Segment, SEGMENT_FIELDS, after)
        values = (1, "change_point", self._meter, *when, offset, self._scale, jsd, confidence, edges, *sides, pattern)
        return assemble(ChangePoint, CHANGE_FIELDS, values)
