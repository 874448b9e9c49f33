"""Reads Green Button XML, North America's standard meter export, and returns a table with one reading per row.

The file is an Atom feed in which three kinds of entry matter:

- An IntervalBlock holds readings, each with a start, a duration and a value.
- A ReadingType gives a unit, a power of ten, and a direction of flow.
- A MeterReading links IntervalBlocks to their ReadingType.

The `greenbutton-objects` library holds the whole feed in memory, and finds nothing if a link is missing, as one often
is. This module parses the feed incrementally, and uses the order of the entries where there are no links.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from xml.parsers import expat

from edge_agent.formats.files.opening import MEGABYTE, read_text
from edge_agent.formats.files.power.tables.base import MAX_NESTING, Table
from edge_agent.model.errors import InputError, excerpt

# The standard's numeric codes.
UNITS = {"72": "Wh", "38": "W", "169": "therms", "119": "ft3", "42": "m3", "128": "gallons", "73": "varh", "71": "VAh"}
DIRECTIONS = {"1": "import", "19": "export", "4": "net", "20": "total"}
# The values are words that the quality filter knows. The standard calls 10 "questionable". Other codes are "actual".
QUALITIES = {"8": "estimated", "9": "estimated", "10": "revised", "19": "actual"}
NON_ELECTRIC_COMMODITIES = {"7": "gas", "8": "gas", "9": "water"}

METADATA_KINDS = ("ReadingType", "MeterReading")
ENTRY_KINDS = (*METADATA_KINDS, "IntervalBlock")

# These limit the memory that a malformed feed can take.
MAX_ENTRIES = 500_000
MAX_FIELDS = 100  # the most fields in an entry or a reading, and the most links in an entry
MAX_FIELD_CHARACTERS = 200
MAX_CHARACTERS_BETWEEN_ELEMENTS = MEGABYTE

MAX_EPOCH_SECONDS = 1e11  # a larger start time is in milliseconds; durations are always in seconds
UNSTATED_DURATION_S = 1  # a reading without a duration covers only its start, and makes its stream the finest
# One stream is finer than another if its shortest interval is below this fraction of the other's shortest interval.
FINER_RESOLUTION_RATIO = 0.9


@dataclass
class FeedEntry:
    """The metadata of one entry in the feed."""

    kind: str = ""
    """One of `ENTRY_KINDS`, or empty for any other entry."""
    self_link: str = ""
    """The entry's own address, such as `.../UsagePoint/1/MeterReading/2/IntervalBlock/3`."""
    related_links: list[str] = field(default_factory=list)
    fields: dict[str, str] = field(default_factory=dict)
    """The text of each element, by the element's name."""
    preceding: "dict[str, FeedEntry]" = field(default_factory=dict)
    """The nearest earlier entry of each of the `METADATA_KINDS`."""


class IntervalReading(NamedTuple):
    """One reading, with the index of the entry that contains it."""

    entry_index: int
    start: float
    duration_s: float
    value: str
    quality: str


class ReadingStream(NamedTuple):
    """What a series of readings measures. The readings of several entries may belong to one stream."""

    meter: str
    register: str
    """Which of the meter's quantities it is: a direction such as "import", or else "gas" or "water"."""
    unit: str
    power_of_ten: int
    reading_type_identity: int
    """Python's `id()` of the ReadingType entry. It separates streams of one quantity, such as hourly and daily use."""

    @property
    def labels(self) -> tuple[str, str, str]:
        return self.meter, self.register, self.unit


class StreamCoverage(NamedTuple):
    """The time span of some readings in epoch seconds, and the duration of the shortest one."""

    start: float
    end: float
    resolution_s: float

    def merged(self, other: "StreamCoverage") -> "StreamCoverage":
        return StreamCoverage(
            min(self.start, other.start), max(self.end, other.end), min(self.resolution_s, other.resolution_s)
        )

    def overlaps(self, reading: IntervalReading) -> bool:
        return reading.start < self.end and self.start < reading.start + reading.duration_s


