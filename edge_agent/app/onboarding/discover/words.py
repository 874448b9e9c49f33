"""What the words in topics and keys mean."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

MEANINGS = {
    "power": "power pwr leistung puissance vermogen effekt potencia potenza demand",
    "W": "w watt watts",
    "kW": "kw",
    "mW": "mw",
    "weak": "p",
    "now": "actual momentary momentan instant instantaneous currently curr cur now live aktuell aktuelle akt",
    "active": "active act real wirk",
    "apparent": "apparent aprt schein va kva",
    "total": "total tot sum summe gesamt all combined totaal saldo ges",
    "import": "import imported delivered drawn bezug in from purchase purchased buy positive plus afname levering",
    "export": "export exported returned return returndelivery received injected injection einspeisung lieferung "
    "feed feedin out to supply sell negative minus teruglevering",
    # These two are directions beside each other, and roles alone.
    "use": "consumption consumed consume usage verbrauch verbruik",
    "yield": "production produced generation generated erzeugung",
    "charge": "charge charging",
    "discharge": "discharge discharging",
    "grid": "grid mains net netz evu utility powermeter smartmeter hausanschluss",
    "meter": "meter main emeter em zaehler zahler sml linky dsmr han lesekopf electricity strom tic site",
    "house": "house home haus household load whole",
    "solar": "solar pv mppt inverter wechselrichter dtu balkon",
    "battery": "battery batt bat akku batterie storage",
    "circuit": "plug socket steckdose switch relay pm outlet lamp light kettle washer washing dryer dishwasher fridge "
    "freezer oven heater boiler heatpump pump waermepumpe charger wallbox loadpoints ev tv circuit garage kitchen",
    "flow": "flow direction",
    "clamp": "channel channels ch ct clamp",
    "filler": "state value val raw sensor sensors status data reading tele agg json",
    "amps": "current",
    "other": "dc energy energie kwh wh factor pf reactive react blind var kvar voltage volt vrms frequency freq hz "
    "percent percentage soc level behavior outage failure failures tariff price cost counter cumulative tx transmit "
    "rssi wifi calibration precision alarm mode time timestamp temperature interval count",
    # These may be in watts, but are not what flows now.
    "derived": "max min maximum minimum limit threshold avg average mean peak today day daily yesterday week month "
    "year hour setpoint target rated nominal available forecast estimated last overpower capacity",
}
MEANING_OF = {word: meaning for meaning, words in MEANINGS.items() for word in words.split()}
# Names that cannot be taken apart.
SYNONYMS = {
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
OBIS_POWER = {1: "import", 2: "export", 15: "", 16: "total"}  # the first number; 20 more for each phase
PHASES = {"1": 1, "2": 2, "3": 3, "a": 1, "b": 2, "c": 3, "x": 1, "y": 2, "z": 3}
PHASE_MARKS = {"l", "phase", "ph", "fase"}

OBIS = re.compile(r"(?<![\d.])(?:1[-_]\d[:_])?(\d{1,2})[._-]([6-9])[._-](\d)(?:[*._]255)?(?![\d.])")
OBIS_HEX = re.compile(r"\b0100([0-9a-f]{2})0([6-9])0(\d)ff\b", re.IGNORECASE)
UNIT = re.compile(r"(?<![a-z])(kWh|kW|kVAr?h?)")
PIECE = re.compile(r"[A-Z]?[a-zäöüé]+|[A-Z]+(?![a-z])|\d+")
# Long words are also found inside others, as in "powertotal" and "wirkleistung".
INSIDE = re.compile("({})".format("|".join(sorted((w for w in MEANING_OF if len(w) > 4), key=len, reverse=True))))


class Word(NamedTuple):
    text: str
    meaning: str | None
    """A key of `MEANINGS`, `phase` with its number as the text, or `index`."""


@lru_cache(maxsize=4096)
def words_of(name: str) -> tuple[Word, ...]:
    name = OBIS_HEX.sub(lambda code: f"{int(code[1], 16)}.{code[2]}.{code[3]}", name[:200])
    name = UNIT.sub(lambda unit: f" {unit[0].lower()} ", OBIS.sub(_spell_out, name))
    texts = [text for piece in PIECE.findall(name) for text in _split(piece.lower())]
    words: list[Word] = []
    for text in texts:
        if text in PHASES and words and words[-1].text in PHASE_MARKS:
            words[-1] = Word(str(PHASES[text]), "phase")
        else:
            words.append(Word(text, "index" if text.isdecimal() or text in PHASES else MEANING_OF.get(text)))
    # An "energy meter's power" is power.
    ends_in_power = bool(words) and "power" in meanings(words[1:]) and words[-1].text != "energy"
    return tuple(word._replace(meaning=None) if word.text == "energy" and ends_in_power else word for word in words)


def meanings(words: Iterable[Word]) -> set[str]:
    return {word.meaning for word in words if word.meaning}


def _split(piece: str) -> list[str]:
    if piece in SYNONYMS:
        return SYNONYMS[piece].split()
    return [piece] if piece in MEANING_OF else [part for part in INSIDE.split(piece) if part]


def _spell_out(code: re.Match[str]) -> str:
    phase, quantity = divmod(int(code[1]), 20)
    if code[2] != "7" or quantity not in OBIS_POWER or phase > 3:
        return " counter "
    return (
        f" meter power l{phase} {OBIS_POWER[quantity].replace('total', '')} "
        if phase
        else f" meter power {OBIS_POWER[quantity]} "
    )
