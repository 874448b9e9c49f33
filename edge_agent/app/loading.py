"""Settings from, in rising order of force: a TOML file, EDGE_AGENT_* variables, `--set`, and flags."""

import json
import os
import tomllib
from collections.abc import Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

from edge_agent.app.settings import Settings
from edge_agent.formats.gateways.settings import parse_source
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.settings import validated
from edge_agent.model.text import decode_text

ENV_PREFIX = "EDGE_AGENT_"
CONFIG_VARIABLE = f"{ENV_PREFIX}CONFIG"
MAX_FILE_BYTES = 8 << 20
# These stay text even when they look like a number or a list.
TEXT_KEYS = {
    "name",
    "state",
    "url",
    "username",
    "password",
    "input_prefix",
    "output_prefix",
    "token",
    "meter",
    "currency",
}


def load_settings(
    file: Path | None = None,
    assignments: Sequence[str] = (),
    flags: Mapping[str, object] | None = None,
    sources: Sequence[str] = (),
) -> Settings:
    """`flags` maps dotted keys to values; None means that a flag was not given."""
    if file is None and os.environ.get(CONFIG_VARIABLE):
        file = Path(os.environ[CONFIG_VARIABLE])
    layers = [_read_file(file) if file else {}, _read_environment(), *map(_read_assignment, assignments)]
    layers += [_nest(key, value) for key, value in (flags or {}).items() if value is not None]
    values = reduce(_merged, layers)
    if sources and isinstance(configured := values.get("sources", []), list):
        values["sources"] = [*configured, *map(parse_source, sources)]
    return validated(Settings, values)


def _read_assignment(assignment: str) -> dict[str, Any]:
    key, equals, text = assignment.partition("=")
    if not equals:
        raise InputError(f"--set takes KEY=VALUE, such as hours.confidence=0.99, not {excerpt(assignment)}")
    return _nest(key.strip(), _interpret(key.strip(), text.strip()))


def _read_file(file: Path) -> dict[str, Any]:
    try:
        with file.open("rb") as stream:
            content = stream.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the settings file {file}: {error.strerror}") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"the settings file {file} is over {MAX_FILE_BYTES >> 20} MB")
    try:
        return tomllib.loads("\n".join(decode_text(content).replace("\r\n", "\n").split("\r")))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"the settings file {file} is not valid TOML: {error}") from None


def _merged(under: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    both = [key for key in over if isinstance(over[key], dict) and isinstance(under.get(key), dict)]
    return under | over | {key: _merged(under[key], over[key]) for key in both}


def _read_environment() -> dict[str, Any]:
    for name in os.environ:
        section = name.upper().removeprefix(ENV_PREFIX).partition("__")[0].lower()
        if not name.upper().startswith(ENV_PREFIX) or name == CONFIG_VARIABLE or section in Settings.model_fields:
            continue
        # Kubernetes defines these two families for a service that is named edge-agent.
        if not section.startswith(("port", "service_")):
            raise InputError(f"{name}: no such setting; separate sections with __, as in {ENV_PREFIX}BROKER__URL")
    if not any(name.upper().startswith(ENV_PREFIX) and name != CONFIG_VARIABLE for name in os.environ):
        return {}
    from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError  # it takes 3 MB

    class Environment(BaseSettings, Settings):
        model_config = SettingsConfigDict(env_prefix=ENV_PREFIX, env_nested_delimiter="__", env_ignore_empty=True)

    try:
        values: dict[str, Any] = _interpret("", EnvSettingsSource(Environment)())
    except SettingsError as error:
        raise InputError(f"{ENV_PREFIX}* variables: {error}; set one key, as in {ENV_PREFIX}BROKER__URL") from None
    return values


def _interpret(key: str, value: Any) -> Any:
    if isinstance(value, dict):
        return {inner: _interpret(f"{key}.{inner}", item) for inner, item in value.items()}
    if not isinstance(value, str) or key.rpartition(".")[2] in TEXT_KEYS or ".appliances." in key:
        return value
    try:
        return json.loads(value)
    except (ValueError, RecursionError):
        return value


def _nest(key: str, value: object) -> dict[str, Any]:
    first, dot, rest = key.partition(".")
    return {first: _nest(rest, value) if dot else value}
