"""Crashes, outages and overload lose no readings and invent no messages. These tests run real agents and brokers."""

import random
import resource
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from edge_agent.app.simulation.demo.signals import kitchen
from edge_agent.formats.native.frames import pack_frame
from edge_agent.model.readings import Readings
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.settings import DetectionSettings
from tests.soak import soak
from tests.support.clients import OUTPUTS, Peer
from tests.support.data import APRIL_WEEK, uci
from tests.support.processes import Mosquitto, free_port, wait_for
from tests.support.signals import T0, steps

pytestmark = pytest.mark.realtime

UNLIMITED_QUEUE = "max_queued_messages 0"  # A line of Mosquitto's configuration.
# Runs the command with a log filter that raises on the warning about silence, which the agent's tick task logs.
MAIN_WITH_FAILING_TICK = """
import logging
from edge_agent.app.cli import main

def fail_on_silence(record):
    if "nothing has arrived" in record.getMessage():
        raise ZeroDivisionError
    return True

logging.getLogger("edge_agent").addFilter(fail_on_silence)
main()
"""


def expected_ids(series):
    """Return the ids of the messages that an undisturbed pipeline gives for each meter's times and watts."""
    ids = set()
    for name, (times, watts) in series.items():
        messages = Meter(name, DetectionSettings()).process(Readings(times, watts))
        ids |= {message.id for message in messages}
    return ids


def received_ids(peer):
    """Return the ids of the messages that a subscriber has received."""
    return {message["id"] for message in peer.messages()}


def await_metric(agent, name, value):
    """Wait until one of an agent's metrics has a value."""
    wait_for(lambda: agent.metric(name) == value)


def await_health(agent, status):
    """Wait until an agent's health check returns an HTTP status."""
    wait_for(lambda: agent.health()[0] == status)


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_kills_and_broker_restarts_lose_and_invent_nothing(start_mosquitto, start_agent, enter, protocol):
    broker = start_mosquitto(UNLIMITED_QUEUE)
    agent = start_agent(broker.url, "--set", f"broker.protocol={protocol}", http=False)
    peer = enter(Peer(broker.port, OUTPUTS))
    plug_levels = np.random.default_rng(0).choice([100, 300, 2100], 576)
    series = {"home": uci(APRIL_WEEK), "plug": steps(plug_levels, 20)}
    delays = random.Random(protocol)

    for turn, part in enumerate(np.array_split(np.arange(11_520), 8)):
        for name, (times, watts) in series.items():
            peer.send_readings(name, times[part], watts[part])
        time.sleep(delays.uniform(0.02, 0.4))
        if turn in (2, 5):
            broker.restart()
        agent.kill()
        agent.start()
    peer.sync()

    assert received_ids(peer) == expected_ids(series)
    assert len(received_ids(peer)) > 300


def test_a_short_soak_loses_and_invents_nothing(shared, program, tmp_path):
    program("mosquitto")
    result = soak(shared, tmp_path, kills=12, seed=1, max_readings=6000)
    assert not result.lost
    assert not result.invented
    assert result.kinds.keys() >= {"appliance_run", "change_point"}


def test_a_crash_during_a_waveform_is_at_worst_a_gap(mosquitto, start_agent, enter):
    agent = start_agent(mosquitto.url, http=False)
    peer = enter(Peer(mosquitto.port, OUTPUTS))
    frames = [pack_frame(frame) for frame in kitchen(T0, 35)]
    for part in (frames[:120], frames[130:]):
        for frame in part:
            peer.publish("meters/k/waveform", frame)
        peer.sync("k", "waveform")
        agent.kill()
        agent.start()

    unique_messages = {message["id"]: message for message in peer.messages()}
    on, gap, *_, off = unique_messages.values()
    assert (gap["type"], gap["offset_s"], gap["duration_s"]) == ("gap", 12, 1)
    assert off["on_id"] == on["id"]
    state_bytes = sum(path.stat().st_size for path in agent.state.iterdir())
    assert state_bytes < len(frames[0]) * 50  # The samples themselves are never stored.


def test_a_full_disk_stops_acknowledgements_and_loses_nothing(start_mosquitto, start_agent, enter):
    if not hasattr(resource, "prlimit"):
        pytest.skip("needs prlimit, which only Linux has")
    broker = start_mosquitto(UNLIMITED_QUEUE)
    agent = start_agent(broker.url)
    peer = enter(Peer(broker.port, OUTPUTS))
    series = {"home": uci(APRIL_WEEK)}

    resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE, (2000, resource.RLIM_INFINITY))
    peer.send_readings("home", *series["home"], batch=20)
    await_health(agent, 503)
    assert "cannot write the state" in agent.health()[1]
    assert not peer.messages()

    resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))
    peer.sync()
    assert received_ids(peer) == expected_ids(series)
    assert agent.health()[0] == 200


def test_a_small_outbox_holds_readings_back_and_loses_nothing(start_mosquitto, start_agent, enter):
    broker = start_mosquitto(UNLIMITED_QUEUE)
    agent = start_agent(broker.url, "--set", "limits.outbox_messages=20")
    peer = enter(Peer(broker.port, OUTPUTS))
    series = {"plug": steps([100, 2100] * 300, 5)}
    peer.send_readings("plug", *series["plug"], batch=10)
    peer.sync()
    assert received_ids(peer) == expected_ids(series)
    assert agent.metric("reconnects_total") > 0  # It reconnects to get the readings that it had to skip.


