"""Reads JSON Lines, or one JSON document with its readings at any depth, and returns a table with a header row.

In JSON Lines, each object is a row. In a document, the rows are the innermost objects that contain a time:

    {"unit": "Wh", "import": [{"time": "2024-03-01 00:00", "data": {"value": 5}},
                              {"time": "2024-03-01 00:30", "data": {"value": 7}}]}

    outer unit   register   time               data.value
    Wh           import     2024-03-01 00:00   5
    Wh           import     2024-03-01 00:30   7

A row inherits the strings of the objects around it, under names that start with "outer". The key of its list goes into
the column "register", the term for one of the quantities that a meter records. Nested keys are joined with points.
"""

import json
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from edge_agent.formats.files.opening import MEGABYTE, read_line_batches, read_text
from edge_agent.formats.files.power.tables.base import MAX_NESTING, Chunk, Table, as_text, check_width
from edge_agent.formats.files.power.timestamps import MIN_EPOCH_S, is_clock, is_timestamp
from edge_agent.model.errors import InputError

MAX_DOCUMENT_CHARACTERS = 64 * MEGABYTE  # a document is held in memory, unlike JSON Lines
MAX_INHERITED_CELLS = 40  # limits the size of each row
SNIFFED_LINES = 20  # how many lines are examined to recognise JSON Lines
HEADER_LINES = 10_000  # the keys in this many objects of JSON Lines become the columns
MAX_QUOTED_CHARACTERS = 60  # how much of an invalid line is kept for the message about it

MAX_TIME_CHARACTERS = 59  # a longer string is not taken for a time
MAX_EPOCH_DIGITS = 19  # the length of a time in epoch nanoseconds
EPOCH_STRING_DIGITS = (10, 13)  # the lengths of a time in epoch seconds and in epoch milliseconds
MAX_AMOUNT_CHARACTERS = 8  # a longer string of digits is an identifier, not an amount

Cells = dict[str, str]
"""The cells of a row, by column name."""
NOT_AN_OBJECT = ""  # the column name for the text of a line that is not a JSON object
EMPTY_KEY_NAME = "_"  # the column name for the JSON key "", which must differ from `NOT_AN_OBJECT`
NESTING_MESSAGE = f"the JSON is nested over {MAX_NESTING} levels deep"


class DocumentRow(NamedTuple):
    """A row that was found inside a JSON document."""

    inherited: Cells
    """The strings of the objects around the row, and as "register" the key of the list that holds it."""
    own: Cells


