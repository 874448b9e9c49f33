"""Writes the JSON Schemas beside this file. A test fails if they are out of date."""

import json
from pathlib import Path

from edge_agent.model.catalogue import MESSAGE_TYPES
from edge_agent.model.messages import type_adapter


def schemas() -> dict[str, dict[str, object]]:
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return {
        f"{name}.json": dialect | type_adapter(kind).json_schema(mode="serialization")
        for name, kind in MESSAGE_TYPES.items()
    }


if __name__ == "__main__":
    for name, schema in schemas().items():
        (Path(__file__).parent / name).write_text(json.dumps(schema, indent=2) + "\n")