@pytest.mark.parametrize("qos", [0, 1])
def test_huge_payloads_are_counted_and_block_nothing(mosquitto, start_agent, enter, qos):
    agent = start_agent(mosquitto.url)
    peer = enter(Peer(mosquitto.port))
    for _ in range(3):
        peer.publish("meters/junk/power", bytes(20 << 20), qos=qos)
    peer.publish("meters/m/power", 5, qos=qos)
    await_metric(agent, "readings_total", 1)
    assert agent.refused("too_large") == 3
    assert agent.metric("reconnects_total") == 0


def test_a_task_that_fails_ends_the_process(simulated):
    arguments = ["run", "--broker", simulated.url, "--set=limits.silence_s=0.1"]
    command = [sys.executable, "-c", MAIN_WITH_FAILING_TICK, *arguments]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert ended.returncode == 1
    assert ended.stderr.splitlines()[-1] == "ZeroDivisionError"


def test_the_agent_starts_before_the_broker_and_resubscribes_after_losing_it(tmp_path, start_agent, program):
    program("mosquitto")
    broker = Mosquitto(tmp_path, "persistence false", port=free_port())
    agent = start_agent(broker.url, wait=False)
    assert agent.health()[0] == 503
    for count in (1, 2):
        with broker, Peer(broker.port) as peer:
            await_health(agent, 200)
            peer.publish("meters/m/power", count)
            await_metric(agent, "readings_total", count)
        await_health(agent, 503)
    assert agent.metric("reconnects_total") == 1
    assert agent.stop() == 0


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_the_retained_status_becomes_offline_however_the_agent_ends(mosquitto, start_agent, enter, ending):
    agent = start_agent(mosquitto.url, "--set", "name=attic", http=False)
    peer = enter(Peer(mosquitto.port, "edge-agent/agents/attic/status"))
    wait_for(lambda: peer.received)
    if ending == "stop":
        assert agent.stop() == 0
    else:
        agent.kill()
    wait_for(lambda: len(peer.received) == 2)
    late_peer = enter(Peer(mosquitto.port, "edge-agent/agents/+/status"))
    wait_for(lambda: late_peer.received)
    assert [message.payload for message in peer.received] == [b"online", b"offline"]
    assert [message.payload for message in late_peer.received] == [b"offline"]


def test_sigterm_commits_what_has_arrived(mosquitto, start_agent, enter):
    agent = start_agent(mosquitto.url)
    peer = enter(Peer(mosquitto.port))
    for count, watts in enumerate([1, 2, 3], start=1):
        peer.publish("meters/m/power", watts, qos=0)
        await_metric(agent, "readings_total", count)
    assert agent.stop() == 0
    agent.start()
    assert agent.view("meter?name=m")["series"]["values"] == [1, 2, 3]


def test_a_flood_of_frames_does_not_delay_readings(start_mosquitto, start_agent, enter):
    broker = start_mosquitto(UNLIMITED_QUEUE)
    agent = start_agent(broker.url)
    peer = enter(Peer(broker.port))
    frames = [pack_frame(frame) for frame in kitchen(T0, 10)]

    agent.process.send_signal(signal.SIGSTOP)
    sent = [peer.publish(f"meters/w{meter}/waveform", frame) for frame in frames for meter in range(80)]
    sent[-1].wait_for_publish(60)
    peer.publish("meters/m/power", 5).wait_for_publish(10)
    agent.process.send_signal(signal.SIGCONT)

    await_metric(agent, "readings_total", 1)
    assert agent.metric("frames_total") < len(sent)
    wait_for(lambda: agent.metric("frames_total") == len(sent), 120, 0.5)


@pytest.mark.parametrize("outage", ["killed", "frozen", "broker"])
@pytest.mark.parametrize(("topic", "qos"), [("meters/m/power", 0), ("meters/m/power", 1), ("changes", 0)])
def test_an_outage_of_readings_without_timestamps_invents_nothing(mosquitto, start_agent, enter, outage, topic, qos):
    agent = start_agent(mosquitto.url, "--source", "generic:changes?on_change=true&meter=m", http=False)
    peer = enter(Peer(mosquitto.port, OUTPUTS))

    def send_levels(*levels):
        for watts in np.repeat(levels, 8):
            peer.publish(topic, str(watts), qos=qos)
            time.sleep(0.15)

    send_levels(1500)
    peer.sync()
    if outage == "killed":
        agent.kill()
        send_levels(1500, 3500, 201)
        agent.start()
    elif outage == "frozen":
        agent.process.send_signal(signal.SIGSTOP)
        send_levels(1500, 3500, 201)
        agent.process.send_signal(signal.SIGCONT)
    else:
        mosquitto.stop()
        time.sleep(3.5)
        mosquitto.start()
    peer.sync()
    send_levels(201, 201, 901)
    peer.sync(last=True)

    assert [message["delta_w"] for message in peer.messages("appliance_event")] == [700]
    assert peer.messages("gap")