class JsonTable(Table):
    """A JSON or JSON Lines file, with the keys of its objects as the first row.

    The constructor of `Table` calls `rows` to sample the first rows, so the column names are found before it runs.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        document = _load_document(path)
        self._document_rows = None if document is None else _rows_of_document(document)
        objects_for_header = self._objects() if self._document_rows else islice(self._objects(), HEADER_LINES)
        self._names = list(dict.fromkeys(name for cells in objects_for_header for name in cells))
        check_width(path, len(self._names))
        super().__init__(path)

    def rows(self) -> Iterator[list[str]]:
        yield self._names
        for cells in self._objects():
            if cells.get(NOT_AN_OBJECT):  # fill the row with the text, so that it is reported as unreadable
                yield [cells[NOT_AN_OBJECT]] * len(self._names)
            else:
                yield [cells.get(name, "") for name in self._names]

    def chunks(self, first_row: int, width: int) -> Iterator[Chunk]:
        for chunk in super().chunks(first_row, width):
            chunk.first_line -= 1  # the header row is not a line of the file
            yield chunk

    def _objects(self) -> Iterator[Cells]:
        if self._document_rows is not None:
            for row in self._document_rows:
                yield row.inherited | row.own
        else:
            for line in chain.from_iterable(read_line_batches(self.path)):
                yield from _parse_line(line)


def _parse_line(line: str) -> list[Cells]:
    """Parse one line of JSON Lines, which holds an object or a list of objects."""
    try:
        content = json.loads(line) if line.strip() else {}
        items = content if isinstance(content, list) else [content]
        return [dict(_flatten(item)) for item in items]
    except (ValueError, RecursionError):
        return [{NOT_AN_OBJECT: line[:MAX_QUOTED_CHARACTERS]}]


def _flatten(item: object, name: str = NOT_AN_OBJECT) -> Iterator[tuple[str, str]]:
    """Yield the column name and the text of each value in nested objects. The outermost item has no `name` yet."""
    if not isinstance(item, dict):
        yield name, as_text(item)
        return
    for key, value in item.items():
        column = f"{name}.{key}" if name else key
        yield from _flatten(value, column or EMPTY_KEY_NAME)


def _load_document(path: Path) -> object:
    """Parse the file as one JSON document. Return None if it is JSON Lines."""
    blocks: list[str] = []
    size = 0
    for block in read_text(path):
        if not blocks and _looks_like_json_lines(block):
            return None
        blocks.append(block)
        size += len(block)
        if size > MAX_DOCUMENT_CHARACTERS:
            limit_mb = MAX_DOCUMENT_CHARACTERS // MEGABYTE
            raise InputError(f"the file is one JSON document of over {limit_mb} MB; save it as JSON Lines")
    text = "".join(blocks)
    try:
        return json.JSONDecoder().decode(text)
    except RecursionError:
        raise InputError(NESTING_MESSAGE) from None
    except ValueError as error:
        has_several_values = "Extra data" in str(error)
        if has_several_values or not text.lstrip().startswith(("{", "[")):
            return None
        raise InputError(f"the file is not valid JSON: {error}") from None


def _looks_like_json_lines(start: str) -> bool:
    """Return whether most of the first lines are whole objects. In a document, such lines would end with a comma."""
    lines = [line.strip() for line in start.splitlines() if line.strip()][:SNIFFED_LINES]
    object_count = sum(line.startswith("{") and line.endswith("}") for line in lines)
    return object_count > max(len(lines) / 2, 1)


def _rows_of_document(document: object) -> list[DocumentRow]:
    rows = _keep_typical_rows(list(_find_rows(document, inherited={}, key="", depth=0)))
    if not rows and isinstance(document, list):  # no time was recognised, but the times may be elapsed seconds
        return [DocumentRow({}, dict(_flatten(item))) for item in document]
    return rows


def _keep_typical_rows(rows: list[DocumentRow]) -> list[DocumentRow]:
    """Keep the rows whose keys resemble the commonest set, since a summary or an address may contain a date too."""
    if not rows:
        return []
    [(commonest_keys, _)] = Counter(tuple(row.own) for row in rows).most_common(1)
    typical_keys = set(commonest_keys)
    return [row for row in rows if _has_similar_keys(row.own, typical_keys)]


def _has_similar_keys(cells: Cells, typical_keys: set[str]) -> bool:
    """Return whether the two sets of keys share over half of the smaller set.

    Beside rows of time and value, a row of time, value and note is similar, but one of time and total is not.
    """
    return len(typical_keys & cells.keys()) > min(len(typical_keys), len(cells)) / 2


def _find_rows(node: object, inherited: Cells, key: str, depth: int) -> Iterator[DocumentRow]:
    """Yield the innermost objects under `node` that contain a time. `key` is the name under which `node` is stored."""
    if depth > MAX_NESTING:
        raise InputError(NESTING_MESSAGE)
    if isinstance(node, list):
        yield from _find_rows_in_list(node, inherited, key, depth)
    elif isinstance(node, dict):
        rows = _as_list_of_rows(node)
        if rows:
            yield from _find_rows(rows, inherited, key, depth + 1)
        else:
            yield from _find_rows_in_object(node, inherited, depth)


def _find_rows_in_list(items: list[Any], inherited: Cells, key: str, depth: int) -> Iterator[DocumentRow]:
    if key:  # such as "import" in {"import": [...], "export": [...]}
        inherited = inherited | {"register": key}
    for item in items:
        if isinstance(item, list) and not any(map(_is_container, item)):  # such as [time, value]
            item = {f"column {number}": cell for number, cell in enumerate(item, 1)}
        yield from _find_rows(item, inherited, "", depth + 1)


def _find_rows_in_object(node: dict[str, Any], inherited: Cells, depth: int) -> Iterator[DocumentRow]:
    """Yield the rows inside an object, or else the object itself if it contains a time."""
    members = list(_flattened_members(node, "", depth))
    containers = [(name, value) for name, value in members if _is_container(value)]
    scalars = {name: value for name, value in members if not _is_container(value)}
    has_inner_rows = False
    if containers:
        labels = {f"outer {name}": value for name, value in scalars.items() if _is_label(value)}
        passed_down = dict(islice((inherited | labels).items(), MAX_INHERITED_CELLS))
        for name, container in containers:
            last_key = name.rpartition(".")[2]
            for row in _find_rows(container, passed_down, last_key, depth + 1):
                has_inner_rows = True
                yield row
    if not has_inner_rows and any(map(_is_time, scalars.values())):
        yield DocumentRow(inherited, {name: as_text(value) for name, value in scalars.items()})


def _flattened_members(node: dict[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    """Yield an object's members by their dotted names, descending into nested objects unless they hold rows."""
    if depth > MAX_NESTING:
        raise InputError(NESTING_MESSAGE)
    for key, value in node.items():
        if isinstance(value, dict) and not _as_list_of_rows(value):
            yield from _flattened_members(value, f"{prefix}{key}.", depth + 1)
        else:
            yield f"{prefix}{key}" or EMPTY_KEY_NAME, value


