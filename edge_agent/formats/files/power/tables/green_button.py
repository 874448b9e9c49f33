"""Green Button, North America's standard export: an Atom feed whose links say which readings have which unit.

The library for it holds the whole feed in memory, and finds nothing if a link is missing, as it often is.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from typing import NamedTuple
from xml.parsers import expat

from edge_agent.formats.files.opening import LONGEST_LINE, read_text
from edge_agent.formats.files.power.tables.base import DEEPEST, Table
from edge_agent.model.errors import InputError, excerpt

UNITS = {"72": "Wh", "38": "W", "169": "therms", "119": "ft3", "42": "m3", "128": "gallons", "73": "varh", "71": "VAh"}
DIRECTIONS = {"1": "import", "19": "export", "4": "net", "20": "total"}
QUALITIES = {"8": "estimated", "9": "estimated", "10": "revised", "19": "actual"}
GAS_OR_WATER = {"7": "gas", "8": "gas", "9": "water"}
KINDS = ("ReadingType", "MeterReading", "IntervalBlock")
MAX_ENTRIES, LONGEST_TEXT, MAX_FIELDS = 500_000, 200, 100


@dataclass
class Entry:
    kind: str = ""
    own: str = ""
    related: list[str] = field(default_factory=list)
    fields: dict[str, str] = field(default_factory=dict)
    after: "dict[str, Entry]" = field(default_factory=dict)
    """The latest earlier entry of each kind."""


class Stream(NamedTuple):
    meter: str
    register: str
    unit: str
    exponent: int
    source: int
    """Tells apart two of one kind, such as hours and days."""


class GreenButton(Table):
    def __init__(self, path: Path) -> None:
        self.path = path
        spans: dict[int, tuple[float, float, float]] = {}
        entries: list[Entry] = []
        for number, start, seconds, _, _ in self._readings(entries):
            first, last, shortest = spans.get(number, (inf, -inf, inf))
            spans[number] = min(first, start), max(last, start + seconds), min(shortest, seconds)
        if not spans:
            raise InputError("it is XML or a web page, but has no Green Button readings")
        by_link = {entry.own: entry for entry in entries if entry.kind in KINDS[:2]}
        types = [entry for entry in entries if entry.kind == "ReadingType"]
        self._streams = {number: _stream_of(entries[number], by_link, types) for number in spans}
        self._spans: dict[Stream, tuple[float, float, float]] = {}
        for number, stream in self._streams.items():
            (first, last, shortest), own = self._spans.get(stream, spans[number]), spans[number]
            self._spans[stream] = min(first, own[0]), max(last, own[1]), min(shortest, own[2])
        super().__init__(path)

    def rows(self) -> Iterator[list[str]]:
        yield ["meter", "register", "unit", "start time", "value", "quality"]
        finer: dict[Stream, list[tuple[float, float, float]]] = {}
        has_energy = {stream.meter for stream in self._spans if stream.unit == "Wh"}
        for number, start, seconds, value, quality in self._readings([]):
            if (stream := self._streams[number]) not in finer:
                alike = [span for other, span in self._spans.items() if other[:3] == stream[:3]]
                finer[stream] = [span for span in alike if span[2] < 0.9 * self._spans[stream][2]]
            # A feed may give the same energy by the hour and by the day, and peak demand beside it.
            is_repeat = any(start < last and first < start + seconds for first, last, _ in finer[stream])
            if not is_repeat and not (stream.unit == "W" and stream.meter in has_energy):
                yield [*stream[:3], f"{start:.0f}", value and f"{value}e{stream.exponent}", quality]

    def _readings(self, entries: list[Entry]) -> Iterator[tuple[int, float, float, str, str]]:
        """Each with the number of its entry, its start, seconds, value and quality."""
        feed, is_first = Feed(entries), True
        try:
            for block in read_text(self.path):
                feed.parse(block[block.find("<") :] if is_first else block)
                yield from feed.found
                feed.found, is_first = [], False
            feed.parser.Parse("", True)
            yield from feed.found
        except expat.ExpatError as error:
            raise InputError(f"it is damaged or unfinished XML, or a web page: {error}") from None


class Feed:
    def __init__(self, entries: list[Entry]) -> None:
        self.found: list[tuple[int, float, float, str, str]] = []
        self._entries, self._depth, self._text, self._quiet = entries, 0, "", 0
        self._reading: dict[str, str] | None = None
        entries.append(Entry())
        parser = self.parser = expat.ParserCreate("utf-8")
        parser.StartElementHandler, parser.EndElementHandler = self._open, self._close
        parser.CharacterDataHandler, parser.EntityDeclHandler, parser.buffer_text = self._note, self._refuse, True

    def parse(self, block: str) -> None:
        self._quiet += len(block)
        if self._quiet > LONGEST_LINE >> 4:
            raise InputError(f"it has over {LONGEST_LINE >> 24} MB with no XML element")
        self.parser.Parse(block)

    def _refuse(self, name: str, *_: object) -> None:
        raise InputError(f"it declares the XML entity {excerpt(name)}, as no Green Button file does")

    def _note(self, text: str) -> None:
        self._text = (self._text + text).lstrip()[:LONGEST_TEXT]

    def _open(self, name: str, attributes: dict[str, str]) -> None:
        name, entry = name.rpartition(":")[2], self._entries[-1]
        self._depth, self._text, self._quiet = self._depth + 1, "", 0
        if self._depth > DEEPEST or len(self._entries) > MAX_ENTRIES:
            raise InputError(f"it is nested over {DEEPEST} levels deep, or has over {MAX_ENTRIES:,} entries")
        if name == "IntervalReading":
            self._reading = {}
        elif name == "entry" or (name in KINDS and entry.kind not in ("", name)):
            after = entry.after | {entry.kind: entry} if entry.kind in KINDS[:2] else entry.after
            self._entries.append(Entry("" if name == "entry" else name, after=after))
        elif name in KINDS:
            entry.kind = name
        elif name == "link" and attributes.get("rel") == "related":
            entry.related += [attributes.get("href", "")][: MAX_FIELDS - len(entry.related)]
        elif name == "link" and (attributes.get("rel") == "self" or not entry.own):
            entry.own = attributes.get("href", "")

    def _close(self, name: str) -> None:
        name, entry, reading = name.rpartition(":")[2], self._entries[-1], self._reading
        if name == "IntervalReading" and reading is not None:
            try:
                start = int(reading["start"])
                seconds = int(reading.get("duration") or entry.fields.get("secondsPerInterval") or 1)
                span = float(start / 1000 if start > 1e11 else start), float(seconds)
            except (KeyError, ValueError):
                raise InputError(f"line {self.parser.CurrentLineNumber}: a reading has no start or duration") from None
            quality = QUALITIES.get(reading.get("quality", ""), "actual")
            self.found.append((len(self._entries) - 1, *span, reading.get("value", ""), quality))
            self._reading = None
        elif self._text and len(fields := entry.fields if reading is None else reading) < MAX_FIELDS:
            fields[name] = self._text.strip()
        self._depth, self._text = self._depth - 1, ""


def _stream_of(block: Entry, by_link: dict[str, Entry], types: list[Entry]) -> Stream:
    """By its links; failing those, by the order of the entries."""
    reading = by_link.get(block.own.partition("/IntervalBlock")[0] or "none") or block.after.get(
        "MeterReading", Entry()
    )
    linked = [by_link[link] for link in reading.related if link in by_link and by_link[link].kind == "ReadingType"]
    kind = next(iter([*linked, *filter(None, [block.after.get("ReadingType")]), *types]), Entry())
    fields = block.fields | kind.fields
    unit = UNITS.get(fields["uom"], "other quantity") if "uom" in fields else fields.get("unitOfMeasure", "")
    register = GAS_OR_WATER.get(fields.get("commodity", "")) or DIRECTIONS.get(
        fields.get("flowDirection", ""), "import"
    )
    exponent = fields.get("powerOfTenMultiplier", "0")
    if not (exponent.removeprefix("-").isdecimal() and len(exponent) < 4):
        raise InputError(f"the powerOfTenMultiplier {excerpt(exponent)} is no whole number")
    meter = (block.own + "/").partition("UsagePoint/")[2].partition("/")[0]
    return Stream(meter, register, unit, int(exponent), id(kind) if kind.kind else 0)
