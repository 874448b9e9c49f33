"""Split phase: a 240 V load steps both legs at once, and is one appliance."""

from collections import deque
from dataclasses import dataclass, replace

from edge_agent.detectors.appliances.switching import BOTH_LEGS, Switching
from edge_agent.model.messages import Message

Found = Message | Switching

MIN_LEG_W, MIN_BALANCE = 50, 0.6  # a dryer's motor is on one leg alone
TOGETHER_S, WAIT_S = 0.06, 1.0


@dataclass(slots=True)
class Leg:
    """Its energy is divided between its own loads and those across both, so that none is claimed twice."""

    across_w: float = 0
    own_energy: float = 0
    across_energy: float = 0
    time: float | None = None

    def reach(self, step: Switching) -> None:
        self.across_w = min(self.across_w, max(step.level, 0))
        across = min(self.across_w * max(step.time - (self.time or step.time), 0), max(step.energy, 0))
        self.across_energy += across
        self.own_energy += step.energy - across
        self.time = step.time


class Legs:
    def __init__(self) -> None:
        self._waiting: deque[Found] = deque()
        self._legs = {1: Leg(), 2: Leg()}

    def join(self, found: list[Found], now: float) -> list[Found]:
        """A step that may be half of one waits for the other leg's, and what follows waits behind it."""
        waiting, told = self._waiting, list[Found]()
        waiting += found
        while waiting:
            first, other = waiting[0], None
            if isinstance(first, Switching) and abs(first.watts) >= MIN_LEG_W:
                other = next(
                    (each for each in waiting if isinstance(each, Switching) and _are_halves(first, each)), None
                )
                if other is None and now < first.fields["detected_at"] + WAIT_S + TOGETHER_S:
                    break
            waiting.popleft()
            if isinstance(first, Switching) and other:
                waiting.remove(other)
                told.append(self._whole(*sorted((first, other), key=lambda half: half.channel)))
            else:
                told.append(self._alone(first) if isinstance(first, Switching) else first)
        return told

    def _alone(self, step: Switching) -> Switching:
        (leg := self._legs[step.channel]).reach(step)
        step.level, step.energy, leg.own_energy = step.level - leg.across_w, leg.own_energy, 0
        return step

    def _whole(self, first: Switching, second: Switching) -> Switching:
        level = energy = 0.0
        for half in (first, second):
            (leg := self._legs[half.channel]).reach(half)
            level, energy = level + leg.across_w, energy + leg.across_energy
            leg.across_w, leg.across_energy = max(leg.across_w + half.watts, 0), 0
        a, b = first.fields, second.fields
        fields = a | {
            key: round(a[key] + b[key], 2) for key in ("delta_w", "delta_var", "peak_w") if a[key] is not None
        }
        fields |= {key: max(a[key], b[key]) for key in ("detected_at", "end_time")} | {"both_legs": True}
        signature = [one + two for one, two in zip(first.signature, second.signature, strict=True)]
        watts = first.watts + second.watts
        return replace(
            first, fields=fields, watts=watts, channel=BOTH_LEGS, signature=signature, level=level, energy=energy
        )


def _are_halves(first: Switching, other: Switching) -> bool:
    return (
        other.channel != first.channel
        and abs(other.time - first.time) <= TOGETHER_S
        and other.fields["detected_at"] <= first.fields["detected_at"] + WAIT_S
        and MIN_BALANCE <= other.watts / first.watts <= 1 / MIN_BALANCE
    )
