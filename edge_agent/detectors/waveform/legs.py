"""Joins the two halves of a split-phase load into one switching.

A North American home has two 120 V legs, each with its own current clamp. A 240 V load, such as a dryer, steps both
legs at the same moment by about the same watts. Each leg's detector reports its half, and this module joins them. It
does the same for the two active sections of a 240 V load that keeps pulsing or ramping.

A step is a `Switching`. Its `channel` is its leg (1 or 2), `watts` its signed size, `level` the leg's watts before it,
and `energy` the leg's watt-seconds since the previous step. `delta_w` is `watts` rounded for publishing, and
`signature` is the amperes of its harmonics. It began at `time`, and was confirmed at `stamp["detected_at"]`.
"""

from collections import deque
from dataclasses import dataclass, replace
from typing import TypeGuard

from edge_agent.detectors.appliances.switching import BOTH_LEGS
from edge_agent.model.findings import Switching
from edge_agent.model.message_base import Message
from edge_agent.model.messages import ActiveSection

WaveformResult = Message | Switching
"""What a waveform yields: a finished message, or a switching that is not yet matched to an appliance."""

MIN_HALF_W = 50  # A smaller step is taken to be a 120 V load's, and does not wait for the other leg.
MIN_BALANCE = 0.6  # The lowest ratio of the smaller half to the larger. A dryer's motor is on one leg alone.
MAX_SKEW_S = 0.06  # Two halves start at most this far apart, which is about three mains cycles.
MAX_SECTION_SKEW_S = 0.5  # The ends of a fluctuation are less sharp than a step.
MAX_WAIT_S = 1.0  # How much later the second leg may confirm its half.


@dataclass(slots=True)
class LegEnergy:
    """Divides one leg's energy between its own loads and the 240 V loads, so that none is counted twice."""

    shared_w: float = 0
    """What the 240 V loads draw from this leg."""
    own_energy: float = 0
    """Watt-seconds of the leg's own loads that no switching has reported yet."""
    shared_energy: float = 0
    """The same for the 240 V loads."""
    time: float | None = None
    """The time of the leg's previous step."""

    def account_own_step(self, step: Switching) -> tuple[float, float]:
        """Account for a step on this leg alone. Return the watts before it and the energy of the leg's own loads."""
        self._advance_to(step)
        energy = self.own_energy
        self.own_energy = 0
        return step.level - self.shared_w, energy

    def account_shared_step(self, half: Switching) -> tuple[float, float]:
        """Account for this leg's half of a 240 V step. Return the watts before it and the energy of the 240 V loads."""
        self._advance_to(half)
        level = self.shared_w
        energy = self.shared_energy
        self.shared_w = max(level + half.watts, 0)
        self.shared_energy = 0
        return level, energy

    def _advance_to(self, step: Switching) -> None:
        """Divide the energy since the previous step between the 240 V loads and the leg's own."""
        # The 240 V loads cannot draw more than the whole leg. If they seem to, their switch-off was missed.
        self.shared_w = min(self.shared_w, max(step.level, 0))
        seconds = max(step.time - (self.time or step.time), 0)  # It is 0 at the first step, or if time ran back.
        shared = min(self.shared_w * seconds, max(step.energy, 0))  # Their share is at most the leg's whole energy.
        self.shared_energy += shared
        self.own_energy += step.energy - shared
        self.time = step.time


