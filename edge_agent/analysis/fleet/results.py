"""The result of a fleet analysis, and its three forms: rows to print, an HTML report and MQTT payloads.

A fleet is the set of customers being analysed. A meter's score is higher the more it stands out, and some analyses
flag the meters with high scores. A card is one titled section of the report.
"""

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from hashlib import blake2b
from math import isfinite
from typing import Any

from edge_agent.adapters.web import pages
from edge_agent.analysis.fleet.periods import Period, as_date

Row = dict[str, Any]
"""One meter's output. Every row has `meter`, `score` and `reason`; each analysis adds its own keys."""

MAX_REPORTED_ROWS = 5000  # limits the size of each table in the report
ID_BYTES = 12  # the length of the hash that identifies a published message


def rounded(value: float, digits: int = 3) -> float | None:
    """Round a number for output. NaN and infinity become None, because JSON cannot hold them."""
    return round(float(value), digits) if isfinite(value) else None


def ranked(rows: Iterable[Row]) -> list[Row]:
    """Sort rows with the highest score first, and equal scores by meter name."""
    return sorted(rows, key=lambda row: (-row["score"], row["meter"]))


@dataclass(frozen=True)
class FleetResult:
    """One row for each scored meter, with the figures about the whole fleet."""

    command: str
    """The subcommand of `fleet` that produced it."""
    period: Period
    rows: list[Row]
    """In any order. There is at least one, because an analysis that can score no meter raises InputError."""
    left_out: dict[str, str]
    """Why each remaining meter has no score, by meter name."""
    notes: list[str]
    """Lines for the terminal. The first is also the report's subtitle."""
    summary: dict[str, Any]
    """The content of the `--summary` file."""
    draw_cards: Callable[[list[Row]], list[str]]
    """Returns the HTML of the report's plots, given all rows with the highest score first."""
    max_rows: int | None = None
    """If set, only this many of the highest scores are listed and published."""

    def listed_rows(self) -> list[Row]:
        """Return the scored rows to list, with the highest score first."""
        return ranked(self.rows)[: self.max_rows]

    def printed_rows(self) -> list[Row]:
        """Return the listed rows and then, unless `max_rows` is set, a row for each meter that was left out."""
        rows = self.listed_rows()
        if self.max_rows:
            return rows
        flag = {"flagged": False} if "flagged" in rows[0] else {}
        for meter, cause in sorted(self.left_out.items()):
            rows.append({"meter": meter, "score": None, **flag, "reason": f"left out: {cause}"})
        return rows

    def html(self) -> str:
        """Return the report as a self-contained page."""
        cards = self.draw_cards(ranked(self.rows))
        cards.append(self._meters_card())
        if self.left_out:
            causes = sorted(self.left_out.items())[:MAX_REPORTED_ROWS]
            cards.append(pages.card("Left out", pages.table(("Meter", "Cause"), causes)))
        return pages.document(f"Fleet {self.command}", self.notes[0], "".join(cards))

    def _meters_card(self) -> str:
        rows = self.listed_rows()
        cells = []
        for row in rows[:MAX_REPORTED_ROWS]:
            score = f"{row['score']:.2f}"
            if row.get("flagged"):
                score += " (flagged)"
            cells.append((row["meter"], score, row["reason"]))
        note = f"Only the first {MAX_REPORTED_ROWS:,} are listed." if len(rows) > MAX_REPORTED_ROWS else ""
        return pages.card("Meters", pages.table(("Meter", "Score", "Reason"), cells), note)

    def payloads(self) -> Iterator[tuple[str, str]]:
        """Yield the meter name and the JSON message of each listed row.

        Like the agent's other messages, each has `time`, `detected_at` and `offset_s`. Here the first two are the start
        and the end of the period, and the offset is always 0.
        """
        common = {
            "schema": 1,
            "type": f"fleet_{self.command}",
            "time": f"{as_date(self.period.first_day):%F}T00:00:00Z",
            "detected_at": f"{as_date(self.period.last_day + 1):%F}T00:00:00Z",
            "offset_s": 0,
        }
        for row in self.listed_rows():
            message = common | row
            message_id = blake2b(json.dumps(message).encode(), digest_size=ID_BYTES).hexdigest()
            yield row["meter"], json.dumps(message | {"id": message_id})