class GreenButtonTable(Table):
    """The readings of a Green Button feed. The constructor reads the feed once to learn what each entry measures."""

    def __init__(self, path: Path) -> None:
        parser = FeedParser()
        entry_coverage: dict[int, StreamCoverage] = {}
        for reading in parser.parse(path):
            coverage = StreamCoverage(reading.start, reading.start + reading.duration_s, reading.duration_s)
            entry_coverage[reading.entry_index] = entry_coverage.get(reading.entry_index, coverage).merged(coverage)
        if not entry_coverage:
            raise InputError("the file is XML or a web page, but has no Green Button readings")

        entries = parser.entries
        entries_by_link = {entry.self_link: entry for entry in entries if entry.kind in METADATA_KINDS}
        first_type = next((entry for entry in entries if entry.kind == "ReadingType"), FeedEntry())
        self._stream_of_entry: dict[int, ReadingStream] = {}
        self._coverage: dict[ReadingStream, StreamCoverage] = {}
        for index, coverage in entry_coverage.items():
            reading_type = _find_reading_type(entries[index], entries_by_link) or first_type
            stream = _describe_stream(entries[index], reading_type)
            self._stream_of_entry[index] = stream
            self._coverage[stream] = self._coverage.get(stream, coverage).merged(coverage)
        super().__init__(path)

    def rows(self) -> Iterator[list[str]]:
        """Yield a header and then the readings, leaving out those that would count the same energy twice.

        A feed may give the same energy both by the hour and by the day, and peak demand beside it. So a reading is
        left out if a finer stream covers its time, or if it is power and its meter also has energy readings.
        """
        yield ["meter", "register", "unit", "start time", "value", "quality"]
        meters_with_energy = {stream.meter for stream in self._coverage if stream.unit == "Wh"}
        finer_coverage: dict[ReadingStream, list[StreamCoverage]] = {}
        for reading in FeedParser().parse(self.path):
            stream = self._stream_of_entry[reading.entry_index]
            if stream.unit == "W" and stream.meter in meters_with_energy:
                continue
            if stream not in finer_coverage:
                finer_coverage[stream] = self._coverage_of_finer_streams(stream)
            if any(coverage.overlaps(reading) for coverage in finer_coverage[stream]):
                continue
            value = f"{reading.value}e{stream.power_of_ten}" if reading.value else ""  # such as "1234e-3"
            yield [*stream.labels, f"{reading.start:.0f}", value, reading.quality]

    def _coverage_of_finer_streams(self, stream: ReadingStream) -> list[StreamCoverage]:
        """Return the coverage of each stream that measures the same quantity at a finer resolution."""
        limit_s = FINER_RESOLUTION_RATIO * self._coverage[stream].resolution_s
        return [
            coverage
            for other, coverage in self._coverage.items()
            if other.labels == stream.labels and coverage.resolution_s < limit_s
        ]


