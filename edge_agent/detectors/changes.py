"""Detectors of change points in the distribution of a meter's power, by Jensen-Shannon divergence.

The compiled `ChangeSearch` quantises power into bins, and tests splits of a sliding window into two segments. This
module turns its results into messages, and offers it in two forms: `ChangePointDetector` is a part of a meter's
pipeline, and `ChangeDetector` is for Python programs. change_settings.py describes the two time scales.
"""

import warnings
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import cache, partial
from typing import Any, Literal, NamedTuple, Never

import numpy as np
from numpy.typing import ArrayLike

from edge_agent._core.changes import ChangeSearch, SearchListener, SeriesSearch
from edge_agent._core.changes.types import DetectedChange, SearchTest
from edge_agent.detectors.base import MeterPart
from edge_agent.detectors.change_settings import (
    SMALLEST_EDGE_W,
    HoursSettings,
    LastingSettings,
    logarithmic_bins,
    parameters_for,
    quantiser_for,
)
from edge_agent.model.arrays import PowerValues, as_power_values
from edge_agent.model.context import MeterContext
from edge_agent.model.errors import InputError
from edge_agent.model.messages import ChangePoint, Scale
from edge_agent.model.readings import MAX_EPOCH_S, MAX_WATTS, Fields, Floats, StartTime, epoch_seconds
from edge_agent.model.release import RELEASE, check_pickled_release
from edge_agent.model.settings import validated

__all__ = ["ChangeDetector", "ChangePointDetector", "DivergenceTest", "HoursSettings", "LastingSettings"]

EPOCH = datetime.fromtimestamp(0, UTC)

# Values whose mean magnitude is below this share of `range_w` are probably kilowatts, as their watts would fit it.
MIN_PLAUSIBLE_RANGE_SHARE = 0.001
MAX_SPACING_S = 3600  # A value with a time holds for at most this long. It is MAX_CADENCE_S of the compiled core.

# Version 1 of the stored state had fewer default bins. They are all still there, but their numbers are higher.
VERSION_1_BINS = [-MAX_WATTS, MAX_WATTS, 65]  # The lowest edge, the highest edge and the number of bins.
BINS_ADDED_BELOW_VERSION_1 = 25


class DivergenceTest(NamedTuple):
    """One test of the online search: the divergence that it found in its window, and the threshold for a change."""

    time: datetime
    """When the test was made, which is the end of the window, in UTC."""
    jsd: float
    """The largest Jensen-Shannon divergence among the splits that were tested, in bits."""
    threshold: float
    """The divergence above which a split is significant, in bits. It is above 1 if none could be."""
    window_s: float
    """The time that the window covered."""
    change: ChangePoint | None
    """The change point that the test reported. A significant split gives none while one of its sides is too short,
    or if the watts on its two sides hardly differ."""


