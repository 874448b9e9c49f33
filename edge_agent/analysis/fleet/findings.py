"""What a fleet analysis gives: one row a meter, and how to show and publish them."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from hashlib import blake2b
from math import isfinite
from typing import Any

from edge_agent.adapters.web import pages
from edge_agent.analysis.fleet.customers import Period

Row = dict[str, Any]
MAX_REPORTED_ROWS = 5000


def rounded(value: float, digits: int = 3) -> float | None:
    return round(float(value), digits) if isfinite(value) else None


@dataclass
class FleetResult:
    command: str
    period: Period
    rows: list[Row]
    left_out: dict[str, str]
    notes: list[str]
    draw: Callable[[], list[str]]
    """The report's cards."""
    summary: dict[str, Any] = field(default_factory=dict)
    most_rows: int | None = None

    def __post_init__(self) -> None:
        self.rows = sorted(self.rows, key=lambda row: (-row["score"], row["meter"]))[: self.most_rows]

    def all_rows(self) -> list[Row]:
        """The highest score first, and those left out last."""
        flag = {"flagged": False} if "flagged" in self.rows[0] else {}
        absent = [] if self.most_rows else sorted(self.left_out.items())
        return self.rows + [
            {"meter": name, "score": None, **flag, "reason": f"left out: {cause}"} for name, cause in absent
        ]

    def page(self) -> str:
        rows = [
            (row["meter"], f"{row['score']:.2f}", "flagged" if row.get("flagged") else "", row["reason"])
            for row in self.rows
        ]
        more = f"The first {MAX_REPORTED_ROWS:,}." if len(rows) > MAX_REPORTED_ROWS else ""
        cards = [
            *self.draw(),
            pages.card("Meters", pages.table(("Meter", "Score", "", "Reason"), rows[:MAX_REPORTED_ROWS]), more),
        ]
        if self.left_out:
            cards.append(
                pages.card(
                    "Left out", pages.table(("Meter", "Cause"), sorted(self.left_out.items())[:MAX_REPORTED_ROWS])
                )
            )
        return pages.document(f"Fleet {self.command}", self.notes[0], "".join(cards))

    def payloads(self) -> Iterator[str]:
        """One for each of `rows`."""
        first, end = (datetime.fromtimestamp(86_400 * day, UTC) for day in (self.period.first, self.period.last + 1))
        common = {
            "schema": 1,
            "type": f"fleet_{self.command}",
            "time": f"{first:%FT%TZ}",
            "detected_at": f"{end:%FT%TZ}",
            "offset_s": 0,
        }
        for row in self.rows:
            message = common | row
            yield json.dumps(message | {"id": blake2b(json.dumps(message).encode(), digest_size=12).hexdigest()})