class FeedParser:
    """One streaming pass over a feed, which yields the readings and collects each entry's metadata in `entries`."""

    def __init__(self) -> None:
        # The last entry is the one being parsed. The first collects whatever precedes the feed's first entry element.
        self.entries = [FeedEntry()]
        self._parsed_readings: list[IntervalReading] = []
        self._reading_fields: dict[str, str] | None = None  # None outside an IntervalReading element
        self._text = ""
        self._depth = 0
        self._characters_since_element = 0
        self._expat = expat.ParserCreate("utf-8")
        self._expat.buffer_text = True
        self._expat.StartElementHandler = self._start_element
        self._expat.EndElementHandler = self._end_element
        self._expat.CharacterDataHandler = self._add_text
        self._expat.EntityDeclHandler = self._refuse_entity

    def parse(self, path: Path) -> Iterator[IntervalReading]:
        try:
            for index, text in enumerate(read_text(path)):
                if index == 0:
                    text = text[text.find("<") :]  # XML allows nothing before its declaration
                self._characters_since_element += len(text)
                if self._characters_since_element > MAX_CHARACTERS_BETWEEN_ELEMENTS:
                    limit_mb = MAX_CHARACTERS_BETWEEN_ELEMENTS // MEGABYTE
                    raise InputError(f"the file has over {limit_mb} MB of text with no XML element")
                self._expat.Parse(text)
                yield from self._parsed_readings
                self._parsed_readings = []
            self._expat.Parse("", True)
            yield from self._parsed_readings
        except expat.ExpatError as error:
            raise InputError(f"the file is damaged or incomplete XML, or a web page: {error}") from None

    def _refuse_entity(self, name: str, *_: object) -> None:
        """Refuse every entity declaration, because entities can expand without limit."""
        raise InputError(f"the file declares the XML entity {excerpt(name)}, which Green Button files never do")

    def _add_text(self, text: str) -> None:
        self._text = (self._text + text).lstrip()[:MAX_FIELD_CHARACTERS]

    def _start_element(self, qualified_name: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        self._text = ""
        self._characters_since_element = 0
        if self._depth > MAX_NESTING or len(self.entries) > MAX_ENTRIES:
            raise InputError(f"the XML is nested over {MAX_NESTING} levels deep, or has over {MAX_ENTRIES:,} entries")
        name = _local_name(qualified_name)
        entry = self.entries[-1]
        if name == "IntervalReading":
            self._reading_fields = {}
        elif name == "entry":
            self._start_entry(kind="")
        elif name in ENTRY_KINDS and entry.kind in ("", name):
            entry.kind = name
        elif name in ENTRY_KINDS:  # a second kind of content with no entry element of its own
            self._start_entry(kind=name)
        elif name == "link":
            _add_link(entry, attributes)

    def _start_entry(self, kind: str) -> None:
        previous = self.entries[-1]
        preceding = previous.preceding
        if previous.kind in METADATA_KINDS:
            preceding = preceding | {previous.kind: previous}
        self.entries.append(FeedEntry(kind, preceding=preceding))

    def _end_element(self, qualified_name: str) -> None:
        name = _local_name(qualified_name)
        if name == "IntervalReading" and self._reading_fields is not None:
            self._parsed_readings.append(self._build_reading(self._reading_fields))
            self._reading_fields = None
        elif self._text:
            fields = self.entries[-1].fields if self._reading_fields is None else self._reading_fields
            if len(fields) < MAX_FIELDS:
                fields[name] = self._text.strip()
        self._depth -= 1
        self._text = ""

    def _build_reading(self, fields: dict[str, str]) -> IntervalReading:
        try:
            start: float = int(fields["start"])
            block_duration = self.entries[-1].fields.get("secondsPerInterval")  # not standard, but some feeds have it
            duration_s = int(fields.get("duration") or block_duration or UNSTATED_DURATION_S)
        except (KeyError, ValueError):
            line = self._expat.CurrentLineNumber
            raise InputError(f"line {line}: a reading has no valid start or duration") from None
        if start > MAX_EPOCH_SECONDS:
            start /= 1000
        quality = QUALITIES.get(fields.get("quality", ""), "actual")
        return IntervalReading(len(self.entries) - 1, float(start), float(duration_s), fields.get("value", ""), quality)


def _local_name(qualified_name: str) -> str:
    """Remove a namespace prefix such as "espi:"."""
    return qualified_name.rpartition(":")[2]


def _add_link(entry: FeedEntry, attributes: dict[str, str]) -> None:
    """Record an Atom link. If there is no "self" link, another such as "up" stands in for it.

    An IntervalBlock's "up" link starts with the same path, and so still identifies its meter and its MeterReading.
    """
    relation = attributes.get("rel")
    target = attributes.get("href", "")
    if relation == "related":
        if len(entry.related_links) < MAX_FIELDS:
            entry.related_links.append(target)
    elif relation == "self" or not entry.self_link:
        entry.self_link = target


def _find_reading_type(interval_block: FeedEntry, entries_by_link: dict[str, FeedEntry]) -> FeedEntry | None:
    """Follow an IntervalBlock's links to its ReadingType. Where a link is missing, use the nearest earlier entry."""
    parent_link = interval_block.self_link.partition("/IntervalBlock")[0]
    if parent_link and parent_link in entries_by_link:
        meter_reading = entries_by_link[parent_link]
    else:
        meter_reading = interval_block.preceding.get("MeterReading", FeedEntry())
    for link in meter_reading.related_links:
        related = entries_by_link.get(link)
        if related and related.kind == "ReadingType":
            return related
    return interval_block.preceding.get("ReadingType")


def _describe_stream(interval_block: FeedEntry, reading_type: FeedEntry) -> ReadingStream:
    # Some feeds depart from the standard, and state the unit in the block itself: <unitOfMeasure>kWH</unitOfMeasure>.
    fields = interval_block.fields | reading_type.fields
    unit = UNITS.get(fields["uom"], "other quantity") if "uom" in fields else fields.get("unitOfMeasure", "")
    direction = DIRECTIONS.get(fields.get("flowDirection", ""), "import")
    register = NON_ELECTRIC_COMMODITIES.get(fields.get("commodity", ""), direction)
    power_of_ten = fields.get("powerOfTenMultiplier", "0")
    if not power_of_ten.removeprefix("-").isdecimal() or len(power_of_ten) > 3:
        raise InputError(f"the powerOfTenMultiplier {excerpt(power_of_ten)} is not a small whole number")
    _, _, after_usage_point = interval_block.self_link.partition("UsagePoint/")  # the standard's term for a meter
    meter = after_usage_point.partition("/")[0]
    return ReadingStream(meter, register, unit, int(power_of_ten), id(reading_type))
