"""Decides which columns of a table are labels: those that give a row's meter, register, unit or quality.

A register is one of the quantities that a meter records, such as import or export. Take this table:

    0            1      2      3          4      5     6
    date,        start, MPAN,  direction, value, unit, status
    2024-03-01,  00:30, 1200,  import,    0.4,   kWh,  estimated
    ...

Its `Layout` comes in with the `names` from the header, and with `date_and_time_columns` [0, 1]. So far, its
`value_columns` are all the others that hold numbers or nothing, here [2, 4]. This module changes it to:

    meter_column 2    register_columns [3, 5]    quality_column 6    value_columns [4]

The evidence is each column's name, and its `sampled_cells`: those in the table's first rows, without the blank ones.
`words` splits either into a set of lower-case words, which is compared with these sets from `vocabulary`:

    METER         meter, mpan, customer, house, id
    REGISTER      register, direction, channel, type, unit
    QUALITY       quality, status, flag, estimated
    INVALID       invalid, error, failed
    ELECTRICITY   power, usage, import, export, kwh
"""

from itertools import groupby

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power import vocabulary
from edge_agent.formats.files.power.columns.layout import CellKind, Layout
from edge_agent.formats.files.power.columns.names import find_column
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


def assign_label_columns(layout: Layout, options: ReadOptions) -> None:
    """Record the label columns in the layout, and remove them from its `value_columns`.

    `options` has the names that the user gave with `--quality-column` and `--meter-column`, which take precedence.
    """
    not_labels = set(layout.date_and_time_columns)
    # A table has a row per meter if its header is like "home,2024-01-01 00:00,2024-01-01 00:30,...". Its
    # `value_columns` are then exactly those under the times, so none of them is a label.
    if layout.has_row_per_meter:
        not_labels.update(layout.value_columns)
    # Each kind is "text", "number", "empty", or one of the notations of a time.
    kinds = {column: layout.commonest_kind(column) for column in range(len(layout.names)) if column not in not_labels}
    text_columns = [column for column, kind in kinds.items() if kind == "text"][:MAX_EXAMINED_COLUMNS]

    if options.quality_column:
        layout.quality_column = find_column(options.quality_column, layout.names, "--quality-column")
    else:
        quality_columns = (column for column, kind in kinds.items() if _holds_quality(layout, column, kind))
        layout.quality_column = next(quality_columns, None)
    unit_columns = _assign_unit_columns(layout, text_columns)
    labels = {layout.quality_column, *unit_columns}
    layout.register_columns = [
        column for column in text_columns if column not in labels and _holds_registers(layout, column)
    ]
    labels.update(layout.register_columns)

    remaining = [column for column in kinds if column not in labels]
    id_columns = [column for column in remaining if _holds_meter_ids(layout, column, kinds[column])]
    if options.meter_column:
        layout.meter_column = find_column(options.meter_column, layout.names, "--meter-column")
        layout.register_columns = [column for column in layout.register_columns if column != layout.meter_column]
    elif layout.has_row_per_meter:  # every row is another meter, so the first column left is taken as its name
        layout.meter_column = remaining[0] if remaining else None
    else:
        remaining_text = [column for column in text_columns if column not in labels]
        layout.meter_column = _choose_meter_column(layout, id_columns, remaining_text)
    labels.update([layout.meter_column, *id_columns])
    layout.value_columns = sorted(column for column in layout.value_columns if column not in labels)


def _assign_unit_columns(layout: Layout, text_columns: list[int]) -> list[int]:
    """If several value columns each have a column of units, record their units, and return the columns of units.

    A unit belongs to the nearest value on its left, or else to the next column. With the header
    `time,Usage,Units,Demand,Units`, this sets `layout.unit_of_column` to {1: "kWh", 3: "kW"} and returns [2, 4].
    A single column of units is left to be treated as a register, since its cells may differ from row to row.
    """
    unit_columns = [column for column in text_columns if all(map(_is_unit, set(layout.sampled_cells(column))))]
    units: dict[int, str] = {}
    for unit_column in unit_columns:
        value_column = max((column for column in layout.value_columns if column < unit_column), default=unit_column + 1)
        units.setdefault(value_column, layout.sampled_cells(unit_column)[0])
    if len(units) < 2:
        return []
    layout.unit_of_column = units
    return unit_columns


