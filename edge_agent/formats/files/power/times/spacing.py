"""Infers which period of time each reading covers.

From the time column's name and the spacing of the timestamps, this module answers two questions: whether a timestamp
is the start or the end of its interval, and whether the file has a row only when the power changes.
"""

from typing import NamedTuple

import numpy as np

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.columns.layout import Layout
from edge_agent.formats.files.power.quantities import ChannelSample
from edge_agent.formats.files.power.timestamps import DAY_S, HOUR_S
from edge_agent.formats.files.power.vocabulary import END, START, words

MIN_METERING_INTERVAL_S = 300  # at shorter intervals, the first and last timestamp are not used as evidence of ends

# A logger that writes only on change is recognised by its pauses. A step is the time from one row to the next.
MAX_PAUSE_S = 6 * HOUR_S  # a longer step is an outage; this is also how long such a logger's readings stay valid
USUAL_STEP_QUANTILE = 0.25  # the usual step is the lower quartile, which is not a pause even if half the steps are
MAX_LOGGER_INTERVAL_S = 60  # such a logger's usual step is at most this
PAUSE_RATIO = 2.5  # a pause is a step of more than this multiple of the usual step
MIN_PAUSES = 5  # such a logger has at least this many pauses
MIN_SHARE_OF_STEPS = 0.02  # pauses are at least this fraction of its steps
MIN_SHARE_OF_TIME = 0.2  # pauses take up at least this fraction of its time
MAX_SHARE_UNCHANGED = 0.1  # at most this fraction of its rows repeat the previous value


class TimestampPosition(NamedTuple):
    """Whether timestamps are the ends of their intervals, with a note for the user if that was inferred."""

    is_end: bool
    note: str = ""


def find_timestamp_position(
    layout: Layout, options: ReadOptions, wall_span: tuple[float, float], interval_s: float
) -> TimestampPosition:
    """Decide whether timestamps start or end their intervals. They are starts unless there is evidence otherwise.

    `wall_span` is the file's first and last timestamp in local time, as seconds since 1970.
    """
    if options.stamps:
        return TimestampPosition(is_end=options.stamps == "end")
    name_words = {word for column in layout.time_columns for word in words(layout.names[column])}
    has_column_per_interval = layout.slot_starts_s is not None  # the layout then gives each interval's start
    if has_column_per_interval or name_words & START:
        return TimestampPosition(is_end=False)
    if name_words & END:
        return TimestampPosition(is_end=True, note="timestamps are the ends of intervals, as the column's name says")
    # Whole days of half hours run from 00:30 to 00:00 if the timestamps are ends, and from 00:00 to 23:30 otherwise.
    first, last = wall_span
    covers_whole_days_as_ends = first % DAY_S == interval_s and last % DAY_S == 0
    if MIN_METERING_INTERVAL_S <= interval_s < DAY_S and covers_whole_days_as_ends:
        note = "timestamps are the ends of intervals, because the last day ends at midnight (--stamps start overrides)"
        return TimestampPosition(is_end=True, note=note)
    return TimestampPosition(is_end=False)


def is_logged_on_change(sample: ChannelSample) -> bool:
    """Return whether readings come from a logger that writes a row only when the power changes.

    Nearly every row of such a logger differs from the one before, and its pauses are many and take up much of the
    time. The outages of a logger that writes at regular intervals are few, or short.
    """
    steps = np.diff(sample.times)
    if not len(steps):
        return False
    usual_step = float(np.quantile(steps, USUAL_STEP_QUANTILE))
    steps_without_outages = steps[steps <= MAX_PAUSE_S]
    pauses = steps_without_outages[steps_without_outages > PAUSE_RATIO * usual_step]
    return bool(
        0 < usual_step <= MAX_LOGGER_INTERVAL_S
        and len(pauses) >= max(MIN_PAUSES, MIN_SHARE_OF_STEPS * len(steps))
        and pauses.sum() >= MIN_SHARE_OF_TIME * steps_without_outages.sum()
        and np.mean(np.diff(sample.values) == 0) <= MAX_SHARE_UNCHANGED
    )
