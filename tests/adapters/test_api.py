"""The HTTP API of a running agent, checked against a simulated home whose true use is known."""

import csv
import json
from datetime import datetime
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from edge_agent.accounting.prices import PriceSettings
from edge_agent.adapters.web.curves import MAX_POINTS, curve_between
from edge_agent.model.readings import PowerSeries
from tests.support.clients import OUTPUTS, Peer
from tests.support.homes import DAY, HOUR, MIDNIGHT, Home, family, send_home
from tests.support.processes import fetch

PRICE = {"per_kwh": 0.3, "periods": [{"start": "23:00", "end": "07:00", "per_kwh": 0.1}]}


@pytest.fixture
def start_with_home(simulated, start_agent, enter):
    """Return a function that starts an agent with some settings, and sends it four days of a family's home."""

    def start(*settings):
        agent = start_agent(simulated.url, *(f"--set={each}" for each in settings))
        peer = enter(Peer(simulated.port, OUTPUTS))
        home = family(4)
        send_home(peer, "m", home)
        return agent, peer, home

    return start


def listed(agent, key="kind"):
    """Return the API's appliances, by one of their fields."""
    return {row[key]: row for row in agent.view("v1/meters/m/appliances")}


def test_energy_and_costs_match_the_simulated_home(start_with_home):
    agent, peer, home = start_with_home(f"price={json.dumps(PRICE)}")
    kettle = listed(agent)["kettle"]
    uses = [use for use in home.uses if use.kind == "kettle"]
    assert (kettle["runs"], kettle["running"], kettle["name"]) == (12, False, None)
    assert kettle["energy_kwh"] == pytest.approx(sum(use.wh for use in uses) / 1000, rel=0.05)
    shape = agent.view(f"v1/meters/m/appliances/{kettle['id']}")["shape_w"]
    assert shape
    assert shape == pytest.approx([2800] * len(shape), rel=0.05)

    def price(seconds):
        return np.where((seconds + HOUR) % DAY < 8 * HOUR, 0.1, 0.3)

    days = agent.view("v1/meters/m/energy?count=3&until=2023-11-17")["periods"]
    for day, watts in zip(days, home.watts.reshape(-1, DAY), strict=False):
        assert day["kwh"] == pytest.approx(watts.sum() / 3.6e6, rel=0.01)
        assert sum(day["parts"].values()) == pytest.approx(day["kwh"], abs=0.002)
        assert day["cost"] == pytest.approx(watts @ price(np.arange(DAY)) / 3.6e6, rel=0.01)
    kettle_cost = sum(use.wh / 1000 * price(use.start) for use in uses if 2 * DAY < use.start < 3 * DAY)
    assert days[2]["part_costs"][kettle["id"]] == pytest.approx(kettle_cost, rel=0.06)
    assert days[2]["before"]["kwh"] == days[1]["kwh"]
    (month,) = agent.view("v1/meters/m/energy?by=month&count=1")["periods"]
    assert month["kwh"] == pytest.approx(home.watts.sum() / 3.6e6, rel=0.01)
    assert month["days"] == 4
    timeline = agent.view(f"v1/meters/m/timeline?seconds={4 * DAY}")
    assert len(timeline["runs"]) == len(peer.messages("appliance_run"))
    assert len(timeline["times"]) <= 1500


