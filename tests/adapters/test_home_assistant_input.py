"""Tests reading a meter from Home Assistant's sensors.

They run against a fake Home Assistant. `make home-assistant` runs those that take `hass` against the real one.
"""

import os
import subprocess
import time
import tomllib

import pytest

from edge_agent.adapters.home_assistant.settings import HomeAssistantSettings
from tests.support.clients import OUTPUTS, Peer
from tests.support.home_assistant import FakeHomeAssistant, RealHomeAssistant
from tests.support.processes import COMMAND, wait_for

GRID = "sensor.grid"


@pytest.fixture
def fake_hass(enter):
    return enter(FakeHomeAssistant())


@pytest.fixture
def hass(enter, tmp_path):
    """The real Home Assistant if the variable HASS names its executable, or else the fake one."""
    if "HASS" in os.environ:
        return enter(RealHomeAssistant(os.environ["HASS"], tmp_path / "hass"))
    return enter(FakeHomeAssistant())


@pytest.fixture
def start_reading(start_agent, write):
    """Starts an agent that reads the given Home Assistant, with any further `key=value` settings."""

    def start(hass, *settings, broker=None):
        token_file = write(hass.token, "token")
        settings = [f"home_assistant.url={hass.url}", f"home_assistant.token_file={token_file}", *settings]
        return start_agent(broker, *(f"--set={setting}" for setting in settings), wait=False)

    return start


def hold_power(hass, watts, count=6, unit="W"):
    """Set the grid sensor four times a second. It alternates by 1 W, as a repeated value would not be reported."""
    watts_per_unit = 1000 if unit == "kW" else 1
    for index in range(count):
        hass.set(GRID, (watts + index % 2) / watts_per_unit, unit)
        time.sleep(0.25)


def page_text(agent):
    """Return the texts of the events that the page shows."""
    return " | ".join(mark["text"] for mark in agent.view("meter?name=home")["marks"])


def step_sizes(messages):
    """Return the size of each appliance event, to the nearest 100 W."""
    return [round(message["delta_w"], -2) for message in messages if message["type"] == "appliance_event"]


def distinct_events(peer):
    """Return the appliance events, without the repeats that a restart can cause."""
    return list({event["id"]: event for event in peer.messages("appliance_event")}.values())


def wait_until_live(agent):
    wait_for(lambda: agent.metric("readings_total") and agent.health()[0] == 200, seconds=60, every=0.2)


@pytest.mark.realtime
def test_the_energy_dashboards_sensors_feed_the_page_without_a_broker(hass, start_reading):
    hass.set("sensor.roof", 0.5, "kW")
    hass.set(GRID, -0.3, "kW")
    hass.set_dashboard(grid=GRID, solar="sensor.roof")
    agent = start_reading(hass)
    wait_until_live(agent)
    hold_power(hass, -300, unit="kW")
    hold_power(hass, 1700, unit="kW")
    wait_for(lambda: "switched on" in page_text(agent), seconds=90, every=0.5)
    assert "+2,00" in page_text(agent) or "+1,99" in page_text(agent)
    assert agent.view("meter?name=home")["watts"] == pytest.approx(2200, abs=2)
    assert hass.token not in agent.log
    assert "broker" not in agent.log
    assert agent.stop() == 0


@pytest.mark.realtime
def test_outages_are_filled_from_the_history_and_no_step_spans_a_gap(hass, start_reading, simulated, enter):
    peer = enter(Peer(simulated.port, OUTPUTS))
    hass.set(GRID, 200)
    agent = start_reading(hass, f'home_assistant.entities=[{{"id": "{GRID}"}}]', broker=simulated.url)
    wait_until_live(agent)
    hold_power(hass, 200)
    hold_power(hass, 2200)
    wait_for(peer.messages)

    # The load switches off while the agent is down.
    agent.kill()
    hold_power(hass, 2200)
    hold_power(hass, 200)
    agent.start(wait=False)
    wait_for(lambda: len(distinct_events(peer)) == 2, seconds=60)

    # The power rises while the sensor is unavailable.
    hass.set(GRID, "unavailable")
    time.sleep(1)
    hold_power(hass, 1500)
    wait_for(lambda: peer.messages("gap"))

    hass.restart()
    hold_power(hass, 1500, count=60)
    hold_power(hass, 500)
    wait_for(lambda: -1000 in step_sizes(peer.messages()), seconds=90)
    events = distinct_events(peer)
    assert step_sizes(events) == [2000, -2000, -1000]
    on, off, _ = events
    assert off["on_id"] == on["id"]


@pytest.mark.realtime
def test_a_revoked_token_is_reported_and_a_new_one_is_picked_up(hass, start_reading, tmp_path):
    hass.set(GRID, 200)
    hass.set_dashboard(grid=GRID)
    old_token = hass.token
    agent = start_reading(hass)
    wait_until_live(agent)
    hass.revoke_token()
    wait_for(lambda: "the token was refused" in agent.health()[1])
    (tmp_path / "token").write_text(hass.new_token())
    wait_for(lambda: agent.health()[0] == 200)
    assert old_token not in agent.log
    assert hass.token not in agent.log
    if isinstance(hass, FakeHomeAssistant):
        assert hass.login_count == 3, "a refused token must not be tried again"


