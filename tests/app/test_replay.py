"""The commands that work through a broker (`replay`, `demo`, `watch` and `discover`), and the example programs."""

import json
import os
import signal
import subprocess
import sys

import jsonschema
import numpy as np
import pytest
import soundfile

from edge_agent.app.cli import main
from edge_agent.model.catalogue import MESSAGE_TYPES
from schemas.generate import schemas
from tests.support.alerts import alerts_in, changed
from tests.support.clients import OUTPUTS, Peer
from tests.support.data import APRIL_WEEK, ROOT
from tests.support.homes import detect, drifting_heater
from tests.support.processes import COMMAND, wait_for
from tests.support.signals import Mains, steps


@pytest.fixture
def recordings(tmp_path, write):
    """Return three files by name: a real week of 1-minute power, a minute of 1 s power, and a waveform with a gap."""
    mains = Mains(9, hz=60).add(-100).add(900, 3, 8.7).add(80, 2, 5).add(80, 5, harmonics=(0.8, 0.6))
    samples = np.column_stack(mains.samples)
    samples[80_000:80_500] = np.nan
    waveform = tmp_path / "wave.wav"
    soundfile.write(waveform, samples, 12_000, "FLOAT")

    times, watts = steps([100, 900, 300, 2000])
    count = 61  # the file ends on the first reading after the last step
    rows = [f"{time},{power}" for time, power in zip(times[:count], watts[:count], strict=True)]
    plug = write("\n".join(["time,watts", *rows]), "plug.csv")
    return {"power": APRIL_WEEK, "steps": plug, "waveform": waveform}


@pytest.mark.parametrize(
    ("name", "replay_option"),
    [
        ("power", "--batch=1"),
        ("power", "--batch=777"),
        pytest.param("steps", "--speed=200", marks=pytest.mark.realtime),
        ("waveform", "--frame-samples=97"),
        ("waveform", "--frame-samples=30000"),
    ],
)
def test_replay_gives_the_same_messages_as_detect_on_the_simulated_broker_and_on_mosquitto(
    cli, recordings, mosquitto, start_agent, enter, name, replay_option
):
    expected = cli("detect", recordings[name]).rows
    assert len(expected) >= 3
    assert cli("replay", recordings[name], replay_option).rows == expected

    start_agent(mosquitto.url, http=False)
    peer = enter(Peer(mosquitto.port, OUTPUTS))
    peer.client.subscribe(OUTPUTS, qos=0)  # at QoS 1, a slow subscriber would overflow its own queue in Mosquitto
    assert cli("replay", recordings[name], replay_option, "--broker", mosquitto.url).rows == []
    peer.sync()
    assert peer.messages() == expected


@pytest.mark.realtime
def test_replay_waits_for_a_stalled_agent_and_survives_a_broker_restart(cli, mosquitto, start_agent, enter):
    agent = start_agent(mosquitto.url)
    peer = enter(Peer(mosquitto.port, OUTPUTS))
    agent.process.send_signal(signal.SIGSTOP)
    command = [*COMMAND, "replay", APRIL_WEEK, "--batch", "2", "--broker", mosquitto.url]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as replay:
        try:
            assert any("waiting for the agent" in line for line in replay.stderr)
            mosquitto.restart()
            agent.process.send_signal(signal.SIGCONT)
            assert replay.wait(120) == 0
        finally:
            replay.kill()
    peer.sync()
    assert peer.messages() == cli("detect", APRIL_WEEK).rows


@pytest.mark.realtime
@pytest.mark.parametrize("batch", [500, 10], ids=["fits in a broker's queue", "overflows a broker's queue"])
def test_replay_with_no_agent_says_how_to_start_one_and_succeeds(cli, simulated, batch):
    url_with_login = simulated.url.replace("//", "//user:secret@")
    result = cli("replay", APRIL_WEEK, "--broker", url_with_login, "--batch", batch)
    assert not result.code
    assert result.out == ""
    assert result.err.count("no agent answered") == 1
    assert f"`edge-agent run --broker {simulated.url}`" in result.err
    assert "secret" not in result.err


@pytest.mark.realtime
def test_a_real_time_replay_with_no_agent_says_so_long_before_its_end(simulated):
    command = [*COMMAND, "replay", APRIL_WEEK, "--speed", "1", "--broker", simulated.url]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as replay:
        try:
            assert any(f"`edge-agent run --broker {simulated.url}`" in line for line in replay.stderr)
            assert replay.poll() is None
        finally:
            replay.kill()


@pytest.mark.realtime
def test_a_paced_replay_to_a_running_agent_gives_no_warning(cli, recordings):
    result = cli("replay", recordings["steps"], "--speed", "15")  # 4 s, which outlasts the check for an agent
    assert result.rows
    assert "no agent" not in result.err


