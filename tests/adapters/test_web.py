"""The HTTP server's metrics, access rules and limits."""

import asyncio
import json
import socket
from contextlib import suppress
from types import SimpleNamespace

import pytest
from aiohttp.test_utils import make_mocked_request
from prometheus_client.parser import text_string_to_metric_families

from edge_agent.adapters.web import server
from edge_agent.adapters.web.access import AccessControl
from edge_agent.adapters.web.settings import HttpSettings, page_url, parse_listen_address
from edge_agent.model.errors import InputError
from tests.support.clients import Peer
from tests.support.processes import fetch
from tests.support.signals import steps


def status_of(url, **headers):
    return fetch(url, **headers)[0]


def test_metrics_count_and_do_not_grow_with_the_meters(simulated, start_agent, enter):
    agent = start_agent(simulated.url, "--log-format", "json")
    peer = enter(Peer(simulated.port))
    peer.send_readings("m", *steps([100, 900]))
    peer.publish("meters/m/power", "oops")
    peer.sync()
    _, with_one_meter = fetch(f"{agent.page}/metrics")
    for number in range(300):
        peer.publish(f"meters/{number}/power", 1)
    peer.sync()
    _, with_many_meters = fetch(f"{agent.page}/metrics")
    assert with_many_meters.count("\n") == with_one_meter.count("\n")

    values = {}
    for family in text_string_to_metric_families(with_one_meter):
        values |= {(sample.name, *sample.labels.values()): sample.value for sample in family.samples}
    assert values["edge_agent_readings_total",] == 40
    assert values["edge_agent_events_total", "appliance_event"] == 1
    assert values["edge_agent_refusals_total", "malformed"] == 1
    assert {json.loads(line)["level"] for line in agent.log.splitlines()} == {"info", "warning"}


def test_a_token_guards_everything_but_the_health_check(simulated, start_agent):
    page = start_agent(simulated.url, "--set", "http.token=open-sesame").page
    for path in ("/", "/api/meters", "/metrics", "/?token=no"):
        assert status_of(page + path) == 401, path
    assert status_of(f"{page}/healthz") == 200
    assert status_of(f"{page}/?token=open-sesame") == 200
    assert status_of(f"{page}/metrics", Authorization="Bearer open-sesame") == 200


def test_without_a_token_only_local_names_are_served(simulated, start_agent):
    url = f"{start_agent(simulated.url).page}/api/meters"
    assert status_of(url, Host="localhost:1") == 200
    assert status_of(url, Host="[::1]:1") == 200
    assert status_of(url, Host="other.example") == 403


def test_stalled_browsers_do_not_delay_messages(simulated, start_agent, enter):
    agent = start_agent(simulated.url)
    peer = enter(Peer(simulated.port, "edge-agent/meters/#"))
    http_port = int(agent.page.rpartition(":")[2])
    for _ in range(20):
        stalled = enter(socket.create_connection(("127.0.0.1", http_port)))
        stalled.sendall(b"GET /chart.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 200)  # It never reads the answers.
    peer.send_readings("m", *steps([100, 900]))
    peer.sync()
    assert len(peer.messages()) == 1
    assert agent.health()[0] == 200


@pytest.mark.parametrize(
    ("host", "may_read"),
    [("other.example", False), ("localhost:80", True), ("192.168.1.9", True), ("pi.local", True), ("my.example", True)],
)
def test_listening_on_every_address_still_refuses_foreign_names_and_all_changes(host, may_read):
    access = AccessControl(HttpSettings(hosts=["my.example"]), "0.0.0.0")
    request = make_mocked_request("PATCH", "/", {"Host": host})
    assert access.may_read(request) == may_read
    assert "need http.token" in access.why_not_write(request)


@pytest.mark.parametrize(("address", "url"), [("8080", "http://127.0.0.1:8080/"), ("[::1]:80", "http://[::1]:80/")])
def test_the_page_url_is_valid_for_ipv4_and_ipv6(address, url):
    assert page_url(*parse_listen_address(address)) == url


@pytest.mark.parametrize("fails", [False, True])
def test_a_slow_read_delays_the_next_even_if_it_fails(monkeypatch, fails):
    clock = SimpleNamespace(now=100.0)

    async def sleep(seconds):
        clock.now += seconds

    monkeypatch.setattr(server, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(server, "asyncio", SimpleNamespace(Lock=asyncio.Lock, sleep=sleep))

    async def start_of_second_read():
        throttle = server.ReadThrottle()
        with suppress(InputError):
            async with throttle.turn():
                await sleep(1)
                if fails:
                    raise InputError("runs must be a number")
        async with throttle.turn():
            return clock.now

    expected = 100 + (1 - server.READ_BURST_S) / server.READ_TIME_SHARE
    assert asyncio.run(start_of_second_read()) == pytest.approx(expected)
