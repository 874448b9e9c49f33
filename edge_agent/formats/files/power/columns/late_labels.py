"""Searches a whole table for a label column that its first rows did not reveal.

A label says whose reading a row holds: which meter's, or which register's (a quantity such as import or export). The
table's `Layout`, which has the indices of the columns that hold times, labels and values, is inferred from the first
rows. Those miss a label if the file lists one meter after another:

    time,              flat,   kWh
    2024-03-01 00:00,  north,  0.4
    2024-03-01 00:30,  north,  0.3      "flat" seems to be constant
    ...
    2024-03-01 00:00,  south,  0.1      but it tells this row from the first, so it becomes the `meter_column`
"""

from collections import defaultdict

from edge_agent.formats.files.power import vocabulary
from edge_agent.formats.files.power.columns.label_columns import (
    MAX_EXAMINED_COLUMNS,
    MAX_REGISTERS,
    REGISTER_CELL_WORDS,
)
from edge_agent.formats.files.power.columns.layout import Layout
from edge_agent.formats.files.power.tables.base import Table
from edge_agent.formats.files.power.vocabulary import words

# These two limit the memory of the search.
MAX_EXAMINED_TIMES = 2000
MAX_ROWS_PER_TIME = 50
# More than one in this many times must be repeated. Fewer may be just the hour when the clocks go back, beside a column
# that says "summer" or "winter".
TIMES_PER_REPEATED_TIME = 10
MIN_SHARE_SEPARATED = 0.9  # the fraction of the repeated times whose rows a label must tell apart


def assign_late_label(table: Table, layout: Layout) -> bool:
    """Add to the layout a column that separates rows of the same time, and return whether there is one."""
    key = [*layout.date_and_time_columns, *layout.register_columns]
    if layout.meter_column is not None:
        key.append(layout.meter_column)
    used = {*key, *layout.value_columns, layout.quality_column}
    unused = [column for column in range(len(layout.names)) if column not in used]
    candidates = [column for column in unused if layout.commonest_kind(column) not in ("timestamp", "clock")]
    candidates = candidates[:MAX_EXAMINED_COLUMNS]
    if not candidates or layout.has_row_per_meter:  # such a table has its times in the header, and not in its rows
        return False

    groups = _group_rows(table, layout, key, candidates)
    repeated = [rows for rows in groups if len(rows) > 1]
    if len(repeated) <= len(groups) / TIMES_PER_REPEATED_TIME:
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
    """Group the file's rows by their cells in the `key` columns, keeping only each row's cells in `columns`.

    By time, and keeping "flat", the module's example gives [[["north"], ["south"]], [["north"]]].
    """
    groups: dict[tuple[object, ...], list[list[object]]] = defaultdict(list)
    for chunk in table.chunks(layout.first_data_row, len(layout.names)):
        for row, key_cells in enumerate(zip(*(chunk.columns[column] for column in key), strict=True)):
            if key_cells not in groups and len(groups) >= MAX_EXAMINED_TIMES:
                continue
            if len(groups[key_cells]) < MAX_ROWS_PER_TIME:
                groups[key_cells].append([chunk.columns[column][row] for column in columns])
    return list(groups.values())


def _add_label_column(layout: Layout, column: int, labels: set[str]) -> None:
    """Record a column as the layout's meter column, or else as one of its register columns.

    Registers look like "import" or "gas", or are codes of at most one character, such as "1" or "A". An earlier meter
    column is replaced only by one with a name such as "Meter" or "Customer".
    """
    look_like_registers = any(words(label) & REGISTER_CELL_WORDS or len(label) <= 1 for label in labels)
    may_be_meter = layout.meter_column is None or bool(words(layout.names[column]) & vocabulary.METER)
    if may_be_meter and not look_like_registers:
        layout.meter_column = column
    else:
        layout.register_columns.append(column)
