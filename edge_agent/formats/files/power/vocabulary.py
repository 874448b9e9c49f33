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
LONGEST_NAME = 4000


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIME = _set(
    "time timestamp date datetime ts t epoch unix utc seconds second sec s ms minute minutes tstp day moment "
    "start end datum zeit zeitstempel uhrzeit tijd fecha hora giorno ora heure horodate hour when created"
)
SURELY_TIME = _set("time timestamp date datetime ts epoch unix seconds minutes hour datum zeit tijd fecha hora")
HOUR = _set("hour hr he hora ora heure stunde uur godzina tunti timme hodina")
SLOT = _set("period interval slot periodo")
CALENDAR = [
    _set("year yr yyyy jahr jaar annee ano anno vuosi rok leto"),
    _set("month mm monat maand mois mes mese kuukausi mesec"),
    _set("day dd tag dag jour dia giorno paiva"),
]
MINUTE = _set("minute min minuut minuto")
START = _set("start starting begin beginning from von van fra fran debut desde inicio od alkuaika")
END = _set("end ending ended until to bis tot fin eind einde stop ende hasta til till fim fine slut do loppuaika")
EDITED = _set("revision revised created updated update modified edited published inserted registreringstidspunkt")
METER = _set(
    "meter meterid id entity lclid mpan mprn ean cups nmi pod prm icp esiid customer household house home "
    "building device sensor site serial dataid account zahler zahlpunkt client consumer name"
)
REGISTER = _set(
    "register direction flow channel obis richting metric field variable measure type unit units uom eenheid einheit"
)
QUALITY = _set(
    "quality status validation validity flag validatiestatus qualitat qualite kvalitet laatu estado calidad "
    "valid missing invalid estimated"
)
VALUE = _set(
    "value values val quantity qty amount reading state waarde wert menge valeur valor valore maara mængde volum "
    "wartosc hodnota varde verdi stand meterstand"
)
POWER = _set("power demand load leistung vermogen puissance potenza potencia effekt teho moc vykon p apower")
ENERGY = _set(
    "energy energie energia energi energija energiemenge usage use used verbrauch verbruik consumo consommation "
    "consumi volume zahlerstand forbruk forbrug forbrukning kulutus tarbimine spotreba zuzycie fogyasztas"
)
# At the grid's meter. What is consumed or produced may be measured there, or behind it.
BOUGHT = _set(
    "import imported imports delivered offtake afname levering geleverd bezug netzbezug prelievo prelevata soutirage "
    "purchased drawn inflow pobor pobrana pobranie odber prejeta uttag osto importacion importada"
)
SOLD = _set(
    "export exported exports eksport returned return ret received injection injectie injected teruglevering "
    "teruggeleverd einspeisung netzeinspeisung uberschuss uberschusseinspeisung immissione immessa feedin sold "
    "outflow surplus oddanie oddana dodavka injecao injetada vertido vertida excedente excedentes exportacion "
    "exportada inmatning myynti"
)
IMPORT = BOUGHT | _set("consumption consumed in")
EXPORT = SOLD | _set(
    "out production produced generation generated gen generacion produccion producao erzeugung productie "
    "produzione produksjon produktion tuotanto tootmine vyroba"
)
GRID = _set("grid mains net netz")
WHOLE = GRID | _set("total global main aggregate house sum totaal gesamt")
BEHIND = _set("solar pv inverter battery batterie batterij powerwall self autoconsumo autocons eigenverbrauch")
PART = _set(
    "l1 l2 l3 a b c t1 t2 t3 t4 t5 t6 t7 t8 t9 day night dag nacht peak offpeak onpeak midpeak shoulder high low "
    "ht nt hp hc normal normaal hoog laag dal piek ponta cheias vazio punta llano valle"
)
FILLER = _set(
    "active act real electricity electric current currently instant actual avg average mean of per the from to "
    "tariff tarief tarif stroom strom elektriciteit activa ativa attiva de"
)
FUEL = _set("gas gaz erdgas aardgas water wasser eau m3 therm therms ccf mcf ft3 gallons gal litres liters gj")
MONEY = _set(
    "currency cost costs price prices eur euro euros gbp usd aud nzd nok sek dkk chf dollars cents pence tax vat "
    "kosten preis prijs prix cout precio coste costo pris kostnad hinta cena"
)
MONEY_UNLESS_UNIT = _set("charge charges bill billed fee fees due paid bedrag betrag montant importe")
OTHER_QUANTITY = (
    FUEL
    | MONEY
    | _set(
        "voltage volt volts v u vrms irms spannung intensity amps amp amperes ampere reactive reactiva reativa var "
        "kvar varh kvarh apparent aprt va kva vah kvah pf factor frequency freq hz temperature temp humidity rssi "
        "max min maximum minimum percent co2 index id row unnamed duration length year month week weekday other fund"
    )
)
INVALID = _set("invalid invalide ungultig ongeldig invalido error failed")
UNMEASURED = _set("missing null nodata unavailable puuttuu puuttuva mangler saknas brak fehlt ontbreekt manquant")
DOUBTFUL = (
    INVALID
    | UNMEASURED
    | _set("revised estimated estimate estimation substituted interpolated corrected bad m r e geschat")
)
# Before letter case and signs are dropped.
CODES = [
    (r"(?<![^\W_])(?:A\+|\+A(?![^\W_])|AE(?=_[kK]))", " import energy "),
    (r"(?<![^\W_])(?:A-(?!\w)|(?<!\S)-A(?![^\W_])|AS(?=_[kK]))", " export energy "),
    (r"(?<![^\W_])(?:P\+|\+P\b)", " import power "),
    (r"(?<![^\W_])(?:P-(?!\w)|(?<!\S)-P\b)", " export power "),
    (r"(?<![^\W_])(?:[RQ][ic]?[-+](?!\w)|(?<!\S)[-+][RQ][ic]?\b)", " reactive "),
    (r"(?:\d+#|\bimport )E(\d)\b", r" import t\1 "),
    (r"(?:\d+#|\bexport )B(\d)\b", r" export t\1 "),
    (r"(?:\d-\d:)?\b1\.(?:9|29)\.\d\b", " import energy "),
    (r"(?:\d-\d:)?\b2\.(?:9|29)\.\d\b", " export energy "),
    (r"[$€£]", " currency "),
]
SPELLINGS = [
    (r"kilo ?watt ?(hours?|h)\b|\bk ?w ?hs?\b", "kwh"),
    (r"\bk ?w(atts?)?\b", "kw"),
    (r"\bm w ?h\b", "mwh"),
    (r"watt ?(hours?|h)\b", "wh"),
    (r"kilo ?watts?\b", "kw"),
    (r"\bwatt(s|age)?\b", "w"),
    (r"\bglobal active power\b(?!.*\bw\b)", "global power kw"),  # the UCI layout states no unit
    (r"^sub metering (\d)$", r"sub metering \1 wh"),
    (r"\bfeed in\b", "feedin"),
    (r"\b(off|on|mid) peak\b", r"\1peak"),
    (r"\b(hoog|laag|dal|normaal)tarief\b", r"\1"),
    (r"\bcontrolled ?load\b", "usage t9"),
    (r"\bno data\b|\bnot available\b", "nodata"),
    (r"\bnot valid\b", "invalid"),
    (r"\bfrom (the )?grid\b", "import"),
    (r"\bto (the )?grid\b", "export"),
    (r"\b(?:phase|fase|l) ?([123abc])\b", r"l\1"),
    (r"\b(?:tariff?|tarief|rate|electricity) ?([123])\b", r"t\1"),
    (r"\b1 [78] 0\b", "import"),
    (r"\b2 [78] 0\b", "export"),
    (r"\b1 8 ([12])\b", r"import t\1"),
    (r"\b2 8 ([12])\b", r"export t\1"),
    (r"\bl([abc])\b", r"\1"),
    (r"\bin (k?wh?)\b", r"\1"),
]


@lru_cache(maxsize=4096)
def words(name: str) -> frozenset[str]:
    text = name[:LONGEST_NAME]
    for code, meaning in CODES:
        text = re.sub(code, meaning, text)
    text = re.sub(r"(?i)(?<![a-z])(kwh|kw|mwh)|(?-i:[kK]Wh?|KWH)", lambda unit: f" {unit[0].lower()}", text)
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
