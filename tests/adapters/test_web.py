import json
import socket
from urllib.parse import quote

import pytest
from aiohttp.test_utils import make_mocked_request
from prometheus_client.parser import text_string_to_metric_families

from edge_agent.adapters.web.settings import HttpSettings
from edge_agent.adapters.web.site import Site
from edge_agent.app.demo.signals import kitchen
from edge_agent.formats.native.frames import pack_frame
from tests.support.bench import Bench
from tests.support.clients import Peer
from tests.support.processes import fetch
from tests.support.signals import T0, steps

HOSTILE = "<img src=x onerror=alert(1)><script>alert(2)"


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


@pytest.mark.parametrize("width", [1280, 360])
def test_the_page(browser, simulated, start_agent, enter, width):
    names = {HOSTILE: {"appliances": {"a1": "<b>kettle"}}}
    agent = start_agent(simulated.url, "--set", "http.token=t", "--set", f"meters={json.dumps(names)}")
    peer = enter(Peer(simulated.port))
    browser.set_viewport_size({"width": width, "height": 800})
    browser.goto(f"{agent.page}/?token=t")
    browser.get_by_text("No readings yet").wait_for()
    for frame in kitchen(T0, 12):
        peer.publish(f"meters/{HOSTILE}/waveform", pack_frame(frame))
    browser.locator("#events").get_by_text("<b>kettle switched on, +1,980 W").wait_for()
    assert browser.inner_text("#name") == HOSTILE and browser.locator("img").count() == 0
    assert browser.locator("#harmonics i").count() == 11 and browser.locator("#power path.mark.on").count() == 1
    assert browser.evaluate("document.documentElement.scrollWidth") <= width
    agent.stop()
    browser.get_by_text("The agent does not answer").wait_for()
    agent.start()
    browser.goto(f"{agent.page}/?token=t#meter={quote(HOSTILE)}")
    browser.locator("#events").get_by_text("switched on").wait_for()
    assert browser.inner_text("#latest") == "2,065 W"


@pytest.mark.parametrize(
    ("host", "is_allowed"),
    [("other.example", False), ("localhost:80", True), ("192.168.1.9", True), ("pi.local", True), ("my.example", True)],
)
def test_on_every_address_a_foreign_name_is_still_refused(host, is_allowed):
    site = Site(Bench().agent, HttpSettings(hosts=["my.example"]), "0.0.0.0")
    assert site._is_allowed(make_mocked_request("GET", "/", {"Host": host})) == is_allowed  # noqa: SLF001
