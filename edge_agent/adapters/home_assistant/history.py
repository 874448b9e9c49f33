"""Fetches past sensor states from Home Assistant's recorder."""

from datetime import UTC, datetime
from typing import Any

from edge_agent.adapters.home_assistant.connection import HomeAssistantConnection
from edge_agent.adapters.home_assistant.entities import EntityState, checked_time

# A query excludes both of its ends, so each one starts this much before the end of the previous one.
OVERLAP_S = 0.001


async def fetch_history(
    connection: HomeAssistantConnection, entities: list[str], start: float, end: float | None, *, is_first: bool
) -> list[EntityState]:
    """Return the entities' states from `start` to `end` (or to now), oldest first. Times are in seconds since 1970.

    This makes one query. The caller splits a long span, and passes `is_first=True` for the first part, which then also
    returns the value that each entity had at `start`.
    """
    earliest = start - OVERLAP_S
    span: dict[str, Any] = {"start_time": _iso_format(start if is_first else earliest)}
    if end:
        span["end_time"] = _iso_format(end)
    rows_by_entity = await connection.send_command(
        "history/history_during_period",
        entity_ids=entities,
        include_start_time_state=is_first,
        significant_changes_only=False,
        minimal_response=True,
        no_attributes=True,
        **span,
    )
    states = []
    for entity, rows in rows_by_entity.items():
        for row in rows:  # `lu` is when the entity was last updated, and `s` is its state
            time = max(checked_time(row["lu"]), earliest)  # a state from before the span counts from its start
            states.append(EntityState(time, entity, str(row["s"])))
    return sorted(states)


def _iso_format(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).isoformat()
