"""Home Assistant for tests: a fake one, and a wrapper that runs the real one.

Both have `url`, `token`, `set`, `set_dashboard`, `restart`, `revoke_token` and `new_token`, so a test can use either.
"""

import asyncio
import json
import subprocess
import threading
import time
import urllib.parse
import urllib.request
from contextlib import suppress
from datetime import datetime

import aiohttp
from aiohttp import web

from tests.support.processes import DIRECT, Process, free_port, is_listening, wait_for


class FakeHomeAssistant:
    """A server, in a background thread, with the parts of Home Assistant's and its Supervisor's APIs that we use.

    It uses Home Assistant's compressed field names: `s` is a state, `a` its attributes, and `lc` and `lu` the times
    at which it last changed and was last updated.
    """

    def __init__(self):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.token = "a-token-that-must-stay-secret"
        self.login_count = 0
        self.clock_offset_s = 0  # how far its clock is ahead of the real one
        self.has_recorder = True  # without one, queries of the history fail
        self.mqtt_service = None  # the broker's address and login, as the Supervisor gives them to an add-on
        self._history = {}  # every state of each entity
        self._units = {}
        self._energy_sources = None
        self._subscriptions = {}  # for each logged-in socket, the id and the entities of its subscription
        self._loop = asyncio.new_event_loop()

    def __enter__(self):
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self._run(self._start())
        return self

    def __exit__(self, *_):
        self._disconnect_clients()
        self._run(self._runner.cleanup())
        self._loop.call_soon_threadsafe(self._loop.stop)

    def set(self, entity, value, unit="W", at=None):
        """Set a sensor's state, as of now or of the time `at`."""
        self._run(self._set(entity, str(value), unit, at or time.time() + self.clock_offset_s))

    def set_dashboard(self, **entities):
        """Set the Energy dashboard's power sensor for each role, as in `grid="sensor.mains"`."""
        self._energy_sources = [{"type": role, "stat_rate": entity} for role, entity in entities.items()]

    def restart(self):
        self._disconnect_clients()

    def revoke_token(self):
        self.token = None
        self._disconnect_clients()

    def new_token(self):
        self.token = "another-token-that-must-stay-secret"
        return self.token

    def _disconnect_clients(self):
        for socket in list(self._subscriptions):
            self._run(socket.close())

    def _run(self, coroutine):
        """Run a coroutine in the server's thread, and wait for its result."""
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(timeout=30)

    async def _start(self):
        app = web.Application()
        app.router.add_get("/api/websocket", self._serve_websocket)
        app.router.add_get("/core/websocket", self._serve_websocket)  # the Supervisor's proxy
        app.router.add_get("/services/mqtt", self._serve_mqtt_service)
        self._runner = web.AppRunner(app)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port).start()

    async def _serve_mqtt_service(self, request):
        if request.headers.get("Authorization") != f"Bearer {self.token}" or not self.mqtt_service:
            return web.json_response({"result": "error", "message": "Service not enabled"}, status=400)
        return web.json_response({"result": "ok", "data": self.mqtt_service})

    async def _set(self, entity, value, unit, at):
        self._units[entity] = unit
        states = self._history.setdefault(entity, [])
        if states and states[-1]["s"] == value:
            return  # Home Assistant does not report a repeated value
        is_new = not states
        states.append({"s": value, "lu": at})
        added = {"a": self._current_states([entity])}
        changed = {"c": {entity: {"+": {"s": value, "lc": at}}}}
        event = added if is_new else changed
        for socket, (subscription_id, entities) in list(self._subscriptions.items()):
            if entity in entities and not socket.closed:
                with suppress(ConnectionResetError):  # the agent was just killed
                    await socket.send_json({"id": subscription_id, "type": "event", "event": event})

    def _current_states(self, entities):
        return {
            entity: {"s": states[-1]["s"], "lc": states[-1]["lu"], "a": {"unit_of_measurement": self._units[entity]}}
            for entity, states in self._history.items()
            if entity in entities
        }

    async def _serve_websocket(self, request):
        socket = web.WebSocketResponse()
        await socket.prepare(request)
        if not await self._authenticate(socket):
            return socket
        self._subscriptions[socket] = (0, ())
        async for frame in socket:
            command = frame.json()
            await socket.send_json({"id": command["id"], **self._respond(command)})
            if command["type"] == "subscribe_entities":
                self._subscriptions[socket] = (command["id"], command["entity_ids"])
                event = {"a": self._current_states(command["entity_ids"])}
                await socket.send_json({"id": command["id"], "type": "event", "event": event})
        del self._subscriptions[socket]
        return socket

    async def _authenticate(self, socket):
        await socket.send_json({"type": "auth_required"})
        token = (await socket.receive_json())["access_token"]
        self.login_count += 1
        is_valid = token == self.token
        # The response repeats the token, so that tests notice if the agent logs it.
        await socket.send_json({"type": "auth_ok" if is_valid else "auth_invalid", "message": token})
        return is_valid

    def _respond(self, command):
        match command["type"]:
            case "ping":
                return {"type": "pong"}
            case "subscribe_entities":
                result = None
            case "get_config":
                result = {"time_zone": "Europe/Berlin"}
            case "get_states":
                states = self._current_states(self._history).items()
                result = [{"entity_id": name, "state": state["s"], "attributes": state["a"]} for name, state in states]
            case "energy/get_prefs" if self._energy_sources:
                result = {"energy_sources": self._energy_sources}
            case "history/history_during_period" if self.has_recorder:
                result = {entity: self._query_history(entity, command) for entity in command["entity_ids"]}
            case _:
                return {"type": "result", "success": False, "error": {"code": "not_found"}}
        return {"type": "result", "success": True, "result": result}

    def _query_history(self, entity, command):
        start = datetime.fromisoformat(command["start_time"]).timestamp()
        end = datetime.fromisoformat(command.get("end_time", "2200-01-01T00:00Z")).timestamp()
        states = self._history.get(entity, [])
        earlier = [state for state in states if state["lu"] <= start]
        within = [state for state in states if start < state["lu"] < end]
        if earlier and command["include_start_time_state"]:
            return [earlier[-1] | {"lu": start}, *within]
        return within


