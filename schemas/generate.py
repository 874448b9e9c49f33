"""Writes the JSON Schema of each message type into this folder. A test fails if they are out of date."""

import json
from pathlib import Path

from edge_agent.model.catalogue import MESSAGE_TYPES
from edge_agent.model.message_base import type_adapter


def schemas() -> dict[str, dict[str, object]]:
    """Return each message type's schema, by the name of its file."""
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return {
        f"{name}.json": dialect | type_adapter(kind).json_schema(mode="serialization")
        for name, kind in MESSAGE_TYPES.items()
    }


if __name__ == "__main__":
    for name, schema in schemas().items():
        (Path(__file__).parent / name).write_text(json.dumps(schema, indent=2) + "\n")
