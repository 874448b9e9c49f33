"""A stand-in for Home Assistant's WebSocket, and the real one, behind the same few methods."""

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


class StandIn:
    def __init__(self):
        self.port, self.token = free_port(), "a-token-that-must-stay-secret"
        self.url, self.history, self.units = f"http://127.0.0.1:{self.port}", {}, {}
        self.logins, self.ahead_s, self.has_recorder, self.mqtt = 0, 0, True, None
        self._dashboard, self._sockets, self._loop = None, {}, asyncio.new_event_loop()

    def __enter__(self):
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self._call(self._start())
        return self

    def __exit__(self, *_):
        self.hang_up()
        self._call(self._runner.cleanup())
        self._loop.call_soon_threadsafe(self._loop.stop)

    def set(self, entity, value, unit="W", at=None):
        self._call(self._set(entity, str(value), unit, at or time.time() + self.ahead_s))

    def set_dashboard(self, **entities):
        self._dashboard = [{"type": role, "stat_rate": entity} for role, entity in entities.items()]

    def hang_up(self):
        for socket in list(self._sockets):
            self._call(socket.close())

    def restart(self):
        self.hang_up()

    def revoke(self):
        self.token = None
        self.hang_up()

    def new_token(self):
        self.token = "another-token-that-must-stay-secret"
        return self.token

    def _call(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(30)

    async def _start(self):
        app = web.Application()
        app.router.add_get("/api/websocket", self._serve)
        app.router.add_get("/core/websocket", self._serve)
        app.router.add_get("/services/mqtt", self._service)
        self._runner = web.AppRunner(app)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port).start()

    async def _service(self, request):
        """As the Supervisor answers an add-on."""
        if request.headers.get("Authorization") != f"Bearer {self.token}" or not self.mqtt:
            return web.json_response({"result": "error", "message": "Service not enabled"}, status=400)
        return web.json_response({"result": "ok", "data": self.mqtt})

    async def _set(self, entity, value, unit, at):
        rows, self.units[entity] = self.history.setdefault(entity, []), unit
        if rows and rows[-1]["s"] == value:
            return
        rows.append({"s": value, "lu": at})
        event = {"c": {entity: {"+": {"s": value, "lc": at}}}} if len(rows) > 1 else {"a": self._whole([entity])}
        for socket, (number, entities) in list(self._sockets.items()):
            if entity in entities and not socket.closed:
                with suppress(ConnectionResetError):  # the agent was just killed
                    await socket.send_json({"id": number, "type": "event", "event": event})

    def _whole(self, entities):
        return {
            name: {"s": rows[-1]["s"], "lc": rows[-1]["lu"], "a": {"unit_of_measurement": self.units[name]}}
            for name, rows in self.history.items()
            if name in entities
        }

    async def _serve(self, request):
        socket = web.WebSocketResponse()
        await socket.prepare(request)
        await socket.send_json({"type": "auth_required"})
        token, self.logins = (await socket.receive_json())["access_token"], self.logins + 1
        await socket.send_json({"type": "auth_ok" if token == self.token else "auth_invalid", "message": token})
        if token != self.token:
            return socket
        self._sockets[socket] = (0, ())
        async for frame in socket:
            asked = frame.json()
            answer = {"type": "pong"} if asked["type"] == "ping" else self._answer(asked)
            await socket.send_json({"id": asked["id"], **answer})
            if asked["type"] == "subscribe_entities":
                self._sockets[socket] = asked["id"], asked["entity_ids"]
                event = {"a": self._whole(asked["entity_ids"])}
                await socket.send_json({"id": asked["id"], "type": "event", "event": event})
        del self._sockets[socket]
        return socket

    def _answer(self, asked):
        results = {"subscribe_entities": None, "get_config": {"time_zone": "Europe/Berlin"}}
        whole = self._whole(self.history)
        results["get_states"] = [{"entity_id": k, "state": v["s"], "attributes": v["a"]} for k, v in whole.items()]
        if self._dashboard:
            results["energy/get_prefs"] = {"energy_sources": self._dashboard}
        if self.has_recorder and asked["type"] == "history/history_during_period":
            results[asked["type"]] = {name: self._rows(name, asked) for name in asked["entity_ids"]}
        if asked["type"] not in results:
            return {"type": "result", "success": False, "error": {"code": "not_found"}}
        return {"type": "result", "success": True, "result": results[asked["type"]]}

    def _rows(self, entity, asked):
        start = datetime.fromisoformat(asked["start_time"]).timestamp()
        end = datetime.fromisoformat(asked.get("end_time", "2200-01-01T00:00Z")).timestamp()
        rows = self.history.get(entity, [])
        earlier = [row | {"lu": start} for row in rows if row["lu"] <= start][-1:]
        return earlier * asked["include_start_time_state"] + [row for row in rows if start < row["lu"] < end]


