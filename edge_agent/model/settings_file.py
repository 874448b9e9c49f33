"""Reads a TOML file of settings, and combines nested tables of settings. Nothing is validated here."""

import tomllib
from pathlib import Path
from typing import Any

from edge_agent.model.errors import InputError
from edge_agent.model.text import decode_text

MAX_FILE_BYTES = 8 << 20  # so that a data file given by mistake is not read whole


def read_settings_file(file: Path) -> dict[str, Any]:
    """Parse a TOML file in any common text encoding, with any line ending."""
    try:
        with file.open("rb") as stream:
            content = stream.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the settings file {file}: {error.strerror}") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"the settings file {file} is over {MAX_FILE_BYTES >> 20} MB")
    text = decode_text(content).replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"the settings file {file} is not valid TOML: {error}") from None


def nest(dotted_key: str, value: object) -> dict[str, Any]:
    """Turn the key "a.b" and a value into {"a": {"b": value}}."""
    first, dot, rest = dotted_key.partition(".")
    return {first: nest(rest, value) if dot else value}


def merge(base: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Merge two nested tables key by key. Any other value, such as a list, is replaced whole."""
    merged = dict(base)
    for key, value in overrides.items():
        if isinstance(value, dict) and isinstance(base.get(key), dict):
            merged[key] = merge(base[key], value)
        else:
            merged[key] = value
    return merged
