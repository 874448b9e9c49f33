"""Starts as a Home Assistant add-on: the Supervisor gives the broker's login and the way to the WebSocket."""

import asyncio
import json
import os
from pathlib import Path
from typing import Any

import aiohttp

from edge_agent.adapters.home_assistant.connection import connect
from edge_agent.app.onboarding.setup.backends import HomeAssistant
from edge_agent.app.settings import Settings
from edge_agent.model.errors import InputError
from edge_agent.model.settings import validated
from edge_agent.runtime.logs import log

LISTEN_S, RETRY_AFTER_S = 3, 30
ROLES = ("grid", "solar", "battery")


async def addon_settings(data: Path, supervisor: str, listen: str, proxy: str) -> Settings:
    if not (token := os.environ.get("SUPERVISOR_TOKEN")):
        raise InputError("there is no SUPERVISOR_TOKEN; this command is for Home Assistant's Supervisor to run")
    options = _read(data / "options.json") or {}
    home: dict[str, Any] = {"url": f"{supervisor}/core/websocket", "token": token}
    values: dict[str, Any] = {"state": data / "state", "http": {"listen": listen, "trusted_proxy": proxy}}
    values["price"] = {key: options[key] for key in ("per_kwh", "currency") if options.get(key) is not None}
    plain = validated(Settings, {"home_assistant": home})
    while True:  # Home Assistant may be starting too
        try:
            async with connect(plain.home_assistant) as connection:
                values["timezone"] = (await connection.ask("get_config")).get("time_zone") or "UTC"
            chosen = [{"id": options[role], "role": role} for role in ROLES if options.get(role)]
            home["entities"] = chosen or await _find_meter(plain, data / "meter.json")
            break
        except InputError as error:
            log.warning("%s; trying again", error)
            await asyncio.sleep(RETRY_AFTER_S)
    if broker := await _broker(supervisor, token):
        values["broker"], home["enabled"] = broker, True
    else:
        log.warning("no add-on provides MQTT, so there is the page but no entities; install Mosquitto and restart")
    return validated(Settings, values | {"home_assistant": home})


async def _find_meter(settings: Settings, memory: Path) -> list[dict[str, Any]]:
    """The Energy dashboard's, or else the likeliest sensor. That is remembered, so a new plug cannot take its place."""
    place = HomeAssistant(settings)
    listener = asyncio.create_task(place.listen())
    if (await asyncio.wait([listener], timeout=LISTEN_S))[0]:
        listener.result()
    listener.cancel()
    if place.has_dashboard:
        return []
    if (stored := _read(memory)) and stored.get("version") == 1:
        return list(stored["entities"])
    found = [each for each in place.findings() if each.role in ("grid", "house", None)]
    if not found:
        raise InputError("no sensor looks like the home's power; name one in the add-on's configuration")
    entities: list[dict[str, Any]] = place.sections(found[:1])["home_assistant.entities"]
    log.warning("taking %s for the meter; if that is wrong, name one in the configuration", place.label(found[0]))
    await asyncio.to_thread(memory.write_text, json.dumps({"version": 1, "entities": entities}))
    return entities


async def _broker(supervisor: str, token: str) -> dict[str, Any] | None:
    try:
        async with aiohttp.request(
            "GET",
            f"{supervisor}/services/mqtt",
            headers={"Authorization": f"Bearer {token}"},
            timeout=aiohttp.ClientTimeout(30),
            allow_redirects=False,
        ) as answer:
            service = (await answer.json())["data"]
            url = f"{'mqtts' if service.get('ssl') else 'mqtt'}://{service['host']}:{service['port']}"
    except (aiohttp.ClientError, OSError, ValueError, KeyError, TypeError):
        return None
    return {"url": url} | {key: service[key] for key in ("username", "password") if service.get(key)}


def _read(file: Path) -> dict[str, Any] | None:
    try:
        return dict(json.loads(file.read_bytes())) if file.exists() else None
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot read {file}: {error}") from None