class Real(Process):
    def __init__(self, hass, folder, yaml=""):
        self.port, self._hass, self._folder = free_port(), hass, folder
        self.url, self._admin = f"http://127.0.0.1:{self.port}", None
        (folder / ".storage").mkdir(parents=True)
        (folder / "configuration.yaml").write_text("energy:\nhistory:\n" + yaml)
        http = {"server_host": ["127.0.0.1"], "server_port": self.port, "ssl_peer_certificate_remote": False}
        http |= {"cors_allowed_origins": [], "login_attempts_threshold": -1, "ip_ban_enabled": False}
        http |= {"ssl_profile": "intermediate_v6", "use_x_frame_options": True, "error": None, "error_message": None}
        data = {"pending": None, "yaml_migration_done": True, "stable": http | {"created_at": "2026-01-01T00:00:00Z"}}
        (folder / ".storage/http").write_text(
            json.dumps({"version": 3, "minor_version": 2, "key": "http", "data": data})
        )

    def start(self):
        with (self._folder / "hass.out").open("a") as log:
            self.process = subprocess.Popen([self._hass, "-c", self._folder, "--skip-pip"], stdout=log, stderr=log)
        wait_for(lambda: is_listening(self.port), 120)
        if self._admin is None:
            wait_for(self._onboard, 120, 1)
            self.new_token()
        wait_for(lambda: self.ask(type="get_config")["state"] == "RUNNING", 120, 1)

    def restart(self):
        self.stop(60)
        self.start()

    def set(self, entity, value, unit="W"):
        self._post(f"/api/states/{entity}", {"state": str(value), "attributes": {"unit_of_measurement": unit}})

    def set_dashboard(self, **entities):
        energy = {"stat_energy_from": "sensor.energy"}
        own = {"grid": {"cost_adjustment_day": 0}, "solar": {}, "battery": {"stat_energy_to": "sensor.charged"}}
        sources = [{"type": role, "stat_rate": entity, **energy, **own[role]} for role, entity in entities.items()]
        self.ask(type="energy/save_prefs", energy_sources=sources)

    def add_broker(self, port):
        flow = self._post("/api/config/config_entries/flow", {"handler": "mqtt"})["flow_id"]
        more = {"set_client_cert": False, "set_ca_cert": "off", "transport": "tcp"}
        form = {"broker": "127.0.0.1", "port": port, "protocol": "5", "other_settings": more}
        assert (done := self._post(f"/api/config/config_entries/flow/{flow}", form))["type"] == "create_entry", done

    def states(self):
        return {each["entity_id"]: each for each in self.ask(type="get_states")}

    def revoke(self):
        for each in self.ask(type="auth/refresh_tokens"):
            if each["type"] == "long_lived_access_token":
                self.ask(type="auth/delete_refresh_token", refresh_token_id=each["id"])

    def new_token(self):
        self.token = self.ask(type="auth/long_lived_access_token", client_name="edge-agent", lifespan=1)
        return self.token

    def _onboard(self):
        user = {"client_id": self.url, "name": "Owner", "username": "owner", "password": "owner", "language": "en"}
        try:
            code = self._post("/api/onboarding/users", user)["auth_code"]
        except OSError:
            return False
        form = urllib.parse.urlencode({"grant_type": "authorization_code", "code": code, "client_id": self.url})
        with DIRECT.open(f"{self.url}/auth/token", form.encode(), 30) as response:
            self._admin = json.load(response)["access_token"]
        return True

    def _post(self, path, content):
        headers = {"Content-Type": "application/json"} | (
            {"Authorization": f"Bearer {self._admin}"} if self._admin else {}
        )
        with DIRECT.open(
            urllib.request.Request(self.url + path, json.dumps(content).encode(), headers), timeout=30
        ) as got:
            return json.load(got)

    def ask(self, **command):
        async def once():
            async with aiohttp.ClientSession() as session, session.ws_connect(f"{self.url}/api/websocket") as socket:
                await socket.receive_json()
                await socket.send_json({"type": "auth", "access_token": self._admin})
                await socket.receive_json()
                await socket.send_json({"id": 1, **command})
                return await socket.receive_json()

        answer = asyncio.run(once())
        assert answer["success"], answer
        return answer["result"]
