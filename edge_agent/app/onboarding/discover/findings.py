"""Adds values up into meters, and puts the likeliest grid meter first."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise, product
from statistics import median
from typing import NamedTuple

from edge_agent.app.onboarding.discover.quantities import Quantity, amounts_of, as_quantity, settle_units
from edge_agent.app.onboarding.discover.survey import NATIVE, Survey
from edge_agent.app.onboarding.discover.words import PHASES, Word, meanings
from edge_agent.formats.gateways.decoder import EXPORTING
from edge_agent.formats.gateways.payloads import unit_in
from edge_agent.formats.gateways.presets import PRESETS

MAX_FINDINGS, SAME_ROUND_S, MIN_TO_COMPARE_W = 1000, 0.3, 20
# These say which part of a meter a value is, so they do not tell meters apart.
MARKERS = {"power", "W", "kW", "mW", "weak", "now", "amps", "active", "apparent", "total", "phase", "filler"}
MARKERS |= {"import", "export", "use", "yield", "charge", "discharge"}
ROLES = ("grid", "battery", "solar", "circuit", "house")  # of two in one name, the earlier counts
RANKS = {"grid": 0, "house": 1, None: 2, "solar": 3, "battery": 3, "circuit": 4}


class Term(NamedTuple):
    quantity: Quantity
    sign: int


class Place(NamedTuple):
    """What a value is within its meter."""

    phase: int | None
    direction: int
    is_total: bool


@dataclass
class Finding:
    terms: list[Term]
    role: str | None
    weight: float = 0
    """Of the evidence that it is the grid's meter."""
    evidence: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)

    @property
    def watts(self) -> float:
        watts = sum(sign * quantity.watts for quantity, sign in self.terms)
        quantity, sign = self.terms[0]
        is_exporting = quantity.direction and str(quantity.direction.values[-1]).lower() in EXPORTING
        return -abs(watts) * sign if is_exporting else watts

    def watts_now(self) -> float:
        """With what the survey has heard since."""
        for quantity, _ in self.terms:
            quantity.amounts = amounts_of(quantity.signal) or quantity.amounts
        return self.watts

    def correct(self, factor: float) -> bool:
        """False where no setting can."""
        first = self.terms[0].quantity.signal
        if first.preset == NATIVE or (abs(factor) != 1 and unit_in(first.values[-1])):
            return False
        for quantity, _ in self.terms:
            quantity.unit, quantity.scale = "W", round(quantity.unit_watts * abs(factor), 9)
        if factor < 0:
            self.turn_round()
        return True

    @property
    def topics(self) -> list[str]:
        return list(dict.fromkeys(quantity.signal.topic for quantity, _ in self.terms))

    @property
    def is_live(self) -> bool:
        return any(quantity.signal.arrivals for quantity, _ in self.terms)

    @property
    def cadence(self) -> float | None:
        arrivals = max((quantity.signal.arrivals for quantity, _ in self.terms), key=len)
        steps = [later - earlier for earlier, later in pairwise(arrivals)]
        between_rounds = [step for step in steps if step > SAME_ROUND_S]
        return median(between_rounds or steps) if between_rounds or len(steps) > 3 else None

    def turn_round(self) -> None:
        self.terms = [Term(quantity, -sign) for quantity, sign in self.terms]


def findings_in(survey: Survey) -> list[Finding]:
    signals = (signal for own in survey.signals.values() for signal in own.values())
    quantities = list(filter(None, (as_quantity(signal, survey) for signal in signals)))[: 10 * MAX_FINDINGS]
    active = {_identity(each) for each in quantities if not each.is_apparent}
    quantities = [each for each in quantities if not (each.is_apparent and _identity(each) in active)]
    found = [_describe(terms, notes, survey) for family in _families(quantities) for terms, notes in _sums(family)]
    _balance(found)
    found.sort(
        key=lambda each: (RANKS[each.role], -each.weight, -abs(each.watts) * (each.role == "solar"), each.topics)
    )
    listed: list[Finding] = []
    for each in found[:MAX_FINDINGS]:
        if not any(_is_same(each, other) for other in listed):
            listed.append(each)
    return listed


def _identity(quantity: Quantity) -> tuple[Word, ...]:
    named = MARKERS | {"grid", "meter"}
    return tuple(
        word
        for k, level in enumerate(quantity.levels)
        for word in level
        if word.meaning not in (named if k >= quantity.name_from else MARKERS - {"use", "yield"})
    )


def _clamp(quantity: Quantity) -> tuple[tuple[Word, ...], Word] | None:
    """Its identity without the number or letter of its input, and that."""
    identity = _identity(quantity)
    at = max((k for k, word in enumerate(identity) if word.meaning == "index"), default=None)
    if at is None:
        return None
    is_in_name = any(identity[at] in level for level in quantity.levels[quantity.name_from :])
    is_input = any(word.meaning == "clamp" or word.text in ("emeter", "em") for word in identity[max(at - 2, 0) : at])
    is_listed = identity[at].text in quantity.signal.path and not is_input
    return (identity[:at] + identity[at + 1 :], identity[at]) if (is_in_name or is_input) and not is_listed else None


