"""Decides which columns of a table are labels: those that give a row's meter, register, unit or quality.

The functions take a `Layout` whose time fields are known, and fill in its label fields. Each field holds the indices of
columns. A register is one of the quantities that a meter records, such as import or export.

    date,        start,  MPAN,   direction,  value,   unit,       status
    2024-03-01,  00:30,  1200,   import,     0.4,     kWh,        estimated
    time         clock   meter   registers   values   registers   quality      <- the layout's fields

`layout.time_columns` is `time` and `clock`. If `time` is only a year, `calendar` has the month, day and minute.
"""

from collections import defaultdict
from itertools import groupby

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power import vocabulary
from edge_agent.formats.files.power.columns.layout import CellKind, Layout
from edge_agent.formats.files.power.columns.names import find_column
from edge_agent.formats.files.power.tables.base import Table
from edge_agent.formats.files.power.vocabulary import words

REGISTER_CELL_WORDS = vocabulary.ELECTRICITY | vocabulary.FUEL  # such as "import", "power" and "gas"
FLOW_CELL_WORDS = vocabulary.IMPORT | vocabulary.EXPORT | vocabulary.ENERGY  # such as "delivered", "sold" and "usage"
# `FUEL` is included for its units, such as "m3" and "therms".
UNIT_CELL_WORDS = frozenset(vocabulary.UNITS) | vocabulary.FUEL | {"kvarh", "varh", "kvah", "kvar", "kva", "currency"}
METER_NUMBER_WORDS = vocabulary.METER | {"no", "number", "code"}

MAX_REGISTERS = 24  # a column with more distinct cells is not taken for a list of registers
MAX_EXAMINED_COLUMNS = 200  # limits the work in a very wide table
EXAMINED_FLAGS = 5  # how many of a column's cells are searched for words such as "valid"
MIN_ROWS_PER_METER = 8  # a meter's number stays the same for at least this many rows on average, unlike a reading
MIN_DISTINCT_ROWS_GAIN = 1.5  # a label must multiply the number of distinct rows by more than this

# These two limit the memory with which `assign_late_label` searches the whole file.
MAX_EXAMINED_TIMES = 2000
MAX_ROWS_PER_TIME = 50
MIN_SHARE_SEPARATED = 0.9  # the fraction of the repeated times whose rows a label must tell apart


def assign_label_columns(layout: Layout, options: ReadOptions) -> None:
    """Set the layout's `quality`, `units`, `registers` and `meter`, and remove those columns from its `values`."""
    not_labels = {*layout.time_columns, *layout.calendar}
    if layout.has_times_in_header:  # the columns under those times are certainly values
        not_labels.update(layout.values)
    kinds = {column: layout.kind(column) for column in range(len(layout.names)) if column not in not_labels}
    text_columns = [column for column, kind in kinds.items() if kind == "text"][:MAX_EXAMINED_COLUMNS]

    if options.quality_column:
        layout.quality = find_column(options.quality_column, layout.names, "--quality-column")
    else:
        layout.quality = next((column for column, kind in kinds.items() if _holds_quality(layout, column, kind)), None)
    labels = {layout.quality, *_assign_unit_columns(layout, text_columns)}
    layout.registers = [column for column in text_columns if column not in labels and _holds_registers(layout, column)]
    labels.update(layout.registers)

    remaining = [column for column in kinds if column not in labels]
    meter_ids = [column for column in remaining if _holds_meter_ids(layout, column, kinds[column])]
    if options.meter_column:
        layout.meter = find_column(options.meter_column, layout.names, "--meter-column")
        layout.registers = [column for column in layout.registers if column != layout.meter]
    elif layout.has_times_in_header:
        layout.meter = remaining[0] if remaining else None
    else:
        remaining_text = [column for column in text_columns if column not in labels]
        layout.meter = _choose_meter_column(layout, meter_ids, remaining_text)
    labels.update([layout.meter, *meter_ids])
    layout.values = sorted(column for column in layout.values if column not in labels)


def _assign_unit_columns(layout: Layout, text_columns: list[int]) -> list[int]:
    """Set `layout.units` if several value columns each have a column of units, and return the columns of units.

    A unit belongs to the nearest value on its left, as in `Usage,Units,Demand,Units`, or else to the next column.
    A single column of units is left to be treated as a register, since its cells may differ from row to row.
    """
    unit_columns = [column for column in text_columns if all(map(_is_unit, set(layout.cells(column))))]
    units: dict[int, str] = {}
    for unit_column in unit_columns:
        value_column = max((column for column in layout.values if column < unit_column), default=unit_column + 1)
        units.setdefault(value_column, layout.cells(unit_column)[0])
    if len(units) < 2:
        return []
    layout.units = units
    return unit_columns


def _choose_meter_column(layout: Layout, meter_ids: list[int], text_columns: list[int]) -> int | None:
    """Prefer a column that is named as a meter and separates rows of the same time, then either kind alone."""
    separating = [column for column in text_columns if _separates_rows(layout, column)]
    both = [column for column in meter_ids if column in separating]
    by_preference = both + meter_ids + separating
    return by_preference[0] if by_preference else None


