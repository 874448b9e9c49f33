"""Loads the settings from a TOML file, EDGE_AGENT_* variables, `--set` and flags. Each overrides the ones before.

Variables and `--set` give only text. It is read as JSON, so that it can hold numbers, lists and tables, unless the
setting's own type is text.
"""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel, SecretStr

from edge_agent.app.settings import Settings
from edge_agent.formats.gateways.settings import parse_source
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.settings import validated
from edge_agent.model.settings_file import merge, nest, read_settings_file

ENV_PREFIX = "EDGE_AGENT_"
CONFIG_VARIABLE = f"{ENV_PREFIX}CONFIG"
# Kubernetes defines EDGE_AGENT_PORT* and EDGE_AGENT_SERVICE_* for a service named edge-agent. They are not settings.
KUBERNETES_PREFIXES = ("port", "service_")


def load_settings(
    file: Path | None = None,
    setting_overrides: Sequence[str] = (),
    flag_overrides: Mapping[str, object] | None = None,
    sources: Sequence[str] = (),
) -> Settings:
    """Merge the settings from every origin and validate them, or raise InputError.

    `setting_overrides` are the KEY=VALUE texts of `--set`. `flag_overrides` holds the values of flags such as
    `--broker` by the dotted key of their setting, with None for a flag that was not given. `sources` are the
    PRESET:TOPIC texts of `--source`, which add to the configured sources (the meter gateways to read).
    """
    if file is None and os.environ.get(CONFIG_VARIABLE):
        file = Path(os.environ[CONFIG_VARIABLE])
    values = read_settings_file(file) if file else {}
    values = merge(values, _read_environment())
    for assignment in setting_overrides:
        values = merge(values, _read_assignment(assignment))
    for key, value in (flag_overrides or {}).items():
        if value is not None:
            values = merge(values, nest(key, value))

    configured_sources = values.get("sources", [])
    if sources and isinstance(configured_sources, list):  # validation reports anything but a list
        values["sources"] = [*configured_sources, *map(parse_source, sources)]
    return validated(Settings, values)


def _read_environment() -> dict[str, Any]:
    """Return the settings that EDGE_AGENT_* variables give, as nested tables."""
    names = [name for name in os.environ if name.upper().startswith(ENV_PREFIX) and name != CONFIG_VARIABLE]
    if not names:
        return {}
    for name in names:
        section = name.upper().removeprefix(ENV_PREFIX).partition("__")[0].lower()
        if section not in Settings.model_fields and not section.startswith(KUBERNETES_PREFIXES):
            raise InputError(f"{name}: no such setting; separate sections with __, as in {ENV_PREFIX}BROKER__URL")

    # This import takes 3 MB of memory, so it is made only when there are variables to read.
    from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

    class EnvironmentSettings(BaseSettings, Settings):
        model_config = SettingsConfigDict(env_prefix=ENV_PREFIX, env_nested_delimiter="__", env_ignore_empty=True)

    # The class only tells pydantic-settings which keys exist. Calling the source validates nothing, and turns
    # EDGE_AGENT_BROKER__URL=x into {"broker": {"url": "x"}}. It decodes the JSON of a whole section or list itself.
    try:
        values = EnvSettingsSource(EnvironmentSettings)()
    except SettingsError as error:
        raise InputError(f"{ENV_PREFIX}* variables: {error}; set one key, as in {ENV_PREFIX}BROKER__URL") from None
    return _parse_table(values, Settings)


def _read_assignment(assignment: str) -> dict[str, Any]:
    """Return the setting that one `--set KEY=VALUE` gives, as nested tables."""
    key, equals_sign, text = assignment.partition("=")
    if not equals_sign:
        raise InputError(f"--set takes KEY=VALUE, such as hours.confidence=0.99, not {excerpt(assignment)}")
    return _parse_table(nest(key.strip(), text.strip()), Settings)


def _parse_table(table: dict[str, Any], table_type: Any) -> dict[str, Any]:
    """Parse each text in a nested table according to the type of the setting that it is for."""
    parsed = {}
    for key, value in table.items():
        value_type = _member_type(table_type, key)
        if isinstance(value, dict):
            parsed[key] = _parse_table(value, value_type)
        elif isinstance(value, str):
            parsed[key] = _parse_text(value, value_type)
        else:
            parsed[key] = value
    return parsed


def _parse_text(text: str, setting_type: Any) -> Any:
    """Read a text as JSON, unless it is not JSON or the setting needs text.

    A text setting keeps a value such as 2024 or true as text. It still accepts a JSON string, and null if it is
    optional. A secret is always taken exactly as typed.
    """
    allowed_types = _allowed_types(setting_type)
    if SecretStr in allowed_types:
        return text
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return text
    is_text_setting = allowed_types <= {str, Path, NoneType}
    is_allowed_null = value is None and NoneType in allowed_types
    if is_text_setting and not (isinstance(value, str) or is_allowed_null):
        return text
    return value


def _member_type(table_type: Any, key: str) -> Any:
    """Return the type of one key of a settings section or a dict, or Any if there is no such key."""
    if get_origin(table_type) is dict:
        _key_type, value_type = get_args(table_type)
        return value_type
    if isinstance(table_type, type) and issubclass(table_type, BaseModel) and key in table_type.model_fields:
        return table_type.model_fields[key].annotation
    return Any


def _allowed_types(annotation: Any) -> set[Any]:
    """Return the plain types that an annotation allows, looking inside unions, Annotated and Literal."""
    origin = get_origin(annotation)
    arguments = get_args(annotation)
    if origin is Annotated:
        return _allowed_types(arguments[0])
    if origin is Literal:
        return {type(choice) for choice in arguments}
    if origin in (Union, UnionType):
        return {allowed for member in arguments for allowed in _allowed_types(member)}
    return {origin or annotation}