def test_manual_overrides_take_precedence_and_survive_a_kill(start_with_home):
    agent, peer, _ = start_with_home('meters={"m": {"appliances": {"a1": "from the settings"}}}')
    before = listed(agent)
    kettle, washer, dishes = (before[kind]["id"] for kind in ("kettle", "washer", "dishwasher"))
    assert agent.patch(f"m/appliances/{kettle}", {"name": "=Tea()", "kind": "oven"})[1]["name"] == "=Tea()"
    assert agent.patch(f"m/appliances/{washer}", {"merge_into": dishes})[1]["id"] == dishes
    assert agent.patch("m/appliances/a1", {"hidden": True})[1]["name"] == "from the settings"
    agent.kill()
    agent.start()
    after = listed(agent, "id")
    assert (after[kettle]["name"], after[kettle]["kind"], after["a1"]["hidden"]) == ("=Tea()", "oven", True)
    assert washer not in after
    for key in ("runs", "energy_kwh"):
        assert after[dishes][key] == pytest.approx(before["washer"][key] + before["dishwasher"][key], abs=1e-5)
    rows = list(csv.DictReader(fetch(f"{agent.page}/api/v1/meters/m/energy.csv")[1].splitlines()))
    assert {row["name"] for row in rows if row["appliance"] == kettle} == {"'=Tea()"}
    assert not {"a1", washer} & {row["appliance"] for row in rows}
    peer.received.clear()
    send_home(peer, "m", family(1, 1), start=MIDNIGHT + 4 * DAY)
    runs = [(run["appliance"], run["appliance_name"], run["kind"]) for run in peer.messages("appliance_run")]
    assert runs.count((kettle, "=Tea()", "oven")) == 3
    assert [appliance for appliance, _, _ in runs].count(dishes) == 2
    assert agent.patch("m/appliances/a1", {"name": "mine"})[1]["name"] == "mine"
    assert agent.patch("m/appliances/a1", {"name": None})[1]["name"] == "from the settings"


def test_bad_requests_are_named_and_change_nothing(start_with_home):
    agent, *_ = start_with_home()
    before = listed(agent)
    for origin in ("http://other.example", "null", "http://127.0.0.1:1"):
        assert agent.patch("m/appliances/a1", {"name": "x"}, Origin=origin)[0] == 403
    for path, content, status, cause in [
        ("m/appliances/a999", {"name": "x"}, 404, "no appliance"),
        ("other/appliances/a1", {"name": "x"}, 404, "no meter"),
        ("m/appliances/a1", {"name": "a\nb"}, 400, "one line"),
        ("m/appliances/a1", {"name": "x" * 101}, 400, "100"),
        ("m/appliances/a1", {"nmae": "x"}, 400, "nmae"),
        ("m/appliances/a1", {"name": "x", "merge_into": "a1"}, 400, "itself"),
        ("m/appliances/a1", [], 400, "JSON object"),
    ]:
        actual_status, answer = agent.patch(path, content)
        assert actual_status == status, answer
        assert cause in answer["error"]
    for query in ("energy?by=year", "energy?until=soon", "energy?count=1e9", "timeline?seconds=nan"):
        assert fetch(f"{agent.page}/api/v1/meters/m/{query}")[0] == 400
    assert listed(agent) == before
    assert agent.patch("m/appliances/a1", {"name": "x"}, Origin=agent.page)[0] == 200


def test_a_heater_left_on_overnight_is_not_always_on(simulated, start_agent, enter):
    agent = start_agent(simulated.url)
    home = Home(DAY + 3 * HOUR).add("heater", 20 * HOUR, (9 * HOUR, 1500))
    send_home(enter(Peer(simulated.port)), "m", home)
    today = agent.view("v1/meters/m/energy")["periods"][-1]
    assert today["parts"]["always_on"] == pytest.approx(3 * 0.09, rel=0.05)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Los_Angeles", "Asia/Kolkata", "Australia/Sydney"])
def test_prices_follow_the_homes_clock(zone):
    times = MIDNIGHT + np.random.default_rng(0).uniform(0, 365 * DAY, 3000)
    hours = np.array([datetime.fromtimestamp(time, ZoneInfo(zone)).hour for time in times])
    expected = np.where((hours < 7) | (hours == 23), 0.1, 0.3)
    np.testing.assert_array_equal(PriceSettings(**PRICE).at(times, ZoneInfo(zone)), expected)


@pytest.mark.parametrize(
    "half_hour_numbers",
    [np.arange(2, 4501), np.arange(0, 4000, 2), np.flatnonzero(np.arange(2990 * 8 // 7) % 8)],
    ids=["unaligned", "hourly", "with gaps"],
)
def test_a_long_curve_has_no_more_points_than_the_limit(half_hour_numbers):
    nothing = PowerSeries(np.empty(0), np.empty(0))
    meter = SimpleNamespace(readings=nothing, minutes=nothing, expected_interval_s=1800)
    times = 1800.0 * half_hour_numbers
    curve = curve_between(meter, PowerSeries(times, np.full(len(times), 200.0)), times[0], times[-1])
    assert MAX_POINTS / 2 < len(curve.series.times) <= MAX_POINTS
    assert (curve.series.watts == 200).all()