def _is_unit(cell: str) -> bool:
    return len(words(cell)) == 1 and words(cell) <= UNIT_CELL_WORDS


def _holds_quality(layout: Layout, column: int, kind: CellKind) -> bool:
    name_words = words(layout.names[column])
    is_named_as_quality = bool(name_words & vocabulary.QUALITY)
    if kind != "text":  # a numeric column such as "Estimated usage" holds readings, not flags
        return is_named_as_quality and not name_words & vocabulary.ELECTRICITY
    cell_words = words(" ".join(layout.cells(column)[:EXAMINED_FLAGS]))
    return is_named_as_quality or bool(cell_words & (vocabulary.INVALID | {"valid"}))


def _holds_registers(layout: Layout, column: int) -> bool:
    name_words = words(layout.names[column])
    cells = set(layout.cells(column))
    if name_words & vocabulary.REGISTER:
        return any(words(cell) & REGISTER_CELL_WORDS for cell in cells)
    if name_words & vocabulary.METER or len(cells) > MAX_REGISTERS:
        return False
    return all(_is_unit(cell) or words(cell) & FLOW_CELL_WORDS for cell in cells)


def _holds_meter_ids(layout: Layout, column: int, kind: CellKind) -> bool:
    """Return whether a column is named as a meter's identifier, and its cells repeat as identifiers do."""
    name_words = words(layout.names[column])
    cells = layout.cells(column)
    if not cells or not name_words & vocabulary.METER or name_words & (vocabulary.ELECTRICITY | vocabulary.REGISTER):
        return False
    if kind == "text":
        return len(set(cells)) < len(cells) or _separates_rows(layout, column)
    # A numeric column called "meter" or "house" may hold the readings themselves, so it needs more evidence.
    if not name_words <= METER_NUMBER_WORDS or not all(cell.isdecimal() for cell in cells) or len(layout.values) <= 1:
        return False
    run_count = len(list(groupby(cells)))
    return run_count <= len(cells) / MIN_ROWS_PER_METER + 1 or _separates_rows(layout, column)


def _separates_rows(layout: Layout, column: int) -> bool:
    """Return whether a column distinguishes many sampled rows that have the same time and register."""
    key = [*layout.time_columns, *layout.calendar, *layout.registers]
    return layout.count_distinct_rows([*key, column]) > MIN_DISTINCT_ROWS_GAIN * layout.count_distinct_rows(key)


def assign_late_label(table: Table, layout: Layout) -> bool:
    """Search the whole file for a column that separates rows of the same time, and return whether there is one.

    If so, it becomes the layout's meter column or one of its registers. The first rows do not reveal such a column in
    a file that lists all the readings of one meter or register before the next.
    """
    key = [*layout.time_columns, *layout.calendar, *layout.registers]
    if layout.meter is not None:
        key.append(layout.meter)
    used = {*key, *layout.values, layout.quality}
    unused = [column for column in range(len(layout.names)) if column not in used]
    candidates = [column for column in unused if layout.kind(column) not in ("timestamp", "clock")]
    candidates = candidates[:MAX_EXAMINED_COLUMNS]
    if not candidates or layout.has_times_in_header:
        return False

    groups = _group_rows(table, layout, key, candidates)
    repeated = [rows for rows in groups if len(rows) > 1]
    # A few repeats may be just the hour when the clocks go back, beside a column that says "summer" or "winter".
    if len(repeated) <= len(groups) / 10:
        return False
    for position, column in enumerate(candidates):
        cells_by_time = [[row[position] for row in rows] for rows in repeated]
        labels = {str(cell) for cells in cells_by_time for cell in cells}
        separated_count = sum(len(set(cells)) == len(cells) for cells in cells_by_time)
        has_few_labels = len(labels) <= min(MAX_REGISTERS, len(repeated) / 2)
        if has_few_labels and separated_count >= MIN_SHARE_SEPARATED * len(repeated):
            _add_label_column(layout, column, labels)
            return True
    return False


def _group_rows(table: Table, layout: Layout, key: list[int], columns: list[int]) -> list[list[list[object]]]:
    """Group the file's rows by their cells in the `key` columns, keeping only each row's cells in `columns`."""
    groups: dict[tuple[object, ...], list[list[object]]] = defaultdict(list)
    for chunk in table.chunks(layout.first_row, len(layout.names)):
        for row, key_cells in enumerate(zip(*(chunk.columns[column] for column in key), strict=True)):
            if key_cells not in groups and len(groups) >= MAX_EXAMINED_TIMES:
                continue
            if len(groups[key_cells]) < MAX_ROWS_PER_TIME:
                groups[key_cells].append([chunk.columns[column][row] for column in columns])
    return list(groups.values())


def _add_label_column(layout: Layout, column: int, labels: set[str]) -> None:
    """Make the column the meter column, unless its labels look like registers or there is a better one already.

    Registers look like "import" or "gas", or are codes of at most one character, such as "1" or "A".
    """
    look_like_registers = any(words(label) & REGISTER_CELL_WORDS or len(label) <= 1 for label in labels)
    may_be_meter = layout.meter is None or bool(words(layout.names[column]) & vocabulary.METER)
    if may_be_meter and not look_like_registers:
        layout.meter = column
    else:
        layout.registers.append(column)
