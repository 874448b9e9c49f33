"""Takes a table, finds its header among its first rows, and returns its `Layout`: what each column holds.

The header cannot be assumed to be the first row. Titles and account details may precede it, a row of units may follow
it, and it may be absent. So the data rows are found first, by their times, and the header is the row above them:

    Usage report                  a title
    From,2024-03-12               a title, although it has a time
    Time,Meter,Power              the header; "Meter" is a label column, which says what a row's value belongs to
    ,,kW                          its second row, which makes the last name "Power kW"
    2024-03-12 00:00,A1,          the first data row, although its value is missing
    2024-03-12 00:15,A1,0.4
"""

import re
from collections import Counter
from statistics import median

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.columns.label_columns import assign_label_columns
from edge_agent.formats.files.power.columns.layout import CellKind, Layout, cell_kind
from edge_agent.formats.files.power.columns.time_columns import assign_slots, assign_time_columns
from edge_agent.formats.files.power.tables.base import Table, fit_to_width
from edge_agent.formats.files.power.timestamps import is_timestamp
from edge_agent.formats.files.power.vocabulary import TIME, unit_in, words
from edge_agent.model.errors import InputError

MAX_SAMPLED_CELLS = 40_000  # limits the work of classifying the cells of a wide table
MIN_SAMPLED_ROWS = 30  # how many rows are examined however wide they are
MAX_TIME_HEADER_ROW = 20  # a header of timestamps must be within this many rows of the top
MIN_TIMES_IN_HEADER = 5  # fewer timestamps in a row may be data, such as a start and an end
# The data rows are found by the leftmost column that has at least this fraction as many times as the column with most.
MIN_SHARE_OF_BEST_COLUMN = 0.8

HORIZONTAL_RULE = re.compile(r"[-=_|+:`\s]*")
Rows = list[list[str]]


