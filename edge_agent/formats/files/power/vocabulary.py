"""The words that the reader recognises in headers and labels, in the languages of the common exports.

`words` takes a name such as "Verbruik (kWh)" and returns its normalised words, here "verbruik" and "kwh". Other modules
intersect that set with the word sets defined here to learn what a column holds. The sets are in lower case and have no
accents.
"""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from edge_agent.model.errors import InputError, excerpt

Dimension = Literal["power", "energy", "unknown"]


@dataclass(frozen=True)
class Unit:
    """A unit of power or energy."""

    name: str
    factor: float
    """The multiplier that converts a value to W or Wh."""
    is_energy: bool

    @property
    def dimension(self) -> Dimension:
        return "energy" if self.is_energy else "power"


UNITS = {
    unit.name.lower(): unit
    for unit in (
        Unit("W", 1, is_energy=False),
        Unit("kW", 1e3, is_energy=False),
        Unit("Wh", 1, is_energy=True),
        Unit("kWh", 1e3, is_energy=True),
        Unit("MWh", 1e6, is_energy=True),
    )
}
MAX_NAME_CHARACTERS = 4000  # longer names are cut, which limits the time that the regular expressions take


def _word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Words that may name a time column. Those in SURELY_TIME do so even beside unknown words.
TIME = _word_set(
    "time timestamp date datetime ts t epoch unix utc seconds second sec s ms minute minutes tstp day moment "
    "start end datum zeit zeitstempel uhrzeit tijd fecha hora giorno ora heure horodate hour when created"
)
SURELY_TIME = _word_set("time timestamp date datetime ts epoch unix seconds minutes hour datum zeit tijd fecha hora")

# A column that gives the hour, or the number of an interval, within the day. "HE" is short for "hour ending".
HOUR = _word_set("hour hr he hora ora heure stunde uur godzina tunti timme hodina")
SLOT = _word_set("period interval slot periodo")

# Separate columns for the year, the month and the day, in that order.
CALENDAR = [
    _word_set("year yr yyyy jahr jaar annee ano anno vuosi rok leto"),
    _word_set("month mm monat maand mois mes mese kuukausi mesec"),
    _word_set("day dd tag dag jour dia giorno paiva"),
]
MINUTE = _word_set("minute min minuut minuto")

# A time column that gives the start of an interval, its end, or when the row was last edited.
START = _word_set("start starting begin beginning from von van fra fran debut desde inicio od alkuaika")
END = _word_set("end ending ended until to bis tot fin eind einde stop ende hasta til till fim fine slut do loppuaika")
EDITED = _word_set("revision revised created updated update modified edited published inserted registreringstidspunkt")

# A column that says which meter a row belongs to.
METER = _word_set(
    "meter meterid id entity lclid mpan mprn ean cups nmi pod prm icp esiid customer household house home "
    "building device sensor site serial dataid account zahler zahlpunkt client consumer name"
)

# A column that says which of a meter's quantities a row holds, such as import or export.
REGISTER = _word_set(
    "register direction flow channel obis richting metric field variable measure type unit units uom eenheid einheit"
)

# A column that says whether a row's value can be trusted.
QUALITY = _word_set(
    "quality status validation validity flag validatiestatus qualitat qualite kvalitet laatu estado calidad "
    "valid missing invalid estimated"
)

# A column of values whose name does not say what they measure.
VALUE = _word_set(
    "value values val quantity qty amount reading state waarde wert menge valeur valor valore maara mængde volum "
    "wartosc hodnota varde verdi stand meterstand"
)

# A column of power, or of energy.
POWER = _word_set("power demand load leistung vermogen puissance potenza potencia effekt teho moc vykon p apower")
ENERGY = _word_set(
    "energy energie energia energi energija energiemenge usage use used verbrauch verbruik consumo consommation "
    "consumi volume zahlerstand forbruk forbrug forbrukning kulutus tarbimine spotreba zuzycie fogyasztas"
)

# The direction of flow. BOUGHT and SOLD are certainly measured at the grid connection. IMPORT and EXPORT add words for
# consumption and production, which may be measured either there or behind the meter.
BOUGHT = _word_set(
    "import imported imports delivered offtake afname levering geleverd bezug netzbezug prelievo prelevata soutirage "
    "purchased drawn inflow pobor pobrana pobranie odber prejeta uttag osto importacion importada"
)
SOLD = _word_set(
    "export exported exports eksport returned return ret received injection injectie injected teruglevering "
    "teruggeleverd einspeisung netzeinspeisung uberschuss uberschusseinspeisung immissione immessa feedin sold "
    "outflow surplus oddanie oddana dodavka injecao injetada vertido vertida excedente excedentes exportacion "
    "exportada inmatning myynti"
)
IMPORT = BOUGHT | _word_set("consumption consumed in")
EXPORT = SOLD | _word_set(
    "out production produced generation generated gen generacion produccion producao erzeugung productie "
    "produzione produksjon produktion tuotanto tootmine vyroba"
)

