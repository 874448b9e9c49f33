"""Validates the names that become part of MQTT topics, so that a name can never span levels or act as a wildcard."""

import re
from typing import Annotated

from pydantic import AfterValidator

from edge_agent.model.errors import RefusedError, excerpt

MAX_LEVEL_LENGTH = 128  # The most characters in one topic level. It bounds the memory that a meter's name takes.
MAX_FILTER_LEVELS = 512  # Matching a topic against a filter recurses once for each level.


def validated_topic_level(name: str) -> str:
    """Return the name if it can be one topic level, or raise `RefusedError`."""
    has_reserved_character = any(character in name for character in "/+#")
    if not 0 < len(name) <= MAX_LEVEL_LENGTH or not name.isprintable() or has_reserved_character:
        rule = f"1 to {MAX_LEVEL_LENGTH} printable characters, without / + or #"
        raise RefusedError(reason="meter_id", detail=f"the name {excerpt(name)} must be {rule}")
    return name


def validated_prefix(prefix: str) -> str:
    """Return the topic prefix if each of its levels is valid, or raise `RefusedError`."""
    for level in prefix.split("/"):
        validated_topic_level(level)
    return prefix


def is_valid_filter(pattern: str) -> bool:
    """Return whether this is a legal MQTT topic filter: each wildcard fills a level, and `#` comes only last."""
    levels = pattern.split("/")
    if not pattern or len(levels) > MAX_FILTER_LEVELS:
        return False
    if levels[-1] == "#":
        levels.pop()
    return all(level == "+" or not ("+" in level or "#" in level) for level in levels)


def to_meter_name(text: str) -> str:
    """Turn any text into a valid meter name, by replacing the characters that a topic level cannot hold."""
    printable = "".join(character if character.isprintable() else "_" for character in text.strip())
    return re.sub("[/+#]", "_", printable)[:MAX_LEVEL_LENGTH] or "meter"


# Types for settings that hold one topic level, or several.
Level = Annotated[str, AfterValidator(validated_topic_level)]
Prefix = Annotated[str, AfterValidator(validated_prefix)]
