"""Tests the agent's entities and the blueprints in a real Home Assistant. `make home-assistant` runs this."""

import os
import shutil
import time

import pytest

from tests.support.clients import Peer
from tests.support.data import ROOT
from tests.support.home_assistant import RealHomeAssistant
from tests.support.homes import DAY, HOUR, family, send_home
from tests.support.processes import wait_for

AUTOMATIONS = """
automation:
  - use_blueprint: {path: washer_finished.yaml, input: {finished: event.m_kettle_finished}}
  - use_blueprint: {path: alerts.yaml, input: {alert: event.m_alert}}
"""
KETTLE_ENERGY = "sensor.m_kettle_energy"


def notifications(hass):
    """Return the texts of the notifications that the two blueprints have created."""
    notices = hass.command(type="persistent_notification/get")
    return [notice["message"] for notice in notices if notice["title"] in ("Finished", "Energy alert")]


@pytest.mark.realtime
@pytest.mark.timeout(1200)
def test_entities_the_energy_dashboard_and_blueprints(tmp_path, enter, mosquitto, start_agent):
    hass = RealHomeAssistant(os.environ["HASS"], tmp_path / "hass", AUTOMATIONS)
    shutil.copytree(ROOT / "configs/blueprints", tmp_path / "hass/blueprints/automation")
    enter(hass)
    hass.add_broker(mosquitto.port)
    agent = start_agent(mosquitto.url, "--home-assistant")
    peer = enter(Peer(mosquitto.port))

    # Four past days create the entities, but trigger no automation.
    send_home(peer, "m", family(4), start=time.time() - 4 * DAY - HOUR / 4)
    wait_for(lambda: hass.states().get(KETTLE_ENERGY, {}).get("state", "").startswith("1."), seconds=60, every=1)
    assert hass.states()["binary_sensor.m_kettle_running"]["state"] == "off"
    assert hass.states()["event.m_late_event"]["state"] != "unknown"
    assert not notifications(hass)

    # A kettle that has just boiled triggers one blueprint, and the silence that follows triggers the other.
    watts = [90] * 61 + [2890] * 18 + [90] * 9
    now = time.time()
    times = [now - 10 * remaining for remaining in range(len(watts), 0, -1)]
    peer.send_readings("m", times, watts, batch=len(watts))
    assert "kettle" in wait_for(lambda: notifications(hass), seconds=60, every=1)[0]
    wait_for(lambda: len(notifications(hass)) == 2, seconds=400, every=2)
    assert hass.states()["binary_sensor.m_meter_silent"]["state"] == "on"
    assert hass.states()["sensor.m_kettle_power"]["state"] == "unavailable"

    # The Energy dashboard accepts the energy sensor, and finds no issue with it.
    hass.command(type="energy/save_prefs", device_consumption=[{"stat_consumption": KETTLE_ENERGY}])
    wait_for(lambda: hass.command(type="energy/validate")["device_consumption"] == [[]], seconds=400, every=5)

    # Renaming and hiding appliances reach the entities.
    ids = {row["kind"]: row["id"] for row in agent.view("v1/meters/m/appliances")}
    agent.patch(f"m/appliances/{ids['kettle']}", {"name": "Tea"})
    agent.patch(f"m/appliances/{ids['washer']}", {"hidden": True})
    wait_for(lambda: hass.states()[KETTLE_ENERGY]["attributes"]["friendly_name"] == "m Tea energy", every=1)
    wait_for(lambda: "sensor.m_washer_energy" not in hass.states(), every=1)

    log = (tmp_path / "hass/hass.out").read_text().splitlines()
    mqtt_lines = [line for line in log if "mqtt" in line]
    assert not [line for line in mqtt_lines if "ERROR" in line or "WARNING" in line]

    # Deleting the device in Home Assistant reaches the agent.
    (device,) = [each for each in hass.command(type="config/device_registry/list") if each["name"] == "m"]
    hass.command(
        type="config/device_registry/remove_config_entry",
        device_id=device["id"],
        config_entry_id=device["config_entries"][0],
    )
    wait_for(lambda: not agent.view("v1/meters/m")["in_home_assistant"])
    assert len(notifications(hass)) == 2
