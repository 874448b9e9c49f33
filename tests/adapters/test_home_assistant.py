"""Tests the devices that a running agent publishes for Home Assistant.

The expectations follow Home Assistant's MQTT documentation and the schemas.py of its MQTT integration.
"""

import asyncio
import json
import re
import time
from types import SimpleNamespace
from unittest.mock import AsyncMock, Mock

import pytest

from edge_agent.adapters.home_assistant import devices
from edge_agent.adapters.home_assistant.discovery import device_id
from edge_agent.adapters.home_assistant.settings import HomeAssistantSettings
from edge_agent.formats.native.topics import Topics
from edge_agent.pipeline.overview import MeterSummary
from edge_agent.runtime.tasks import cancel_all, wait_until
from tests.support import homes
from tests.support.clients import Peer
from tests.support.processes import wait_for
from tests.support.signals import DAY, T0, steps

ALLOWED_CONFIG_KEYS = {"device", "origin", "components", "availability", "availability_mode", "qos"}
STATE_PREFIX = "edge-agent/home-assistant"


class DiscoveryPeer(Peer):
    """An MQTT client that sees what Home Assistant would: discovery configs, states and events."""

    def configs(self):
        """Return every discovery config received so far, apart from empty ones."""
        return [json.loads(message.payload) for message in self.on("homeassistant/device/") if message.payload]

    def components(self):
        """Wait for a config, and return the components of the latest."""
        return wait_for(self.configs)[-1]["components"]

    def states(self, key, meter="m"):
        """Return every payload received so far for one component."""
        topic = f"{STATE_PREFIX}/{meter}/{key}"
        return [message.payload.decode() for message in self.on(STATE_PREFIX) if message.topic == topic]

    def event_types(self, key, meter="m"):
        return [json.loads(state)["event_type"] for state in self.states(key, meter)]

    def switch_on_and_off(self, ago_s=0):
        """Send meter `m` a minute of readings that ended `ago_s` ago, in which a load switches on and off."""
        times, watts = steps([100, 2100, 100])
        self.send_readings("m", times - times[-1] + time.time() - ago_s, watts, batch=60)


@pytest.fixture
def agent(simulated, start_agent):
    return start_agent(simulated.url, "--home-assistant")


@pytest.fixture
def peer(simulated, enter):
    return enter(DiscoveryPeer(simulated.port, "homeassistant/device/#", "edge-agent/#"))


def test_device_ids_are_distinct_and_use_only_allowed_characters():
    ids = [device_id(name) for name in ("a b", "a_b", "a.b", "süd")]
    assert len(set(ids)) == 4
    assert all(re.fullmatch(r"[a-zA-Z0-9_-]+", each) for each in ids)


def test_states_follow_the_config_even_if_the_clock_is_set_back(monkeypatch):
    summary = MeterSummary(last_seen=time.time())
    overview = SimpleNamespace(summary=summary, in_home_assistant=True, base_w=None, alerts=[], appliances=[])
    agent = Mock(
        status=lambda: SimpleNamespace(meters=1),
        meters=lambda: ["m"],
        overview=AsyncMock(return_value=overview),
        history=AsyncMock(return_value=[]),
        records=Mock(usage_totals=AsyncMock(return_value={})),
    )
    topics = []
    monkeypatch.setattr(devices, "TICK_S", 0.001)
    monkeypatch.setattr(devices, "SUBSCRIBE_DELAY_S", 0.1)
    publisher = devices.DevicePublisher(
        HomeAssistantSettings(), Topics(), "agent", agent, Mock(), publish=lambda topic, _payload: topics.append(topic)
    )

    async def scenario():
        task = asyncio.create_task(publisher.run())
        await wait_until(lambda: topics, 5)
        an_hour_ago = time.time() - 3600
        monkeypatch.setattr(time, "time", lambda: an_hour_ago)
        await wait_until(lambda: len(topics) > 1, 5)
        await cancel_all([task])

    asyncio.run(scenario())
    assert f"{STATE_PREFIX}/m/available" in topics


