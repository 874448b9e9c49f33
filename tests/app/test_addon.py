"""Against a stand-in for the Supervisor."""

import json
import os

import pytest

from tests.support.clients import Peer
from tests.support.home_assistant import StandIn
from tests.support.processes import COMMAND, AgentProcess, fetch, wait_for


@pytest.fixture
def start(tmp_path, enter):
    def start_addon(supervisor, ingress="127.0.0.1", **options):
        (tmp_path / "options.json").write_text(json.dumps(options))
        addon = AgentProcess(tmp_path, None, wait=False, env=os.environ | {"SUPERVISOR_TOKEN": supervisor.token})
        addon.command = [*COMMAND, "addon", "--data", tmp_path, "--supervisor", supervisor.url]
        addon.command += ["--http", "127.0.0.1:0", "--ingress", ingress]
        return enter(addon)

    return start_addon


def test_it_finds_the_broker_and_the_meter_and_serves_through_ingress(start, enter, simulated):
    supervisor, peer = enter(StandIn()), enter(Peer(simulated.port, "homeassistant/#"))
    supervisor.mqtt = {"host": "127.0.0.1", "port": simulated.port, "username": "addons", "password": "p4ss"}
    supervisor.set("sensor.kettle_plug_power", 0)
    supervisor.set("sensor.grid_power", 420)
    addon = start(supervisor, per_kwh=0.3, currency="€")
    wait_for(lambda: addon.metric("readings_total"))
    supervisor.set("sensor.grid_power", 421)
    wait_for(lambda: peer.on("homeassistant/device/"))
    meter = addon.view("v1/meters/home")
    assert (round(meter["watts"], -1), meter["timezone"], meter["currency"]) == (420, "Europe/Berlin", "€")
    through = {"Origin": "https://ha.example", "X-Forwarded-Host": "ha.example"}
    assert addon.patch("home", {"in_home_assistant": True}, **through)[0] == 200
    assert addon.patch("home", {"in_home_assistant": True}, **through | {"Origin": "https://other.example"})[0] == 403
    assert "p4ss" not in addon.log and supervisor.token not in addon.log and addon.stop() == 0
    supervisor.set("sensor.main_grid_meter_power", 9000)
    addon.start()
    wait_for(lambda: addon.metric("readings_total") or supervisor.set("sensor.grid_power", 422))
    assert addon.view("v1/meters/home")["watts"] < 500


def test_with_no_broker_there_is_the_page_and_only_for_ingress(start, enter):
    supervisor = enter(StandIn())
    supervisor.set("sensor.anything", 420)
    addon = start(supervisor, ingress="127.0.0.2", grid="sensor.anything")
    assert fetch(f"{addon.page}/api/v1/meters")[0] == 403 and "install Mosquitto" in addon.log