class SplitPhaseJoiner:
    """Replaces matching steps on the two legs with one switching on the channel `BOTH_LEGS`."""

    def __init__(self) -> None:
        self._queue: deque[WaveformResult] = deque()  # It holds about MAX_WAIT_S of results.
        self._legs = {1: LegEnergy(), 2: LegEnergy()}

    def join_and_release(self, results: list[WaveformResult], now: float) -> list[WaveformResult]:
        """Take both legs' results up to the time `now`, and return those that are final. Infinity releases them all.

        A step that may be one half waits for the other leg. Later results wait behind it, to keep their order.
        """
        self._queue.extend(results)
        final: list[WaveformResult] = []
        while self._queue:
            first = self._queue[0]
            if _is_fluctuation(first):
                other_section = next((other for other in self._queue if _are_section_halves(first, other)), None)
                if isinstance(other_section, ActiveSection):
                    self._queue.remove(other_section)
                    final.append(_section_on_both_legs(first, other_section))
                elif now < first.detected_at.timestamp() + MAX_WAIT_S + MAX_SKEW_S:
                    break
                else:
                    final.append(first)
            elif not isinstance(first, Switching):
                final.append(first)
            elif other := self._find_other_half(first):
                self._queue.remove(other)
                final.append(self._on_both_legs(first, other))
            elif abs(first.watts) >= MIN_HALF_W and now < first.stamp["detected_at"] + MAX_WAIT_S + MAX_SKEW_S:
                break
            else:
                level, energy = self._legs[first.channel].account_own_step(first)
                final.append(replace(first, level=level, energy=energy))
            self._queue.popleft()
        return final

    def _find_other_half(self, step: Switching) -> Switching | None:
        if abs(step.watts) < MIN_HALF_W:
            return None
        for other in self._queue:
            if isinstance(other, Switching) and _are_halves(step, other):
                return other
        return None

    def _on_both_legs(self, one: Switching, other: Switching) -> Switching:
        """Add two halves. The start time, and the phase, harmonics and statistic in `waveform`, are those of leg 1."""
        first, second = sorted((one, other), key=lambda half: half.channel)
        assert first.waveform is not None
        assert second.waveform is not None
        first_level, first_energy = self._legs[first.channel].account_shared_step(first)
        second_level, second_energy = self._legs[second.channel].account_shared_step(second)

        stamp = first.stamp.copy()
        stamp["detected_at"] = max(first.stamp["detected_at"], second.stamp["detected_at"])
        peak_w = round(first.waveform.peak_w + second.waveform.peak_w, 2)
        delta_var = None
        if first.waveform.delta_var is not None and second.waveform.delta_var is not None:
            delta_var = round(first.waveform.delta_var + second.waveform.delta_var, 2)
        return replace(
            first,
            stamp=stamp,
            end_time=max(first.end_time, second.end_time),
            delta_w=round(first.delta_w + second.delta_w, 2),
            waveform=first.waveform._replace(delta_var=delta_var, peak_w=peak_w, both_legs=True),
            watts=first.watts + second.watts,
            channel=BOTH_LEGS,
            signature=[a + b for a, b in zip(first.signature, second.signature, strict=True)],
            level=first_level + second_level,
            energy=first_energy + second_energy,
        )


def _are_halves(first: Switching, other: Switching) -> bool:
    return (
        other.channel != first.channel
        and abs(other.time - first.time) <= MAX_SKEW_S
        and other.stamp["detected_at"] <= first.stamp["detected_at"] + MAX_WAIT_S
        and MIN_BALANCE <= other.watts / first.watts <= 1 / MIN_BALANCE
    )


def _is_fluctuation(result: WaveformResult) -> TypeGuard[ActiveSection]:
    return isinstance(result, ActiveSection) and result.kind == "fluctuation"


def _are_section_halves(first: ActiveSection, other: WaveformResult) -> bool:
    if not (_is_fluctuation(other) and first.swing_w and other.swing_w):
        return False
    return (
        other.phase != first.phase
        and other.variation == first.variation
        and abs((other.time - first.time).total_seconds()) <= MAX_SECTION_SKEW_S
        and abs((other.end_time - first.end_time).total_seconds()) <= MAX_SECTION_SKEW_S
        and (other.detected_at - first.detected_at).total_seconds() <= MAX_WAIT_S
        and MIN_BALANCE <= other.swing_w / first.swing_w <= 1 / MIN_BALANCE
    )


def _section_on_both_legs(one: ActiveSection, other: ActiveSection) -> ActiveSection:
    """Add the two halves of a fluctuation. Its times, phase and number of pulses are those of leg 1."""
    first, second = sorted((one, other), key=lambda half: half.phase)
    energy_wh = None
    if first.energy_wh is not None and second.energy_wh is not None:
        energy_wh = round(first.energy_wh + second.energy_wh, 4)
    return replace(
        first,
        detected_at=max(first.detected_at, second.detected_at),
        swing_w=round((first.swing_w or 0) + (second.swing_w or 0), 2),
        energy_wh=energy_wh,
        both_legs=True,
    )
