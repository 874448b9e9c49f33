"""The latest of each phase, direction or device that adds up to one meter."""

from dataclasses import dataclass

MAX_PARTS = 32
SILENT_INTERVALS, MIN_SILENCE_S = 5, 60
FIRST_SILENCE_S, ON_CHANGE_SILENCE_S = 330, 3600  # Tasmota reports every 300 s


@dataclass(slots=True)
class Part:
    watts: float
    heard: float
    on_change: bool
    interval: float | None = None


class Parts:
    """The key None is a total, which needs no adding up."""

    def __init__(self) -> None:
        self.live: dict[str | None, Part] = {}
        self.silent: dict[str | None, Part] = {}

    @property
    def watts(self) -> float:
        return sum([part.watts for part in self.live.values()])

    def clear(self) -> None:
        self.live.clear()
        self.silent.clear()

    def hear(self, key: str | None, watts: float, now: float, on_change: bool) -> None:
        before = self.live.get(key) or self.silent.pop(key, None)
        interval = None if before is None else max(now - before.heard, (before.interval or 0) / 2)
        self.live[key] = Part(watts, now, on_change, interval)

    def drop_silent(self, now: float) -> bool:
        """One that stands at 0 stays, as some gateways send only the direction that is in use."""
        gone = [key for key, part in self.live.items() if part.watts and now - part.heard > _patience(part)]
        self.silent |= {key: self.live.pop(key) for key in gone}
        while len(self.silent) > MAX_PARTS:
            del self.silent[next(iter(self.silent))]
        return bool(gone)

    def excuse(self, seconds: float) -> None:
        """For so long, none could be heard."""
        for part in self.live.values():
            part.heard += seconds


def _patience(part: Part) -> float:
    if part.on_change:
        return ON_CHANGE_SILENCE_S
    return FIRST_SILENCE_S if part.interval is None else max(MIN_SILENCE_S, SILENT_INTERVALS * part.interval)
