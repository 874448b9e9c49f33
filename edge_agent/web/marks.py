"""A message as the charts mark it."""

from datetime import datetime
from typing import Any


def as_mark(message: dict[str, Any]) -> dict[str, Any]:
    kind = message.get("scale") or message.get("direction") or message["type"].partition("_")[0]
    mark = {"time": datetime.fromisoformat(message["time"]).timestamp(), "kind": kind, "text": message["summary"]}
    if kind == "gap":
        mark["until"] = datetime.fromisoformat(message["end_time"]).timestamp()
    return mark
