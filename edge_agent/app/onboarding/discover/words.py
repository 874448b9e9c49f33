"""Splits the names in topics and payload keys into words, and looks up what each word means.

For example, `gridPower_L1` gives the meanings "grid", "power" and "phase". OBIS codes, the standard identifiers of a
smart meter's values, are translated too: `1.7.0` gives "meter", "power" and "import".
"""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

# Each meaning, with the words that have it, in the languages that gateways use.
WORDS_BY_MEANING = {
    # Power and its units.
    "power": "power pwr leistung puissance vermogen effekt potencia potenza demand",
    "W": "w watt watts",
    "kW": "kw",
    "mW": "mw",  # Case is ignored, and homes report milliwatts rather than megawatts.
    "letter_p": "p",  # It may stand for power. The caller decides from the other words and the values.
    # What kind of power it is.
    "instant": "actual momentary momentan instant instantaneous currently curr cur now live aktuell aktuelle akt",
    "active": "active act real wirk",
    "apparent": "apparent aprt schein va kva",
    "total": "total tot sum summe gesamt all combined totaal saldo ges",
    # Which way it flows.
    "import": "import imported delivered drawn bezug in from purchase purchased buy positive plus afname levering",
    "export": "export exported returned return returndelivery received injected injection einspeisung lieferung "
    "feed feedin out to supply sell negative minus teruglevering",
    # Consumption and production are import and export if one device reports both. Alone, they are house load and solar.
    "consumption": "consumption consumed consume usage verbrauch verbruik",
    "production": "production produced generation generated erzeugung",
    "charge": "charge charging",
    "discharge": "discharge discharging",
    # What is being measured.
    "grid": "grid mains net netz evu utility powermeter smartmeter hausanschluss",
    "meter": "meter main emeter em zähler zaehler zahler sml linky dsmr han lesekopf electricity strom tic site",
    "house": "house home haus household load whole",
    "solar": "solar pv mppt inverter wechselrichter dtu balkon",
    "battery": "battery batt bat akku batterie storage",
    "circuit": "plug socket steckdose switch relay pm outlet lamp light kettle washer washing dryer dishwasher fridge "
    "freezer oven heater boiler heatpump pump wärmepumpe waermepumpe charger wallbox loadpoints ev tv circuit "
    "garage kitchen",
    # A key whose text gives the direction of another value.
    "direction": "flow direction",
    # One of a device's measuring inputs.
    "channel": "channel channels ch ct clamp",
    # Words that say nothing about the value.
    "filler": "state value val raw sensor sensors status data reading tele agg json",
    # This is either amperes or, as in `current_consumption`, the present moment.
    "current": "current",
    "other_quantity": "dc energy energie kwh wh factor pf reactive react blind var kvar voltage volt vrms frequency "
    "freq hz percent percentage soc level behavior outage failure failures tariff price cost counter cumulative tx "
    "transmit rssi wifi calibration precision alarm mode time timestamp temperature interval count",
    # These may be in watts, but are not the present power.
    "statistic_or_limit": "max min maximum minimum limit threshold avg average mean peak today day daily yesterday "
    "week month year hour setpoint target rated nominal available forecast estimated last overpower capacity",
}
MEANING_OF_WORD = {word: meaning for meaning, words in WORDS_BY_MEANING.items() for word in words.split()}

# Devices' own abbreviations, which cannot be split into words, and the words that they are treated as. `papp`,
# `sinsts` and `sinsti` are from French Linky meters, whose only power is apparent, so it stands in for active power.
ABBREVIATIONS = {
    "po": "p export",
    "papp": "meter power",
    "sinsts": "meter power import",
    "sinsti": "meter power export",
    "apower": "power",
    "pactouser": "grid power import",
    "pactogrid": "grid power export",
    "ppv": "solar power",
    "pac": "power",
}

# A label names a phase if it follows one of the prefixes, as in `L1` or `phase_b`. Otherwise it is only an index.
PHASE_OF_LABEL = {"1": 1, "2": 2, "3": 3, "a": 1, "b": 2, "c": 3, "x": 1, "y": 2, "z": 3}
PHASE_PREFIXES = {"l", "phase", "ph", "fase"}