def _families(quantities: list[Quantity]) -> Iterator[list[tuple[Quantity, Place]]]:
    """Values whose names differ only in phase or direction. Exactly three numbered inputs are phases."""
    inputs: dict[tuple[Word, ...], set[str]] = defaultdict(set)
    for quantity in quantities:
        if clamp := _clamp(quantity):
            inputs[clamp[0]].add(clamp[1].text)
    families: dict[object, list[tuple[Quantity, Place]]] = defaultdict(list)
    for quantity in quantities:
        identity, words = _identity(quantity), [word for level in quantity.levels for word in level]
        phases = {int(word.text) for word in words if word.meaning == "phase"}
        if not phases and (clamp := _clamp(quantity)):
            if len(siblings := sorted(inputs[clamp[0]])) == 3 and not quantity.direction_key:
                identity, phases = clamp[0], {siblings.index(clamp[1].text) + 1}
            elif {PHASES.get(text) for text in siblings} == {2, 3} and not clamp[1].text.isdecimal():
                identity, phases = clamp[0], {PHASES[clamp[1].text]}
            elif len(siblings) > 1 and not any(quantity.amounts):
                continue  # an input with no clamp
        near = meanings(word for level in quantity.levels[max(quantity.name_from - 1, 0) :] for word in level)
        direction = _direction(quantity.said) or _direction(near & {"import", "export"})
        place = Place(
            phases.pop() if len(phases) == 1 else None, direction, "total" in quantity.said or len(phases) > 1
        )
        families[identity, quantity.is_apparent, bool(quantity.signal.path)].append((quantity, place))
    return iter(families.values())


def _direction(said: set[str]) -> int:
    # "feed in" and "to grid" are export, so that is tried first.
    if said & {"export", "yield", "charge"}:
        return -1
    return 1 if said & {"import", "use", "discharge"} else 0


def _sums(family: list[tuple[Quantity, Place]]) -> Iterator[tuple[list[Term], list[str]]]:
    """A total outranks import less export, and both outrank the phases. What does not fit stands alone."""
    slots: dict[tuple[int | None, int], Quantity] = {}
    has_phases = {place.phase for _, place in family}
    has_pair = {place.direction for _, place in family} >= {1, -1}
    for quantity, place in sorted(family, key=lambda each: -_merit(*each)):
        phase = place.phase or (1 if not place.is_total and has_phases >= {2, 3} and 1 not in has_phases else None)
        is_role = bool(quantity.said & {"use", "yield", "charge"})
        has_net = any(
            not (other.direction or other.phase) or "grid" in each.said - quantity.said for each, other in family
        )
        if (is_role and (has_net or not has_pair)) or (phase, place.direction) in slots:
            yield [Term(quantity, -1 if "export" in quantity.said else 1)], []
        else:
            slots[phase, place.direction] = quantity
    if not slots:
        return
    settle_units(list(slots.values()), is_grid=_role(list(slots.values())) in ("grid", "house"))
    whole, phases = _net(slots, None), [term for phase in (1, 2, 3) for term in _net(slots, phase)]
    added = sum(sign * quantity.watts for quantity, sign in phases)
    if not whole:
        yield phases, ["it has no total, so its phases are added"] * (len({q for q, _ in slots}) > 1)
    elif phases and abs(sum(sign * each.watts for each, sign in whole) - added) <= max(10, 0.05 * abs(added)):
        yield whole, ["its phases add up to it"]
    else:
        yield whole, []


def _merit(quantity: Quantity, place: Place) -> int:
    said = quantity.said
    return 8 * ("grid" in said) + 4 * place.is_total + 2 * bool(quantity.signal.reading) + bool(quantity.unit)


def _net(slots: dict[tuple[int | None, int], Quantity], phase: int | None) -> list[Term]:
    """Where a plain value is only the size of import or export, or has export positive, those two are better."""
    plain, pair = slots.get((phase, 0)), [Term(slots[phase, way], way) for way in (1, -1) if (phase, way) in slots]
    if plain is None:
        return pair
    net = sum(sign * quantity.watts for quantity, sign in pair)
    if [sign for _, sign in pair] == [-1] and min(plain.amounts) >= 0 and not (plain.watts and net):
        return [Term(plain, 1), *pair]
    return pair if len(pair) == 2 and (plain.watts >= 0 or net >= 0) else [Term(plain, 1)]


