"""Against a stand-in. `make home-assistant` runs those that take `home` against the real one."""

import os
import subprocess
import time
import tomllib

import pytest

from tests.support.clients import OUTPUTS, Peer
from tests.support.home_assistant import Real, StandIn
from tests.support.processes import COMMAND, wait_for

GRID = "sensor.grid"


@pytest.fixture
def stand_in(enter):
    return enter(StandIn())


@pytest.fixture
def home(enter, tmp_path):
    return enter(Real(os.environ["HASS"], tmp_path / "hass") if "HASS" in os.environ else StandIn())


@pytest.fixture
def start(start_agent, write):
    def start_on(home, *more, broker=None):
        own = f"home_assistant.url={home.url}", f"home_assistant.token_file={write(home.token, 'token')}", *more
        return start_agent(broker, *(part for each in own for part in ("--set", each)), wait=False)

    return start_on


def hold(home, watts, count=6, unit="W"):
    """It wavers, as a real meter does."""
    for k in range(count):
        home.set(GRID, (watts + k % 2) / (1000 if unit == "kW" else 1), unit)
        time.sleep(0.25)


def said(agent):
    return " | ".join(mark["text"] for mark in agent.view("meter?name=home")["marks"])


def steps(messages):
    return [round(message["delta_w"], -2) for message in messages if message["type"] == "appliance_event"]


def await_live(agent):
    wait_for(lambda: agent.metric("readings_total") and agent.health()[0] == 200, 60, 0.2)


def test_the_dashboards_sensors_feed_the_page_with_no_broker(home, start):
    home.set("sensor.roof", 0.5, "kW")
    home.set(GRID, -0.3, "kW")
    home.set_dashboard(grid=GRID, solar="sensor.roof")
    agent = start(home)
    await_live(agent)
    hold(home, -300, unit="kW")
    hold(home, 1700, unit="kW")
    wait_for(lambda: "switched on" in said(agent), 90, 0.5)
    assert "+2,00" in said(agent) or "+1,99" in said(agent)
    assert agent.view("meter?name=home")["watts"] == pytest.approx(2200, abs=2)
    assert home.token not in agent.log and "broker" not in agent.log and agent.stop() == 0


def test_outages_are_filled_and_what_was_unavailable_is_no_step(home, start, simulated, enter):
    peer = enter(Peer(simulated.port, OUTPUTS))
    home.set(GRID, 200)
    agent = start(home, f'home_assistant.entities=[{{"id": "{GRID}"}}]', broker=simulated.url)
    await_live(agent)
    hold(home, 200)
    hold(home, 2200)
    wait_for(peer.messages)
    agent.kill()
    hold(home, 2200)
    hold(home, 200)
    agent.start(wait=False)
    wait_for(lambda: len({message["id"] for message in peer.messages("appliance_event")}) == 2, 60)
    home.set(GRID, "unavailable")
    time.sleep(1)
    hold(home, 1500)
    wait_for(lambda: peer.messages("gap"))
    home.restart()
    hold(home, 1500, 60)
    hold(home, 500)
    wait_for(lambda: -1000 in steps(peer.messages()), 90)
    on, off, _ = events = list({each["id"]: each for each in peer.messages("appliance_event")}.values())
    assert steps(events) == [2000, -2000, -1000] and off["on_id"] == on["id"]


def test_a_revoked_token_is_named_and_a_new_one_is_taken_up(home, start, tmp_path):
    home.set(GRID, 200)
    home.set_dashboard(grid=GRID)
    agent, old = start(home), home.token
    await_live(agent)
    home.revoke()
    wait_for(lambda: "refuses the token" in agent.health()[1])
    (tmp_path / "token").write_text(home.new_token())
    wait_for(lambda: agent.health()[0] == 200)
    assert old not in agent.log and home.token not in agent.log and getattr(home, "logins", 3) == 3


def test_setup_offers_the_power_sensors_and_its_file_works(home, start_agent, tmp_path, write):
    for entity, value, unit in (("kettle_plug", 0, "W"), ("power_import", 0.4, "kW"), ("power_export", 0, "kW")):
        home.set(f"sensor.{entity}", value, unit)
    home.set("sensor.energy_today", 7, "kWh")
    file = tmp_path / "settings.toml"
    flags = ["--token-file", write(home.token, "token"), "--seconds", "1", "--output", file]
    done = subprocess.run([*COMMAND, "setup", home.url, *flags], capture_output=True, text=True, input="", check=True)
    assert "kettle_plug" in done.stdout and "energy_today" not in done.stdout
    assert tomllib.loads(file.read_text())["home_assistant"]["entities"] == [
        {"id": "sensor.power_import", "role": "grid"},
        {"id": "sensor.power_export", "role": "grid", "sign": -1},
    ]
    subprocess.run([*COMMAND, "check", "--config", file], check=True, capture_output=True)
    agent = start_agent(None, "--config", file, wait=False)
    home.set("sensor.power_import", 0.41, "kW")
    await_live(agent)
    wait_for(lambda: agent.view("meter?name=home")["watts"] == 410)


def test_past_days_are_learned_and_not_published(stand_in, start, simulated, enter):
    began = time.time() - 2 * 86_400
    for minute in range(2 * 1440 - 5):
        stand_in.set(GRID, 100 + minute % 2 + 120 * (minute % 50 < 18), at=began + 60 * minute)
    stand_in.set(GRID, 102, at=time.time() - 290)
    stand_in.set_dashboard(grid=GRID)
    peer, agent = enter(Peer(simulated.port, OUTPUTS)), start(stand_in, broker=simulated.url)
    wait_for(lambda: "fridge" in said(agent) if agent.metric("readings_total") else None, 60, 0.2)
    hold(stand_in, 102)
    hold(stand_in, 2102)
    assert steps(wait_for(lambda: peer.messages("appliance_event"))) == [2000]
    assert len(peer.messages()) <= 2


def test_without_a_history_an_outage_is_a_gap(stand_in, start, simulated, enter):
    stand_in.has_recorder, stand_in.ahead_s = False, -3600
    stand_in.set(GRID, 1500)
    stand_in.set_dashboard(grid=GRID)
    peer, agent = enter(Peer(simulated.port, OUTPUTS)), start(stand_in, broker=simulated.url)
    await_live(agent)
    hold(stand_in, 1500)
    agent.stop()
    hold(stand_in, 200, 2)
    agent.start()
    await_live(agent)
    hold(stand_in, 200)
    hold(stand_in, 900)
    assert steps(wait_for(lambda: peer.messages("appliance_event"))) == [700] and peer.messages("gap")


def test_with_no_dashboard_the_sensors_are_named(stand_in, cli):
    stand_in.set("sensor.mains", 200)
    flags = "--set", f"home_assistant.url={stand_in.url}", "--set", f"home_assistant.token={stand_in.token}"
    assert "its power sensors are 'sensor.mains'" in cli("check", *flags).code
    assert "wrong-secret" not in (error := cli("check", *flags, "--set", "home_assistant.token=wrong-secret").code)
    assert "refuses the token" in error