# In the OBIS code C.D.E, C = quantity + 20 * phase, where phase 0 means all phases. D is 7 for an instantaneous value.
# Quantity 15 is absolute power, which has no direction, and 16 is net power, which is import minus export.
OBIS_POWER_WORDS = {1: "import", 2: "export", 15: "", 16: "total"}
OBIS_PHASE_STEP = 20
OBIS_INSTANTANEOUS = "7"
# These match `1-0:16.7.0*255` or `16_7_0`, and `0100100700ff`. The groups are C, D and E.
OBIS_CODE = re.compile(r"(?<![\d.])(?:1[-_]\d[:_])?(\d{1,2})[._-]([6-9])[._-](\d)(?:[*._]255)?(?![\d.])")
OBIS_HEX_CODE = re.compile(r"\b0100([0-9a-f]{2})0([6-9])0(\d)ff\b", re.IGNORECASE)

MAX_NAME_CHARS = 200  # the rest of a longer name is ignored
MIN_EMBEDDED_CHARS = 5  # words this long are also found inside others, as in "powertotal" and "wirkleistung"

# Units that splitting at capital letters would break apart.
MIXED_CASE_UNIT = re.compile(r"(?<![a-z])(kWh|kW|kVAr?h?|mW(?![a-z]))")
# A word in lower case or with one capital, a run of capitals, or a number.
TOKEN = re.compile(r"[A-Z]?[a-zäöüé]+|[A-Z]+(?![a-z])|\d+")
_LONG_WORDS = [word for word in MEANING_OF_WORD if len(word) >= MIN_EMBEDDED_CHARS]
EMBEDDED_WORD = re.compile("({})".format("|".join(sorted(_LONG_WORDS, key=len, reverse=True))))


class Word(NamedTuple):
    """One word of a name, in lower case, with its meaning."""

    text: str
    meaning: str | None
    """A key of `WORDS_BY_MEANING`, "phase" (the text is then its number), "index", or None for an unknown word."""


Words = tuple[Word, ...]


@lru_cache(maxsize=4096)
def words_of(name: str) -> Words:
    """Split one topic level or payload key into words."""
    words: list[Word] = []
    for text in _tokenise(name):
        if text in PHASE_OF_LABEL and words and words[-1].text in PHASE_PREFIXES:
            words[-1] = Word(str(PHASE_OF_LABEL[text]), "phase")
        elif text.isdecimal() or text in PHASE_OF_LABEL:
            words.append(Word(text, "index"))
        else:
            words.append(Word(text, MEANING_OF_WORD.get(text)))

    # "Energy" only describes the device in `energy_meter_power`, so there it loses its meaning. It is the quantity in
    # `power_energy_total` and `grid_power_meter_energy`.
    has_power_after_first_word = "power" in meanings(words[1:])
    if has_power_after_first_word and words[-1].text != "energy":
        words = [Word("energy", None) if word.text == "energy" else word for word in words]
    return tuple(words)


def meanings(*word_groups: Iterable[Word]) -> set[str]:
    """Return the meanings of all the known words in the given groups."""
    return {word.meaning for words in word_groups for word in words if word.meaning}


def _tokenise(name: str) -> list[str]:
    """Split a name into lower-case words, with OBIS codes and abbreviations spelled out."""
    name = OBIS_HEX_CODE.sub(_obis_in_decimal, name[:MAX_NAME_CHARS])
    name = OBIS_CODE.sub(_obis_in_words, name)
    name = MIXED_CASE_UNIT.sub(lambda unit: f" {unit[0].lower()} ", name)
    return [text for token in TOKEN.findall(name) for text in _split_compound(token.lower())]


def _split_compound(token: str) -> list[str]:
    if token in ABBREVIATIONS:
        return ABBREVIATIONS[token].split()
    if token in MEANING_OF_WORD:
        return [token]
    return [part for part in EMBEDDED_WORD.split(token) if part]


def _obis_in_decimal(code: re.Match[str]) -> str:
    return f"{int(code[1], 16)}.{code[2]}.{code[3]}"


def _obis_in_words(code: re.Match[str]) -> str:
    """Translate an OBIS code into words. Any but instantaneous power becomes "counter", meaning `other_quantity`."""
    phase, quantity = divmod(int(code[1]), OBIS_PHASE_STEP)
    if code[2] != OBIS_INSTANTANEOUS or quantity not in OBIS_POWER_WORDS or phase > 3:
        return " counter "
    qualifier = OBIS_POWER_WORDS[quantity]
    if phase == 0:
        return f" meter power {qualifier} "
    if qualifier == "total":  # one phase's net power is not the meter's total
        qualifier = ""
    return f" meter power l{phase} {qualifier} "