class RealHomeAssistant(Process):
    """The real Home Assistant, run from the executable `hass` in a new folder. `yaml` adds to its configuration."""

    def __init__(self, hass, folder, yaml=""):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._hass = hass
        self._folder = folder
        self._admin_token = None
        (folder / ".storage").mkdir(parents=True)
        (folder / "configuration.yaml").write_text("energy:\nhistory:\n" + yaml)
        (folder / ".storage/http").write_text(json.dumps(_http_storage(self.port)))

    def start(self):
        with (self._folder / "hass.out").open("a") as log:
            self.process = subprocess.Popen([self._hass, "-c", self._folder, "--skip-pip"], stdout=log, stderr=log)
        wait_for(lambda: is_listening(self.port), seconds=120)
        if self._admin_token is None:
            wait_for(self._create_owner, seconds=120, every=1)
            self.new_token()
        wait_for(lambda: self.command(type="get_config")["state"] == "RUNNING", seconds=120, every=1)

    def restart(self):
        self.stop(seconds=60)
        self.start()

    def set(self, entity, value, unit="W"):
        """Set a sensor's state."""
        self._post(f"/api/states/{entity}", {"state": str(value), "attributes": {"unit_of_measurement": unit}})

    def set_dashboard(self, **entities):
        """Set the Energy dashboard's power sensor for each role, as in `grid="sensor.mains"`."""
        required = {"grid": {"cost_adjustment_day": 0}, "solar": {}, "battery": {"stat_energy_to": "sensor.charged"}}
        sources = [
            {"type": role, "stat_rate": entity, "stat_energy_from": "sensor.energy", **required[role]}
            for role, entity in entities.items()
        ]
        self.command(type="energy/save_prefs", energy_sources=sources)

    def add_broker(self, port):
        """Set up the MQTT integration for a broker on loopback."""
        flow_id = self._post("/api/config/config_entries/flow", {"handler": "mqtt"})["flow_id"]
        other_settings = {"set_client_cert": False, "set_ca_cert": "off", "transport": "tcp"}
        form = {"broker": "127.0.0.1", "port": port, "protocol": "5", "other_settings": other_settings}
        response = self._post(f"/api/config/config_entries/flow/{flow_id}", form)
        assert response["type"] == "create_entry", response

    def states(self):
        """Return every entity's state, by entity id."""
        return {state["entity_id"]: state for state in self.command(type="get_states")}

    def revoke_token(self):
        for token in self.command(type="auth/refresh_tokens"):
            if token["type"] == "long_lived_access_token":
                self.command(type="auth/delete_refresh_token", refresh_token_id=token["id"])

    def new_token(self):
        self.token = self.command(type="auth/long_lived_access_token", client_name="edge-agent", lifespan=1)
        return self.token

    def command(self, **fields):
        """Send one WebSocket command as the administrator, and return its result."""

        async def send():
            async with aiohttp.ClientSession() as session, session.ws_connect(f"{self.url}/api/websocket") as socket:
                await socket.receive_json()  # auth_required
                await socket.send_json({"type": "auth", "access_token": self._admin_token})
                await socket.receive_json()  # auth_ok
                await socket.send_json({"id": 1, **fields})
                return await socket.receive_json()

        response = asyncio.run(send())
        assert response["success"], response
        return response["result"]

    def _create_owner(self):
        """Create the first user, and get its token. Return False if Home Assistant is not ready for that yet."""
        user = {"client_id": self.url, "name": "Owner", "username": "owner", "password": "owner", "language": "en"}
        try:
            code = self._post("/api/onboarding/users", user)["auth_code"]
        except OSError:
            return False
        form = urllib.parse.urlencode({"grant_type": "authorization_code", "code": code, "client_id": self.url})
        with DIRECT.open(f"{self.url}/auth/token", form.encode(), timeout=30) as response:
            self._admin_token = json.load(response)["access_token"]
        return True

    def _post(self, path, content):
        headers = {"Content-Type": "application/json"}
        if self._admin_token:
            headers["Authorization"] = f"Bearer {self._admin_token}"
        request = urllib.request.Request(self.url + path, json.dumps(content).encode(), headers)
        with DIRECT.open(request, timeout=30) as response:
            return json.load(response)


def _http_storage(port):
    """Return the stored settings that make Home Assistant listen on this loopback port, and never ban an address."""
    settings = {
        "server_host": ["127.0.0.1"],
        "server_port": port,
        "ssl_peer_certificate_remote": False,
        "cors_allowed_origins": [],
        "login_attempts_threshold": -1,
        "ip_ban_enabled": False,
        "ssl_profile": "intermediate_v6",
        "use_x_frame_options": True,
        "error": None,
        "error_message": None,
        "created_at": "2026-01-01T00:00:00Z",
    }
    data = {"pending": None, "yaml_migration_done": True, "stable": settings}
    return {"version": 3, "minor_version": 2, "key": "http", "data": data}
