import json
import socket

import pytest
from aiohttp.test_utils import make_mocked_request
from prometheus_client.parser import text_string_to_metric_families

from edge_agent.adapters.web.access import Access
from edge_agent.adapters.web.settings import HttpSettings
from tests.support.clients import Peer
from tests.support.processes import fetch
from tests.support.signals import steps


def test_metrics_count_and_do_not_grow_with_the_meters(simulated, start_agent, enter):
    agent, peer = start_agent(simulated.url, "--log-format", "json"), enter(Peer(simulated.port))
    peer.send_readings("m", *steps([100, 900]))
    peer.publish("meters/m/power", "oops")
    peer.sync()
    few = fetch(f"{agent.page}/metrics")[1]
    for number in range(300):
        peer.publish(f"meters/{number}/power", 1)
    peer.sync()
    assert fetch(f"{agent.page}/metrics")[1].count("\n") == few.count("\n")
    samples = {
        (s.name, *s.labels.values()): s.value for family in text_string_to_metric_families(few) for s in family.samples
    }
    assert samples["edge_agent_readings_total",] == 40
    assert (
        samples["edge_agent_events_total", "appliance_event"] == samples["edge_agent_refusals_total", "malformed"] == 1
    )
    assert {json.loads(line)["level"] for line in agent.log.splitlines()} == {"info", "warning"}


def test_a_token_guards_all_but_health(simulated, start_agent):
    page = start_agent(simulated.url, "--set", "http.token=open-sesame").page
    assert [fetch(page + path)[0] for path in ("/", "/api/meters", "/metrics", "/?token=no", "/healthz")] == [
        401
    ] * 4 + [200]
    assert (
        fetch(f"{page}/?token=open-sesame")[0] == fetch(f"{page}/metrics", Authorization="Bearer open-sesame")[0] == 200
    )


def test_without_a_token_only_local_names_are_served(simulated, start_agent):
    page = start_agent(simulated.url).page
    assert [fetch(f"{page}/api/meters", Host=host)[0] for host in ("localhost:1", "[::1]:1", "other.example")] == [
        200,
        200,
        403,
    ]


def test_stalled_browsers_hold_nothing_up(simulated, start_agent, enter):
    agent, peer = start_agent(simulated.url), enter(Peer(simulated.port, "edge-agent/meters/#"))
    for _ in range(20):
        stalled = enter(socket.create_connection(("127.0.0.1", int(agent.page.rpartition(":")[2]))))
        stalled.sendall(b"GET /chart.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 200)
    peer.send_readings("m", *steps([100, 900]))
    peer.sync()
    assert len(peer.messages()) == 1 and agent.health()[0] == 200


@pytest.mark.parametrize(
    ("host", "is_allowed"),
    [("other.example", False), ("localhost:80", True), ("192.168.1.9", True), ("pi.local", True), ("my.example", True)],
)
def test_on_every_address_a_foreign_name_is_still_refused(host, is_allowed):
    access = Access(HttpSettings(hosts=["my.example"]), "0.0.0.0")
    request = make_mocked_request("PATCH", "/", {"Host": host})
    assert access.may_read(request) == is_allowed and "need http.token" in access.why_not_write(request)
