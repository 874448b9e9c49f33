"""Describes the installed build's public surface. Run by a released build's Python, it prints what to pin."""

import inspect
import json
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path


def imports():
    for module in map(import_module, ("edge_agent", "edge_agent.analysis")):
        for name in module.__all__:
            yield f"{module.__name__}.{name}"
            item = getattr(module, name)
            members = {key: getattr(item, key) for key in dir(item) if not key.startswith("_")}
            for key, member in {"": item, **members}.items() if not name.endswith("Error") else ():
                yield f"{name}.{key}"
                if inspect.isfunction(member) or member is item:
                    for place, each in enumerate(inspect.signature(member).parameters.values()):
                        yield f"{name}.{key}({each.name}={each.default!r})"
                        if each.kind == each.POSITIONAL_OR_KEYWORD:
                            yield f"{name}.{key}({each.name} at {place})"


def commands(*path):
    text = subprocess.check_output([sys.executable, "-m", "edge_agent", *path, "--help"], text=True)
    options, _, listed = text.partition("Options:")[2].partition("Commands:")
    for flag in re.findall(r"(?m)(?:^  | / )(--[\w-]+)", options):
        yield " ".join([*path, flag])
    for name in re.findall(r"(?m)^  (\w+)", listed):
        yield from commands(*path, name)


def keys(schema, whole, prefix, describe):
    if "$ref" in schema:
        yield from keys(whole["$defs"][schema["$ref"].rpartition("/")[2]], whole, prefix, describe)
    for inner in (schema.get("items"), schema.get("additionalProperties"), *schema.get("anyOf", ())):
        if isinstance(inner, dict):
            yield from keys(inner, whole, prefix, describe)
    yield from (f"{prefix} is {word!r}" for word in schema.get("enum", ()))
    for key, inner in schema.get("properties", {}).items():
        yield f"{prefix}.{key}{describe(inner)}"
        yield from keys(inner, whole, f"{prefix}.{key}", describe)


def surface(settings_type, schemas):
    def default(schema):
        return (
            f"={json.dumps(schema['default'])}"
            if "default" in schema and not isinstance(schema["default"], dict)
            else ""
        )

    settings = settings_type.model_json_schema()
    found = [*imports(), *commands(), *keys(settings, settings, "setting", default)]
    for path in sorted(Path(schemas).glob("*.json")):
        schema = json.loads(path.read_text())
        found += keys(schema, schema, path.stem, lambda inner: f": {inner.get('type', '')}")
    return list(dict.fromkeys(found))


if __name__ == "__main__":
    print(*surface(import_module(sys.argv[1]).Settings, "schemas"), sep="\n")
