"""Parses gateway payloads (JSON, OBIS telegrams, comma-separated values, bare numbers) and the numbers in them.

A telegram is the text that a smart meter sends, in which an OBIS code such as 1.7.0 identifies each quantity.
"""

import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from itertools import islice
from typing import Any

from edge_agent.formats.gateways.schema import KeyPath
from edge_agent.formats.native.power import MAX_MAGNITUDE, parse_json
from edge_agent.model.errors import RefusedError, excerpt

# These limit the work that one hostile or broken payload can cause.
MAX_KEYS_SEARCHED = 200  # a wildcard is tried on at most this many of an object's keys
MAX_WILDCARD_MATCHES = 40  # further keys that match a wildcard are ignored
MAX_SUMMED_ARRAY = 40  # an array up to this length is added up, and a longer one is refused
MAX_NUMBER_WITH_UNIT_CHARS = 59  # longer text is not searched for a unit

# Text, in lower case, that means that a device has no value.
MISSING_VALUE_WORDS = {"", "nan", "none", "null", "unknown", "unavailable"}
# Meters send the limits of their 16, 24 and 32-bit registers, sometimes scaled, when they have no value.
SENTINEL_VALUES = {-8388.608, -8_388_608, 6553.5, 32_767, -32_768, 65_535, 2**31 - 1, -(2**31), 2**32 - 1}
# Apparent power is treated as watts, since some meters report nothing else.
WATTS_PER_UNIT = {"W": 1.0, "w": 1.0, "kW": 1e3, "kw": 1e3, "KW": 1e3, "mW": 1e-3, "VA": 1.0, "kVA": 1e3}

NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# Matches "1.2 kW" and "00.412*kW".
NUMBER_WITH_UNIT = re.compile(rf"(?P<number>{NUMBER.pattern})[ *]?(?P<unit>[A-Za-z%°]{{1,5}})", re.ASCII)
# Matches a line of a smart meter's telegram, such as "1-0:1.7.0(00.412*kW)". The groups are the OBIS code and value.
OBIS_LINE = re.compile(r"^(?:1-\d:)?(\d{1,3}\.\d\.\d)(?:[*.]255)?\(([^()\r\n]{1,40})\)", re.MULTILINE | re.ASCII)


def parse_payload(payload: bytes, column: int | None = None) -> object:
    """Parse a payload into JSON values, a dictionary from a telegram's OBIS codes to their text, or plain text.

    With `column`, the payload is comma-separated, and the result is that column's text, counting from 0.
    """
    text = payload.decode(errors="replace").strip()
    if column is not None:
        return _cell(text, column)
    if text.startswith(("{", "[", '"')):
        return parse_json(payload)
    if "(" in text:
        telegram = dict(OBIS_LINE.findall(text))
        if telegram:
            return telegram
    return text


def find_values(content: object, path: KeyPath, parents: KeyPath = ()) -> Iterator[tuple[KeyPath, object]]:
    """Yield the actual path and the value of everything in parsed content that matches a key path.

    In the path, `*` matches any text within a key, and a number selects from an array. So `("Power*", "0")` finds
    `(("Power1", "0"), 5)` in `{"Power1": [5, 6]}`. `parents` holds the keys that the recursion has passed through.
    """
    if not path:
        yield parents, content
        return
    wanted = path[0]
    if isinstance(content, dict):
        for key in _matching_keys(content, wanted):
            yield from find_values(content[key], path[1:], (*parents, key))
    elif isinstance(content, list) and wanted.isdecimal() and int(wanted) < len(content):
        yield from find_values(content[int(wanted)], path[1:], (*parents, wanted))


def first_value(content: object, path: KeyPath) -> object:
    """Return the first value that matches a key path, or None."""
    return next((value for _, value in find_values(content, path)), None)


def unit_in_text(value: object) -> str | None:
    """Return the unit in text such as "1.2 kW", or None if the value is not a number followed by a unit."""
    if not isinstance(value, str) or len(value) > MAX_NUMBER_WITH_UNIT_CHARS:
        return None
    match = NUMBER_WITH_UNIT.fullmatch(value.strip())
    return match["unit"] if match else None


def parse_watts(value: object, watts_per_unit: float) -> float | None:
    """Convert a value to watts. A unit in its text, as in "1.2 kW", overrides `watts_per_unit`.

    Return None if the device has no value, and raise RefusedError if the value is not a number.
    """
    unit = unit_in_text(value)
    if unit in WATTS_PER_UNIT:
        value = str(value).strip().removesuffix(unit).rstrip("* ")
        watts_per_unit = WATTS_PER_UNIT[unit]
    amount = parse_number(value)
    return None if amount is None else amount * watts_per_unit


def parse_number(value: object) -> float | None:
    """Convert a number, numeric text or a flat array of those to a float. An array is added up.

    Return None if the device has no value, and raise RefusedError if the value is not a finite number.
    """
    if isinstance(value, list) and _is_short_and_flat(value):
        return _sum_of(value)
    if value is None or (isinstance(value, str) and value.strip().lower() in MISSING_VALUE_WORDS):
        return None
    if not _is_numeric(value):
        raise RefusedError("malformed", f"{excerpt(value)} is not a number")
    amount = float(str(value).strip())  # as text, a huge integer becomes infinity instead of an OverflowError
    if not abs(amount) < MAX_MAGNITUDE:  # an absurdly large number counts as infinite, and NaN fails too
        raise RefusedError("not_finite", f"{excerpt(value)} is not a finite number")
    return None if amount in SENTINEL_VALUES else amount


def _cell(text: str, column: int) -> str | None:
    """Return one column of comma-separated text, or None if the text is empty."""
    if not text:
        return None
    cells = text.split(",")
    if column >= len(cells):
        raise RefusedError("malformed", f"{excerpt(text)} has no column {column}, counting from 0")
    return cells[column]


def _matching_keys(content: dict[str, Any], wanted: str) -> list[str]:
    """Return the key itself if it is present, and otherwise the keys that match it as a wildcard."""
    if wanted in content:
        return [wanted]
    if "*" not in wanted:
        return []
    matches = [key for key in islice(content, MAX_KEYS_SEARCHED) if fnmatchcase(key, wanted)]
    return matches[:MAX_WILDCARD_MATCHES]


def _is_short_and_flat(members: list[object]) -> bool:
    return len(members) <= MAX_SUMMED_ARRAY and not any(isinstance(member, list) for member in members)


def _sum_of(members: list[object]) -> float | None:
    """Add up an array. Return None if it is empty or if any member has no value."""
    amounts = [parse_number(member) for member in members]
    if not amounts or None in amounts:
        return None
    return sum(amount for amount in amounts if amount is not None)


def _is_numeric(value: object) -> bool:
    if isinstance(value, str):
        return NUMBER.fullmatch(value.strip()) is not None
    return isinstance(value, int | float) and not isinstance(value, bool)
