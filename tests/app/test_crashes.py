"""The promise, with real processes and a real Mosquitto."""

import random
import resource
import signal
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

ROOMY = "max_queued_messages 0"


def expected_ids(series):
    return {
        m.id for name, readings in series.items() for m in Meter(name, DetectionSettings()).process(Readings(*readings))
    }


def ids(peer):
    return {message["id"] for message in peer.messages()}


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_kills_and_broker_restarts_lose_and_invent_nothing(start_mosquitto, start_agent, enter, protocol):
    broker, chance = start_mosquitto(ROOMY), random.Random(protocol)
    agent = start_agent(broker.url, "--set", f"broker.protocol={protocol}", http=False)
    peer = enter(Peer(broker.port, OUTPUTS))
    series = {"home": uci(APRIL_WEEK), "plug": steps(np.random.default_rng(0).choice([100, 300, 2100], 576), 20)}
    for turn, part in enumerate(np.array_split(np.arange(11_520), 8)):
        for name, (times, watts) in series.items():
            peer.send_readings(name, times[part], watts[part])
        time.sleep(chance.uniform(0.02, 0.4))
        if turn in (2, 5):
            broker.restart()
        agent.kill()
        agent.start()
    peer.sync()
    assert ids(peer) == expected_ids(series) and len(ids(peer)) > 300


def test_a_short_soak(shared, program, tmp_path):
    program("mosquitto")
    result = soak(shared, tmp_path, kills=12, seed=1, max_readings=6000)
    assert not (result.lost or result.invented) and result.kinds.keys() >= {"appliance_run", "change_point"}


def test_a_waveform_crash_is_at_worst_a_gap(mosquitto, start_agent, enter):
    agent, peer = start_agent(mosquitto.url, http=False), enter(Peer(mosquitto.port, OUTPUTS))
    frames = [pack_frame(frame) for frame in kitchen(T0, 35)]
    for part in (frames[:120], frames[130:]):
        for frame in part:
            peer.publish("meters/k/waveform", frame)
        peer.sync("k", "waveform")
        agent.kill()
        agent.start()
    on, gap, *_, off = {message["id"]: message for message in peer.messages()}.values()
    assert (gap["type"], gap["offset_s"], gap["duration_s"], off["on_id"]) == ("gap", 12, 1, on["id"])
    assert sum(path.stat().st_size for path in agent.state.iterdir()) < len(frames[0]) * 50


def test_a_full_disk_stops_acknowledgements_and_loses_nothing(start_mosquitto, start_agent, enter):
    if not hasattr(resource, "prlimit"):
        pytest.skip("needs prlimit, which only Linux has")
    broker, series = start_mosquitto(ROOMY), {"home": uci(APRIL_WEEK)}
    agent, peer = start_agent(broker.url), enter(Peer(broker.port, OUTPUTS))
    resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE, (2000, resource.RLIM_INFINITY))
    peer.send_readings("home", *series["home"], batch=20)
    wait_for(lambda: agent.health()[0] == 503)
    assert "cannot write the state" in agent.health()[1] and not peer.messages()
    resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    peer.sync()
    assert ids(peer) == expected_ids(series) and agent.health()[0] == 200


def test_a_small_outbox_holds_readings_back_and_loses_nothing(start_mosquitto, start_agent, enter):
    broker, series = start_mosquitto(ROOMY), {"plug": steps([100, 2100] * 300, 5)}
    agent, peer = start_agent(broker.url, "--set", "limits.outbox_messages=20"), enter(Peer(broker.port, OUTPUTS))
    peer.send_readings("plug", *series["plug"], batch=10)
    peer.sync()
    assert ids(peer) == expected_ids(series) and agent.metric("reconnects_total") > 0


@pytest.mark.parametrize("qos", [0, 1])
def test_huge_payloads_are_counted_and_hold_nothing_up(mosquitto, start_agent, enter, qos):
    agent, peer = start_agent(mosquitto.url), enter(Peer(mosquitto.port))
    for _ in range(3):
        peer.publish("meters/junk/power", bytes(20 << 20), qos=qos)
    peer.publish("meters/m/power", 5, qos=qos)
    wait_for(lambda: agent.metric("readings_total") == 1)
    assert (agent.refused("too_large"), agent.metric("reconnects_total")) == (3, 0)