def _choose_meter_column(layout: Layout, id_columns: list[int], text_columns: list[int]) -> int | None:
    """Prefer a column of meter ids that separates rows of the same time, then any of ids, then any that separates."""
    separating = [column for column in text_columns if _separates_rows(layout, column)]
    both = [column for column in id_columns if column in separating]
    by_preference = both + id_columns + separating
    return by_preference[0] if by_preference else None


def _is_unit(cell: str) -> bool:
    return len(words(cell)) == 1 and words(cell) <= UNIT_CELL_WORDS


def _holds_quality(layout: Layout, column: int, kind: CellKind) -> bool:
    """Return whether a column has a name such as "Status", or starts with cells such as "valid" or "error"."""
    name_words = words(layout.names[column])
    is_named_as_quality = bool(name_words & vocabulary.QUALITY)
    if kind != "text":  # a numeric column such as "Estimated usage" holds readings, not flags
        return is_named_as_quality and not name_words & vocabulary.ELECTRICITY
    cell_words = words(" ".join(layout.sampled_cells(column)[:EXAMINED_FLAGS]))
    return is_named_as_quality or bool(cell_words & (vocabulary.INVALID | {"valid"}))


def _holds_registers(layout: Layout, column: int) -> bool:
    """Return whether a column's cells name quantities, as "import" and "kWh" do.

    Under a name such as "Direction", one such cell is enough. Otherwise every cell must be a unit or a flow.
    """
    name_words = words(layout.names[column])
    cells = set(layout.sampled_cells(column))
    if name_words & vocabulary.REGISTER:
        return any(words(cell) & REGISTER_CELL_WORDS for cell in cells)
    if name_words & vocabulary.METER or len(cells) > MAX_REGISTERS:
        return False
    return all(_is_unit(cell) or words(cell) & FLOW_CELL_WORDS for cell in cells)


def _holds_meter_ids(layout: Layout, column: int, kind: CellKind) -> bool:
    """Return whether a column is named as a meter's identifier, and its cells repeat as identifiers do."""
    name_words = words(layout.names[column])
    cells = layout.sampled_cells(column)
    is_named_as_quantity = bool(name_words & (vocabulary.ELECTRICITY | vocabulary.REGISTER))  # as "Meter type" is
    if not cells or not name_words & vocabulary.METER or is_named_as_quantity:
        return False
    if kind == "text":
        return len(set(cells)) < len(cells) or _separates_rows(layout, column)
    # A numeric column called "meter" or "house" may hold the readings themselves, so it needs more evidence.
    is_named_as_number = name_words <= METER_NUMBER_WORDS  # "Meter no" is, but "Meter reading" is not
    leaves_a_value_column = len(layout.value_columns) > 1
    if not (is_named_as_number and leaves_a_value_column and all(cell.isdecimal() for cell in cells)):
        return False
    run_count = len(list(groupby(cells)))  # the cells 7, 7, 8, 8, 7 are three runs
    return run_count <= len(cells) / MIN_ROWS_PER_METER + 1 or _separates_rows(layout, column)


def _separates_rows(layout: Layout, column: int) -> bool:
    """Return whether a column distinguishes many sampled rows that have the same time and register.

    If homes A and B each have a row at 00:00 and at 00:30, their column turns two distinct rows into four.
    """
    key = [*layout.date_and_time_columns, *layout.register_columns]
    distinct_without_column = layout.count_distinct_sampled_rows(key)
    distinct_with_column = layout.count_distinct_sampled_rows([*key, column])
    return distinct_with_column > MIN_DISTINCT_ROWS_GAIN * distinct_without_column
