import json
import signal
import subprocess
import sys

import jsonschema
import numpy as np
import pytest
import soundfile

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
    mains = Mains(9, hz=60).add(-100).add(900, 3, 8.7).add(80, 2, 5).add(80, 5, harmonics=(0.8, 0.6))
    samples = np.column_stack(mains.samples)
    samples[80_000:80_500] = np.nan
    soundfile.write(tmp_path / "wave.wav", samples, 12_000, "FLOAT")
    readings = list(zip(*steps([100, 900, 300, 2000]), strict=True))[:61]
    plug = write("time,watts\n" + "\n".join(f"{time},{watts}" for time, watts in readings), "plug.csv")
    return {"power": APRIL_WEEK, "steps": plug, "waveform": tmp_path / "wave.wav"}


@pytest.mark.parametrize(
    ("name", "cut"),
    [
        ("power", "--batch=1"),
        ("power", "--batch=777"),
        ("steps", "--speed=200"),
        ("waveform", "--frame-samples=97"),
        ("waveform", "--frame-samples=30000"),
    ],
)
def test_detect_the_simulated_broker_and_a_stock_mosquitto_agree(
    cli, recordings, mosquitto, start_agent, enter, name, cut
):
    expected = cli("detect", recordings[name]).rows
    assert len(expected) >= 3 and cli("replay", recordings[name], cut).rows == expected
    start_agent(mosquitto.url, http=False)
    peer = enter(Peer(mosquitto.port, OUTPUTS))
    peer.client.subscribe(OUTPUTS, 0)  # at QoS 1, a slow subscriber overflows its own queue at a stock broker
    assert cli("replay", recordings[name], cut, "--broker", mosquitto.url).rows == []
    peer.sync()
    assert peer.messages() == expected


def test_replay_waits_for_a_stalled_agent_and_outlasts_a_broker_restart(cli, mosquitto, start_agent, enter):
    agent, peer = start_agent(mosquitto.url), enter(Peer(mosquitto.port, OUTPUTS))
    agent.process.send_signal(signal.SIGSTOP)
    command = [*COMMAND, "replay", APRIL_WEEK, "--batch", "2", "--broker", mosquitto.url]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as replay:
        try:
            next(line for line in replay.stderr if "waiting for the agent" in line)
            mosquitto.restart()
            agent.process.send_signal(signal.SIGCONT)
            assert replay.wait(120) == 0
        finally:
            replay.kill()
    peer.sync()
    assert peer.messages() == cli("detect", APRIL_WEEK).rows


def test_replay_with_no_agent_says_so(cli, simulated):
    result = cli("replay", APRIL_WEEK, "--broker", simulated.url)
    assert not result.code and "no agent answered" in result.err


def test_every_type_of_message_fits_its_published_schema(cli, recordings):
    merges = [json.loads(message.to_json()) for message in detect(*drifting_heater().readings())]
    merges += [json.loads(message.to_json()) for message in alerts_in(changed("left_on"))]
    messages = merges + [message for path in recordings.values() for message in cli("detect", path).rows]
    assert {message["type"] for message in messages} == set(MESSAGE_TYPES)
    published = {path.name: json.loads(path.read_text()) for path in (ROOT / "schemas").glob("*.json")}
    assert published == schemas(), "run schemas/generate.py"
    for message in messages:
        jsonschema.validate(message, published[f"{message['type']}.json"])


def test_the_demo_finds_the_absence_and_the_kettle(cli):
    result = cli("demo")
    lasting = [line for line in result.out.splitlines() if "the routine changed" in line]
    assert [line[:10] for line in lasting] == ["2008-02-24", "2008-02-29"]
    assert "switched on, +1,980 W" in result.out and "simulated" in result.err and "CC BY 4.0" in result.err


def test_the_examples_and_watch(simulated, start_agent):
    start_agent(simulated.url, http=False)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    subscriber = subprocess.Popen([sys.executable, ROOT / "examples/subscribe.py", str(simulated.port)], **pipes)
    watch = subprocess.Popen([*COMMAND, "watch", "--broker", simulated.url], **pipes)
    try:
        assert subscriber.stdout.readline() == "subscribed\n" and "watching" in watch.stderr.readline()
        subprocess.run([sys.executable, ROOT / "examples/publish_waveform.py", str(simulated.port)], check=True)
        assert "bench switched on, +1,000 W" in subscriber.stdout.readline()
        assert json.loads(watch.stdout.readline())["offset_s"] == pytest.approx(3, abs=0.02)
        watch.terminate()
        assert watch.wait(10) == 0
    finally:
        subscriber.kill()
        watch.kill()


def test_discover_prints_settings_that_work(simulated, start_agent, enter, write):
    peer = enter(Peer(simulated.port, OUTPUTS))
    peer.publish("node/sensor/house_power/state", "734.2", retain=True).wait_for_publish()
    command = [*COMMAND, "discover", "--broker", simulated.url, "--seconds", "2"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as discover:

        def has_ended():
            peer.publish("tele/main/SENSOR", {"ENERGY": {"Power": 412}})
            peer.publish("zigbee2mqtt/lamp", {"state": "ON"})
            for phase in range(3):
                peer.publish(f"shellies/shellyem3-A/emeter/{phase}/power", "100.5")
            return discover.poll() is not None

        wait_for(has_ended, every=0.4)
        said = discover.stdout.read()
    found = [line.split()[:3] for line in said.splitlines()[1:4]]
    assert found == [
        ["shelly-gen1", "shellies/shellyem3-A/emeter/+/power", "302"],
        ["tasmota", "tele/main/SENSOR", "412"],
        ["esphome", "node/sensor/house_power/state", "734"],
    ]
    assert "update_interval" in said and "lamp" not in said
    start_agent(simulated.url, "--config", write(said[said.index("[broker]") :], "found.toml"), http=False)
    for second, watts in enumerate([100] * 8 + [900] * 2):
        peer.publish("tele/main/SENSOR", {"Time": f"2026-02-10T08:15:0{second}", "ENERGY": {"Power": watts}})
    assert [(message["meter"], message["delta_w"]) for message in wait_for(peer.messages)] == [("main", 800)]