def _as_list_of_rows(node: dict[str, Any]) -> list[dict[str, Any]]:
    """Convert an object that is a whole table to a list of rows. Return [] for any other object."""
    return _rows_keyed_by_time(node) or _rows_from_columns(node)


def _rows_keyed_by_time(node: dict[str, Any]) -> list[dict[str, Any]]:
    """Convert `{"10:00": 5, "10:30": 7}` to rows such as `{"time": "10:00", "value": 5}`, or else return []."""
    if len(node) < 2 or not all(map(_is_time_key, node)):
        return []
    rows = []
    for time, value in node.items():
        cells = value if isinstance(value, dict) else {"value": value}
        rows.append({"time": time} | cells)
    return rows


def _rows_from_columns(node: dict[str, Any]) -> list[dict[str, Any]]:
    """Convert `{"t": ["10:00", "10:30"], "w": [5, 7]}` to rows such as `{"t": "10:00", "w": 5}`, or else return []."""
    columns = {key: value for key, value in node.items() if _is_column(value)}
    if len(columns) < 2 or len(set(map(len, columns.values()))) > 1:
        return []
    if not any(_is_time(cells[0]) for cells in columns.values()):
        return []
    strings = {key: value for key, value in islice(node.items(), MAX_INHERITED_CELLS) if isinstance(value, str)}
    return [strings | dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _is_container(value: object) -> bool:
    return isinstance(value, list | dict)


def _is_column(value: object) -> bool:
    return isinstance(value, list) and len(value) > 1 and not _is_container(value[0])


def _is_label(value: object) -> bool:
    """Return whether a value is a string, other than an amount such as a total that is written as a string."""
    if not isinstance(value, str):
        return False
    is_amount = len(value) <= MAX_AMOUNT_CHARACTERS and value.lstrip("-").replace(".", "", 1).isdecimal()
    return not is_amount


def _is_time_key(key: str) -> bool:
    if key.isdecimal() and len(key) <= MAX_EPOCH_DIGITS:
        return _is_time(int(key))
    return _is_time(key)


def _is_time(value: object) -> bool:
    if isinstance(value, int | float):
        return value >= MIN_EPOCH_S
    if not isinstance(value, str) or len(value) > MAX_TIME_CHARACTERS:
        return False
    is_epoch_text = value.isdecimal() and len(value) in EPOCH_STRING_DIGITS
    return is_timestamp(value) or is_clock(value) or is_epoch_text
