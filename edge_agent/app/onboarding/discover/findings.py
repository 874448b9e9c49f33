"""Turns a survey of a broker into a list of meter candidates, with the most likely grid meter first.

A survey holds every signal that was seen, where a signal is one payload key on one topic. The power signals of one
meter, such as L1, L2, L3 and their total, form a family. A candidate is a signed sum of some of them (its terms), and
its role is what it measures. A preset is the built-in decoder for one kind of meter gateway, and NATIVE stands in for
one on the agent's own input topics.
"""

from collections import defaultdict
from itertools import product

from edge_agent.app.onboarding.discover.candidate import MeterCandidate
from edge_agent.app.onboarding.discover.grouping import MeterSum, families, identity, sums_in
from edge_agent.app.onboarding.discover.quantities import PowerSignal, as_power_signal, set_missing_units
from edge_agent.app.onboarding.discover.roles import WHOLE_HOME_ROLES, role_of
from edge_agent.app.onboarding.discover.survey import NATIVE, Survey
from edge_agent.app.onboarding.discover.words import Meaning

# These limit the work on a very large broker.
MAX_POWER_SIGNALS = 10_000
MAX_CANDIDATES = 1000

# Candidates are listed by this rank of their role, and then by their score.
RANK_OF_ROLE = {"grid": 0, "house": 1, None: 2, "solar": 3, "battery": 3, "circuit": 4}

MIN_SIGNIFICANT_W = 20  # smaller values are too close to 0 to show a sign, or to tell two meters apart
# Grid, solar and battery match the house's load if they differ from it by less than the sum of these.
BALANCE_TOLERANCE_W = 50
BALANCE_TOLERANCE = 0.05  # the relative tolerance, as a share of the solar power
# Two candidates show the same power if they differ by no more than the sum of these.
DUPLICATE_TOLERANCE_W = 1
DUPLICATE_TOLERANCE = 0.005  # the relative tolerance, as a share of the power
# Two signals with enough recent values in common are duplicates too, since one may lag behind the other.
MIN_DISTINCT_VALUES = 3
MIN_SHARED_VALUES = 0.6  # more than this share of a signal's distinct values must also occur in the other

BATTERY_SIGN_GUESS = "discharge is assumed to be positive"


def find_candidates(survey: Survey) -> list[MeterCandidate]:
    """Return the meters in a survey, without duplicates, and with the most likely grid meter first."""
    candidates = [
        _as_candidate(meter_sum, survey) for family in families(_power_signals(survey)) for meter_sum in sums_in(family)
    ]
    for site in _sites(candidates):
        _correct_signs_by_balance(site)
    candidates.sort(key=_sort_key)

    distinct: list[MeterCandidate] = []
    for candidate in candidates[:MAX_CANDIDATES]:
        if not any(_is_duplicate(candidate, listed) for listed in distinct):
            distinct.append(candidate)
    return distinct


def _power_signals(survey: Survey) -> list[PowerSignal]:
    """Return the signals that are power. Apparent power is left out where the same meter has active power."""
    signals = [signal for by_path in survey.signals_by_topic.values() for signal in by_path.values()]
    interpreted = [as_power_signal(signal, survey) for signal in signals]
    powers = [power for power in interpreted if power is not None][:MAX_POWER_SIGNALS]
    meters_with_active_power = {identity(power) for power in powers if not power.is_apparent}
    return [power for power in powers if not (power.is_apparent and identity(power) in meters_with_active_power)]


def _as_candidate(meter_sum: MeterSum, survey: Survey) -> MeterCandidate:
    """Give a sum of signals its role, units, score and explanations."""
    signals = [term.power for term in meter_sum.terms]
    role = role_of(signals)
    set_missing_units(signals, is_whole_home=role in WHOLE_HOME_ROLES)
    # A meter has parts if it reports separate phases or directions.
    has_parts = len(signals) > 1 or meter_sum.phase_evidence is not None
    if role is None:
        role = _role_from_behaviour(signals[0], survey, has_parts=has_parts)

    evidence = list(dict.fromkeys(text for power in signals for text in power.evidence))
    if meter_sum.phase_evidence is not None:
        evidence.append(meter_sum.phase_evidence)
    guesses = list(dict.fromkeys(text for power in signals for text in power.guesses))
    candidate = MeterCandidate(meter_sum.terms, role, evidence=evidence, guesses=guesses)
    candidate.score = _grid_score(candidate, has_parts=has_parts)
    candidate.guesses += _caveats(candidate)  # after scoring, as these do not count against it

    is_negative_solar = role == "solar" and candidate.watts < -MIN_SIGNIFICANT_W
    if is_negative_solar and candidate.first_signal.preset.name != NATIVE:
        candidate.invert()
    return candidate


def _role_from_behaviour(power: PowerSignal, survey: Survey, *, has_parts: bool) -> str | None:
    """Guess the role of a meter whose name gives none. A switch suggests a plug, and phases or a sign the grid."""
    neighbours = survey.signals_on(power.signal.topic)
    if any(signal.key_path[-1:] == ("state",) and signal.latest_value in ("ON", "OFF") for signal in neighbours):
        return "circuit"
    if has_parts or power.direction_signal or min(power.unscaled_history) < -MIN_SIGNIFICANT_W:
        return "grid"
    return None


