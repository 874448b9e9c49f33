"""Converts a message to the marker that the charts of the page and the reports draw for it."""

from typing import Any

from edge_agent.model.message_base import Message
from edge_agent.model.messages import ChangePoint, Gap


def as_mark(message: Message) -> dict[str, Any]:
    """Return a marker's epoch `time`, its `kind` and its `text`.

    A gap is drawn as a band, so it also has `until`. A change point that may be due to chance has `uncertain`.
    """
    mark = {"time": message.time.timestamp(), "kind": message.heading.label, "text": message.summary}
    if isinstance(message, Gap):
        mark["until"] = message.end_time.timestamp()
    if isinstance(message, ChangePoint) and message.is_uncertain:
        mark["uncertain"] = True
    return mark