def _role(quantities: list[Quantity]) -> str | None:
    """The nearest level that names one decides."""
    first = quantities[0]
    signal, said = first.signal, {meaning for each in quantities for meaning in each.said}
    if signal.reading and signal.route and signal.route.role != "grid":
        return signal.route.role
    is_meter = signal.preset in PRESETS and PRESETS[signal.preset].is_meter
    is_two_way = len({_direction(each.said) for each in quantities} - {0}) == 2
    if "discharge" in said:
        return "battery"
    for level in reversed(first.levels):
        found = meanings(level)
        role = next((role for role in ROLES if role in found), None)
        if role and not (
            role == "house" and (is_meter or is_two_way or level not in first.levels[first.name_from - 1 :])
        ):
            return (
                "grid" if role == "solar" and level not in first.levels[-2:] and said & {"import", "export"} else role
            )
        if level is first.levels[first.name_from] and "yield" in said and not is_two_way:
            return "solar"
    if is_meter or is_two_way or said & {"import", "export"} or any("meter" in meanings(each) for each in first.levels):
        return "grid"
    return "circuit" if "charge" in said else "house" if "use" in said else None


def _describe(terms: list[Term], notes: list[str], survey: Survey) -> Finding:
    quantities = [quantity for quantity, _ in terms]
    first, role = quantities[0], _role(quantities)
    settle_units(quantities, is_grid=role in ("grid", "house"))
    own, words = survey.signals[first.signal.topic], [word for level in first.levels for word in level]
    if role is None and any(path[-1:] == ("state",) and each.values[-1] in ("ON", "OFF") for path, each in own.items()):
        role = "circuit"
    if role is None and (notes or len(terms) > 1 or first.direction_key or min(first.amounts) < -MIN_TO_COMPARE_W):
        role = "grid"
    found = Finding(
        terms, role, evidence=[*dict.fromkeys(text for each in quantities for text in each.evidence), *notes]
    )
    found.guesses = list(dict.fromkeys(text for each in quantities for text in each.guesses))
    is_named = "grid" in meanings(words)
    is_meter = first.signal.preset in PRESETS and PRESETS[first.signal.preset].is_meter
    found.weight = 4 * is_named + 2 * ("grid" in first.said) + 3 * is_meter + 2 * bool(notes or len(terms) > 1)
    found.weight += bool(first.signal.reading) + found.is_live + (found.watts < 0) + ("total" in first.said) / 2
    found.weight -= len(found.guesses) + 6 * first.is_apparent + 2 * (not any(first.amounts) and len(terms) == 1)
    if first.is_apparent:
        found.guesses.append("it is apparent power, whose steps are rough")
    if role == "grid" and not (is_named or is_meter or len({sign for _, sign in terms}) == 2):
        found.guesses.append("nothing says that it is the grid")
    if role == "solar" and found.watts < -MIN_TO_COMPARE_W and first.signal.preset != NATIVE:
        found.turn_round()
    if role == "battery" and len(terms) == 1 and not first.signal.reading:
        found.guesses.append("discharge is taken to be positive")
    return found


def _balance(found: list[Finding]) -> None:
    """Where one device also gives the house's load, only the right signs make the rest add up to it."""
    sites: dict[str, dict[str | None, Finding]] = defaultdict(dict)
    for each in sorted(found, key=lambda each: each.weight):
        sites[each.topics[0].partition("/")[0]][each.role] = each
    for site in sites.values():
        if not site.keys() >= {"grid", "solar", "house"}:
            continue
        grid, battery, rest = site["grid"], site.get("battery"), site["solar"].watts - abs(site["house"].watts)
        misfits = {
            signs: abs(signs[0] * grid.watts + signs[1] * (battery.watts if battery else 0) + rest)
            for signs in product((1, -1)[: 1 + (len(grid.terms) == 1 and not grid.terms[0][0].signal.reading)], (1, -1))
        }
        best, slack = min(misfits, key=misfits.__getitem__), 50 + 0.05 * abs(site["solar"].watts)
        if misfits[best] < slack < misfits[1, 1] / 2:
            for turned, sign in zip((grid, battery), best, strict=True):
                if turned and sign < 0:
                    turned.turn_round()
                    turned.guesses = [text for text in turned.guesses if "discharge" not in text]
                    turned.evidence.append("only with its sign turned round do the others add up to the house's load")


def _is_same(one: Finding, other: Finding) -> bool:
    """One meter in two forms of message, or passed on by another program."""
    is_near = abs(one.watts - other.watts) <= 1 + abs(other.watts) / 200
    may_be = one.role == other.role or {one.role, other.role} <= {"grid", "house", None}
    if len(one.terms) == len(other.terms) == 1 and len(recent := set(one.terms[0].quantity.amounts)) > 2:
        is_near |= len(recent & set(other.terms[0].quantity.amounts)) > 0.6 * len(recent)
    return may_be and is_near and (abs(one.watts) >= MIN_TO_COMPARE_W or one.topics == other.topics)
