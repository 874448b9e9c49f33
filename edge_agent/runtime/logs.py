"""Logs as text or JSON, one line a record, and at a limited rate where input decides the rate."""

import json
import logging
import sys
import time
from collections import Counter
from datetime import UTC, datetime

from edge_agent.model.errors import escaped
from edge_agent.runtime.settings import LogSettings

log = logging.getLogger("edge_agent")

REPEAT_AFTER_S = 30


class Lines(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = {
            "time": moment.replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
        }
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            return json.dumps(fields | {"traceback": trace} if trace else fields)
        text = escaped(fields["message"])
        return f"{fields['time']} {fields['level']:7} {text}\n{trace}".rstrip()


def start_logging(settings: LogSettings) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(Lines(settings.format == "json"))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    log.setLevel(settings.level.upper())


class RateLimitedLog:
    """One line for each kind of fault in a while. `kind` must come from a small fixed set."""

    def __init__(self) -> None:
        self._due: dict[str, float] = {}
        self._withheld: Counter[str] = Counter()

    def warn(self, kind: str, text: str, *values: object, trace: bool = False) -> None:
        now = time.monotonic()
        if now < self._due.get(kind, 0):
            self._withheld[kind] += 1
            return
        self._due[kind] = now + REPEAT_AFTER_S
        withheld = self._withheld.pop(kind, 0)
        more = f" ({withheld:,} more of this kind were not logged)" if withheld else ""
        log.log(logging.ERROR if trace else logging.WARNING, text + more, *values, exc_info=trace)
