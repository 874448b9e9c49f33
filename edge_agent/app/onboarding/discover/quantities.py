"""Whether a value is power, in what unit, and what its name says of it."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

from edge_agent.app.onboarding.discover.survey import GENERIC, NATIVE, Signal, Survey
from edge_agent.app.onboarding.discover.words import Word, meanings, words_of
from edge_agent.formats.gateways.payloads import WATTS_IN, unit_in, watts_of
from edge_agent.formats.gateways.presets import PRESETS, KeyPath
from edge_agent.model.errors import RefusedError

UNIT_KEYS = ("unit", "units", "unit_of_measurement", "uom", "$unit", "Unit", "u")
LABEL_KEYS = ("obis", "obisCode", "name", "measurementType", "type", "id", "label")
QUANTITIES = {"power", "W", "kW", "mW", "weak", "other", "derived", "apparent", "amps"}
DIRECTIONS = {"import", "export", "use", "yield"}
FLOWS = {"consuming", "producing", "import", "export", "importing", "exporting", "in", "out", "forward", "reverse"}
COUNTER_RISE = 0.001  # of its value, from one message to the next
LARGEST_HOME_W, LARGEST_HOME_KW, LARGEST_W = 25_000, 60, 1e6


@dataclass
class Quantity:
    """A signal that is power."""

    signal: Signal
    levels: list[tuple[Word, ...]]
    """The words of its topic's levels and its keys."""
    name_from: int
    """The level at which its own name starts."""
    amounts: list[float]
    """In its own unit."""
    unit: str | None = None
    """None until there is evidence."""
    scale: float = 1
    is_apparent: bool = False
    direction: Signal | None = None
    """Says whether it flows out."""
    evidence: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)
    said: set[str] = field(default_factory=set)
    """The meanings in its own name."""

    @property
    def direction_key(self) -> KeyPath | None:
        return self.direction.path if self.direction else None

    @property
    def unit_watts(self) -> float:
        return self.scale * WATTS_IN[self.unit or "W"]

    @property
    def watts(self) -> float:
        return self.amounts[-1] * self.unit_watts


def amounts_of(signal: Signal) -> list[float]:
    amounts: list[float] = []
    for value in signal.values:
        with suppress(RefusedError):
            amount = watts_of(value, 1)
            amounts += [] if amount is None else [amount]
    return amounts


def as_quantity(signal: Signal, survey: Survey) -> Quantity | None:
    amounts = amounts_of(signal)
    if not amounts or abs(amounts[-1]) > LARGEST_W or (levels := _levels(signal, survey)) is None:
        return None
    start = _name_start(levels)
    found = Quantity(signal, levels, start, amounts, said=meanings(word for level in levels[start:] for word in level))
    if signal.preset == NATIVE:
        found.unit, found.evidence = "W", ["it is one of the agent's own topics"]
        return found
    if not (_find_unit(found, survey) and _is_power(found)):
        return None
    found.direction = _direction(found, survey)
    return found


def _beside(signal: Signal, survey: Survey, keys: tuple[str, ...]) -> str | None:
    """Text under one of these keys, in the same object or on a topic beside it."""
    own, path, above = survey.signals[signal.topic], signal.path, signal.topic.rpartition("/")[0]
    is_plain = not meanings(words_of(path[-1] if path else signal.topic.rpartition("/")[2])) - {"filler"}
    for key in keys:
        places = [own.get((*path[:-1], f"{path[-1]}_{key}"))] if path else []
        places += [own.get((*path[:-1], key))] if path and (is_plain or len(own) <= 4) else []
        if not path or (is_plain and len(path) == 1):
            topics = [f"{signal.topic}/{key}", *[f"{above}/{key}"] * is_plain]
            places += [survey.signals.get(topic, {}).get(()) for topic in topics]
        for place in places:
            if place and isinstance(text := place.values[-1], str):
                return text
    return None


def _levels(signal: Signal, survey: Survey) -> list[tuple[Word, ...]] | None:
    keys, dotted = signal.path, ".".join(signal.path)
    for pattern, meaning in PRESETS[signal.preset].meanings if signal.preset in PRESETS else ():
        if match := re.fullmatch(pattern, dotted, re.DOTALL):
            if not meaning:
                return None
            keys = (match.expand(meaning),)
            break
    names = [*signal.topic.split("/"), *keys]
    levels = [words_of(name) for name in names]
    if not meanings(word for level in levels[-2:] for word in level) & QUANTITIES:
        config = survey.configs.get((signal.topic, signal.path))
        is_plain = not meanings(levels[-1]) - {"filler", "index"}
        if label := config.name if config else _beside(signal, survey, LABEL_KEYS) if is_plain else None:
            # Its place in a list says nothing once it has a name.
            places = range(len(names) - max(len(keys), 2), len(names))
            levels = [level for k, level in enumerate(levels) if k not in places or "index" not in meanings(level)]
            levels.append(words_of(label))
    return levels