@pytest.mark.realtime
def test_the_config_and_events_are_valid_and_are_resent_when_home_assistant_restarts(peer, agent):
    meter = "my meter"
    minutes = 6 * DAY
    times = [T0 + 60 * (minute - minutes) for minute in range(minutes)]
    peer.send_readings(meter, times, [300] * 3 * DAY + [100] * 3 * DAY, batch=500)
    peer.send_readings(meter, *steps([100, 2100, 100]))
    wait_for(lambda: len(peer.event_types("appliance", meter)) == 3 and "100.0" in peer.states("base_load", meter))

    (config_message,) = peer.on("homeassistant/")
    (config,) = peer.configs()
    components = config["components"]
    assert re.fullmatch(r"homeassistant/device/[\w-]+/config", config_message.topic)
    assert set(config) <= ALLOWED_CONFIG_KEYS
    assert set(config["device"]) == {"identifiers", "name"}
    assert set(config["origin"]) == {"name", "sw_version"}
    assert [peer.on(each["topic"])[-1].payload for each in config["availability"]] == [b"online", b"online"]
    assert len({component["unique_id"] for component in components.values()}) == len(components)
    for key, component in components.items():
        assert component["state_topic"] == f"{STATE_PREFIX}/{meter}/{key}"

    assert peer.event_types("appliance", meter)[1:] == components["appliance"]["event_types"]
    assert peer.event_types("routine", meter) == ["fell"]
    assert "fell" in components["routine"]["event_types"]
    first_state_delay_s = peer.on(STATE_PREFIX)[0].timestamp - config_message.timestamp
    assert first_state_delay_s > 1, "Home Assistant needs time to subscribe"
    wait_for(lambda: peer.states("last_event", meter)[-1].startswith("switched off"))

    states_before = len(peer.states("last_event", meter))
    peer.publish("homeassistant/status", "online")
    wait_for(lambda: len(peer.configs()) == 2 and len(peer.states("last_event", meter)) > states_before)


@pytest.mark.realtime
def test_old_events_go_to_the_late_event_entity(peer, agent):
    peer.switch_on_and_off(ago_s=3600)
    peer.switch_on_and_off()
    wait_for(lambda: len(peer.event_types("appliance")) == 2)
    assert peer.event_types("appliance") == ["on", "off"]
    assert peer.event_types("late") == ["on", "off"]
    assert all(json.loads(state)["age_s"] >= 3600 for state in peer.states("late"))


@pytest.mark.realtime
def test_a_deleted_device_stays_deleted_until_it_is_turned_on_again(peer, agent):
    peer.switch_on_and_off(ago_s=100)
    wait_for(peer.configs)
    peer.publish("homeassistant/device/edge_agent_m/config", b"", retain=True)
    wait_for(lambda: not agent.view("v1/meters/m")["in_home_assistant"])

    agent.stop()
    agent.start()
    peer.switch_on_and_off()
    peer.send_readings("other", *steps([100, 900]))
    wait_for(lambda: peer.event_types("appliance", "other"))
    assert [config["device"]["name"] for config in peer.configs()] == ["m", "other"]

    agent.patch("m", {"in_home_assistant": True})
    wait_for(lambda: len(peer.configs()) == 3)


@pytest.mark.realtime
def test_a_silent_meter_becomes_unavailable_and_raises_an_alert(peer, simulated, start_agent):
    agent = start_agent(simulated.url, "--home-assistant", "--set=alerts.silent=3")
    peer.switch_on_and_off()
    wait_for(lambda: peer.states("available") == ["online"])
    base_load = peer.states("base_load")

    agent.stop()
    agent.start()
    wait_for(lambda: peer.states("base_load") == base_load + base_load)  # the same states again, with no new reading
    wait_for(lambda: peer.states("available")[-1] == "offline" and peer.event_types("alert") == ["silent"], seconds=120)
    assert peer.states("alert_silent")[-1] == "ON"


@pytest.mark.realtime
def test_entities_follow_renames_and_merges_and_their_energy_never_falls(peer, agent):
    homes.send_home(peer, "m", homes.family(4))
    by_kind = {row["kind"]: row for row in agent.view("v1/meters/m/appliances")}
    kettle = by_kind["kettle"]["id"]
    washer = by_kind["washer"]["id"]
    dishwasher = by_kind["dishwasher"]["id"]
    wait_for(lambda: peer.states(f"{kettle}_energy")[-1:] == [f"{by_kind['kettle']['energy_kwh']:.4f}"])
    sensor = peer.components()[f"{kettle}_energy"]
    assert sensor["device_class"] == "energy"
    assert sensor["state_class"] == "total_increasing"
    assert sensor["unit_of_measurement"] == "kWh"

    agent.patch(f"m/appliances/{kettle}", {"name": "Tea"})
    agent.patch(f"m/appliances/{washer}", {"merge_into": dishwasher})
    wait_for(lambda: peer.components()[f"{kettle}_running"]["name"] == "Tea running")
    wait_for(lambda: f"{washer}_energy" not in peer.components())
    removal_marker = {"platform": "sensor"}
    assert removal_marker in [config["components"].get(f"{washer}_energy") for config in peer.configs()]

    agent.kill()
    agent.start()
    homes.send_home(peer, "m", homes.family(1, seed=1), start=homes.MIDNIGHT + 4 * homes.DAY)
    kwh_before_merge = by_kind["dishwasher"]["energy_kwh"]
    wait_for(lambda: float(peer.states(f"{dishwasher}_energy")[-1]) > kwh_before_merge + 1)
    kwh_states = [float(state) for state in peer.states(f"{dishwasher}_energy")]
    assert kwh_states == sorted(kwh_states)
    assert kwh_states[-1] < kwh_before_merge + 2, "the merge itself must not count as energy used"
