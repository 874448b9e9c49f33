"""The command-line options that tell the readers how to interpret a file.

The commands build a `ReadOptions` from their flags. The readers take from it the values as given, the time zone,
and the requested time span in epoch seconds.
"""

from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo
from math import inf
from pathlib import Path

from edge_agent.accounting.days import find_zone
from edge_agent.model.errors import InputError, excerpt

MAX_HOLD_S = 86_400  # the largest value of `hold`, which is one day


@dataclass(frozen=True)
class ReadOptions:
    """The user's options for reading a file. None means that an option was not given.

    The fields are named after the released command-line flags, such as `--stamps` and `--hold`.
    """

    meter: str | None = None
    """The name to give the meter, or the meter to select if the file has several."""
    columns: tuple[str, ...] = ()
    """What to add up. Each is one of:

    - a column, by its name ("Power L1") or its position from 1 ("3");
    - a register, which is a label on some of the rows ("import");
    - a block, which is the rows under one occurrence of a repeated header ("block 2").
    """
    export_columns: tuple[str, ...] = ()
    """The columns or registers to subtract."""
    stamps: str | None = None
    """Whether a timestamp is the "start" or the "end" of its interval."""
    hold: float | None = None
    """The longest time, in seconds, for which a power reading stays valid."""
    unit: str | None = None
    timezone: str | None = None
    since: str | None = None
    until: str | None = None
    time_column: str | None = None
    meter_column: str | None = None
    date_order: str | None = None
    """The order of day, month and year: "dmy", "mdy" or "ymd"."""
    decimal: str | None = None
    """The decimal mark: "." or ","."""
    counter: bool | None = None
    """Whether the values are a cumulative energy counter."""
    quality_column: str | None = None
    """The column in which a utility marks values as estimated, missing or invalid, so that they can be skipped."""
    rate: float | None = None
    """The sample rate of a waveform, in Hz."""
    sample_format: str | None = None
    """The ALSA name of the format of raw samples, such as "s16_le"."""
    channels: str | None = None
    """For each channel of a waveform, "v" (voltage), "i" (current) or "-" (unused), as in "v,i,-" or "vi-"."""
    voltage_scale: float | None = None
    """The volts that a sample value of 1 represents."""
    current_scale: float | None = None
    """The amperes that a sample value of 1 represents."""
    start: str | None = None
    """The date and time of a waveform's first sample."""
    solar: Path | None = None
    """A second file, with the solar production at the same site."""
    battery: Path | None = None
    """A second file, with the battery's power at the same site."""

    @property
    def zone(self) -> tzinfo:
        """The time zone that `timezone` names, or UTC."""
        return find_zone(self.timezone) if self.timezone else UTC

    @property
    def span(self) -> tuple[float, float]:
        """The time span to read, in epoch seconds and excluding its end. If `until` is a date, that day is included."""
        start = parse_time_option(self.since, "--since", self.zone) if self.since else -inf
        end = parse_time_option(self.until, "--until", self.zone, end_of_day=True) if self.until else inf
        if start >= end:
            raise InputError("--since must come before --until")
        return start, end


def parse_time_option(text: str, option: str, zone: tzinfo, *, end_of_day: bool = False) -> float:
    """Convert an ISO 8601 date or time to epoch seconds, using `zone` if the text has no UTC offset.

    With `end_of_day`, a date without a time means the midnight that ends it. `option` is only for the error message.
    """
    try:
        moment = datetime.fromisoformat(text.strip().upper())
        if end_of_day and _is_date(text):
            moment += timedelta(days=1)
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=zone)
        return moment.timestamp()
    except (ValueError, OverflowError):
        raise InputError(f"{option} must look like 2024-03-01 or 2024-03-01T07:15, not {excerpt(text)}") from None


def _is_date(text: str) -> bool:
    try:
        date.fromisoformat(text.strip())
    except ValueError:
        return False
    return True