def _grid_score(candidate: MeterCandidate, *, has_parts: bool) -> float:
    """Weigh the evidence that a candidate is the grid meter. Only the order of the scores matters."""
    first = candidate.first_power
    is_always_zero = len(candidate.terms) == 1 and not any(first.unscaled_history)
    points_if_true = [
        (4, Meaning.GRID in candidate.name.all_meanings),  # anywhere in the topic or the keys
        (
            2,
            Meaning.GRID in candidate.name.value_meanings,
        ),  # more if it names the value, as in `grid_power`, and not the device
        (3, first.signal.preset.is_for_grid_meters),
        (2, has_parts),
        (1, first.signal.preset.reads_this_signal),
        (1, candidate.is_live),
        (1, candidate.watts < 0),
        (0.5, Meaning.TOTAL in candidate.name.value_meanings),
        (-2, is_always_zero),
        (-6, first.is_apparent),
    ]
    return sum(points for points, is_true in points_if_true if is_true) - len(candidate.guesses)


def _caveats(candidate: MeterCandidate) -> list[str]:
    """Return warnings for the user about a candidate's role and kind of power."""
    first = candidate.first_power
    caveats = []
    if first.is_apparent:
        caveats.append("it is apparent power, so step sizes are approximate")
    has_both_directions = {term.sign for term in candidate.terms} == {1, -1}
    is_surely_grid = (
        Meaning.GRID in candidate.name.all_meanings or first.signal.preset.is_for_grid_meters or has_both_directions
    )
    if candidate.role == "grid" and not is_surely_grid:
        caveats.append("it may not be the grid meter")
    if candidate.role == "battery" and _has_unknown_sign(candidate):
        caveats.append(BATTERY_SIGN_GUESS)
    return caveats


def _has_unknown_sign(candidate: MeterCandidate) -> bool:
    """Return whether a candidate is a single value that no preset reads, so that its sign convention is unknown."""
    return len(candidate.terms) == 1 and not candidate.first_signal.preset.reads_this_signal


def _sites(candidates: list[MeterCandidate]) -> list[dict[str | None, MeterCandidate]]:
    """Return the best candidate for each role at each site. A site is all topics with the same first level."""
    sites: dict[str, dict[str | None, MeterCandidate]] = defaultdict(dict)
    for candidate in sorted(candidates, key=lambda each: each.score):
        root, _, _ = candidate.topics[0].partition("/")
        sites[root][candidate.role] = candidate  # a later one has a better score, and replaces it
    return list(sites.values())


def _correct_signs_by_balance(site: dict[str | None, MeterCandidate]) -> None:
    """Invert the grid or the battery if that clearly makes grid + battery + solar equal the house's load."""
    if not {"grid", "solar", "house"} <= site.keys():
        return
    grid = site["grid"]
    battery = site.get("battery")
    battery_w = battery.watts if battery else 0
    solar_w = site["solar"].watts
    surplus_w = solar_w - abs(site["house"].watts)

    def imbalance_w(signs: tuple[int, int]) -> float:
        grid_sign, battery_sign = signs
        return abs(grid_sign * grid.watts + battery_sign * battery_w + surplus_w)

    grid_signs = (1, -1) if _has_unknown_sign(grid) else (1,)
    tolerance_w = BALANCE_TOLERANCE_W + BALANCE_TOLERANCE * abs(solar_w)
    balancing_signs = [signs for signs in product(grid_signs, (1, -1)) if imbalance_w(signs) < tolerance_w]
    is_clearly_unbalanced = imbalance_w((1, 1)) > 2 * tolerance_w
    if not (is_clearly_unbalanced and balancing_signs):
        return
    # Invert as few as possible: a meter near 0 W balances with either sign, so noise would choose one.
    best_signs = min(balancing_signs, key=lambda signs: (signs.count(-1), imbalance_w(signs)))
    for candidate, sign in zip((grid, battery), best_signs, strict=True):
        if candidate is not None and sign < 0:
            candidate.invert()
            candidate.guesses = [text for text in candidate.guesses if text != BATTERY_SIGN_GUESS]
            candidate.evidence.append("its sign is inverted, as only then do the meters add up to the house's load")


def _sort_key(candidate: MeterCandidate) -> tuple[int, float, float, list[str]]:
    """Order by role and score. Among equal solar meters the largest is first, as the others may be its parts."""
    solar_w = abs(candidate.watts) if candidate.role == "solar" else 0
    return RANK_OF_ROLE[candidate.role], -candidate.score, -solar_w, candidate.topics


def _is_duplicate(candidate: MeterCandidate, listed: MeterCandidate) -> bool:
    """Return whether two candidates are one meter, published in two formats or relayed by another program."""
    roles_agree = candidate.role == listed.role or {candidate.role, listed.role} <= {"grid", "house", None}
    can_be_compared = abs(candidate.watts) >= MIN_SIGNIFICANT_W or candidate.topics == listed.topics
    if not roles_agree or not can_be_compared:
        return False
    tolerance_w = DUPLICATE_TOLERANCE_W + DUPLICATE_TOLERANCE * abs(listed.watts)
    return abs(candidate.watts - listed.watts) <= tolerance_w or _share_recent_values(candidate, listed)


def _share_recent_values(candidate: MeterCandidate, listed: MeterCandidate) -> bool:
    if len(candidate.terms) != 1 or len(listed.terms) != 1:
        return False
    values = set(candidate.first_power.unscaled_history)
    shared = values & set(listed.first_power.unscaled_history)
    return len(values) >= MIN_DISTINCT_VALUES and len(shared) > MIN_SHARED_VALUES * len(values)
