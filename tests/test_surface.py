"""Every released interface keeps working. Additions pass, but a pinned line is never removed."""

from importlib.metadata import entry_points

import pytest

from edge_agent.app.simulation.demo.signals import kitchen
from edge_agent.formats.native.frames import pack_frame
from tests.support.clients import Peer
from tests.support.data import DATA, ROOT
from tests.support.processes import fetch, wait_for
from tests.support.signals import DAY, T0, steps
from tests.support.surface import surface

TOPICS = {
    "edge-agent/agents/edge-agent/status",
    "edge-agent-pacing/answer/m",
    "homeassistant/device/edge_agent_m/config",
    "edge-agent/meters/w/appliance_event",
    *(f"edge-agent/meters/m/{end}" for end in ("change_point/hours", "change_point/lasting", "gap", "warning")),
    *(f"edge-agent/home-assistant/m/{end}" for end in ("appliance", "routine", "base_load", "last_event")),
}
METRICS = (
    "readings_total frames_total gaps_total commits_total published_total publish_refusals_total reconnects_total "
    "healthy meters active_meters outbox_messages unacknowledged_messages lag_seconds troubled_sources "
    "events_total refusals_total"
)


@pytest.mark.parametrize("release", ["168e691", "47d25f8"])
def test_released_names_flags_settings_and_schemas_remain(release):
    pinned = (DATA / f"released_{release}/surface.txt").read_text().splitlines()
    assert sorted(set(pinned) - set(surface(ROOT / "schemas"))) == []
    assert callable(entry_points(group="console_scripts")["edge-agent"].load())


def test_released_topics_routes_and_metrics_remain(simulated, start_agent, enter):
    peer = enter(Peer(simulated.port, "edge-agent/#", "homeassistant/#"))
    agent = start_agent(simulated.url, "--home-assistant")
    minutes = [T0 + 60 * (minute - 7 * DAY) for minute in range(6 * DAY)]
    peer.send_readings("m", minutes, [300] * 3 * DAY + [100] * 3 * DAY, 500)
    peer.send_readings("m", *steps([100, 2100, 100]))
    peer.send_readings("m", [1e9 + 60 * minute for minute in range(12)], [5] * 12)
    for frame in kitchen(T0, 10):
        peer.publish("meters/w/waveform", pack_frame(frame))
    peer.sync()
    wait_for(lambda: {message.topic for message in peer.received} >= TOPICS)
    assert {message.qos for message in peer.received} == {1}

    assert [fetch(agent.page + path)[0] for path in ("/", "/healthz", "/metrics")] == [200] * 3
    metrics = fetch(f"{agent.page}/metrics")[1]
    assert [name for name in METRICS.split() if f"\nedge_agent_{name}" not in metrics] == []
    assert set(agent.view("meters")) >= {"meters", "total", "problems"}
    assert set(agent.view("meter?name=m")) >= {"series", "marks", "appliances", "watts", "base_w"}