@pytest.mark.realtime
def test_setup_offers_the_power_sensors_and_writes_settings_that_work(hass, start_agent, tmp_path, write):
    hass.set("sensor.kettle_plug", 0, "W")
    hass.set("sensor.power_import", 0.4, "kW")
    hass.set("sensor.power_export", 0, "kW")
    hass.set("sensor.energy_today", 7, "kWh")
    file = tmp_path / "settings.toml"
    flags = ["--token-file", write(hass.token, "token"), "--seconds", "1", "--output", file]
    setup = subprocess.run([*COMMAND, "setup", hass.url, *flags], capture_output=True, text=True, input="", check=True)
    assert "kettle_plug" in setup.stdout
    assert "energy_today" not in setup.stdout
    assert tomllib.loads(file.read_text())["home_assistant"]["entities"] == [
        {"id": "sensor.power_import", "role": "grid"},
        {"id": "sensor.power_export", "role": "grid", "sign": -1},
    ]

    subprocess.run([*COMMAND, "check", "--config", file], check=True, capture_output=True)
    agent = start_agent(None, "--config", file, wait=False)
    hass.set("sensor.power_import", 0.41, "kW")
    wait_until_live(agent)
    wait_for(lambda: agent.view("meter?name=home")["watts"] == 410)


@pytest.mark.realtime
def test_past_days_are_learned_from_but_not_published(fake_hass, start_reading, simulated, enter):
    start = time.time() - 2 * 86_400
    for minute in range(2 * 1440 - 5):
        fridge_watts = 120 if minute % 50 < 18 else 0
        fake_hass.set(GRID, 100 + minute % 2 + fridge_watts, at=start + 60 * minute)
    fake_hass.set(GRID, 102, at=time.time() - 290)
    fake_hass.set_dashboard(grid=GRID)
    peer = enter(Peer(simulated.port, OUTPUTS))
    agent = start_reading(fake_hass, broker=simulated.url)
    wait_for(lambda: agent.metric("readings_total") and "fridge" in page_text(agent), seconds=60, every=0.2)

    hold_power(fake_hass, 102)
    hold_power(fake_hass, 2102)
    events = wait_for(lambda: peer.messages("appliance_event"))
    assert step_sizes(events) == [2000]
    assert len(peer.messages()) <= 2


@pytest.mark.realtime
def test_without_a_history_an_outage_is_a_gap(fake_hass, start_reading, simulated, enter):
    fake_hass.has_recorder = False
    fake_hass.clock_offset_s = -3600
    fake_hass.set(GRID, 1500)
    fake_hass.set_dashboard(grid=GRID)
    peer = enter(Peer(simulated.port, OUTPUTS))
    agent = start_reading(fake_hass, broker=simulated.url)
    wait_until_live(agent)
    hold_power(fake_hass, 1500)

    agent.stop()
    hold_power(fake_hass, 200, count=2)
    agent.start()
    wait_until_live(agent)
    hold_power(fake_hass, 200)
    hold_power(fake_hass, 900)
    events = wait_for(lambda: peer.messages("appliance_event"))
    assert step_sizes(events) == [700]
    assert peer.messages("gap")


def test_check_lists_the_power_sensors_if_there_is_no_dashboard(fake_hass, cli):
    fake_hass.set("sensor.mains", 200)
    result = cli("check", f"--set=home_assistant.url={fake_hass.url}", f"--set=home_assistant.token={fake_hass.token}")
    assert "Power sensors found: 'sensor.mains'" in result.code


def test_check_accepts_a_configured_unit_only_for_a_sensor_that_exists(fake_hass, cli, write):
    def check(entity_id):
        login = [f"--set=home_assistant.url={fake_hass.url}", f"--set=home_assistant.token={fake_hass.token}"]
        config = write(f'[[home_assistant.entities]]\nid = "{entity_id}"\nunit = "W"\n', "settings.toml")
        return cli("check", "--config", config, *login)

    fake_hass.set("sensor.mains", 200, unit=None)
    assert "home assistant: ok" in check("sensor.mains").out
    assert "not found: sensor.mians" in str(check("sensor.mians").code)


def test_the_default_settings_can_be_validated_again():
    settings = HomeAssistantSettings()
    assert HomeAssistantSettings.model_validate(settings.model_dump()) == settings


def test_check_reports_a_wrong_token_without_showing_it(fake_hass, cli):
    result = cli("check", f"--set=home_assistant.url={fake_hass.url}", "--set=home_assistant.token=wrong-secret")
    assert "the token was refused" in result.code
    assert "wrong-secret" not in result.code
