"""What the words in a header mean, in the languages of the common exports."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from edge_agent.model.errors import InputError, excerpt


@dataclass(frozen=True)
class Unit:
    name: str
    factor: float
    """To W or Wh."""
    is_energy: bool


UNITS = {
    unit.name.lower(): unit
    for unit in (
        Unit("W", 1, False),
        Unit("kW", 1e3, False),
        Unit("Wh", 1, True),
        Unit("kWh", 1e3, True),
        Unit("MWh", 1e6, True),
    )
}


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIME = _set(
    "time timestamp date datetime ts t epoch unix utc seconds second sec s ms minute minutes tstp day "
    "start end datum zeit zeitstempel uhrzeit tijd fecha hora giorno ora heure horodate hour when created"
)
SURELY_TIME = _set("time timestamp date datetime ts epoch unix seconds minutes hour datum zeit tijd fecha hora")
HOUR = _set("hour hora ora heure stunde uur")
END = _set("end ending until to bis tot fin eind einde stop ende hasta")
METER = _set(
    "meter meterid id entity lclid mpan mprn ean cups nmi pod prm icp customer household house home "
    "building device sensor site serial dataid account zahler zahlpunkt client consumer name"
)
REGISTER = _set(
    "register direction flow channel obis richting metric field variable measure type unit units uom eenheid einheit"
)
QUALITY = _set("quality status validation validity flag validatiestatus qualitat")
POWER = _set("power demand load leistung vermogen puissance potenza potencia p apower")
ENERGY = _set("energy energie energia usage use verbrauch verbruik consumo consommation volume zahlerstand")
IMPORT = _set(
    "import imported imports delivered offtake consumption consumed afname levering bezug prelievo "
    "soutirage in purchased drawn"
)
EXPORT = _set(
    "export exported exports returned return ret received injection injectie injected teruglevering "
    "einspeisung immissione feedin out production produced generation generated sold"
)
WHOLE = _set("total global mains main grid aggregate house sum totaal gesamt net")
PART = _set("l1 l2 l3 a b c t1 t2 t3 day night dag nacht peak offpeak high low ht nt hp hc normal")
FILLER = _set(
    "active act real electricity electric current currently instant actual avg average mean of per the from to"
)
OTHER_QUANTITY = _set(
    "voltage volt volts v u vrms irms spannung intensity amps amp amperes ampere reactive var kvar varh kvarh "
    "apparent aprt va kva vah kvah pf factor frequency freq hz temperature temp humidity cost costs price "
    "eur gbp usd pence tax rssi gas water m3 max min maximum minimum percent co2 index id row unnamed "
    "duration length year month week weekday"
)
SPELLINGS = [
    (r"kilo ?watt ?(hours?|h)\b|\bk ?w ?hs?\b", "kwh"),
    (r"\bk w\b", "kw"),
    (r"\bm w ?h\b", "mwh"),
    (r"watt ?(hours?|h)\b", "wh"),
    (r"kilo ?watts?\b", "kw"),
    (r"\bwatt(s|age)?\b", "w"),
    (r"\bglobal active power\b(?!.*\bw\b)", "global power kw"),  # the UCI layout states no unit
    (r"^sub metering (\d)$", r"sub metering \1 wh"),
    (r"\bfeed in\b", "feedin"),
    (r"\boff peak\b", "offpeak"),
    (r"\b(?:phase|fase|l) ?([123abc])\b", r"l\1"),
    (r"\b(?:tariff?|tarief|rate) ?([123])\b", r"t\1"),
    (r"\b1 [78] 0\b", "import"),
    (r"\b2 [78] 0\b", "export"),
    (r"\b1 8 ([12])\b", r"import t\1"),
    (r"\b2 8 ([12])\b", r"export t\1"),
    (r"\bl([abc])\b", r"\1"),
    (r"\bin (k?wh?)\b", r"\1"),
]


@lru_cache(maxsize=4096)
def words(name: str) -> frozenset[str]:
    text = re.sub(r"(?i)(?<![a-z])(kwh|kw|mwh)|(?-i:[kK]Wh?|KWH)", lambda unit: f" {unit[0].lower()}", name)
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)
    text = "".join(sign for sign in unicodedata.normalize("NFKD", text) if not unicodedata.combining(sign))
    text = " ".join(re.findall(r"[^\W_]+", text.lower()))
    for spelling, usual in SPELLINGS:
        text = re.sub(spelling, usual, text)
    return frozenset(text.split())


def unit_in(text: str) -> Unit | None:
    """The unit that a text names, if it names just one."""
    named = [UNITS[word] for word in words(text) if word in UNITS]
    return named[0] if len(named) == 1 else None


def parse_unit(name: str) -> Unit:
    if name.lower() not in UNITS:
        raise InputError(f"--unit takes W, kW, Wh or kWh, not {excerpt(name)}")
    return UNITS[name.lower()]


def says_energy(name: str) -> bool | None:
    """True for energy, False for power, None if the name does not say."""
    if unit := unit_in(name):
        return unit.is_energy
    return False if words(name) & POWER else True if words(name) & ENERGY else None
