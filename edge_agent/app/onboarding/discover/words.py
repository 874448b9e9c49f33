"""Splits the names in topics and payload keys into words, and looks up what each word means.

For example, `gridPower_L1` gives the meanings GRID, POWER and PHASE. OBIS codes, the standard identifiers of a smart
meter's values, are translated too: `1.7.0` gives METER, POWER and IMPORT.
"""

import re
from collections.abc import Iterable
from enum import StrEnum, auto
from functools import lru_cache
from typing import NamedTuple


class Meaning(StrEnum):
    """What a word in a topic or a payload key stands for. Synonyms and translations share one meaning."""

    # Power and its units.
    POWER = auto()
    P_FOR_POWER = auto()  # The letter `p`, as in `P_Grid`. It is only a hint, as it may stand for something else.
    UNIT_W = auto()
    UNIT_KW = auto()
    UNIT_MILLIWATT = auto()  # Case is ignored, and homes report milliwatts rather than megawatts.
    # What kind of power it is.
    NOW = auto()
    AMPERES_OR_NOW = auto()  # The word `current`, as in `current_l1` or `current_consumption`.
    ACTIVE_POWER = auto()
    APPARENT_POWER = auto()
    TOTAL = auto()
    # Which way it flows.
    IMPORT = auto()
    EXPORT = auto()
    # Consumption and production are import and export if one device reports both. Alone, they are house load and solar.
    CONSUMPTION = auto()
    PRODUCTION = auto()
    CHARGE = auto()
    DISCHARGE = auto()
    FLOW_DIRECTION = auto()  # It names a key whose text gives the direction of another value.
    # What is being measured.
    GRID = auto()
    METER = auto()
    HOUSE = auto()
    SOLAR = auto()
    BATTERY = auto()
    CIRCUIT = auto()
    # Which of a device's inputs measures it.
    INPUT_CHANNEL = auto()
    PHASE = auto()  # Such as `L1` or `phase_b`.
    NUMBER_OR_LETTER = auto()  # Any other number, or a lone a, b, c, x, y or z.
    # It is not the present power.
    NON_POWER_QUANTITY = auto()
    STATISTIC_OR_LIMIT = auto()
    # The word says nothing about the value.
    FILLER = auto()
    UNKNOWN = auto()  # Any word that is not listed below, such as the name that the user gave a device.


# Each meaning, with the words that have it, in the languages that gateways use.
WORDS_BY_MEANING = {
    Meaning.POWER: "power pwr leistung puissance vermogen effekt potencia potenza demand",
    Meaning.UNIT_W: "w watt watts",
    Meaning.UNIT_KW: "kw",
    Meaning.UNIT_MILLIWATT: "mw",
    Meaning.P_FOR_POWER: "p",
    Meaning.NOW: "actual momentary momentan instant instantaneous currently curr cur now live aktuell aktuelle akt",
    Meaning.ACTIVE_POWER: "active act real wirk",
    Meaning.APPARENT_POWER: "apparent aprt schein va kva",
    Meaning.TOTAL: "total tot sum summe gesamt all combined totaal saldo ges",
    Meaning.IMPORT: "import imported delivered drawn bezug in from purchase purchased buy positive plus afname "
    "levering",
    Meaning.EXPORT: "export exported returned return returndelivery received injected injection einspeisung "
    "lieferung feed feedin out to supply sell negative minus teruglevering",
    Meaning.CONSUMPTION: "consumption consumed consume usage verbrauch verbruik",
    Meaning.PRODUCTION: "production produced generation generated erzeugung",
    Meaning.CHARGE: "charge charging",
    Meaning.DISCHARGE: "discharge discharging",
    Meaning.GRID: "grid mains net netz evu utility powermeter smartmeter hausanschluss",
    Meaning.METER: "meter main emeter em zähler zaehler zahler sml linky dsmr han lesekopf electricity strom tic site",
    Meaning.HOUSE: "house home haus household load whole",
    Meaning.SOLAR: "solar pv mppt inverter wechselrichter dtu balkon",
    Meaning.BATTERY: "battery batt bat akku batterie storage",
    Meaning.CIRCUIT: "plug socket steckdose switch relay pm outlet lamp light kettle washer washing dryer dishwasher "
    "fridge freezer oven heater boiler heatpump pump wärmepumpe waermepumpe charger wallbox loadpoints ev tv circuit "
    "garage kitchen",
    Meaning.FLOW_DIRECTION: "flow direction",
    Meaning.INPUT_CHANNEL: "channel channels ch ct clamp",
    Meaning.FILLER: "state value val raw sensor sensors status data reading tele agg json",
    Meaning.AMPERES_OR_NOW: "current",
    Meaning.NON_POWER_QUANTITY: "dc energy energie kwh wh factor pf reactive react blind var kvar voltage volt vrms "
    "frequency freq hz percent percentage soc level behavior outage failure failures tariff price cost counter "
    "cumulative tx transmit rssi wifi calibration precision alarm mode time timestamp temperature interval count",
    Meaning.STATISTIC_OR_LIMIT: "max min maximum minimum limit threshold avg average mean peak today day daily "
    "yesterday week month year hour setpoint target rated nominal available forecast estimated last overpower capacity",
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

# A label names a phase if it follows one of the prefixes, as in `L1` or `phase_b`. Otherwise it is a NUMBER_OR_LETTER.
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
    """For a phase, this is its number: `L2` and `phase_b` both give "2"."""
    meaning: Meaning


Words = tuple[Word, ...]


@lru_cache(maxsize=4096)
def words_of(name: str) -> Words:
    """Split one topic level or payload key into words."""
    words: list[Word] = []
    for text in _tokenise(name):
        if text in PHASE_OF_LABEL and words and words[-1].text in PHASE_PREFIXES:
            words[-1] = Word(str(PHASE_OF_LABEL[text]), Meaning.PHASE)
        elif text.isdecimal() or text in PHASE_OF_LABEL:
            words.append(Word(text, Meaning.NUMBER_OR_LETTER))
        else:
            words.append(Word(text, MEANING_OF_WORD.get(text, Meaning.UNKNOWN)))

    # "Energy" only describes the device in `energy_meter_power`, so there it loses its meaning. It is the quantity in
    # `power_energy_total` and `grid_power_meter_energy`.
    has_power_after_first_word = Meaning.POWER in meanings(words[1:])
    if has_power_after_first_word and words[-1].text != "energy":
        words = [Word("energy", Meaning.UNKNOWN) if word.text == "energy" else word for word in words]
    return tuple(words)


def meanings(*word_groups: Iterable[Word]) -> set[Meaning]:
    """Return the meanings of all the words in the given groups, including UNKNOWN."""
    return {word.meaning for words in word_groups for word in words}


def phase_numbers(*word_groups: Iterable[Word]) -> set[int]:
    """Return the phases that the words name, from 1 to 3."""
    return {int(word.text) for words in word_groups for word in words if word.meaning == Meaning.PHASE}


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
    """Translate an OBIS code into words. Any but instantaneous power becomes "counter", a NON_POWER_QUANTITY."""
    phase, quantity = divmod(int(code[1]), OBIS_PHASE_STEP)
    if code[2] != OBIS_INSTANTANEOUS or quantity not in OBIS_POWER_WORDS or phase > 3:
        return " counter "
    qualifier = OBIS_POWER_WORDS[quantity]
    if phase == 0:
        return f" meter power {qualifier} "
    if qualifier == "total":  # one phase's net power is not the meter's total
        qualifier = ""
    return f" meter power l{phase} {qualifier} "
