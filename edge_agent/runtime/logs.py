"""The agent's logger, its text and JSON formats, and a rate limit for warnings that input can trigger."""

import json
import logging
import sys
import time
from collections import Counter
from datetime import UTC, datetime

from edge_agent.model.errors import escaped
from edge_agent.runtime.settings import LogSettings

log = logging.getLogger("edge_agent")

REPEAT_AFTER_S = 30  # The shortest time between two warnings of one kind, so that bad input cannot flood the log.


class LogFormatter(logging.Formatter):
    """Formats a log record as one JSON object, or as one line of text that any traceback follows."""

    def __init__(self, *, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        created = datetime.fromtimestamp(record.created, UTC)
        timestamp = created.isoformat(timespec="milliseconds").replace("+00:00", "Z")
        level = record.levelname.lower()
        message = record.getMessage()
        traceback = self.formatException(record.exc_info) if record.exc_info else ""
        if not self._as_json:
            return f"{timestamp} {level:7} {escaped(message)}\n{traceback}".rstrip()
        fields = {"time": timestamp, "level": level, "message": message}
        if traceback:
            fields["traceback"] = traceback
        return json.dumps(fields)


def start_logging(settings: LogSettings) -> None:
    """Send the log to standard error. Other libraries' loggers are limited to warnings and errors."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(LogFormatter(as_json=settings.format == "json"))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    log.setLevel(settings.level.upper())


class RateLimitedLog:
    """Logs at most one warning of each kind every `REPEAT_AFTER_S`, with a count of those that it suppressed."""

    def __init__(self) -> None:
        self._next_allowed_at: dict[str, float] = {}
        self._suppressed: Counter[str] = Counter()

    def warn(self, text: str, *values: object, key: str, trace: bool = False) -> None:
        """Log `text % values`, or with `trace`, log it as an error with the current traceback.

        `key` names the kind of warning for the rate limit, and is not logged. Each key is remembered for ever, so it
        must come from a small fixed set.
        """
        now = time.monotonic()
        if now < self._next_allowed_at.get(key, 0):
            self._suppressed[key] += 1
            return
        self._next_allowed_at[key] = now + REPEAT_AFTER_S
        if suppressed := self._suppressed.pop(key, 0):
            text += f" ({suppressed:,} more of this kind were not logged)"
        log.log(logging.ERROR if trace else logging.WARNING, text, *values, exc_info=trace)
