"""The native power payload: a number, an object with `watts` and `time`, or an array of objects."""

import json
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from math import isnan
from typing import Any

from pydantic_core import from_json

from edge_agent.model.errors import RefusedError, excerpt
from edge_agent.model.readings import MAX_EPOCH_S, MAX_WATTS, Continuity, Readings

# A device that has not yet reached its time server counts from 1970.
UNSET_CLOCK_BEFORE = datetime(1980, 1, 1, tzinfo=UTC).timestamp()
MILLISECONDS_FROM = 1e11
BYTES_A_VALUE, MIN_VALUES = 12, 10_000
MAX_BAD_READINGS = 1000


def parse_json(payload: bytes) -> object:
    """JSON with at most 200 levels, which is the parser's own limit."""
    if len(payload) > MIN_VALUES:  # each value costs far more as an object than as text
        most = max(len(payload) // BYTES_A_VALUE, MIN_VALUES)
        if payload.count(b",") > most or payload.count(b"{") + payload.count(b"[") > most // 2:
            raise RefusedError("malformed", f"{excerpt(payload)} has far more values than readings of its size would")
    try:
        return from_json(payload, cache_strings="keys")
    except ValueError as error:
        word = payload.strip().lstrip(b"+-").lower()
        reason = "not_finite" if word in (b"nan", b"inf", b"infinity") else "malformed"
        raise RefusedError(reason, f"{excerpt(payload)} is not JSON: {error}") from None


def decode_power(payload: bytes, arrival: float, refuse: Callable[[RefusedError], object]) -> Readings:
    """A bad reading is refused alone, so that it costs no others. `arrival` dates those that have no time."""
    content = parse_json(payload)
    if isinstance(content, list) and (plain := _all_plain(content)):
        return plain
    times, watts, bad = [], [], 0
    for item in content if isinstance(content, list) else (content,):
        try:
            if isinstance(item, dict):
                power, time = check_watts(item.get("watts")), reading_time(item.get("time"), arrival)
            elif item is content:
                power, time = check_watts(item), reading_time(None, arrival)
            else:
                raise RefusedError("malformed", f'an array holds objects with "time" and "watts", not {excerpt(item)}')
        except RefusedError as refusal:
            refuse(refusal)
            if (bad := bad + 1) >= MAX_BAD_READINGS:
                refuse(RefusedError("malformed", f"after {bad:,} bad readings, the rest of the payload is not read"))
                break
        else:
            times.append(time)
            watts.append(power)
    return Readings(times, watts, trust=Continuity.UNDATED if times and times[0] is arrival else Continuity.SURE)


def _all_plain(items: list[Any]) -> Readings | None:
    """Epoch seconds and watts that are all valid need no look at each, which would hold up other meters."""
    try:
        times, watts = [item["time"] for item in items], [item["watts"] for item in items]
        if not {*map(type, times), *map(type, watts)} <= {int, float} or isnan(sum(times) + sum(watts)):
            return None
        is_right = min(times) >= UNSET_CLOCK_BEFORE and max(times) < MAX_EPOCH_S and max(map(abs, watts)) <= MAX_WATTS
    except (KeyError, TypeError, ValueError, OverflowError):
        return None
    return Readings([*map(float, times)], [*map(float, watts)]) if is_right else None


def check_watts(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise RefusedError("malformed", f'"watts" must be a number, not {excerpt(value)}')
    if not abs(value) <= MAX_WATTS:
        raise RefusedError("not_finite", f"watts must be finite and at most {MAX_WATTS:g}")
    return float(value)


def reading_time(value: object, arrival: float) -> float:
    seconds = 0.0 if value is None else _stamp_seconds(value)
    return seconds if seconds >= UNSET_CLOCK_BEFORE else arrival


def _stamp_seconds(value: object) -> float:
    if isinstance(value, str):
        try:
            stamp = datetime.fromisoformat(value.upper())
        except ValueError:
            raise RefusedError("malformed", f'"time" must be RFC 3339 or epoch seconds, not {excerpt(value)}') from None
        seconds = (stamp if stamp.tzinfo else stamp.replace(tzinfo=UTC)).timestamp()
    elif isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e20:
        seconds = value / 1000 if value >= MILLISECONDS_FROM else float(value)
    else:
        raise RefusedError("malformed", '"time" must be RFC 3339 text or a finite number of epoch seconds')
    if seconds >= MAX_EPOCH_S:
        raise RefusedError("stray_time", f"the time {excerpt(value)} lies beyond the year 2286")
    return seconds


def encode_power(times: Iterable[float], watts: Iterable[float]) -> bytes:
    readings = [{"time": time, "watts": power} for time, power in zip(times, watts, strict=True)]
    return json.dumps(readings[0] if len(readings) == 1 else readings, separators=(",", ":")).encode()
