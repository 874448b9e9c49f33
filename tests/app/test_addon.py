"""Tests the start-up of the Home Assistant add-on, against a fake Supervisor."""

import asyncio
import json
import os

import pytest
from aiohttp import web

from edge_agent.app import addon as addon_module
from tests.support.clients import Peer
from tests.support.home_assistant import FakeHomeAssistant
from tests.support.processes import COMMAND, AgentProcess, fetch, wait_for


@pytest.fixture
def supervisor(enter):
    return enter(FakeHomeAssistant())


@pytest.fixture
def start_addon(tmp_path, enter, supervisor):
    """Starts `edge-agent addon` with the given add-on options. `ingress` is the only address that it serves."""

    def start(ingress="127.0.0.1", **options):
        (tmp_path / "options.json").write_text(json.dumps(options))
        addon = AgentProcess(tmp_path, None, wait=False, env=os.environ | {"SUPERVISOR_TOKEN": supervisor.token})
        addon.command = [*COMMAND, "addon", "--data", tmp_path, "--supervisor", supervisor.url]
        addon.command += ["--http", "127.0.0.1:0", "--ingress", ingress]
        return enter(addon)

    return start


@pytest.mark.realtime
def test_the_addon_finds_the_broker_and_the_meter_and_serves_through_ingress(start_addon, supervisor, enter, simulated):
    peer = enter(Peer(simulated.port, "homeassistant/#"))
    supervisor.mqtt_service = {"host": "127.0.0.1", "port": simulated.port, "username": "addons", "password": "p4ss"}
    supervisor.set("sensor.kettle_plug_power", 0)
    supervisor.set("sensor.grid_power", 420)
    addon = start_addon(per_kwh=0.3, currency="€")
    wait_for(lambda: addon.metric("readings_total"))
    supervisor.set("sensor.grid_power", 421)
    wait_for(lambda: peer.on("homeassistant/device/"))
    meter = addon.view("v1/meters/home")
    assert round(meter["watts"], -1) == 420
    assert meter["timezone"] == "Europe/Berlin"
    assert meter["currency"] == "€"

    for origin, expected_status in (("https://ha.example", 200), ("https://other.example", 403)):
        headers = {"Origin": origin, "X-Forwarded-Host": "ha.example"}
        status, _ = addon.patch("home", {"in_home_assistant": True}, **headers)
        assert status == expected_status
    assert "p4ss" not in addon.log
    assert supervisor.token not in addon.log
    assert addon.stop() == 0

    # After a restart it keeps its meter, although a likelier sensor has appeared.
    supervisor.set("sensor.main_grid_meter_power", 9000)
    addon.start()
    if not addon.metric("readings_total"):
        supervisor.set("sensor.grid_power", 422)
    wait_for(lambda: addon.metric("readings_total"))
    assert addon.view("v1/meters/home")["watts"] < 500


def test_without_a_broker_the_page_is_served_and_only_to_the_ingress_proxy(start_addon, supervisor):
    supervisor.set("sensor.anything", 420)
    addon = start_addon(ingress="127.0.0.2", grid="sensor.anything")
    status, _ = fetch(f"{addon.page}/api/v1/meters")
    assert status == 403
    assert "install Mosquitto" in addon.log


@pytest.fixture
def load_addon_settings(tmp_path, monkeypatch):
    """Return a function that builds the add-on's settings in this process, with short waits."""
    monkeypatch.setattr(addon_module, "SURVEY_S", 0.1)
    monkeypatch.setattr(addon_module, "RETRY_AFTER_S", 0.01)

    def load(supervisor):
        monkeypatch.setenv("SUPERVISOR_TOKEN", supervisor.token)
        loading = addon_module.addon_settings(tmp_path, supervisor.url, "127.0.0.1:0", "127.0.0.1")
        return asyncio.run(asyncio.wait_for(loading, 10))

    return load


@pytest.mark.parametrize("content", ["", '{"version": 1}'])
def test_a_damaged_meter_file_is_replaced_by_a_new_guess(load_addon_settings, supervisor, tmp_path, content):
    supervisor.set("sensor.grid_power", 420)
    meter_file = tmp_path / "meter.json"
    meter_file.write_text(content)
    settings = load_addon_settings(supervisor)
    assert [entity.id for entity in settings.home_assistant.entities] == ["sensor.grid_power"]
    assert "sensor.grid_power" in meter_file.read_text()


class RestartingSupervisor(FakeHomeAssistant):
    """Drops the connection of the first few requests for the broker's login."""

    requests_to_drop = 3
    sends_headers_first = False

    async def _serve_mqtt_service(self, request):
        if self.requests_to_drop:
            self.requests_to_drop -= 1
            if self.sends_headers_first:
                response = web.StreamResponse(headers={"Content-Type": "application/json", "Content-Length": "99"})
                await response.prepare(request)
                await response.write(b"{")
            request.transport.close()
        return await super()._serve_mqtt_service(request)


@pytest.mark.parametrize("sends_headers_first", [False, True])
def test_a_supervisor_that_does_not_answer_is_asked_again(load_addon_settings, enter, tmp_path, sends_headers_first):
    supervisor = enter(RestartingSupervisor())
    supervisor.sends_headers_first = sends_headers_first
    supervisor.mqtt_service = {"host": "127.0.0.1", "port": 1883}  # only the settings are built, so nothing connects
    (tmp_path / "options.json").write_text('{"grid": "sensor.grid_power"}')
    assert load_addon_settings(supervisor).home_assistant.enabled