def test_a_worker_that_dies_ends_the_agent(cli, simulated, monkeypatch):
    monkeypatch.setattr("edge_agent.runtime.intake.Intake.tick", lambda *_: 1 / 0)
    monkeypatch.setattr("edge_agent.app.cli.service.start_logging", lambda _: None)
    with pytest.raises(ZeroDivisionError):
        cli("run", "--broker", simulated.url)


def test_it_starts_before_the_broker_and_subscribes_again_after_its_loss(tmp_path, start_agent, enter, program):
    program("mosquitto")
    broker = Mosquitto(tmp_path, "persistence false", port=free_port())
    agent = start_agent(broker.url, wait=False)
    assert agent.health()[0] == 503
    for count in (1, 2):
        with broker, Peer(broker.port) as peer:
            wait_for(lambda: agent.health()[0] == 200)
            peer.publish("meters/m/power", count)
            wait_for(lambda: agent.metric("readings_total") == count)  # noqa: B023
        wait_for(lambda: agent.health()[0] == 503)
    assert agent.metric("reconnects_total") == 1 and agent.stop() == 0


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_the_status_is_retained_and_is_the_will(mosquitto, start_agent, enter, ending):
    agent = start_agent(mosquitto.url, "--set", "name=attic", http=False)
    peer = enter(Peer(mosquitto.port, "edge-agent/agents/attic/status"))
    wait_for(lambda: peer.received)
    assert getattr(agent, ending)() in (0, None)
    wait_for(lambda: len(peer.received) == 2)
    late = enter(Peer(mosquitto.port, "edge-agent/agents/+/status"))
    wait_for(lambda: late.received)
    assert [message.payload for message in peer.received + late.received] == [b"online", b"offline", b"offline"]


def test_sigterm_commits_what_has_arrived(mosquitto, start_agent, enter):
    agent, peer = start_agent(mosquitto.url), enter(Peer(mosquitto.port))
    for watts in (1, 2, 3):
        peer.publish("meters/m/power", watts, qos=0)
        wait_for(lambda: agent.metric("readings_total") == watts)  # noqa: B023
    assert agent.stop() == 0
    agent.start()
    assert agent.view("meter?name=m")["series"]["values"] == [1, 2, 3]


def test_a_flood_of_frames_does_not_hold_up_readings(start_mosquitto, start_agent, enter):
    broker = start_mosquitto(ROOMY)
    agent, peer = start_agent(broker.url), enter(Peer(broker.port))
    frames = [pack_frame(frame) for frame in kitchen(T0, 10)]
    agent.process.send_signal(signal.SIGSTOP)
    sent = [peer.publish(f"meters/w{meter}/waveform", frame) for frame in frames for meter in range(80)]
    sent[-1].wait_for_publish(60)
    peer.publish("meters/m/power", 5).wait_for_publish(10)
    agent.process.send_signal(signal.SIGCONT)
    wait_for(lambda: agent.metric("readings_total") == 1)
    assert agent.metric("frames_total") < len(sent)
    wait_for(lambda: agent.metric("frames_total") == len(sent), 120, 0.5)


@pytest.mark.parametrize("outage", ["killed", "frozen", "broker"])
@pytest.mark.parametrize(("topic", "qos"), [("meters/m/power", 0), ("meters/m/power", 1), ("changes", 0)])
def test_an_outage_of_readings_without_a_time_invents_nothing(mosquitto, start_agent, enter, outage, topic, qos):
    agent = start_agent(mosquitto.url, "--source", "generic:changes?on_change=true&meter=m", http=False)
    peer = enter(Peer(mosquitto.port, OUTPUTS))

    def send(*levels):
        for watts in np.repeat(levels, 8):
            peer.publish(topic, str(watts), qos=qos)
            time.sleep(0.15)

    send(1500)
    peer.sync()
    {"killed": agent.kill, "frozen": lambda: agent.process.send_signal(signal.SIGSTOP), "broker": mosquitto.stop}[
        outage
    ]()
    time.sleep(3.5) if outage == "broker" else send(1500, 3500, 201)
    {"killed": agent.start, "frozen": lambda: agent.process.send_signal(signal.SIGCONT), "broker": mosquitto.start}[
        outage
    ]()
    peer.sync()
    send(201, 201, 901)
    peer.sync(last=True)
    assert [message["delta_w"] for message in peer.messages("appliance_event")] == [700] and peer.messages("gap")