# The connection to the grid, and more generally a total for the whole building.
GRID = _word_set("grid mains net netz")
WHOLE = GRID | _word_set("total global main aggregate house sum totaal gesamt")

# Equipment on the customer's side of the meter.
BEHIND_METER = _word_set(
    "solar pv inverter battery batterie batterij powerwall self autoconsumo autocons eigenverbrauch"
)

# One of the parts that add up to a total: a phase, or a tariff period. `SPELLINGS` turns "tariff 1" into "t1", and
# "controlled load" (a circuit that the utility switches and meters separately) into a tariff of its own.
CONTROLLED_LOAD = "t9"
PART = _word_set(
    "l1 l2 l3 a b c t1 t2 t3 t4 t5 t6 t7 t8 t9 day night dag nacht peak offpeak onpeak midpeak shoulder high low "
    "ht nt hp hc normal normaal hoog laag dal piek ponta cheias vazio punta llano valle"
)

# Words that do not change what a column measures.
FILLER = _word_set(
    "active act real electricity electric current currently instant actual avg average mean of per the from to "
    "tariff tarief tarif stroom strom elektriciteit activa ativa attiva de"
)

# Quantities that must never be added to electricity. MONEY_UNLESS_UNIT is money unless the name has a unit, as
# in "Billed kWh". "fund" marks the fundamental's share of a total, as in "a_fund_act_energy".
FUEL = _word_set("gas gaz erdgas aardgas water wasser eau m3 therm therms ccf mcf ft3 gallons gal litres liters gj")
MONEY = _word_set(
    "currency cost costs price prices eur euro euros gbp usd aud nzd nok sek dkk chf dollars cents pence tax vat "
    "kosten preis prijs prix cout precio coste costo pris kostnad hinta cena"
)
MONEY_UNLESS_UNIT = _word_set("charge charges bill billed fee fees due paid bedrag betrag montant importe")
OTHER_QUANTITY = (
    FUEL
    | MONEY
    | _word_set(
        "voltage volt volts v u vrms irms spannung intensity amps amp amperes ampere reactive reactiva reativa var "
        "kvar varh kvarh apparent aprt va kva vah kvah pf factor frequency freq hz temperature temp humidity rssi "
        "max min maximum minimum percent co2 index id row unnamed duration length year month week weekday other fund"
    )
)

# The cells of a quality column: a wrong value, a value that was not measured, and any value that is in doubt.
# "m", "r" and "e" are flags of a single letter.
INVALID = _word_set("invalid invalide ungultig ongeldig invalido error failed")
UNMEASURED = _word_set("missing null nodata unavailable puuttuu puuttuva mangler saknas brak fehlt ontbreekt manquant")
DOUBTFUL = (
    INVALID
    | UNMEASURED
    | _word_set("revised estimated estimate estimation substituted interpolated corrected bad m r e geschat")
)

# Any word showing that a name is about electricity: its quantity, its direction or its unit.
ELECTRICITY = POWER | ENERGY | IMPORT | EXPORT | frozenset(UNITS)

WORD_START = r"(?<![^\W_])"  # no letter or digit precedes; unlike with \b, an underscore separates words
WORD_END = r"(?![^\W_])"  # no letter or digit follows
AFTER_SPACE = r"(?<!\S)"  # or at the start of the text, so that a minus sign is not a hyphen

# Metering codes, and the words that each is replaced with. They depend on letter case and punctuation, so they are
# applied first. A is active energy, P is power, R and Q are reactive, and a plus sign means import.
CODES = [
    (rf"{WORD_START}(?:A\+|\+A{WORD_END}|AE(?=_[kK]))", " import energy "),  # A+, +A, or the Spanish AE_kWh
    (rf"{WORD_START}(?:A-(?!\w)|{AFTER_SPACE}-A{WORD_END}|AS(?=_[kK]))", " export energy "),  # A-, -A or AS_kWh
    (rf"{WORD_START}(?:P\+|\+P\b)", " import power "),  # P+ or +P
    (rf"{WORD_START}(?:P-(?!\w)|{AFTER_SPACE}-P\b)", " export power "),  # P- or -P
    # Q+, R-, +Ri or -Rc, where i is inductive and c is capacitive.
    (rf"{WORD_START}(?:[RQ][ic]?[-+](?!\w)|{AFTER_SPACE}[-+][RQ][ic]?\b)", " reactive "),
    # Australian register codes, as in "55#E1": E1 is the first import register, and B1 the first export register.
    (r"(?:\d+#|\bimport )E(\d)\b", r" import t\1 "),
    (r"(?:\d+#|\bexport )B(\d)\b", r" export t\1 "),
    # OBIS codes are the standard numbers of a meter's registers. These, such as 1-1:1.29.0, are an interval's energy.
    (r"(?:\d-\d:)?\b1\.(?:9|29)\.\d\b", " import energy "),
    (r"(?:\d-\d:)?\b2\.(?:9|29)\.\d\b", " export energy "),
    (r"[$€£]", " currency "),
]

