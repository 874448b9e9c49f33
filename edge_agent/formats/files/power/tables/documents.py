"""JSON Lines, or one JSON document with its rows anywhere inside. Nested keys are joined with points."""

import json
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from edge_agent.formats.files.opening import read_lines, read_text
from edge_agent.formats.files.power.stamps import is_clock, is_stamp
from edge_agent.formats.files.power.tables.base import DEEPEST, Chunk, Table, as_text, check_width
from edge_agent.model.errors import InputError

MAX_DOCUMENT_CHARACTERS, NAMED_BY_LINES, MAX_INHERITED = 64 << 20, 10_000, 40
Cells = dict[str, str]


class Found(NamedTuple):
    around: Cells
    """The texts beside the list that it is in, such as a unit or a direction."""
    cells: Cells


class JsonTable(Table):
    def __init__(self, path: Path) -> None:
        self.path = path
        self._document: list[Found] | None = None
        if (content := _whole_document(path)) is not None:
            self._document = _the_rows(list(_find_rows(content, {}, "", 0)))
            if not self._document:  # its times may be elapsed seconds
                self._document = [
                    Found({}, dict(_flatten(item))) for item in (content if isinstance(content, list) else [])
                ]
        items = islice(self._items(), None if self._document else NAMED_BY_LINES)
        self._names = list(dict.fromkeys(key for item in items for key in item))
        check_width(path, len(self._names))
        super().__init__(path)

    def rows(self) -> Iterator[list[str]]:
        yield self._names
        for item in self._items():
            unreadable = item.get("")
            yield [unreadable or item.get(name, "") for name in self._names]

    def chunks(self, skip: int, width: int) -> Iterator[Chunk]:
        for chunk in super().chunks(skip, width):
            chunk.first_line -= 1  # the header is no line of the file
            yield chunk

    def _items(self) -> Iterator[Cells]:
        if self._document is not None:
            yield from (around | cells for around, cells in self._document)
            return
        for line in chain.from_iterable(read_lines(self.path)):
            try:
                content = json.loads(line) if line.strip() else {}
                items = [dict(_flatten(item)) for item in (content if isinstance(content, list) else [content])]
            except (ValueError, RecursionError):
                items = [{"": line[:60]}]
            yield from items


def _whole_document(path: Path) -> object:
    """None for JSON Lines."""
    blocks, size = [], 0
    for block in read_text(path):
        blocks.append(block)
        if len(blocks) == 1 and _has_whole_lines(block):
            return None
        if (size := size + len(block)) > MAX_DOCUMENT_CHARACTERS:
            raise InputError(
                f"it is one JSON document of over {MAX_DOCUMENT_CHARACTERS >> 20} MB; save it as JSON Lines"
            )
    text = "".join(blocks)
    try:
        return json.JSONDecoder().decode(text)
    except RecursionError:
        raise _too_deep() from None
    except ValueError as error:
        if "Extra data" in str(error) or not text.lstrip().startswith(("{", "[")):
            return None
        raise InputError(f"it is not valid JSON: {error}") from None


def _has_whole_lines(start: str) -> bool:
    """In a document, items have commas between them."""
    lines = [line.strip() for line in start.splitlines() if line.strip()]
    return sum(line.startswith("{") and line.endswith("}") for line in lines[:20]) > max(len(lines[:20]) / 2, 1)


def _too_deep() -> InputError:
    return InputError(f"it is nested over {DEEPEST} levels deep")


def _find_rows(node: object, around: Cells, key: str, depth: int) -> Iterator[Found]:
    """The rows are the innermost items that have a time."""
    if depth > DEEPEST:
        raise _too_deep()
    if isinstance(node, list):
        around = around | {"register": key} if key else around
        for item in node:
            if isinstance(item, list) and not any(isinstance(cell, list | dict) for cell in item):
                item = {f"column {number}": cell for number, cell in enumerate(item, 1)}
            yield from _find_rows(item, around, "", depth + 1)
    elif isinstance(node, dict):
        if rows := _turned(node):
            yield from _find_rows(rows, around, key, depth + 1)
            return
        leaves = list(_leaves(node, "", depth))
        inner = [(name, value) for name, value in leaves if isinstance(value, list | dict)]
        own = {name: value for name, value in leaves if not isinstance(value, list | dict)}
        texts = {
            f"outer {name}": value for name, value in own.items() if isinstance(value, str) and not _is_amount(value)
        }
        context, is_leaf = dict(islice((around | texts).items(), MAX_INHERITED)) if inner else around, True
        for name, value in inner:
            for found in _find_rows(value, context, name.rpartition(".")[2], depth + 1):
                is_leaf = False
                yield found
        if is_leaf and any(map(_is_time, own.values())):
            yield Found(around, {name: as_text(value) for name, value in own.items()})


def _leaves(node: dict[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    if depth > DEEPEST:
        raise _too_deep()
    for key, value in node.items():
        if isinstance(value, dict) and not _turned(value):
            yield from _leaves(value, f"{prefix}{key}.", depth + 1)
        else:
            yield f"{prefix}{key}" or "_", value


def _turned(node: dict[str, Any]) -> list[dict[str, Any]]:
    """Rows, if the keys are times, or the values are columns."""
    if len(node) > 1 and all(_is_time(int(key) if key.isdecimal() and len(key) < 20 else key) for key in node):
        return [{"time": key} | (value if isinstance(value, dict) else {"value": value}) for key, value in node.items()]
    columns = {
        k: v for k, v in node.items() if isinstance(v, list) and len(v) > 1 and not isinstance(v[0], list | dict)
    }
    if (
        len(columns) < 2
        or len(set(map(len, columns.values()))) > 1
        or not any(_is_time(v[0]) for v in columns.values())
    ):
        return []
    texts = {key: value for key, value in islice(node.items(), MAX_INHERITED) if isinstance(value, str)}
    return [texts | dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _is_amount(text: str) -> bool:
    return len(text) < 9 and text.lstrip("-").replace(".", "", 1).isdecimal()


def _is_time(value: object) -> bool:
    if isinstance(value, str):
        return len(value) < 60 and (
            is_stamp(value) or is_clock(value) or (value.isdecimal() and len(value) in (10, 13))
        )
    return isinstance(value, int | float) and value >= 3e8


def _the_rows(found: list[Found]) -> list[Found]:
    """A summary or an address may have a date too, but there are few of those."""
    if not found:
        return []
    usual = set(Counter(tuple(each.cells) for each in found).most_common(1)[0][0])
    return [each for each in found if 2 * len(usual & each.cells.keys()) > min(len(usual), len(each.cells))]


def _flatten(item: object, name: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(item, dict):
        for key, value in item.items():
            yield from _flatten(value, f"{name}.{key}" if name else key or "_")
    else:
        yield name, as_text(item)
