"""The rules that keep a user's text inside its own topic level."""

import re
from typing import Annotated

from pydantic import AfterValidator

from edge_agent.model.errors import RefusedError, excerpt

MAX_LEVEL_LENGTH = 128
MAX_LEVELS = 512  # of a filter, as matching recurses


def check_level(name: str) -> str:
    if not 0 < len(name) <= MAX_LEVEL_LENGTH or not name.isprintable() or any(sign in name for sign in "/+#"):
        rule = f"1 to {MAX_LEVEL_LENGTH} printable characters, without / + or #"
        raise RefusedError("meter_id", f"the name {excerpt(name)} must be {rule}")
    return name


def check_prefix(prefix: str) -> str:
    for level in prefix.split("/"):
        check_level(level)
    return prefix


def is_valid_filter(pattern: str) -> bool:
    *inner, last = pattern.split("/")
    levels = inner if last == "#" else [*inner, last]
    return (
        bool(pattern)
        and len(inner) < MAX_LEVELS
        and all(level == "+" or not ("+" in level or "#" in level) for level in levels)
    )


def meter_name(text: str) -> str:
    """The nearest name that can be a topic level."""
    printable = "".join(character if character.isprintable() else "_" for character in text.strip())
    return re.sub("[/+#]", "_", printable)[:MAX_LEVEL_LENGTH] or "meter"


Level = Annotated[str, AfterValidator(check_level)]
Prefix = Annotated[str, AfterValidator(check_prefix)]
