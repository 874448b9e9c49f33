"""Writes settings as text that the user can paste: `--source` flags or TOML.

A source is the settings that read one meter: a topic, a preset (the decoder for its format), and any options.
"""

import json
import shlex
from collections.abc import Iterable, Mapping
from typing import Any
from urllib.parse import quote

# Characters that are not percent-encoded in a `--source` flag, so that it stays readable.
UNESCAPED_CHARACTERS = ' :[],"'


def as_flags(sources: Iterable[Mapping[str, Any]]) -> str:
    """Return one shell-quoted `--source` flag for each source's settings, each preceded by a space."""
    return "".join(f" --source {shlex.quote(_flag_value(source))}" for source in sources)


def as_toml(settings: Mapping[str, Any]) -> str:
    """Return settings as TOML. Each value is a scalar, a flat table, or a list of flat tables."""
    scalars = {key: value for key, value in settings.items() if not isinstance(value, dict | list)}
    blocks = [_toml_lines(scalars)] if scalars else []
    for key, value in settings.items():
        if isinstance(value, dict):
            blocks.append(f"[{key}]\n{_toml_lines(value)}")
    for key, value in settings.items():
        if isinstance(value, list):
            blocks.extend(f"[[{key}]]\n{_toml_lines(table)}" for table in value)
    return "\n".join(blocks)


def _flag_value(source: Mapping[str, Any]) -> str:
    """Return `PRESET:TOPIC`, followed by the other settings as a query string."""
    options = []
    for key, value in source.items():
        if key not in ("preset", "topic"):
            text = value if isinstance(value, str) else json.dumps(value)
            options.append(f"{key}={quote(text, safe=UNESCAPED_CHARACTERS)}")
    flag = f"{source['preset']}:{source['topic']}"
    return f"{flag}?{'&'.join(options)}" if options else flag


def _toml_lines(table: Mapping[str, Any]) -> str:
    return "".join(f"{key} = {_toml_value(value)}\n" for key, value in table.items())


def _toml_value(value: object) -> str:
    """Encode a scalar or a list. JSON is valid TOML for those, except that TOML also needs DEL to be escaped."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
