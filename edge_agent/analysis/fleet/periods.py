"""The calendar of the fleet analyses: half-hour slots, day numbers and ranges of days.

Slots and days are counted from 1970 on the local clock, because people's habits follow that clock.
"""

from dataclasses import dataclass
from datetime import date, timedelta

from edge_agent.model.errors import InputError, excerpt

SLOT_S = 1800
SLOTS_PER_DAY = 48
MAX_DAYS = 20 * 366  # limits the size of each customer's table of readings
EPOCH = date(1970, 1, 1)


@dataclass(frozen=True)
class Period:
    """A range of day numbers, which includes both its first and its last day."""

    first_day: int
    last_day: int

    def __len__(self) -> int:
        return max(self.last_day - self.first_day + 1, 0)

    def __str__(self) -> str:
        return f"{as_date(self.first_day)}..{as_date(self.last_day)}"

    @classmethod
    def parse(cls, text: str, option: str) -> "Period":
        """Parse text such as 2013-02-04..2013-03-03. Errors name `option`, the command-line option that gave it."""
        try:
            first_text, last_text = text.split("..")
            first = (date.fromisoformat(first_text.strip()) - EPOCH).days
            last = (date.fromisoformat(last_text.strip()) - EPOCH).days
        except ValueError:
            raise InputError(f"{option} takes two dates, as in 2013-02-04..2013-03-03, not {excerpt(text)}") from None
        if not 0 <= last - first < MAX_DAYS:
            raise InputError(f"{option} must not end before it starts, nor last over 20 years")
        return cls(first, last)

    def overlaps(self, other: "Period") -> bool:
        return max(self.first_day, other.first_day) <= min(self.last_day, other.last_day)


def as_date(day: int) -> date:
    """Return the date of a day number."""
    return EPOCH + timedelta(days=int(day))


def slot_name(slot: int) -> str:
    """Return the time at which a slot of the day (0 to 47) starts, as HH:MM."""
    hour, half = divmod(slot, 2)
    return f"{hour:02}:{30 * half:02}"
