"""Finds a table's header, and from its first rows its layout."""

import re
from collections import Counter
from statistics import median

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power import vocabulary as known
from edge_agent.formats.files.power.columns.label_columns import find_labels
from edge_agent.formats.files.power.columns.layout import Layout, kind_of
from edge_agent.formats.files.power.columns.time_columns import find_slots, find_time
from edge_agent.formats.files.power.stamps import is_stamp
from edge_agent.formats.files.power.tables.base import Table
from edge_agent.formats.files.power.vocabulary import unit_in, words
from edge_agent.model.errors import InputError

SAMPLED_CELLS = 40_000


def find_layout(table: Table, options: ReadOptions) -> Layout:
    head = table.head[: max(SAMPLED_CELLS // max([1, *map(len, table.head)]), 30)]
    layout = _times_across(head)
    if layout is None:
        layout = _find_header(head, table)
        find_time(layout, options)
    find_labels(layout, options)
    find_slots(layout)
    return layout


def _times_across(head: list[list[str]]) -> Layout | None:
    for index, row in enumerate(head[:20]):
        stamps = [column for column, cell in enumerate(row) if is_stamp(cell)] if len(row) > 4 else []
        if len(stamps) > max(len(row) / 2, 4):
            layout = _under_header(head, row, row, index + 1, index)
            layout.values = stamps
            return layout
    return None


def _find_header(head: list[list[str]], table: Table) -> Layout:
    kinds = [[kind_of(cell) for cell in row] for row in head]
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
    if any(kind_of(cell) not in ("text", "empty") for cell in upper):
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