class ChangeDetector(SeriesSearch):
    """Finds change points in a series of power, as it arrives.

    >>> detector = ChangeDetector("hours")
    >>> (change,) = detector.extend([2150.0] * 300 + [2750.0] * 300)
    >>> change.offset_s / 60, change.after.mean_w, change.adjusted_confidence > 0.99
    (300.0, 2750.0, True)

    The results do not depend on how the series is divided between calls. A detector can be copied, and pickled for
    another process that runs the same release. The method follows Pinter et al., "On-line change point detection in
    household's electricity power consumption data series for smart grid applications".

    Args:
        scale: "lasting" finds changes of routine that persist for days, and "hours" the parts of a day.
        meter: The name that the messages carry.
        start: The time of the first value, after which there is one a minute. A time index is then ignored.
            It is a datetime, a date, a datetime64 or ISO 8601 text, and UTC if it has no zone. Without `start` or
            an index, the first value is dated 1970.
        rule: For "hours": "fast" (the default), or "paper" for the exact rule of Pinter et al., which needs `range_w`.
        confidence: For "hours": what a change needs by the test for independent samples; by default 0.95.
        least_minutes: For "hours": the shortest segment on each side of a change; by default 180.
        window_minutes: For "hours": the longest window; by default 2,880.
        range_w: For "hours": the lowest and highest watts of linear bins, which replace the adaptive ones.
        bins: For "hours": the number of those linear bins; by default 12.
        false_alarms_per_year: For "lasting": the most to expect from a load that never changes; by default 3.
        least_hours: For "lasting": the shortest segment on each side of a change; by default 24.
        window_days: For "lasting": the longest window; by default 28.
        settings: Any other key of the scale's section of the settings file. There is only `enabled`, which has no
            effect here. An unknown keyword, or one of the other scale, raises `InputError`.
    """

    __slots__ = ("_arguments", "_context", "_is_dated", "_search")

    def __init__(
        self,
        scale: Scale = "lasting",
        *,
        meter: str = "meter",
        start: StartTime | None = None,
        rule: Literal["fast", "paper"] | None = None,
        confidence: float | None = None,
        least_minutes: int | None = None,
        window_minutes: int | None = None,
        range_w: tuple[float, float] | None = None,
        bins: int | None = None,
        false_alarms_per_year: float | None = None,
        least_hours: float | None = None,
        window_days: float | None = None,
        **settings: Never,
    ) -> None:
        if scale not in ("hours", "lasting"):
            raise InputError(f'scale must be "hours" or "lasting", not {scale!r}')
        keywords = {
            "rule": rule,
            "confidence": confidence,
            "least_minutes": least_minutes,
            "window_minutes": window_minutes,
            "range_w": range_w,
            "bins": bins,
            "false_alarms_per_year": false_alarms_per_year,
            "least_hours": least_hours,
            "window_days": window_days,
        }
        given = {key: value for key, value in keywords.items() if value is not None} | settings
        section = _validated_section(scale, given)
        checked = {key: getattr(section, key) for key in given}

        self._arguments: dict[str, Any] = {"scale": scale, "meter": meter, "start": start, **checked}
        self._context = MeterContext(meter, origin=epoch_seconds(start) // 60 * 60)
        self._is_dated = start is not None  # Whether the context's origin is final.
        self._search = _new_search(self._context, scale, section)
        super().__init__(self._search, min_plausible_w=_min_plausible_w(section))

    def extend(self, watts: ArrayLike) -> list[ChangePoint]:
        """Take many values in watts, and return the change points that they decide.

        `watts` is a sequence, an array, a pandas Series or a table of one column. NaN, None and masked values are
        missing. Without a time index, the values are consecutive minutes.

        With a time index they may have any spacing up to an hour, gaps, and any order. Each holds until the next, as
        the agent's readings do, so the last one counts only once another follows, unless they are one-minute values.
        A value whose time repeats, or is earlier than those of a previous call, is skipped with a warning.

        >>> import pandas as pd
        >>> times = pd.date_range("2026-03-01", periods=800, freq="15min", tz="Europe/Paris")
        >>> (change,) = ChangeDetector().extend(pd.Series([200] * 480 + [300] * 320, times))
        >>> print(change.time)
        2026-03-05 23:00:00+00:00
        """
        return self._add(as_power_values(watts))

    def trace(self, watts: ArrayLike) -> list[DivergenceTest]:
        """Take values as `extend` does, and return every test that they led to, with its divergence and threshold.

        `pandas.DataFrame(detector.trace(watts))` gives a table. There are no tests until the window holds two minimum
        segments, or while the search waits for the right side of a significant split to grow.

        >>> for test in ChangeDetector("hours").trace([100.0] * 405 + [900.0] * 200):
        ...     print(f"{test.time:%H:%M} {test.jsd:.2f} {test.jsd > test.threshold} {test.change is not None}")
        06:00 0.00 False False
        06:45 0.00 False False
        07:30 0.47 True False
        09:45 0.89 True True
        """
        tests: list[SearchTest] = []
        self._search.on_test = tests.append
        try:
            self._add(as_power_values(watts))
        finally:
            self._search.on_test = None
        return [_divergence_test(test) for test in tests]

    def _add(self, series: PowerValues) -> list[ChangePoint]:
        """Take the values of `extend` or `trace`. Warnings point at the caller of those."""
        if series.times is not None and self._arguments["start"] is None:
            changes = self._add_dated(series.times, series)
        else:
            if series.times is not None and (np.diff(series.times) != 60).any():
                text = "`start` was given, so the time index is ignored, and the values count as consecutive minutes"
                warnings.warn(text, stacklevel=3)
            changes = self._add_minutes(series.values)
        self._check_unit(stack_level=3)
        return changes

    def _add_dated(self, times: Floats, series: PowerValues) -> list[ChangePoint]:
        """Take the values of a series that has these times, in order of time."""
        order = series.time_order()
        times = times[order]
        if len(times) and not (times[0] >= 0 and times[-1] < MAX_EPOCH_S):
            raise InputError("the times of the index must lie between the years 1970 and 2286")
        if len(times) and not self._is_dated:
            self._context.origin = float(times[0] // 60 * 60)
            self._is_dated = True
        if len(times) > 1 and np.diff(times).min() > MAX_SPACING_S:
            warnings.warn("the values are over an hour apart, and each counts for only its first hour", stacklevel=4)
        changes, skipped = self._add_readings(times, series.values[order])
        skipped += len(series.values) - len(order)
        if skipped:
            text = f"skipped {skipped:,} of the values, whose times are missing, repeated or before those already given"
            warnings.warn(text, stacklevel=4)
        return changes

    def __repr__(self) -> str:
        arguments = (f"{key}={value!r}" for key, value in self._arguments.items() if value is not None)
        return f"{type(self).__name__}({', '.join(arguments)})"

    def __getstate__(self) -> tuple[str, tuple[Any, ...]]:
        """Return the release and the state, for `pickle` and `copy`. Even a shallow copy continues independently."""
        subclass_attributes = getattr(self, "__dict__", {})
        return _release(), (self._arguments, self._context.origin, self._is_dated, self._save(), subclass_attributes)

    def __setstate__(self, pickled: tuple[str, tuple[Any, ...]]) -> None:
        """Load what `__getstate__` returned. Every release puts itself first, so that any other can refuse the rest."""
        release, state = pickled
        check_pickled_release(release, "ChangeDetector", _release())
        arguments, origin, is_dated, search_state, subclass_attributes = state
        ChangeDetector.__init__(self, **arguments)
        self._context.origin = origin
        self._is_dated = is_dated
        self._restore(search_state)
        for name, value in subclass_attributes.items():
            setattr(self, name, value)


def _validated_section(scale: Scale, keywords: dict[str, Any]) -> HoursSettings | LastingSettings:
    """Return a scale's settings from the keywords of `ChangeDetector`, or raise InputError."""
    own_keys, other_keys, other_scale = HoursSettings.model_fields, LastingSettings.model_fields, "lasting"
    if scale == "lasting":
        own_keys, other_keys, other_scale = other_keys, own_keys, "hours"
    for key in keywords:
        if key in other_keys and key not in own_keys:
            raise InputError(f'{key} belongs to the scale "{other_scale}", but this detector\'s scale is "{scale}"')
    return validated(HoursSettings, keywords) if scale == "hours" else validated(LastingSettings, keywords)


@cache
def _release() -> str:
    """Return what must be the same where a detector is pickled and where it is loaded."""
    return f"{RELEASE} (state version {ChangePointDetector.version})"


class ChangePointDetector(MeterPart):
    """The change-point search at one scale, as a part of a meter's pipeline.

    The pipeline gives each minute's mean power to `listener`, and stores that object's state under `name`.
    """

    version = 2

    def __init__(self, context: MeterContext, scale: Scale, settings: HoursSettings | LastingSettings) -> None:
        self._search = _new_search(context, scale, settings)
        self.name = scale
        self.listener = SearchListener(self._search)

    def observe_tests(self, observer: Callable[[DivergenceTest], None]) -> None:
        """Call `observer` with each test that the search makes from now on."""
        self._search.on_test = lambda test: observer(_divergence_test(test))

    def restore(self, fields: Fields, version: int) -> None:
        super().restore(_upgrade_from_version_1(fields) if version == 1 else fields, version)


def _upgrade_from_version_1(fields: Fields) -> Fields:
    """Convert state that was stored before bins were divided. Its window is in watts, and so needs no change."""
    upgraded: Fields = fields | {"divided": []}
    if fields["bins"] != VERSION_1_BINS:  # They were linear.
        return upgraded
    upgraded["bins"] = [-MAX_WATTS, MAX_WATTS, logarithmic_bins().alphabet_size]
    if patterns := fields["patterns"]:
        rows = [
            row | {"symbols": [symbol + BINS_ADDED_BELOW_VERSION_1 for symbol in row["symbols"]]}
            for row in patterns["rows"]
        ]
        upgraded["patterns"] = patterns | {"rows": rows}
    return upgraded


def _new_search(context: MeterContext, scale: Scale, settings: HoursSettings | LastingSettings) -> ChangeSearch:
    """Return a search that starts at the context's origin, and whose results are messages."""
    return ChangeSearch(
        quantiser=quantiser_for(settings),
        parameters=parameters_for(settings),
        first_minute=int(context.origin // 60),
        make_message=partial(_change_point_message, context, scale),
    )


def _min_plausible_w(settings: HoursSettings | LastingSettings) -> float:
    """Return the mean magnitude below which values are probably kilowatts."""
    if isinstance(settings, HoursSettings) and settings.range_w is not None:
        return MIN_PLAUSIBLE_RANGE_SHARE * max(abs(watts) for watts in settings.range_w)
    return SMALLEST_EDGE_W


def _divergence_test(test: SearchTest) -> DivergenceTest:
    """Convert the search's record of a test from minutes to times."""
    return DivergenceTest(
        time=EPOCH + timedelta(minutes=test.minute),
        jsd=test.jsd_bits,
        threshold=test.threshold_bits,
        window_s=60.0 * test.window_minutes,
        change=test.message,
    )


def _change_point_message(context: MeterContext, scale: Scale, change: DetectedChange) -> ChangePoint:
    """Build the published message from the search's result. Its `offset_s` counts from `context.origin`."""
    # `round(offset_s, 3)` resolves near-ties differently, which would change the ids that are derived from messages.
    return ChangePoint(
        meter=context.name,
        time=EPOCH + timedelta(minutes=change.minute),
        detected_at=EPOCH + timedelta(minutes=change.detected_minute),
        offset_s=round((60 * change.minute - context.origin) * 1000) / 1000,
        scale=scale,
        jsd=change.jsd_bits,
        confidence=change.confidence,
        adjusted_confidence=change.adjusted_confidence,
        bin_edges_w=change.bin_edges_w,
        before=change.before,
        after=change.after,
        pattern=change.pattern,
    )
