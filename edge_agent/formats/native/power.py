"""The agent's own power payload, which is JSON: a number of watts, an object, or an array of objects.

An object has `watts`, and may have `time` as RFC 3339 text, epoch seconds or epoch milliseconds.
"""

import json
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from math import isnan
from typing import Any

from pydantic_core import from_json

from edge_agent.model.errors import RefusedError, excerpt
from edge_agent.model.readings import MAX_EPOCH_S, MAX_WATTS, Continuity, Readings

# Earlier timestamps are ignored: a device that has not yet reached its time server counts from 1970.
UNSET_CLOCK_BEFORE = datetime(1980, 1, 1, tzinfo=UTC).timestamp()
# From this value on, a timestamp is in milliseconds. It is 1973 in milliseconds, and the year 5138 in seconds.
MIN_EPOCH_MILLISECONDS = 1e11
# A larger JSON number is treated as not finite.
MAX_MAGNITUDE = 1e20
# A parsed value takes far more memory than its text, so a payload may have only one value for this many bytes.
MIN_BYTES_PER_VALUE = 12
# This many values are allowed in a payload of any size.
ALWAYS_ALLOWED_VALUES = 10_000
# After this many bad readings the rest of a payload is skipped, which limits the time spent on errors.
MAX_BAD_READINGS = 1000


def decode_power(payload: bytes, arrival: float, refuse: Callable[[RefusedError], object]) -> Readings:
    """Decode a power payload. Readings with no timestamp are dated `arrival`, in epoch seconds.

    A payload that is not JSON raises RefusedError. A bad reading is passed to `refuse`, and the others are kept.
    """
    content = parse_json(payload)
    if not isinstance(content, list):
        item = content if isinstance(content, dict) else {"watts": content}
        return _decode_each([item], arrival, refuse)
    readings = _decode_in_bulk(content)
    if readings is None:
        readings = _decode_each(content, arrival, refuse)
    return readings


def encode_power(times: Iterable[float], watts: Iterable[float]) -> bytes:
    """Encode watts at epoch seconds as a power payload: an object for one reading, and otherwise an array."""
    readings = [{"time": time, "watts": power} for time, power in zip(times, watts, strict=True)]
    content = readings[0] if len(readings) == 1 else readings
    return json.dumps(content, separators=(",", ":")).encode()


def parse_json(payload: bytes) -> object:
    """Parse untrusted JSON, or raise RefusedError. The parser itself limits nesting to 200 levels."""
    if len(payload) > ALWAYS_ALLOWED_VALUES:  # a value takes at least a byte, so a shorter payload cannot have more
        _check_value_count(payload)
    try:
        return from_json(payload, cache_strings="keys")
    except ValueError as error:
        unsigned = payload.strip().lstrip(b"+-").lower()
        reason = "not_finite" if unsigned in (b"nan", b"inf", b"infinity") else "malformed"
        raise RefusedError(reason, f"{excerpt(payload)} is not JSON: {error}") from None


def _check_value_count(payload: bytes) -> None:
    """Refuse JSON that would take too much memory, judging by its punctuation, before it is parsed.

    Commas count the values. Objects and arrays can nest without commas, so they have a limit of their own.
    """
    max_values = max(len(payload) // MIN_BYTES_PER_VALUE, ALWAYS_ALLOWED_VALUES)
    containers = payload.count(b"{") + payload.count(b"[")
    if payload.count(b",") > max_values or containers > max_values // 2:
        raise RefusedError("malformed", f"{excerpt(payload)} has too many JSON values for its size")


def _decode_in_bulk(items: list[Any]) -> Readings | None:
    """Decode an array whose items all have valid watts and epoch seconds. Return None for any other array.

    Validating a long array item by item would delay the other meters.
    """
    try:
        times = [item["time"] for item in items]
        watts = [item["watts"] for item in items]
        types = {*map(type, times), *map(type, watts)}
        if not types <= {int, float} or isnan(sum(times) + sum(watts)):
            return None
        if min(times) < UNSET_CLOCK_BEFORE or max(times) >= MAX_EPOCH_S or max(map(abs, watts)) > MAX_WATTS:
            return None
    except (KeyError, TypeError, ValueError, OverflowError):
        return None
    return Readings(list(map(float, times)), list(map(float, watts)))


def _decode_each(items: list[Any], arrival: float, refuse: Callable[[RefusedError], object]) -> Readings:
    """Decode items one at a time, and skip the bad ones.

    Every item without a time gets the same `arrival`. `continuity` describes the pause before the batch, so only the
    first reading decides it.
    """
    times: list[float] = []
    watts: list[float] = []
    continuity = Continuity.CONTINUOUS
    bad_readings = 0
    for item in items:
        try:
            time, power = _decode_item(item)
        except RefusedError as error:
            refuse(error)
            bad_readings += 1
            if bad_readings >= MAX_BAD_READINGS:
                detail = f"after {bad_readings:,} bad readings, the rest of the payload is not read"
                refuse(RefusedError("malformed", detail))
                break
            continue
        is_first = not times
        if is_first and time is None:
            continuity = Continuity.UNDATED  # tells the meter that the batch starts with a reading dated on arrival
        times.append(arrival if time is None else time)
        watts.append(power)
    return Readings(times, watts, continuity=continuity)


def _decode_item(item: object) -> tuple[float | None, float]:
    """Return one reading's epoch seconds and watts. The time is None if it is missing or from an unset clock."""
    if not isinstance(item, dict):
        raise RefusedError("malformed", f'an array holds objects with "time" and "watts", not {excerpt(item)}')
    watts = _parse_watts(item.get("watts"))
    timestamp = item.get("time")
    if timestamp is None:
        return None, watts
    seconds = _parse_timestamp(timestamp)
    if seconds < UNSET_CLOCK_BEFORE:
        return None, watts
    return seconds, watts


def _parse_watts(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise RefusedError("malformed", f'"watts" must be a number, not {excerpt(value)}')
    if not abs(value) <= MAX_WATTS:  # written this way so that NaN fails too
        raise RefusedError("not_finite", f"watts must be finite and at most {MAX_WATTS:g}")
    return float(value)


def _parse_timestamp(value: object) -> float:
    """Convert a reading's `time` to epoch seconds. Text with no time zone is UTC."""
    if isinstance(value, str):
        try:
            moment = datetime.fromisoformat(value.upper())
        except ValueError:
            raise RefusedError("malformed", f'"time" must be RFC 3339 or epoch seconds, not {excerpt(value)}') from None
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=UTC)
        seconds = moment.timestamp()
    elif isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < MAX_MAGNITUDE:
        seconds = value / 1000 if value >= MIN_EPOCH_MILLISECONDS else float(value)
    else:
        raise RefusedError("malformed", '"time" must be RFC 3339 text or a finite number of epoch seconds')
    if seconds >= MAX_EPOCH_S:
        raise RefusedError("stray_time", f"the time {excerpt(value)} lies beyond the year 2286")
    return seconds
