"""Which columns say when a reading was taken."""

import re
from typing import NamedTuple

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power import vocabulary as known
from edge_agent.formats.files.power.columns.layout import Layout
from edge_agent.formats.files.power.columns.power_columns import MEANINGFUL, find_column, listing
from edge_agent.formats.files.power.numbers import split_number
from edge_agent.formats.files.power.stamps import DAY, has_clock, is_clock, parse_clock
from edge_agent.formats.files.power.vocabulary import words
from edge_agent.model.errors import InputError

SLOTS_A_DAY = (24, 48, 96, 144, 288)
MAX_COMPARED = 20


class Choice(NamedTuple):
    time: int
    clock: int | None


def find_time(layout: Layout, options: ReadOptions) -> None:
    names, kinds = layout.names, [layout.kind(column) for column in range(len(layout.names))]

    def of_kind(*wanted: str) -> list[int]:
        return [column for column, kind in enumerate(kinds) if kind in wanted]

    numbers = of_kind("number", "epoch")
    timely = [column for column in numbers if _names_a_time(names[column])]
    rising = [c for c in of_kind("epoch") if len(set(layout.cells(c))) > 1 and not words(names[c]) & known.METER]
    full = [column for column in of_kind("stamp")[:MAX_COMPARED] if any(map(has_clock, layout.cells(column)))]
    counts = [c for c in numbers if _counts_the_day(names[c], layout, c)]
    clocks = of_kind("clock")[:MAX_COMPARED] or counts or [c for c in timely if words(names[c]) & {"time", "zeit"}]

    def with_clock(time: int) -> Choice:
        is_date = all(re.fullmatch(r"(19|20)\d{6}|[2-7]\d{4}(\.0)?", cell) for cell in layout.cells(time))
        others = [column for column in clocks if column != time]
        if time in full or not (kinds[time] == "stamp" or is_date):
            others = []
        return Choice(time, min(others, key=lambda column: _is_end(names[column]), default=None))

    if options.time_column:
        found = [find_column(options.time_column, names, "--time-column")]
    else:
        found = [*full, *(c for c in timely if kinds[c] == "epoch"), *of_kind("stamp")][: 2 * MAX_COMPARED]
    if not found and (parts := _calendar(layout, numbers)):
        layout.time, *layout.calendar = parts
        layout.clock = next(iter(clocks), None)
    elif found := found or (timely or rising)[:MAX_COMPARED]:
        layout.time, layout.clock = _likeliest(layout, list(map(with_clock, found)))
    else:
        raise InputError(
            f"none of {listing(names)} holds times; name the one that does with --time-column, "
            "or give --rate if these are waveform samples"
        )
    taken = {layout.time, layout.clock, *layout.calendar, *timely, *rising}
    layout.values = [column for column in of_kind("number", "epoch", "empty") if column not in taken]
    # A sensor that is "off" or "error" at first is still the one that was asked for.
    layout.values += [column for column in of_kind("text") if any(map(split_number, layout.cells(column)))]


def _likeliest(layout: Layout, choices: list[Choice]) -> Choice:
    """Not when a row was edited; the one that tells most rows apart; a start; one that needs no zone."""
    spread = [len({tuple(row[c] for c in each if c is not None) for row in layout.sample}) for each in choices]
    said = [words(layout.names[each.time]) for each in choices]
    most = max((count for count, own in zip(spread, said, strict=True) if not own & known.EDITED), default=0)
    ranks = [
        (bool(own & known.EDITED), count < 0.9 * most, bool(own & known.END), "utc" not in own)
        for own, count in zip(said, spread, strict=True)
    ]
    return choices[ranks.index(min(ranks))]


def _is_end(name: str) -> bool:
    return bool(words(name) & known.END)


def _names_a_time(name: str) -> bool:
    """The "s" of "m/s" or the "day" of a tariff does not."""
    said = words(name)
    return bool(said & known.TIME) and not said & MEANINGFUL and bool(said & known.SURELY_TIME or said <= known.TIME)


def _counts_the_day(name: str, layout: Layout, column: int) -> bool:
    """Hours, or numbered half or quarter hours."""
    if words(name) & MEANINGFUL or not words(name) & (known.HOUR | known.SLOT):
        return False
    return bool(words(name) & known.HOUR) or len({cell for cell in layout.cells(column) if cell.isdecimal()}) >= 23


def _calendar(layout: Layout, numbers: list[int]) -> list[int]:
    """The columns of year, month, day and perhaps minute."""
    named = [
        next((c for c in numbers if (said := words(layout.names[c])) and said <= part), None)
        for part in (*known.CALENDAR, known.MINUTE)
    ]
    return [] if None in named[:3] else [column for column in named if column is not None]


def find_slots(layout: Layout) -> None:
    if layout.time is None or layout.clock is not None or any(map(has_clock, layout.cells(layout.time))):
        return
    if layout.kind(layout.time) == "epoch" or layout.calendar:
        return
    written = [_slot_name(name) for name in layout.names]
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


def _slot_name(name: str) -> str:
    """Of "1 am kWh usage" or "kWh 00:30", the time."""
    if found := re.fullmatch(r"(\d\d?) ?([ap]m)\b.*", name, re.IGNORECASE):
        return f"{found[1]}:00 {found[2]}"
    return re.sub(r"(?i)^k?wh? |\s+k?wh?$", "", name.split(" (")[0])
