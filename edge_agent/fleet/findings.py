"""What a fleet analysis gives: one row a meter, and how to show and publish them."""

import asyncio
import json
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from hashlib import blake2b
from math import isfinite
from typing import Any

import aiomqtt

from edge_agent import web
from edge_agent.config.agent import Settings
from edge_agent.fleet.customers import Period
from edge_agent.simulation.client import with_broker

Row = dict[str, Any]
MOST_REPORTED_ROWS = 5000
MESSAGES_A_SECOND = 500  # so that a slow subscriber's queue at the broker does not overflow


def rounded(value: float, digits: int = 3) -> float | None:
    return round(float(value), digits) if isfinite(value) else None


@dataclass
class Findings:
    command: str
    period: Period
    rows: list[Row]
    left_out: dict[str, str]
    notes: list[str]
    draw: Callable[[], list[str]]
    """The report's cards."""
    summary: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.rows.sort(key=lambda row: (-row["score"], row["meter"]))

    def all_rows(self) -> list[Row]:
        """The highest score first, and those left out last."""
        flag = {"flagged": False} if "flagged" in self.rows[0] else {}
        absent = sorted(self.left_out.items())
        return self.rows + [
            {"meter": name, "score": None, **flag, "reason": f"left out: {cause}"} for name, cause in absent
        ]

    def page(self) -> str:
        rows = [
            (row["meter"], f"{row['score']:.2f}", "flagged" if row.get("flagged") else "", row["reason"])
            for row in self.rows
        ]
        more = f"The first {MOST_REPORTED_ROWS:,}." if len(rows) > MOST_REPORTED_ROWS else ""
        cards = [
            *self.draw(),
            web.card("Meters", web.table(("Meter", "Score", "", "Reason"), rows[:MOST_REPORTED_ROWS]), more),
        ]
        if self.left_out:
            cards.append(
                web.card("Left out", web.table(("Meter", "Cause"), sorted(self.left_out.items())[:MOST_REPORTED_ROWS]))
            )
        return web.document(f"Fleet {self.command}", self.notes[0], "".join(cards))

    async def publish(self, settings: Settings) -> None:
        first, end = (datetime.fromtimestamp(86_400 * day, UTC) for day in (self.period.first, self.period.last + 1))
        common = {
            "schema": 1,
            "type": f"fleet_{self.command}",
            "time": f"{first:%FT%TZ}",
            "detected_at": f"{end:%FT%TZ}",
            "offset_s": 0,
        }

        async def send(client: aiomqtt.Client) -> None:
            began = time.monotonic()
            for count, row in enumerate(self.rows):
                message = common | row
                message["id"] = blake2b(json.dumps(message).encode(), digest_size=12).hexdigest()
                topic = f"{settings.topics.names.about_meters}{row['meter']}/fleet/{self.command}"
                await client.publish(topic, json.dumps(message), qos=1)
                await asyncio.sleep(began + count / MESSAGES_A_SECOND - time.monotonic())

        await with_broker(settings.broker, send)
