"""Against the rules in Home Assistant's MQTT documentation and its schemas.py."""

import json
import re

from edge_agent.adapters.home_assistant.devices import device_id
from tests.support.clients import Peer
from tests.support.processes import wait_for
from tests.support.signals import DAY, T0, steps

ROOT_KEYS = {"device", "origin", "components", "availability_topic", "availability", "state_topic", "qos", "encoding"}


def test_ids_are_plain_and_distinct():
    ids = [device_id(name) for name in ("a b", "a_b", "a.b", "süd")]
    assert len(set(ids)) == 4 and all(re.fullmatch(r"[a-zA-Z0-9_-]+", each) for each in ids)


def test_discovery_events_and_a_restart_of_home_assistant(simulated, start_agent, enter):
    start_agent(simulated.url, "--home-assistant", http=False)
    peer = enter(Peer(simulated.port, "homeassistant/device/#", "edge-agent/#"))
    peer.send_readings(
        "my meter", [T0 + 60 * (minute - 6 * DAY) for minute in range(6 * DAY)], [300] * 3 * DAY + [100] * 3 * DAY, 500
    )
    peer.send_readings("my meter", *steps([100, 2100, 100]))
    peer.sync()
    (first,) = wait_for(lambda: peer.on("homeassistant/"))
    config = json.loads(first.payload)
    assert re.fullmatch(r"homeassistant/device/[\w-]+/config", first.topic) and set(config) <= ROOT_KEYS
    assert set(config["device"]) == {"identifiers", "name"} and set(config["origin"]) == {"name", "sw_version"}
    assert peer.on(config["availability_topic"])[-1].payload == b"online"
    parts = config["components"]
    assert len({part["unique_id"] for part in parts.values()}) == 4 and not any(
        "object_id" in part for part in parts.values()
    )

    def states(key):
        return [message.payload.decode() for message in peer.on(parts[key]["state_topic"])]

    wait_for(lambda: len(states("appliance")) == 3 and "100.0" in states("base_load"))
    assert [json.loads(state)["event_type"] for state in states("appliance")[1:]] == parts["appliance"]["event_types"]
    assert [json.loads(state)["event_type"] for state in states("routine")] == ["fell"] and "fell" in parts["routine"][
        "event_types"
    ]
    wait_for(lambda: states("last_event")[-1].startswith("switched off"))
    told = len(states("last_event"))
    peer.publish("homeassistant/status", "online")
    wait_for(lambda: len(peer.on("homeassistant/")) == 2 and len(states("last_event")) > told)