def find_layout(table: Table, options: ReadOptions) -> Layout:
    """Infer from a table's first rows where its header is, and which columns hold times, labels and values."""
    width = max([1, *map(len, table.head)])
    head = table.head[: max(MAX_SAMPLED_CELLS // width, MIN_SAMPLED_ROWS)]
    layout = _layout_with_times_in_header(head)
    if layout is None:
        layout = _layout_with_times_in_rows(head, is_delimited=table.delimiter is not None)
        assign_time_columns(layout, options)
    assign_label_columns(layout, options)
    assign_slots(layout)  # for a header such as "date,00:00,00:30,...", whose columns are the day's intervals (slots)
    return layout


def _layout_with_times_in_header(head: Rows) -> Layout | None:
    """Recognise a table with a meter in each row, whose header consists mostly of timestamps."""
    for index, row in enumerate(head[:MAX_TIME_HEADER_ROW]):
        if len(row) < MIN_TIMES_IN_HEADER:
            continue
        time_columns = [column for column, cell in enumerate(row) if is_timestamp(cell)]
        if len(time_columns) >= MIN_TIMES_IN_HEADER and len(time_columns) > len(row) / 2:
            layout = _build_layout(head, names=row, header=row, title_rows=index, first_row=index + 1)
            layout.value_columns = time_columns
            return layout
    return None


def _layout_with_times_in_rows(head: Rows, is_delimited: bool) -> Layout:
    """Find the data rows by their times, and take the row or two above them as the header."""
    kinds = [[cell_kind(cell) for cell in row] for row in head]
    timed_rows = _rows_with_a_time(kinds)
    if not timed_rows:
        raise InputError("there are no rows with a time and a number")
    min_width = median(len(head[index]) for index in timed_rows) - 1  # allows for a trailing delimiter
    first_data_row = _find_first_data_row(head, kinds, timed_rows, min_width)

    rows_above = [index for index in range(first_data_row) if _may_be_header(head[index], min_width)]
    header = head[rows_above[-1]] if rows_above else []
    # A delimited file keeps a header that is too narrow, so that the extra cells (often from decimal commas) are
    # reported. In a spreadsheet or an aligned table, cells cannot split by mistake, so a narrow row is a title.
    has_header = len(header) >= 2 and (is_delimited or len(header) >= min_width)
    if has_header:
        return _layout_with_header(head, rows_above)
    width = max(len(head[index]) for index in timed_rows)
    return _build_layout(head, names=[""] * width, header=[], title_rows=first_data_row, first_row=first_data_row)


def _find_first_data_row(head: Rows, kinds: list[list[CellKind]], timed_rows: list[int], min_width: float) -> int:
    """Find the first full-width row with a time and a number, and go back over any rows whose values are missing."""
    # A title such as "From,2024-03-12" also has a time, but it is narrow or has no number.
    full_rows = [index for index in timed_rows if _has_number(kinds[index]) and len(head[index]) >= min_width]
    first_row = full_rows[0] if full_rows else timed_rows[0]
    rows_above = [index for index in range(first_row) if _may_be_header(head[index], min_width)]
    while rows_above and rows_above[-1] in timed_rows:
        first_row = rows_above.pop()
    return first_row


def _layout_with_header(head: Rows, rows_above_data: list[int]) -> Layout:
    """Take the last of these rows as the header, joined with the one before it if the header has two rows."""
    header_row = rows_above_data[-1]
    header = head[header_row]
    names = header
    title_rows = header_row
    if len(rows_above_data) > 1 and _is_two_row_header(head[rows_above_data[-2]], header):
        title_rows = rows_above_data[-2]
        names = [f"{upper} {lower}".strip() for upper, lower in zip(head[title_rows], header, strict=True)]
    return _build_layout(head, names=names, header=header, title_rows=title_rows, first_row=header_row + 1)


def _has_number(row_kinds: list[CellKind]) -> bool:
    return "number" in row_kinds or "epoch" in row_kinds


def _rows_with_a_time(kinds: list[list[CellKind]]) -> list[int]:
    """Return the indices of the rows that have a time in the first column that is mostly times.

    Written timestamps are tried first, then epoch times, and then plain numbers, which may be elapsed seconds. A kind
    is accepted if most rows with a number have one, so that a date in a title is not enough.
    """
    numeric_row_count = sum(map(_has_number, kinds))
    for time_kind in ("timestamp", "epoch", "number"):
        counts = Counter(column for row in kinds for column, kind in enumerate(row) if kind == time_kind)
        best_count = max(counts.values(), default=0)
        if best_count > numeric_row_count / 2:
            column = min(column for column, count in counts.items() if count >= MIN_SHARE_OF_BEST_COLUMN * best_count)
            return [index for index, row in enumerate(kinds) if column < len(row) and row[column] == time_kind]
    return []


def _may_be_header(row: list[str], min_width: float) -> bool:
    """Exclude blank rows, horizontal rules, and narrow titles. A full-width row such as ",,kW" may be a header."""
    filled_cells = sum(map(bool, row))
    is_title = filled_cells == 1 and len(row) < min_width
    return filled_cells > 0 and not is_title and not HORIZONTAL_RULE.fullmatch("".join(row))


def _is_two_row_header(upper: list[str], lower: list[str]) -> bool:
    """Return whether `upper` holds the names of the columns and `lower` their units, as `Time,Power` over `s,W`."""
    if len(upper) != len(lower) or sum(map(bool, upper)) < sum(map(bool, lower)):
        return False
    if any(cell_kind(cell) not in ("text", "empty") for cell in upper):
        return False
    if not any(words(cell) & TIME for cell in upper):
        return False
    # A lower row that names a time is a whole header, as `Date,Usage` is under `Start date,Account`. The exception is
    # `s,W`, whose "s" is also one of the `TIME` words, and which is recognised by a cell that holds only a unit.
    lower_names_time = any(words(cell) & TIME for cell in lower)
    lower_has_bare_unit = any(len(words(cell)) == 1 and unit_in(cell) for cell in lower)
    return lower_has_bare_unit or not lower_names_time


def _build_layout(head: Rows, *, names: list[str], header: list[str], title_rows: int, first_row: int) -> Layout:
    """Return a layout whose columns have `names`, but have not yet been assigned to times, labels or values.

    `header` is the row as written, which may recur among the data. `title_rows` counts the rows above it, and
    `first_row` is the index of the first data row.
    """
    titles = " ".join(cell for row in head[:title_rows] for cell in row)
    sample = [fit_to_width(row, len(names)) for row in head[first_row:] if any(row) and row != header]
    return Layout(_unique_names(names), header, first_row, titles, sample)


def _unique_names(names: list[str]) -> list[str]:
    """Name an unnamed column after its position, and number the repetitions of a name."""
    occurrences: Counter[str] = Counter()
    unique: dict[str, None] = {}  # an ordered set
    for position, written_name in enumerate(names, 1):
        name = written_name or f"column {position}"
        candidate = name
        while candidate in unique:
            occurrences[name] += 1
            candidate = f"{name} ({occurrences[name] + 1})"
        unique[candidate] = None
    return list(unique)
