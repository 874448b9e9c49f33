"""Against the rules in Home Assistant's MQTT documentation and its schemas.py."""

import json
import re
import time

import pytest

from edge_agent.adapters.home_assistant.discovery import device_id
from tests.support import homes
from tests.support.clients import Peer
from tests.support.processes import wait_for
from tests.support.signals import DAY, T0, steps

ROOT_KEYS = {"device", "origin", "components", "availability", "availability_mode", "qos"}
BASE = "edge-agent/home-assistant"


class Home(Peer):
    def configs(self):
        return [json.loads(each.payload) for each in self.on("homeassistant/device/") if each.payload]

    def parts(self):
        return wait_for(self.configs)[-1]["components"]

    def states(self, key, meter="m"):
        return [each.payload.decode() for each in self.on(BASE) if each.topic == f"{BASE}/{meter}/{key}"]

    def events(self, key, meter="m"):
        return [json.loads(state)["event_type"] for state in self.states(key, meter)]

    def switch(self, ago_s=0):
        times, watts = steps([100, 2100, 100])
        self.send_readings("m", times - times[-1] + time.time() - ago_s, watts, 60)


@pytest.fixture
def agent(simulated, start_agent):
    return start_agent(simulated.url, "--home-assistant")


@pytest.fixture
def home(simulated, enter):
    return enter(Home(simulated.port, "homeassistant/device/#", "edge-agent/#"))


def test_ids_are_plain_and_distinct():
    ids = [device_id(name) for name in ("a b", "a_b", "a.b", "süd")]
    assert len(set(ids)) == 4 and all(re.fullmatch(r"[a-zA-Z0-9_-]+", each) for each in ids)


def test_discovery_events_and_a_restart_of_home_assistant(home, agent):
    name, times = "my meter", [T0 + 60 * (minute - 6 * DAY) for minute in range(6 * DAY)]
    home.send_readings(name, times, [300] * 3 * DAY + [100] * 3 * DAY, 500)
    home.send_readings(name, *steps([100, 2100, 100]))
    wait_for(lambda: len(home.events("appliance", name)) == 3 and "100.0" in home.states("base_load", name))
    (first,), (config,), parts = home.on("homeassistant/"), home.configs(), home.parts()
    assert re.fullmatch(r"homeassistant/device/[\w-]+/config", first.topic) and set(config) <= ROOT_KEYS
    assert set(config["device"]) == {"identifiers", "name"} and set(config["origin"]) == {"name", "sw_version"}
    assert [home.on(each["topic"])[-1].payload for each in config["availability"]] == [b"online"] * 2
    assert len({part["unique_id"] for part in parts.values()}) == len(parts)
    assert all(part["state_topic"] == f"{BASE}/{name}/{key}" for key, part in parts.items())
    assert home.events("appliance", name)[1:] == parts["appliance"]["event_types"]
    assert home.events("routine", name) == ["fell"] and "fell" in parts["routine"]["event_types"]
    assert home.on(BASE)[0].timestamp - first.timestamp > 1, "Home Assistant has not subscribed yet"
    wait_for(lambda: home.states("last_event", name)[-1].startswith("switched off"))
    told = len(home.states("last_event", name))
    home.publish("homeassistant/status", "online")
    wait_for(lambda: len(home.configs()) == 2 and len(home.states("last_event", name)) > told)


def test_a_backlog_is_not_live(home, agent):
    home.switch(ago_s=3600)
    home.switch()
    wait_for(lambda: len(home.events("appliance")) == 2)
    assert home.events("late") == home.events("appliance") == ["on", "off"]
    assert all(json.loads(state)["age_s"] >= 3600 for state in home.states("late"))


def test_a_deleted_device_stays_away_until_it_is_asked_for(home, agent):
    home.switch(ago_s=100)
    home.parts()
    home.publish("homeassistant/device/edge_agent_m/config", b"", retain=True)
    wait_for(lambda: not agent.view("v1/meters/m")["in_home_assistant"])
    agent.stop()
    agent.start()
    home.switch()
    home.send_readings("other", *steps([100, 900]))
    wait_for(lambda: home.events("appliance", "other"))
    assert [config["device"]["name"] for config in home.configs()] == ["m", "other"]
    agent.patch("m", {"in_home_assistant": True})
    wait_for(lambda: len(home.configs()) == 3)


def test_a_silent_meter_is_unavailable_and_an_alert(home, simulated, start_agent):
    agent = start_agent(simulated.url, "--home-assistant", "--set=alerts.silent=3")
    home.switch()
    wait_for(lambda: home.states("available") == ["online"])
    known = home.states("base_load")
    agent.stop()
    agent.start()
    wait_for(lambda: home.states("base_load") == 2 * known)
    wait_for(lambda: home.states("available")[-1] == "offline" and home.events("alert") == ["silent"], 120)
    assert home.states("alert_silent")[-1] == "ON"


def test_appliances_follow_the_owner_and_their_energy_never_falls(home, agent):
    homes.send_home(home, "m", homes.family(4))
    found = {row["kind"]: row for row in agent.view("v1/meters/m/appliances")}
    kettle, washer, dishes = (found[kind]["id"] for kind in ("kettle", "washer", "dishwasher"))
    wait_for(lambda: home.states(f"{kettle}_energy")[-1:] == [f"{found['kettle']['energy_kwh']:.4f}"])
    sensor = home.parts()[f"{kettle}_energy"]
    assert [sensor[key] for key in ("device_class", "state_class", "unit_of_measurement")] == [
        "energy",
        "total_increasing",
        "kWh",
    ]
    agent.patch(f"m/appliances/{kettle}", {"name": "Tea"})
    agent.patch(f"m/appliances/{washer}", {"merge_into": dishes})
    wait_for(lambda: home.parts()[f"{kettle}_running"]["name"] == "Tea running")
    wait_for(lambda: f"{washer}_energy" not in home.parts())
    assert {"platform": "sensor"} in [config["components"].get(f"{washer}_energy") for config in home.configs()]
    agent.kill()
    agent.start()
    homes.send_home(home, "m", homes.family(1, 1), start=homes.MIDNIGHT + 4 * homes.DAY)
    wait_for(lambda: float(home.states(f"{dishes}_energy")[-1]) > found["dishwasher"]["energy_kwh"] + 1)
    counts = list(map(float, home.states(f"{dishes}_energy")))
    assert counts == sorted(counts)
    assert counts[-1] < found["dishwasher"]["energy_kwh"] + 2, "the merge itself is no new use"
