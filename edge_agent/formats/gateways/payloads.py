"""What a gateway's payload holds: JSON, a telegram, or a number, and the values in it."""

import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from itertools import islice

from edge_agent.formats.gateways.presets import KeyPath
from edge_agent.formats.native.power import parse_json
from edge_agent.model.errors import RefusedError, excerpt

MAX_KEYS, MAX_MEMBERS = 200, 40  # that a pattern is tried on; that it matches, or that an array adds up
NO_VALUE = {"", "nan", "none", "null", "unknown", "unavailable"}
# The ends of 16, 24 and 32-bit registers, which meters send when they have no value.
ERROR_VALUES = {-8388.608, -8_388_608, 6553.5, 32_767, -32_768, 65_535, 2**31 - 1, -(2**31), 2**32 - 1}
NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
WITH_UNIT = re.compile(rf"(?P<number>{NUMBER.pattern})[ *]?(?P<unit>[A-Za-z%°]{{1,5}})", re.ASCII)
OBIS_LINE = re.compile(r"^(?:1-\d:)?(\d{1,3}\.\d\.\d)(?:[*.]255)?\(([^()\r\n]{1,40})\)", re.MULTILINE | re.ASCII)
WATTS_IN = {"W": 1.0, "w": 1.0, "kW": 1e3, "kw": 1e3, "KW": 1e3, "mW": 1e-3, "VA": 1.0, "kVA": 1e3}


def content_of(payload: bytes, column: int | None = None) -> object:
    """A telegram's lines come under their OBIS codes, such as `1.7.0`."""
    text = payload.decode(errors="replace").strip()
    if column is not None:
        cells = text.split(",")
        if text and column >= len(cells):
            raise RefusedError("malformed", f"{excerpt(text)} has no column {column}, counting from 0")
        return cells[column] if text else None
    if text.startswith(("{", "[", '"')):
        return parse_json(payload)
    return dict(OBIS_LINE.findall(text)) or text if "(" in text else text


def find(content: object, path: KeyPath, above: KeyPath = ()) -> Iterator[tuple[KeyPath, object]]:
    if not path:
        yield above, content
    elif isinstance(content, dict):
        is_pattern = path[0] not in content and "*" in path[0]
        for key in (
            [key for key in islice(content, MAX_KEYS) if fnmatchcase(key, path[0])][:MAX_MEMBERS]
            if is_pattern
            else path[:1]
        ):
            if key in content:
                yield from find(content[key], path[1:], (*above, key))
    elif isinstance(content, list) and path[0].isdecimal() and int(path[0]) < len(content):
        yield from find(content[int(path[0])], path[1:], (*above, path[0]))


def first(content: object, path: KeyPath) -> object:
    return next((found for _, found in find(content, path)), None)


def unit_in(value: object) -> str | None:
    match = WITH_UNIT.fullmatch(value.strip()) if isinstance(value, str) and len(value) < 60 else None
    return match["unit"] if match else None


def watts_of(value: object, unit_watts: float) -> float | None:
    """A unit in the text outranks the one that is given."""
    if (unit := unit_in(value)) in WATTS_IN:
        value, unit_watts = str(value).strip().removesuffix(unit).rstrip("* "), WATTS_IN[unit]
    amount = number(value)
    return None if amount is None else amount * unit_watts


def number(value: object) -> float | None:
    """An array is summed, unless a member has no value."""
    if isinstance(value, list) and len(value) <= MAX_MEMBERS and not any(isinstance(member, list) for member in value):
        members = [number(member) for member in value]
        return None if not members or None in members else sum(filter(None, members))
    if value is None or (isinstance(value, str) and value.strip().lower() in NO_VALUE):
        return None
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if not (is_number or (isinstance(value, str) and NUMBER.fullmatch(value.strip()))):
        raise RefusedError("malformed", f"{excerpt(value)} is not a number")
    amount = float(str(value)[:400])
    if not abs(amount) < 1e20:
        raise RefusedError("not_finite", f"{excerpt(value)} is not a finite number")
    return None if amount in ERROR_VALUES else amount