# Variant spellings, and the word that each is replaced with. They are applied in order, to lower-case text without
# punctuation, in which the OBIS code 1.8.0 has become "1 8 0".
SPELLINGS = [
    (r"kilo ?watt ?(hours?|h)\b|\bk ?w ?hs?\b", "kwh"),
    (r"\bk ?w(atts?)?\b", "kw"),
    (r"\bm w ?h\b", "mwh"),
    (r"watt ?(hours?|h)\b", "wh"),
    (r"kilo ?watts?\b", "kw"),
    (r"\bwatt(s|age)?\b", "w"),
    (r"\bglobal active power\b(?!.*\bw\b)", "global power kw"),  # the UCI data set states no unit
    (r"^sub metering (\d)$", r"sub metering \1 wh"),  # nor does it for its sub-meters
    (r"\bfeed in\b", "feedin"),
    (r"\b(off|on|mid) peak\b", r"\1peak"),
    (r"\b(hoog|laag|dal|normaal)tarief\b", r"\1"),
    (r"\bcontrolled ?load\b", f"usage {CONTROLLED_LOAD}"),
    (r"\bno data\b|\bnot available\b", "nodata"),
    (r"\bnot valid\b", "invalid"),
    (r"\bfrom (the )?grid\b", "import"),
    (r"\bto (the )?grid\b", "export"),
    (r"\b(?:phase|fase|l) ?([123abc])\b", r"l\1"),  # "phase 1" becomes "l1", and "phase a" becomes "la" for now
    (r"\b(?:tariff?|tarief|rate|electricity) ?([123])\b", r"t\1"),
    # In these OBIS codes, 1 is import and 2 is export; 7 is power and 8 is a counter; the last number is the tariff.
    (r"\b1 [78] 0\b", "import"),
    (r"\b2 [78] 0\b", "export"),
    (r"\b1 8 ([12])\b", r"import t\1"),
    (r"\b2 8 ([12])\b", r"export t\1"),
    (r"\bl([abc])\b", r"\1"),  # the phase "la" becomes "a"
    (r"\bin (k?wh?)\b", r"\1"),  # the "in" of "Energy in kWh" is not a direction
]

# A unit in any case at the start of a word, as in "KW total", or in its usual case anywhere, as in "importkWh".
UNIT_IN_NAME = re.compile(r"(?i:(?<![a-z])(?:kwh|kw|mwh))|[kK]Wh?|KWH")


@lru_cache(maxsize=4096)
def words(name: str) -> frozenset[str]:
    """Split a name into lower-case words without accents, with codes expanded and spellings made uniform."""
    text = name[:MAX_NAME_CHARACTERS]
    for code, meaning in CODES:
        text = re.sub(code, meaning, text)
    # Separate a unit from the word before it, in lower case so that the next step does not split "kWh".
    text = UNIT_IN_NAME.sub(lambda unit: f" {unit[0].lower()}", text)
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)  # split camelCase
    decomposed = unicodedata.normalize("NFKD", text)
    without_accents = "".join(character for character in decomposed if not unicodedata.combining(character))
    text = " ".join(re.findall(r"[^\W_]+", without_accents.lower()))
    for spelling, standard in SPELLINGS:
        text = re.sub(spelling, standard, text)
    return frozenset(text.split())


def unit_in(text: str) -> Unit | None:
    """Return the unit that a text names, or None if it names none or several."""
    units = [UNITS[word] for word in words(text) if word in UNITS]
    return units[0] if len(units) == 1 else None


def parse_unit(name: str) -> Unit:
    """Return the unit that the user gave with `--unit`. MWh is accepted too, although `--help` does not list it."""
    if name.lower() not in UNITS:
        raise InputError(f"--unit must be W, kW, Wh or kWh, not {excerpt(name)}")
    return UNITS[name.lower()]


def named_dimension(name: str) -> Dimension:
    """Return whether a name indicates power or energy, by its unit or else by a word such as "demand" or "usage"."""
    unit = unit_in(name)
    if unit:
        return unit.dimension
    if words(name) & POWER:
        return "power"
    if words(name) & ENERGY:
        return "energy"
    return "unknown"
