"""A meter that has been found on a broker: a signed sum of power signals, such as import minus export.

A signal is the series of values of one payload key on one topic. Its preset is the built-in decoder for the device's
format, or NATIVE on the agent's own input topics.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from edge_agent.app.onboarding.discover.names import SignalName
from edge_agent.app.onboarding.discover.quantities import PowerSignal
from edge_agent.app.onboarding.discover.survey import NATIVE, Signal
from edge_agent.formats.gateways.decoder import EXPORT_WORDS
from edge_agent.formats.gateways.payloads import unit_in_text
from edge_agent.formats.gateways.schema import KeyPath

SAME_REPORT_S = 0.3  # messages closer together than this usually belong to one report
MIN_FAST_INTERVALS = 4  # a meter really reports faster than SAME_REPORT_S if it has this many intervals, all that short

SOLAR_AND_BATTERY = ("solar", "battery")  # these supply the house besides the grid, and are added to a grid meter


class Term(NamedTuple):
    """One signal in a meter's sum, which is added (sign 1) or subtracted (sign -1)."""

    power: PowerSignal
    """The signal together with the name and unit that were worked out for it."""
    sign: int

    @property
    def signal(self) -> Signal:
        """The signal as it was recorded: its topic, key, values and preset."""
        return self.power.signal

    @property
    def watts_per_unit(self) -> float:
        """The signed factor from a number in the payload to the watts that it adds to the meter."""
        return self.sign * self.power.watts_per_unit

    @property
    def direction_key_path(self) -> KeyPath | None:
        """Another key in the same payload whose text says whether this power is imported or exported."""
        return self.power.direction_key_path


@dataclass
class MeterCandidate:
    """A sum of signals that may be the user's meter, with the reasons for its interpretation."""

    terms: list[Term]
    role: str | None
    """What it measures: grid, house, solar, battery or circuit. None if that is unknown."""
    score: float = 0
    """The strength of the evidence that it is the grid meter. It orders candidates with the same role."""
    evidence: list[str] = field(default_factory=list)
    """Reasons for the interpretation, for the user."""
    guesses: list[str] = field(default_factory=list)
    """Assumptions that had to be made, for the user."""

    @property
    def first_power(self) -> PowerSignal:
        """The first term's signal, with the unit and the numbers that were worked out for it."""
        return self.terms[0].power

    @property
    def name(self) -> SignalName:
        """The words of the first term's topic and keys, which stand for the whole meter."""
        return self.first_power.name

    @property
    def first_signal(self) -> Signal:
        """The first term's signal as it was recorded. Its preset stands for the whole meter."""
        return self.terms[0].signal

    @property
    def watts(self) -> float:
        """The meter's power when it was found or `refresh_watts` was last called, with import positive."""
        watts = latest_total_watts(self.terms)
        direction = self.first_power.direction_signal
        if direction is not None and str(direction.latest_value).lower() in EXPORT_WORDS:
            # Beside `"energy_flow": "producing"`, both 640 and -640 mean -640 W, or 640 W after `invert`.
            return -abs(watts) * self.terms[0].sign
        return watts

    @property
    def topics(self) -> list[str]:
        """The distinct topics of its signals."""
        return list(dict.fromkeys(term.signal.topic for term in self.terms))

    @property
    def is_live(self) -> bool:
        """Whether it has published anything other than retained messages."""
        return any(term.signal.live_arrival_times for term in self.terms)

    @property
    def interval_s(self) -> float | None:
        """The median time between its reports, or None if too few have arrived. A burst counts as one report."""
        arrivals = max((term.signal.live_arrival_times for term in self.terms), key=len)
        intervals = [later - earlier for earlier, later in pairwise(arrivals)]
        between_reports = [interval for interval in intervals if interval > SAME_REPORT_S]
        if between_reports:
            return median(between_reports)
        return median(intervals) if len(intervals) >= MIN_FAST_INTERVALS else None

    def refresh_watts(self) -> float:
        """Refresh the signals with the latest messages, and return the power."""
        for term in self.terms:
            term.power.refresh()
        return self.watts

    def invert(self) -> None:
        """Reverse the sign of the whole meter."""
        self.terms = [Term(power, -sign) for power, sign in self.terms]

    def can_correct(self, factor: float) -> bool:
        """Return whether settings can multiply the readings by this factor.

        The agent's own topics have no such settings, and a unit in the payload overrides a configured one.
        """
        signal = self.first_signal
        if signal.preset.name == NATIVE:
            return False
        return abs(factor) == 1 or unit_in_text(signal.latest_value) is None

    def correct(self, factor: float) -> None:
        """Multiply the readings by a factor, to fix their unit or sign."""
        for term in self.terms:
            term.power.rescale(abs(factor))
        if factor < 0:
            self.invert()


def latest_total_watts(terms: list[Term]) -> float:
    """Return the signed sum of the terms' latest values."""
    return sum(sign * power.latest_watts for power, sign in terms)
