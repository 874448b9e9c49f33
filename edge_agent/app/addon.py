"""Builds the agent's settings when it runs as a Home Assistant add-on.

Home Assistant's Supervisor gives an add-on a token, a data folder with the owner's options, a proxy to Home
Assistant's WebSocket API, and the login for the MQTT broker if there is one.
"""

import asyncio
import json
import os
from pathlib import Path
from typing import Any

import aiohttp

from edge_agent.adapters.home_assistant.connection import connect
from edge_agent.app.onboarding.setup.backends import HomeAssistantBackend
from edge_agent.app.settings import Settings
from edge_agent.model.errors import InputError
from edge_agent.model.settings import validated
from edge_agent.runtime.logs import log

SURVEY_S = 3  # for how long the sensors are watched, to guess which one is the meter
RETRY_AFTER_S = 30  # the wait before asking Home Assistant or the Supervisor again
SUPERVISOR_TIMEOUT_S = 30  # how long the Supervisor may take to return the broker's login
# These mean that no complete answer came. A timeout is an OSError.
CONNECTION_ERRORS = (aiohttp.ClientConnectionError, aiohttp.ClientPayloadError, OSError)
SENSOR_OPTIONS = ("grid", "solar", "battery")  # each option names the sensor with that role
PRICE_OPTIONS = ("per_kwh", "currency")
METER_FILE_VERSION = 1  # the format of meter.json, which remembers the sensors that were guessed


async def addon_settings(data: Path, supervisor: str, listen: str, proxy: str) -> Settings:
    """Return the add-on's settings, waiting for as long as it takes Home Assistant to respond with a usable sensor.

    `data` is the add-on's folder and `supervisor` the Supervisor's URL. The agent's web page listens on `listen`, and
    serves only the address `proxy`, which is Home Assistant's ingress proxy.
    """
    token = os.environ.get("SUPERVISOR_TOKEN")
    if not token:
        raise InputError("SUPERVISOR_TOKEN is not set; this command is for Home Assistant's Supervisor to run")
    options = _read_json(data / "options.json") or {}
    home_assistant: dict[str, Any] = {"url": f"{supervisor}/core/websocket", "token": token}
    login_settings = validated(Settings, {"home_assistant": home_assistant})
    timezone, sensors = await _wait_for_timezone_and_sensors(login_settings, options, data / "meter.json")
    home_assistant["entities"] = sensors
    values = {
        "state": data / "state",
        "timezone": timezone,
        "http": {"listen": listen, "trusted_proxy": proxy},
        "price": {key: options[key] for key in PRICE_OPTIONS if options.get(key) is not None},
        "home_assistant": home_assistant,
    }
    broker = await _wait_for_broker_settings(supervisor, token)
    if broker:
        values["broker"] = broker
        home_assistant["enabled"] = True  # the agent creates entities of its own, through MQTT discovery
    else:
        log.warning("no MQTT broker, so the page works but there are no entities; install Mosquitto and restart")
    return validated(Settings, values)


async def _wait_for_timezone_and_sensors(
    settings: Settings, options: dict[str, Any], meter_file: Path
) -> tuple[str, list[dict[str, Any]]]:
    """Return Home Assistant's time zone and the sensors to read. Keep trying, as it may still be starting."""
    chosen = [{"id": options[role], "role": role} for role in SENSOR_OPTIONS if options.get(role)]
    while True:
        try:
            async with connect(settings.home_assistant) as connection:
                config = await connection.send_command("get_config")
                timezone = config.get("time_zone") or "UTC"
            if chosen:
                return timezone, chosen
            return timezone, await _guess_sensors(settings, meter_file)
        except InputError as error:
            log.warning("%s; trying again", error)
            await asyncio.sleep(RETRY_AFTER_S)


async def _guess_sensors(settings: Settings, meter_file: Path) -> list[dict[str, Any]]:
    """Return the sensors that most likely measure the whole home, or an empty list to use the Energy dashboard's.

    The guess is saved in `meter_file`, so that a sensor which is added later cannot take the meter's place.
    """
    backend = HomeAssistantBackend(settings)
    listening = asyncio.create_task(backend.listen())
    await asyncio.wait([listening], timeout=SURVEY_S)
    if listening.done():
        listening.result()  # it ends early only with an error, which this raises
    listening.cancel()
    if backend.has_dashboard:  # the Energy dashboard names power sensors
        return []
    saved_sensors = _read_saved_sensors(meter_file)
    if saved_sensors is not None:
        return saved_sensors
    # The most likely come first. The role None means that a sensor's name does not say what it measures.
    candidates = [each for each in backend.candidates() if each.role in ("grid", "house", None)]
    if not candidates:
        raise InputError("no sensor seems to measure the whole home's power; name one in the add-on's configuration")
    best = candidates[0]
    settings_by_dotted_key = backend.settings_for([best])
    sensors: list[dict[str, Any]] = settings_by_dotted_key["home_assistant.entities"]
    log.warning("using %s as the meter; if that is wrong, name one in the add-on's configuration", backend.label(best))
    await asyncio.to_thread(meter_file.write_text, json.dumps({"version": METER_FILE_VERSION, "entities": sensors}))
    return sensors


def _read_saved_sensors(meter_file: Path) -> list[dict[str, Any]] | None:
    """Return the sensors of an earlier guess, or None if there is no usable file. A power cut can truncate it."""
    try:
        saved = _read_json(meter_file) or {}
        return list(saved["entities"]) if saved.get("version") == METER_FILE_VERSION else None
    except (InputError, KeyError, TypeError):
        log.warning("cannot use %s, so the meter is guessed again", meter_file)
        return None


async def _wait_for_broker_settings(supervisor: str, token: str) -> dict[str, Any] | None:
    """Ask the Supervisor for the broker until it answers, since a failure to reach it does not mean there is none."""
    while True:
        try:
            return await _fetch_broker_settings(supervisor, token)
        except CONNECTION_ERRORS as error:
            log.warning("cannot ask the Supervisor for the MQTT broker: %s; trying again", str(error) or "timed out")
            await asyncio.sleep(RETRY_AFTER_S)


async def _fetch_broker_settings(supervisor: str, token: str) -> dict[str, Any] | None:
    """Ask the Supervisor for the MQTT broker's address and login. Return None if no add-on provides a broker."""
    try:
        async with aiohttp.request(
            "GET",
            f"{supervisor}/services/mqtt",
            headers={"Authorization": f"Bearer {token}"},
            timeout=aiohttp.ClientTimeout(SUPERVISOR_TIMEOUT_S),
            allow_redirects=False,
        ) as response:
            service = (await response.json())["data"]
            scheme = "mqtts" if service.get("ssl") else "mqtt"
            url = f"{scheme}://{service['host']}:{service['port']}"
    except CONNECTION_ERRORS:
        raise
    except (aiohttp.ClientError, ValueError, KeyError, TypeError):  # the answer names no broker
        return None
    login = {key: service[key] for key in ("username", "password") if service.get(key)}
    return {"url": url, **login}


def _read_json(file: Path) -> dict[str, Any] | None:
    """Return the JSON object in a file, or None if there is no such file."""
    try:
        return dict(json.loads(file.read_bytes())) if file.exists() else None
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot read {file}: {error}") from None
