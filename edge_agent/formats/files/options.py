"""What a user can say about a file."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo
from math import inf
from pathlib import Path

from edge_agent.accounting.days import find_zone
from edge_agent.model.errors import InputError, excerpt


@dataclass(frozen=True)
class ReadOptions:
    meter: str | None = None
    columns: tuple[str, ...] = ()
    export_columns: tuple[str, ...] = ()
    stamps: str | None = None
    hold: float | None = None
    unit: str | None = None
    timezone: str | None = None
    since: str | None = None
    until: str | None = None
    time_column: str | None = None
    meter_column: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    counter: bool | None = None
    quality_column: str | None = None
    rate: float | None = None
    sample_format: str | None = None
    channels: str | None = None
    voltage_scale: float | None = None
    current_scale: float | None = None
    start: str | None = None
    solar: Path | None = None
    battery: Path | None = None

    @property
    def zone(self) -> tzinfo:
        return find_zone(self.timezone) if self.timezone else UTC

    @property
    def span(self) -> tuple[float, float]:
        """From `since` up to, but not including, the end of `until`."""
        first = parse_moment(self.since, "--since", self.zone) if self.since else -inf
        last = parse_moment(self.until, "--until", self.zone, end_of_day=True) if self.until else inf
        if first >= last:
            raise InputError("--since must come before --until")
        return first, last


def parse_moment(text: str, option: str, zone: tzinfo, *, end_of_day: bool = False) -> float:
    try:
        moment = datetime.fromisoformat(text.strip().upper())
        if end_of_day and _is_date(text):
            moment += timedelta(days=1)
        return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
    except (ValueError, OverflowError):
        raise InputError(f"{option} takes 2024-03-01 or 2024-03-01T07:15, not {excerpt(text)}") from None


def _is_date(text: str) -> bool:
    try:
        date.fromisoformat(text.strip())
    except ValueError:
        return False
    return True
