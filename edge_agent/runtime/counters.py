"""What the agent has done since it started. No key comes from outside, so none can multiply."""

from collections import Counter
from dataclasses import dataclass, field

from edge_agent.model.errors import RefusedError, excerpt
from edge_agent.runtime.logs import RateLimitedLog


@dataclass
class Counters:
    readings: int = 0
    frames: int = 0
    commits: int = 0
    published: int = 0
    given_up: int = 0
    """Refused messages for which there was no more room."""
    last_refusal: str = ""
    lag_s: float = 0
    """From the latest reading's own time to its arrival."""
    messages: Counter[str] = field(default_factory=Counter)
    refusals: Counter[str] = field(default_factory=Counter)
    log: RateLimitedLog = field(default_factory=RateLimitedLog)

    def refuse(self, error: Exception, where: str, count: int = 1) -> None:
        """Our own faults are skipped too: raising would have the input sent again for ever, and stop every meter."""
        self.last_refusal = (
            f"{excerpt(where, 160)}: {error if isinstance(error, RefusedError) else type(error).__name__}"
        )
        if isinstance(error, RefusedError):
            self.refusals[error.reason] += count
            self.log.warn(error.reason, "skipped on %s (%s): %s", excerpt(where, 160), error.reason, error)
        else:
            self.refusals["internal_error"] += 1
            self.log.warn("internal_error", "a fault in edge-agent, on %r; please report it", where, trace=True)