def test_every_type_of_message_fits_its_published_schema(cli, recordings):
    with_a_merge = detect(*drifting_heater().readings())
    with_alerts = alerts_in(changed("left_on"))
    messages = [json.loads(message.to_json()) for message in with_a_merge + with_alerts]
    for path in recordings.values():
        messages += cli("detect", path).rows
    assert {message["type"] for message in messages} == set(MESSAGE_TYPES)

    published = {path.name: json.loads(path.read_text()) for path in (ROOT / "schemas").glob("*.json")}
    assert published == schemas(), "run schemas/generate.py"
    for name, schema in published.items():
        jsonschema.Draft202012Validator.check_schema(schema)
        validator = jsonschema.Draft202012Validator(schema)
        for message in messages:
            if name == f"{message['type']}.json":
                validator.validate(message)


def test_the_demo_shows_the_absence_and_the_kettle_in_time_order(cli):
    result = cli("demo")
    _header, *rows = result.out.splitlines()
    lasting_change_dates = [row.split()[0] for row in rows if "the routine changed" in row]
    assert lasting_change_dates == ["2008-02-24", "2008-02-29"]
    assert "switched on, +1,980 W" in result.out
    dates_and_times = [row.split()[:2] for row in rows]
    assert dates_and_times == sorted(dates_and_times)
    assert "simulated" in result.err
    assert "CC BY 4.0" in result.err


@pytest.mark.parametrize("is_on_path", [True, False])
def test_the_demo_suggests_a_command_that_the_shell_will_find(tmp_path, monkeypatch, capsys, is_on_path):
    program = tmp_path / "venv" / "bin" / "edge-agent"
    program.parent.mkdir(parents=True)
    program.touch(mode=0o755)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(program.parent) if is_on_path else os.defpath)
    monkeypatch.setattr(sys, "argv", ["venv/bin/edge-agent", "demo"])
    with pytest.raises(SystemExit):
        main()
    expected = "edge-agent" if is_on_path else "venv/bin/edge-agent"
    assert f" {expected} demo --serve" in capsys.readouterr().err


def test_the_example_subscriber_and_watch_show_the_example_waveform_s_event(simulated, start_agent):
    start_agent(simulated.url, http=False)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    subscriber = subprocess.Popen([sys.executable, ROOT / "examples/subscribe.py", str(simulated.port)], **pipes)
    watch = subprocess.Popen([*COMMAND, "watch", "--broker", simulated.url], **pipes)
    try:
        assert subscriber.stdout.readline() == "subscribed\n"
        assert "watching" in watch.stderr.readline()
        subprocess.run([sys.executable, ROOT / "examples/publish_waveform.py", str(simulated.port)], check=True)
        assert "bench switched on, +1,000 W" in subscriber.stdout.readline()
        assert json.loads(watch.stdout.readline())["offset_s"] == pytest.approx(3, abs=0.02)
        watch.terminate()
        assert watch.wait(10) == 0
    finally:
        subscriber.kill()
        watch.kill()


@pytest.mark.realtime
def test_discover_prints_settings_that_work(simulated, start_agent, enter, write):
    peer = enter(Peer(simulated.port, OUTPUTS))
    peer.publish("node/sensor/house_power/state", "734.2", retain=True).wait_for_publish()
    command = [*COMMAND, "discover", "--broker", simulated.url, "--seconds", "2"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as discover:

        def publish_and_check_for_exit():
            peer.publish("tele/main/SENSOR", {"ENERGY": {"Power": 412}})
            peer.publish("zigbee2mqtt/lamp", {"state": "ON"})
            for phase in range(3):
                peer.publish(f"shellies/shellyem3-A/emeter/{phase}/power", "100.5")
            return discover.poll() is not None

        wait_for(publish_and_check_for_exit, every=0.4)
        output = discover.stdout.read()
    table_rows = output.splitlines()[1:4]
    assert [row.split()[:3] for row in table_rows] == [
        ["shelly-gen1", "shellies/shellyem3-A/emeter/+/power", "302"],
        ["tasmota", "tele/main/SENSOR", "412"],
        ["esphome", "node/sensor/house_power/state", "734"],
    ]
    assert "update_interval" in output
    assert "lamp" not in output

    printed_settings = output[output.index("[broker]") :]
    start_agent(simulated.url, "--config", write(printed_settings, "discovered.toml"), http=False)
    for second, watts in enumerate([100] * 8 + [900] * 2):
        peer.publish("tele/main/SENSOR", {"Time": f"2026-02-10T08:15:0{second}", "ENERGY": {"Power": watts}})
    (event,) = wait_for(peer.messages)
    assert event["meter"] == "main"
    assert event["delta_w"] == 800