def _name_start(levels: list[tuple[Word, ...]]) -> int:
    """The last level names the quantity, unless it only qualifies the one before, as in `power/l1`."""
    qualifiers = {"filler", "index", "phase", "total", "active", "now", "import", "export"}
    for start in range(len(levels) - 1, max(len(levels) - 4, 0), -1):
        if _is_hint(meanings(levels[start])) or not all(word.meaning in qualifiers for word in levels[start]):
            is_role = all(
                word.meaning in {"grid", "house", "solar", "battery", "use", "yield"} for word in levels[start]
            )
            return start - (is_role and meanings(levels[start - 1]) <= {"power", "active", "now"} | {"W", "kW"})
    return max(len(levels) - 4, 0)


def _is_hint(said: set[str]) -> bool:
    """As in `current_consumption`: what flows now is power."""
    return bool(said & {"now", "amps"} and said & DIRECTIONS)


def _find_unit(found: Quantity, survey: Survey) -> bool:
    """False if it has a unit that is no power's."""
    signal = found.signal
    config, in_text = survey.configs.get((signal.topic, signal.path)), unit_in(signal.values[-1])
    in_name = next((unit for unit in ("kW", "mW", "W") if unit in found.said and "other" not in found.said), None)
    for unit, place in (
        (in_text, "the payload"),
        (config and config.unit, "Home Assistant's discovery config"),
        (_beside(signal, survey, UNIT_KEYS), "the unit beside it"),
        (in_name, "its name"),
    ):
        if unit:
            found.unit = "W" if in_text else unit  # the decoder reads a unit in the text by itself
            found.scale = config.scale if config and not in_text else 1
            found.is_apparent = unit.endswith("VA")
            found.evidence.append(f"{place} says {unit}")
            return unit in WATTS_IN
    return True


def _is_power(found: Quantity) -> bool:
    said, signal, amounts = found.said, found.signal, found.amounts
    found.is_apparent |= "apparent" in said
    is_read = signal.reading is not None
    if "derived" in said or found.unit:
        return "derived" not in said
    if "other" in said:
        return False
    rises = [later - earlier for earlier, later in pairwise(amounts)]
    is_counter = sum(rise > 0 for rise in rises) >= 2 and all(0 <= rise < COUNTER_RISE * amounts[0] for rise in rises)
    is_large = abs(amounts[-1]) > LARGEST_HOME_W
    if "power" in said:
        if is_counter and (is_large or "total" in said) and not is_read:
            return False
        found.guesses += ["it only ever rose, so it may be a counter"] * is_counter
        found.evidence.append(f"the {signal.preset} preset reads it" if is_read else "its name says power")
        return True
    is_hinted = "weak" in said or _is_hint(said) or {"active"} < said & {"active", *DIRECTIONS}
    if is_counter or is_large or not (is_read or is_hinted):
        return False
    if is_read and is_hinted:
        found.evidence.append(f"the {signal.preset} preset reads it")
    else:
        found.guesses.append("nothing says that it is power, but it is no counter")
    return True


def _direction(found: Quantity, survey: Survey) -> Signal | None:
    path, own = found.signal.path, [word.text for word in found.levels[-1] if word.meaning in ("index", "phase")]
    for other, signal in survey.signals[found.signal.topic].items() if path else ():
        if other[:-1] == path[:-1] and other and str(signal.values[-1]).lower() in FLOWS:
            words = words_of(other[-1])
            if "flow" in meanings(words) and [w.text for w in words if w.meaning in ("index", "phase")] == own:
                found.evidence.append(f"{other[-1]} gives its sign")
                return signal
    return None


def settle_units(family: list[Quantity], *, is_grid: bool) -> None:
    """Values that add up share a unit. With no evidence, a home's size decides."""
    known = next((each.unit for each in family if each.unit), None)
    amounts = [abs(amount) for each in family for amount in each.amounts]
    for each in (each for each in family if each.unit is None):
        route, preset = each.signal.route, each.signal.preset
        is_usual_kw = bool(each.signal.reading and route and route.unit_watts > 1)
        has_fixed_unit = each.signal.reading and preset not in (GENERIC, "esphome", "ha-statestream", "tasmota-sml")
        looks_kw = is_grid and 0 < max(amounts) < LARGEST_HOME_KW / 3 and any(round(a, 1) != a for a in amounts)
        each.unit = known or ("kW" if is_usual_kw else "W")
        if not known and is_usual_kw and max(amounts) > LARGEST_HOME_KW:
            each.unit = "W"
            each.guesses.append("it is too large for kW, so it is taken as W")
        elif not (known or is_usual_kw or has_fixed_unit):
            each.unit = "kW" if looks_kw else "W"
            each.guesses.append("no unit is given, and it is too small for W" if looks_kw else "no unit is given")
