"""Describes the installed build's public interface, one fact a line.

Run by a released build's Python in that build's checkout, it prints the lines to pin.
"""

import inspect
import json
import sys
from importlib import import_module
from pathlib import Path

import click

API_VIEWS = ("", "/appliances", "/appliances/a1", "/energy", "/timeline")
# Objects under these API keys are keyed by appliance id, which is data and not part of the interface.
KEYED_BY_APPLIANCE = ("appliances", "parts", "part_costs")


def python_names():
    """Yield each exported name, with its members and their parameters."""
    for module in map(import_module, ("edge_agent", "edge_agent.analysis")):
        for name in module.__all__:
            yield f"{module.__name__}.{name}"
            if name.endswith("Error"):
                continue
            item = getattr(module, name)
            members = {key: getattr(item, key) for key in dir(item) if not key.startswith("_")}
            for key, member in {"": item, **members}.items():
                yield f"{name}.{key}"
                if inspect.isfunction(member) or member is item:
                    yield from _parameters(f"{name}.{key}", member)


def _parameters(label, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        yield f"{label}({parameter.name}={parameter.default!r})"
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            yield f"{label}({parameter.name} at {position})"


def command_line(command, *path):
    """Yield each flag of a command and its subcommands, with its choices and its default."""
    context = click.Context(command)
    arguments = [parameter for parameter in command.params if isinstance(parameter, click.Argument)]
    for position in range(len(arguments)):
        yield " ".join([*path, f"<argument {position}>"])
    for option in command.get_params(context):
        if option in arguments:
            continue
        for flag in (*option.opts, *option.secondary_opts):
            label = " ".join([*path, flag])
            yield label
            yield from (f"{label} is {choice!r}" for choice in getattr(option.type, "choices", ()))
            if isinstance(option.default, str | int | float):
                yield f"{label}={option.default!r}"
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            yield from command_line(command.get_command(context, name), *path, name)


def schema_keys(schema, root, prefix, describe):
    """Yield each key and each enumerated value of a JSON Schema. `describe` adds to a key's line."""
    if "$ref" in schema:
        yield from schema_keys(root["$defs"][schema["$ref"].rpartition("/")[2]], root, prefix, describe)
    for inner in (schema.get("items"), schema.get("additionalProperties"), *schema.get("anyOf", ())):
        if isinstance(inner, dict):
            yield from schema_keys(inner, root, prefix, describe)
    yield from (f"{prefix} is {value!r}" for value in schema.get("enum", ()))
    for key, inner in schema.get("properties", {}).items():
        yield f"{prefix}.{key}{describe(inner)}"
        yield from schema_keys(inner, root, f"{prefix}.{key}", describe)


def _default(schema):
    if "default" not in schema or isinstance(schema["default"], dict):
        return ""
    return f"={json.dumps(schema['default'])}"


def surface(schemas):
    """Return the lines for Python names, commands, settings and the message schemas in a folder."""
    from edge_agent.app.cli import app
    from edge_agent.app.settings import Settings

    settings = Settings.model_json_schema()
    lines = [*python_names(), *command_line(app), *schema_keys(settings, settings, "setting", _default)]
    for path in sorted(Path(schemas).glob("*.json")):
        schema = json.loads(path.read_text())
        lines += schema_keys(schema, schema, path.stem, lambda inner: f": {inner.get('type', '')}")
    return list(dict.fromkeys(lines))


def api_keys(agent, meters):
    """Return the path of every key in a running agent's HTTP answers about the given meters."""
    routes = {"meters": "meters", "v1/meters": "v1/meters"}
    for meter in meters:
        routes[f"meter?name={meter}"] = "meter"
        routes |= {f"v1/meters/{meter}{view}": f"v1/meters/<meter>{view}" for view in API_VIEWS}
    return sorted({key for route, label in routes.items() for key in _json_keys(agent.view(route), f"/api/{label} ")})


def _json_keys(content, prefix):
    if isinstance(content, list):
        for item in content:
            yield from _json_keys(item, f"{prefix}[]")
    elif isinstance(content, dict):
        is_keyed_by_appliance = prefix.rpartition(".")[2] in KEYED_BY_APPLIANCE
        for key, value in content.items():
            path = f"{prefix}.{'<id>' if is_keyed_by_appliance else key}"
            yield path
            yield from _json_keys(value, path)


if __name__ == "__main__":
    print(*surface(sys.argv[1]), sep="\n")
