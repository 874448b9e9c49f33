"""Builds and writes the settings file that `edge-agent setup` produces."""

import os
from pathlib import Path
from typing import Any

from pydantic import SecretStr

from edge_agent.accounting.days import find_zone
from edge_agent.app.onboarding.discover.formatting import as_toml
from edge_agent.app.settings import Settings
from edge_agent.model.errors import InputError
from edge_agent.model.settings import Section

PAGE_PORT = "8080"  # where the written settings serve the web page, unless the user has set `http`
OWNER_ONLY = 0o600  # the file's mode, since it may hold a password or a token


def write_settings_file(path: Path, settings: Settings, meter_settings: dict[str, Any], *, overwrite: bool) -> None:
    """Write a file that `edge-agent run` can use alone: general settings, and the ones that read the meter."""
    text = as_toml(_general_settings(settings, path.parent) | meter_settings)
    try:
        with open(path, "w" if overwrite else "x", encoding="utf-8", opener=_open_owner_only) as file:
            os.fchmod(file.fileno(), OWNER_ONLY)  # an existing file would otherwise keep its mode
            file.write(text)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def values_set_by_user(section: Section) -> dict[str, Any]:
    """Return the settings of a section that the user has set, with absolute paths and with secrets in plain text."""
    dumped = section.model_dump(mode="json")
    values: dict[str, Any] = {}
    for key in type(section).model_fields:
        value = getattr(section, key)
        if key not in section.model_fields_set or value is None:
            continue
        if isinstance(value, SecretStr):
            values[key] = value.get_secret_value()
        elif isinstance(value, Path):
            values[key] = str(value.resolve())
        else:
            values[key] = dumped[key]
    return values


def _general_settings(settings: Settings, folder: Path) -> dict[str, Any]:
    """Return defaults for the state folder, the web page and the time zone, overridden by what the user has set."""
    general: dict[str, Any] = {"state": str((folder / "state").resolve()), "http": {"listen": PAGE_PORT}}
    timezone = _system_timezone()
    if timezone is not None:
        general["timezone"] = timezone
    for key, value in values_set_by_user(settings).items():
        if key in ("name", "state", "timezone"):
            general[key] = value
    for key in ("http", "topics"):
        if key in settings.model_fields_set:
            general[key] = values_set_by_user(getattr(settings, key))
    return general


def _system_timezone() -> str | None:
    """Return the name of this machine's time zone, or None if it has no valid one."""
    name = os.environ.get("TZ")
    if not name:
        _, _, name = str(Path("/etc/localtime").resolve()).partition("zoneinfo/")
    try:
        find_zone(name)
    except InputError:
        return None
    return name


def _open_owner_only(path: str, flags: int) -> int:
    return os.open(path, flags, OWNER_ONLY)
