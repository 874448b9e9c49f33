"""Which columns say what a row is of: its meter, register, unit and quality."""

from collections import defaultdict
from itertools import groupby

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power import vocabulary as known
from edge_agent.formats.files.power.columns.layout import Layout
from edge_agent.formats.files.power.columns.power_columns import MEANINGFUL, find_column
from edge_agent.formats.files.power.tables.base import Table
from edge_agent.formats.files.power.vocabulary import words

OF_A_REGISTER = MEANINGFUL | known.FUEL
UNIT_WORDS = frozenset(known.UNITS) | known.FUEL | {"kvarh", "varh", "kvah", "kvar", "kva", "currency"}
MAX_REGISTERS, MAX_COMPARED, COMPARED_TIMES, MAX_AT_ONE_TIME = 24, 200, 2000, 50


def find_labels(layout: Layout, options: ReadOptions) -> None:
    names, taken = layout.names, {layout.time, layout.clock, *layout.calendar}
    taken |= set(layout.values) if layout.time is None else set()
    kinds = {column: layout.kind(column) for column in range(len(names)) if column not in taken}
    texts = [column for column, kind in kinds.items() if kind == "text"][:MAX_COMPARED]
    layout.quality = next((c for c in kinds if _holds_quality(layout, c, kinds[c])), None)
    if options.quality_column:
        layout.quality = find_column(options.quality_column, names, "--quality-column")
    units = [column for column in texts if all(_is_unit(cell) for cell in set(layout.cells(column)))]
    if len(units) > 1:
        beside = {max((c for c in layout.values if c < unit), default=unit + 1): unit for unit in reversed(units)}
        layout.units = {column: layout.cells(unit)[0] for column, unit in beside.items()} if len(beside) > 1 else {}
    others = {layout.quality, *(units if layout.units else ())}
    layout.registers = [column for column in texts if column not in others and _holds_registers(layout, column)]
    others |= set(layout.registers)
    free = [column for column in kinds if column not in others]
    named = [column for column in free if _names_meters(layout, column, kinds[column])]
    if options.meter_column:
        layout.meter = find_column(options.meter_column, names, "--meter-column")
        layout.registers = [column for column in layout.registers if column != layout.meter]
    elif layout.time is None:
        layout.meter = next(iter(free), None)
    else:
        telling = [column for column in texts if column not in others and _tells_rows_apart(layout, column)]
        layout.meter = next(iter([column for column in named if column in telling] + named + telling), None)
    labels = {layout.meter, *others, *named}
    layout.values = sorted(column for column in layout.values if column not in labels)


def find_late_label(table: Table, layout: Layout) -> bool:
    """For a file with several values at one time. Adds the column that tells them apart, if there is one."""
    keys = [key for key in (layout.time, layout.clock, layout.meter) if key is not None]
    keys += layout.calendar + layout.registers
    used = {*keys, *layout.values, layout.quality}
    free = [c for c in range(len(layout.names)) if c not in used and layout.kind(c) not in ("stamp", "clock")]
    free, groups = free[:MAX_COMPARED], defaultdict[tuple[object, ...], list[list[object]]](list)
    for chunk in table.chunks(layout.first_row, len(layout.names)) if free and layout.time is not None else ():
        for row, key in enumerate(zip(*(chunk.columns[column] for column in keys), strict=True)):
            if (key in groups or len(groups) < COMPARED_TIMES) and len(groups[key]) < MAX_AT_ONE_TIME:
                groups[key].append([chunk.columns[column][row] for column in free])
    repeated = [rows for rows in groups.values() if len(rows) > 1]
    # Fewer may be the hour that comes twice, beside a column that says summer or winter.
    for place, column in enumerate(free if len(repeated) > len(groups) / 10 else []):
        cells = {str(row[place]) for rows in repeated for row in rows}
        told = sum(len({row[place] for row in rows}) == len(rows) for rows in repeated)
        if told >= 0.9 * len(repeated) and len(cells) <= min(MAX_REGISTERS, len(repeated) / 2):
            is_meter = not any(words(cell) & OF_A_REGISTER for cell in cells) and min(map(len, cells)) > 1
            if is_meter and (layout.meter is None or words(layout.names[column]) & known.METER):
                layout.meter = column
            else:
                layout.registers.append(column)
            return True
    return False


def _is_unit(cell: str) -> bool:
    return len(words(cell)) == 1 and words(cell) <= UNIT_WORDS


def _holds_quality(layout: Layout, column: int, kind: str) -> bool:
    said = words(layout.names[column])
    if kind == "text" and words(" ".join(layout.cells(column)[:5])) & ({"valid"} | known.INVALID):
        return True
    return bool(said & known.QUALITY) and (kind == "text" or not said & MEANINGFUL)


def _holds_registers(layout: Layout, column: int) -> bool:
    said, cells = words(layout.names[column]), set(layout.cells(column))
    if said & known.REGISTER:
        return any(words(cell) & OF_A_REGISTER for cell in cells)
    are_directions = all(_is_unit(cell) or words(cell) & (known.IMPORT | known.EXPORT | known.ENERGY) for cell in cells)
    return are_directions and len(cells) <= MAX_REGISTERS and not said & known.METER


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
    keys = [key for key in (layout.time, layout.clock, *layout.calendar, *layout.registers) if key is not None]
    without = {tuple(row[key] for key in keys) for row in layout.sample}
    return len({tuple(row[key] for key in (*keys, column)) for row in layout.sample}) > 1.5 * len(without)
