"""Counts what the agent has done since it started, for the metrics and the health check."""

from collections import Counter
from dataclasses import dataclass, field

from edge_agent.model.errors import RefusedError, excerpt
from edge_agent.runtime.logs import RateLimitedLog

MAX_ORIGIN_LENGTH = 160  # A topic or meter name is cut to this many characters when it is quoted in a refusal.


@dataclass
class Counters:
    """The agent's running totals. The keys of `messages` and `refusals` come from fixed sets, so neither can grow."""

    readings: int = 0
    frames: int = 0
    """Waveform frames, which are blocks of current and voltage samples."""
    commits: int = 0
    """Atomic writes to the state store."""
    published: int = 0
    """Output messages that the broker has accepted."""
    dropped: int = 0
    """Output messages that were given up, because the outbox held too many that the broker had rejected."""
    last_refusal: str = ""
    """Where the latest skipped input came from, and why it was skipped."""
    lag_s: float = 0
    """The time from the latest reading's timestamp to its arrival."""
    messages: Counter[str] = field(default_factory=Counter)
    """Output messages that were produced for publishing, by type, whether the broker has accepted them yet or not."""
    refusals: Counter[str] = field(default_factory=Counter)
    """Skipped input, by reason."""
    log: RateLimitedLog = field(default_factory=RateLimitedLog)

    def refuse(self, error: Exception, origin: str, /, count: int = 1) -> None:
        """Count and log input that is skipped because of `error`. `origin` is its topic or its meter's name.

        Anything but a `RefusedError` is a bug in the agent. That input is skipped too: if the agent exited instead,
        the broker would resend it after every restart, and no meter would be served.
        """
        quoted_origin = excerpt(origin, MAX_ORIGIN_LENGTH)
        if isinstance(error, RefusedError):
            self.last_refusal = f"{quoted_origin}: {error}"
            self.refusals[error.reason] += count
            self.log.warn("skipped on %s (%s): %s", quoted_origin, error.reason, error, key=error.reason)
        else:
            self.last_refusal = f"{quoted_origin}: {type(error).__name__}"
            self.refusals["internal_error"] += count
            self.log.warn(
                "internal error in edge-agent on %s; please report it", quoted_origin, key="internal_error", trace=True
            )
