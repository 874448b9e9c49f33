"""Finds a table's header, and what each column is for, from its first rows."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import groupby
from statistics import median

from edge_agent.formats.files import vocabulary as known
from edge_agent.formats.files.columns import MEANINGFUL, find_column, listing
from edge_agent.formats.files.numbers import NO_VALUE, split_number
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.stamps import DAY, has_clock, is_clock, is_stamp, parse_clock
from edge_agent.formats.files.tables import Table
from edge_agent.formats.files.vocabulary import unit_in, words
from edge_agent.model.errors import InputError

EARLIEST_EPOCH = 3e8
SLOTS_A_DAY = (24, 48, 96, 144, 288)
SAMPLED_CELLS = 40_000


@dataclass
class Layout:
    names: list[str]
    header: list[str]
    """As written, to tell when it comes again. Empty if there is none."""
    first_row: int
    titles: str
    sample: list[list[str]]
    time: int | None = None
    """None if the times are in the header, one a column."""
    clock: int | None = None
    meter: int | None = None
    quality: int | None = None
    registers: list[int] = field(default_factory=list)
    values: list[int] = field(default_factory=list)
    slots: list[float] | None = None
    """For a day a row, when each value column starts."""

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.sample if row[column].lower() not in NO_VALUE]

    def kind(self, column: int) -> str:
        kinds = Counter(map(_kind, self.cells(column)[:40]))
        return kinds.most_common(1)[0][0] if kinds else "empty"


def find_layout(table: Table, options: ReadOptions) -> Layout:
    head = table.head[: max(SAMPLED_CELLS // max([1, *map(len, table.head)]), 30)]
    layout = _times_across(head)
    if layout is None:
        layout = _find_header(head, table)
        _find_time(layout, options)
    _find_labels(layout, options)
    _find_slots(layout)
    return layout


def _kind(cell: str) -> str:
    if number := split_number(cell):
        is_epoch = re.fullmatch(r"\d{9,19}([.,]\d*)?", number[0]) and float(number[0][:9]) > 0
        return "epoch" if is_epoch and float(number[0].replace(",", ".")) >= EARLIEST_EPOCH else "number"
    return "clock" if is_clock(cell) else "stamp" if is_stamp(cell) else "text" if cell else "empty"


def _times_across(head: list[list[str]]) -> Layout | None:
    for index, row in enumerate(head[:20]):
        stamps = [column for column, cell in enumerate(row) if is_stamp(cell)] if len(row) > 4 else []
        if len(stamps) > max(len(row) / 2, 4):
            layout = _under_header(head, row, row, index + 1, index)
            layout.values = stamps
            return layout
    return None


def _find_header(head: list[list[str]], table: Table) -> Layout:
    kinds = [[_kind(cell) for cell in row] for row in head]
    anchors = _rows_with_the_commonest_time(kinds)
    if not anchors:
        raise InputError("there are no rows with a time and a number")
    numbers = {index: sum(kind in ("number", "epoch") for kind in kinds[index]) for index in anchors}
    usual = median(len(head[index]) for index in anchors)
    first = next((index for index in anchors if numbers[index] and len(head[index]) >= usual - 1), anchors[0])
    above = [index for index in range(first) if sum(map(bool, head[index])) > (len(head[index]) < usual - 1)]
    above = [index for index in above if not re.fullmatch(r"[-=_|+:`\s]*", "".join(head[index]))]
    while above and above[-1] in anchors:
        first = above.pop()
    if not above or len(head[above[-1]]) < 2 or (table.delimiter is None and len(head[above[-1]]) < usual - 1):
        names = [f"column {number}" for number in range(1, max(len(head[index]) for index in anchors) + 1)]
        return _under_header(head, names, [], first, first)
    top = above[-1]
    names = header = head[top]
    if len(above) > 1 and _continues(head[above[-2]], header):
        top = above[-2]
        names = [f"{upper} {lower}".strip() for upper, lower in zip(head[top], header, strict=True)]
    return _under_header(head, names, header, above[-1] + 1, top)


def _rows_with_the_commonest_time(kinds: list[list[str]]) -> list[int]:
    numeric = sum("number" in row or "epoch" in row for row in kinds)
    for wanted in ("stamp", "epoch", "number"):
        counts = Counter(column for row in kinds for column, kind in enumerate(row) if kind == wanted)
        if counts and max(counts.values()) > numeric / 2:
            column = min(column for column, count in counts.items() if count >= 0.8 * max(counts.values()))
            return [index for index, row in enumerate(kinds) if row[column : column + 1] == [wanted]]
    return []


def _continues(upper: list[str], lower: list[str]) -> bool:
    """Whether `lower` holds the units for the names in `upper`."""
    if len(upper) != len(lower) or sum(map(bool, upper)) < sum(map(bool, lower)):
        return False
    if any(_kind(cell) not in ("text", "empty") for cell in upper):
        return False
    names_time = [any(words(cell) & known.TIME for cell in row) for row in (upper, lower)]
    return names_time[0] and (not names_time[1] or any(len(words(cell)) == 1 and unit_in(cell) for cell in lower))


def _under_header(head: list[list[str]], names: list[str], header: list[str], first: int, top: int) -> Layout:
    seen: Counter[str] = Counter()
    unique = []
    for number, name in enumerate(names, 1):
        seen[name] += 1
        unique.append(f"column {number}" if not name else name if seen[name] == 1 else f"{name} ({seen[name]})")
    padding = [""] * len(names)
    sample = [(row + padding)[: len(names)] for row in head[first:] if any(row) and row != header]
    return Layout(unique, header, first, " ".join(cell for row in head[:top] for cell in row), sample)


def _find_time(layout: Layout, options: ReadOptions) -> None:
    names = layout.names
    kinds = [layout.kind(column) for column in range(len(names))]

    def pick(columns: list[int]) -> int | None:
        """Of a start and an end, the start."""
        return min(
            columns, key=lambda c: (bool(words(names[c]) & known.END), not words(names[c]) & known.TIME), default=None
        )

    def of_kind(*wanted: str) -> list[int]:
        return [column for column, kind in enumerate(kinds) if kind in wanted]

    timely = [column for column in of_kind("number", "epoch") if _names_a_time(names[column])]
    rising = [c for c in of_kind("epoch") if len(set(layout.cells(c))) > 1 and not words(names[c]) & known.METER]
    full = [column for column in of_kind("stamp") if any(map(has_clock, layout.cells(column)))]
    if options.time_column:
        layout.time = find_column(options.time_column, names, "--time-column")
    else:
        ranked = (full, [c for c in timely if kinds[c] == "epoch"], of_kind("stamp"), timely, rising)
        layout.time = pick(next((columns for columns in ranked if columns), []))
    if layout.time is None:
        raise InputError(
            f"none of {listing(names)} holds times; name the one that does with --time-column, "
            "or give --rate if these are waveform samples"
        )
    is_date = all(re.fullmatch(r"(19|20)\d{6}|[2-7]\d{4}(\.0)?", cell) for cell in layout.cells(layout.time))
    if layout.time not in full and (kinds[layout.time] == "stamp" or is_date):
        hours = [column for column in timely if words(names[column]) & known.HOUR]
        layout.clock = pick(of_kind("clock") or hours)
    taken = {layout.time, layout.clock, *timely, *rising}
    layout.values = [column for column in of_kind("number", "epoch", "empty") if column not in taken]
    # A sensor that is "off" or "error" at first is still the one that was asked for.
    layout.values += [column for column in of_kind("text") if any(map(split_number, layout.cells(column)))]


def _names_a_time(name: str) -> bool:
    """The "s" of "m/s" or the "day" of a tariff does not."""
    said = words(name)
    return bool(said & known.TIME) and not said & MEANINGFUL and bool(said & known.SURELY_TIME or said <= known.TIME)


def _find_labels(layout: Layout, options: ReadOptions) -> None:
    names = layout.names
    kinds = {column: layout.kind(column) for column in range(len(names)) if column not in (layout.time, layout.clock)}
    if layout.time is None:
        kinds = {column: kind for column, kind in kinds.items() if column not in set(layout.values)}
    texts = [column for column, kind in kinds.items() if kind == "text"]
    layout.quality = next((column for column in kinds if words(names[column]) & known.QUALITY), None)
    if options.quality_column:
        layout.quality = find_column(options.quality_column, names, "--quality-column")
    layout.registers = [
        column
        for column in texts
        if words(names[column]) & known.REGISTER and any(words(cell) & MEANINGFUL for cell in layout.cells(column))
    ]
    free = [column for column in kinds if column != layout.quality and column not in layout.registers]
    named = [column for column in free if _names_meters(layout, column, kinds[column])]
    if options.meter_column:
        layout.meter = find_column(options.meter_column, names, "--meter-column")
    elif layout.time is None:
        layout.meter = next(iter(free), None)
    else:
        telling = [column for column in free if column in texts and _tells_rows_apart(layout, column)]
        layout.meter = next(iter([column for column in named if column in telling] + named + telling), None)
    labels = {layout.meter, layout.quality, *layout.registers, *named}
    layout.values = sorted(column for column in layout.values if column not in labels)


def _names_meters(layout: Layout, column: int, kind: str) -> bool:
    said, cells = words(layout.names[column]), layout.cells(column)
    if not said & known.METER or said & (MEANINGFUL | known.REGISTER) or not cells:
        return False
    if kind == "text":
        return len(set(cells)) < len(cells) or _tells_rows_apart(layout, column)
    is_label = said <= known.METER | {"no", "number", "code"} and all(cell.isdecimal() for cell in cells)
    return (
        is_label
        and len(layout.values) > 1
        and (len(list(groupby(cells))) <= len(cells) / 8 + 1 or _tells_rows_apart(layout, column))
    )


def _tells_rows_apart(layout: Layout, column: int) -> bool:
    keys = [key for key in (layout.time, layout.clock, *layout.registers) if key is not None]
    without = {tuple(row[key] for key in keys) for row in layout.sample}
    return len({tuple(row[key] for key in (*keys, column)) for row in layout.sample}) > 1.5 * len(without)


def _find_slots(layout: Layout) -> None:
    if layout.time is None or layout.clock is not None or any(map(has_clock, layout.cells(layout.time))):
        return
    if layout.kind(layout.time) == "epoch":
        return
    written = [name.split(" (")[0] for name in layout.names]
    clocks = {c: clock[0] for c in layout.values if is_clock(written[c]) and (clock := parse_clock(written[c], True))}
    numbered = [
        c for c in layout.values if re.fullmatch(r"(hh|h|hour|hr|he|slot|period|p)?[ _]?\d{1,3}", written[c].lower())
    ]
    if len(clocks) >= 4:
        starts = list(clocks.values())
        if starts[0] > 0 and starts[-1] in (0, DAY):  # each column is named for its end
            starts = [0, *starts[:-1]]
        layout.values, layout.slots = list(clocks), starts
    elif len(numbered) in SLOTS_A_DAY and layout.header:
        layout.values, layout.slots = numbered, [DAY * slot / len(numbered) for slot in range(len(numbered))]
