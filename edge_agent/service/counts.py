"""What the agent has done since it started. No key comes from outside, so none can multiply."""

from collections import Counter
from dataclasses import dataclass, field

from edge_agent.errors import Refused, excerpt
from edge_agent.service.logs import LimitedLog


@dataclass
class Counts:
    readings: int = 0
    frames: int = 0
    commits: int = 0
    lag_s: float = 0
    """From the latest reading's own time to its arrival."""
    messages: Counter[str] = field(default_factory=Counter)
    refusals: Counter[str] = field(default_factory=Counter)
    log: LimitedLog = field(default_factory=LimitedLog)

    def refuse(self, refusal: Refused, where: str, count: int = 1) -> None:
        self.refusals[refusal.reason] += count
        self.log.warn(refusal.reason, "skipped on %s (%s): %s", excerpt(where, 160), refusal.reason, refusal)
