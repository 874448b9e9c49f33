"""The entities and blueprints in real Home Assistant. `make home-assistant` runs this."""

import os
import shutil
import time

import pytest

from tests.support.clients import Peer
from tests.support.data import ROOT
from tests.support.home_assistant import Real
from tests.support.homes import DAY, HOUR, family, send_home
from tests.support.processes import wait_for

AUTOMATIONS = """
automation:
  - use_blueprint: {path: washer_finished.yaml, input: {finished: event.m_kettle_finished}}
  - use_blueprint: {path: alerts.yaml, input: {alert: event.m_alert}}
"""
ENERGY = "sensor.m_kettle_energy"


@pytest.mark.timeout(1200)
def test_entities_the_energy_dashboard_and_blueprints(tmp_path, enter, mosquitto, start_agent):
    hass = Real(os.environ["HASS"], tmp_path / "hass", AUTOMATIONS)
    shutil.copytree(ROOT / "configs/blueprints", tmp_path / "hass/blueprints/automation")
    enter(hass).add_broker(mosquitto.port)
    agent, peer = start_agent(mosquitto.url, "--home-assistant"), enter(Peer(mosquitto.port))

    def told():
        notices = hass.ask(type="persistent_notification/get")
        return [each["message"] for each in notices if each["title"] in ("Finished", "Energy alert")]

    send_home(peer, "m", family(4), start=time.time() - 4 * DAY - HOUR / 4)
    wait_for(lambda: hass.states().get(ENERGY, {}).get("state", "").startswith("1."), 60, 1)
    assert hass.states()["binary_sensor.m_kettle_running"]["state"] == "off"
    assert hass.states()["event.m_late_event"]["state"] != "unknown" and not told()

    now = time.time()
    peer.send_readings("m", [now - 10 * k for k in range(88, 0, -1)], [90] * 61 + [2890] * 18 + [90] * 9, 88)
    assert "kettle" in wait_for(told, 60, 1)[0]
    wait_for(lambda: len(told()) == 2, 400, 2)
    assert hass.states()["binary_sensor.m_meter_silent"]["state"] == "on"
    assert hass.states()["sensor.m_kettle_power"]["state"] == "unavailable"

    hass.ask(type="energy/save_prefs", device_consumption=[{"stat_consumption": ENERGY}])
    wait_for(lambda: hass.ask(type="energy/validate")["device_consumption"] == [[]], 400, 5)

    ids = {row["kind"]: row["id"] for row in agent.view("v1/meters/m/appliances")}
    agent.patch(f"m/appliances/{ids['kettle']}", {"name": "Tea"})
    agent.patch(f"m/appliances/{ids['washer']}", {"hidden": True})
    wait_for(lambda: hass.states()[ENERGY]["attributes"]["friendly_name"] == "m Tea energy", 30, 1)
    wait_for(lambda: "sensor.m_washer_energy" not in hass.states(), 30, 1)

    log = (tmp_path / "hass/hass.out").read_text().splitlines()
    assert not [line for line in log if "mqtt" in line and ("ERROR" in line or "WARNING" in line)]
    (device,) = [each for each in hass.ask(type="config/device_registry/list") if each["name"] == "m"]
    hass.ask(
        type="config/device_registry/remove_config_entry",
        device_id=device["id"],
        config_entry_id=device["config_entries"][0],
    )
    wait_for(lambda: not agent.view("v1/meters/m")["in_home_assistant"])
    assert len(told()) == 2
