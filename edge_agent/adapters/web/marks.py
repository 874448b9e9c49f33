"""A message as the charts mark it."""

from typing import Any

from edge_agent.model.messages import Gap, Message


def as_mark(message: Message) -> dict[str, Any]:
    mark = {"time": message.time.timestamp(), "kind": message.heading.label, "text": message.summary}
    return mark | {"until": message.end_time.timestamp()} if isinstance(message, Gap) else mark
