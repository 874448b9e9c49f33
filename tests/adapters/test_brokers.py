"""Brokers that refuse, hang up, forget, or can do less."""

import contextlib
import shutil
import signal
import socket
import socketserver
import threading

import pytest

from edge_agent.adapters.mqtt.publish_queue import Publication, PublishQueue
from edge_agent.formats.gateways.decoder import says_offline
from tests.support.clients import OUTPUTS, Peer
from tests.support.processes import fetch, wait_for
from tests.support.signals import T0, steps


@pytest.fixture
def in_front(enter):
    """A proxy to a broker. `verdict` sees what the client sends, and may say "hang up" or "ignore"."""

    def start(broker, verdict):
        class Relay(socketserver.BaseRequestHandler):
            def handle(self):
                with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", broker.port)) as behind:
                    threading.Thread(target=self.pass_back, args=(behind,), daemon=True).start()
                    while (data := self.request.recv(1 << 16)) and verdict(data) != "hang up":
                        behind.sendall(b"" if verdict(data) == "ignore" else data)
                    behind.shutdown(socket.SHUT_RDWR)

            def pass_back(self, behind):
                with contextlib.suppress(OSError):
                    while data := behind.recv(1 << 16):
                        self.request.sendall(data)

        server = enter(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay))
        server.daemon_threads, server.block_on_close = True, False
        threading.Thread(target=server.serve_forever, daemon=True).start()
        enter(contextlib.ExitStack()).callback(server.shutdown)
        return f"mqtt://127.0.0.1:{server.server_address[1]}"

    return start


def switch(peer, meter, count=1, start=T0):
    times, watts = steps([100, 2100] * count + [100], 10)
    peer.send_readings(meter, times - times[0] + start, watts, batch=10)


def events(peer, meter):
    return {message["id"] for message in peer.messages("appliance_event") if message["meter"] == meter}


def test_one_refused_meter_stops_no_other(start_mosquitto, start_agent, enter, write):
    rules = write("topic deny edge-agent/meters/bad/#\ntopic #\n", "acl")
    broker = start_mosquitto(f"acl_file {rules}")
    agent, peer = start_agent(broker.url, "--set", "limits.outbox_messages=50"), enter(Peer(broker.port, OUTPUTS))
    switch(peer, "bad", 200)
    for restart in range(2):
        switch(peer, "good", start=T0 + 30 * restart)
        peer.sync()
        assert len(events(peer, "good")) == 2 + 2 * restart
        assert "meters/bad/" in agent.health()[1] and agent.metric("set_aside_messages") >= 390
        agent.kill()
        agent.start()


@pytest.mark.parametrize("denied", ["edge-agent/meters/bad/", "homeassistant/device/edge_agent_"])
def test_a_broker_that_hangs_up_on_a_publish_is_understood(mosquitto, in_front, start_agent, enter, cli, denied):
    url = in_front(mosquitto, lambda data: "hang up" if denied.encode() in data else None)
    agent, peer = start_agent(url, "--home-assistant"), enter(Peer(mosquitto.port, OUTPUTS))
    for meter in ("bad", "good"):
        switch(peer, meter, 3)
    wait_for(lambda: len(events(peer, "good")) == 6 and "hangs up on it" in agent.health()[1])
    wait_for(lambda: agent.metric("readings_total") == 140 and not agent.metric("outbox_messages"))
    peer.sync()
    reconnects = agent.metric("reconnects_total")
    switch(peer, "good", start=T0 + 100)
    peer.sync()
    assert len(events(peer, "good")) == 8 and agent.metric("reconnects_total") == reconnects
    assert denied in agent.health()[1] and "another agent" not in agent.health()[1]
    assert denied in cli("check", "--broker", url, "--home-assistant", "--set", 'topics.only_meters=["bad"]').code


@pytest.mark.parametrize("denied", ["edge-agent/meters/#", "homeassistant/#", "edge-agent/running/#"])
def test_check_tries_the_real_topics(start_mosquitto, cli, write, denied):
    broker = start_mosquitto(f"acl_file {write(f'topic deny {denied}{chr(10)}topic #', 'acl')}")
    assert f"publish to '{denied[:-1]}" in cli("check", "--broker", broker.url, "--home-assistant").code


def test_check_says_when_it_hears_nothing_and_rejects_what_cannot_run(mosquitto, cli):
    assert "no reading came" in cli("check", "--broker", mosquitto.url).out
    for range_w in ("[0,1e31]", "[1e8,100000000.00000002]"):
        assert (
            "range_w" in (error := cli("check", "--set", f"hours.range_w={range_w}", "--broker", mosquitto.url).error)
            or "no meter can run" in error
        )


@pytest.mark.parametrize("line", ["retain_available false", "max_qos 0", "max_packet_size 800", "max_keepalive 10"])
def test_what_the_broker_offers_is_obeyed(start_mosquitto, start_agent, enter, line):
    broker = start_mosquitto(line)
    agent, peer = start_agent(broker.url, "--home-assistant"), enter(Peer(broker.port, OUTPUTS, keepalive=10))
    for moment, watts in zip(*steps([100, 2100, 100], 10), strict=True):
        peer.publish("meters/m/power", {"time": moment, "watts": watts}, qos=int("qos" not in line))
    wait_for(lambda: len(events(peer, "m")) == 2)
    said = {"retain": "retains nothing", "max_qo": "only QoS 0", "max_pa": "largest packet"}.get(line[:6], "ok")
    wait_for(lambda: said in agent.health()[1])
    assert agent.metric("reconnects_total") == 0 and "TLS" not in agent.log


def test_silence_on_version_5_leads_to_3_1_1(mosquitto, in_front, cli):
    url = in_front(mosquitto, lambda data: "ignore" if b"MQTT\x05" in data else None)
    assert "MQTT 3.1.1," in cli("check", "--broker", url).out


def test_a_lost_session_is_reported(start_mosquitto, start_agent):
    broker = start_mosquitto("persistence false")
    agent = start_agent(broker.url)
    for is_lost in (False, True):
        agent.stop()
        broker.restart() if is_lost else None
        agent.start()
        assert ("lost our session" in agent.log) == ("lost our session" in agent.health()[1]) == is_lost


def test_a_second_agent_with_our_id_is_named(mosquitto, start_agent, tmp_path):
    agent = start_agent(mosquitto.url)
    (tmp_path / "copy").mkdir()
    shutil.copy(agent.state / "client-id", tmp_path / "copy")
    start_agent(mosquitto.url, state="copy", wait=False)
    agent.wait_for_log("another agent")
    assert agent.health()[0] == 503 and "another agent" in agent.health()[1]


def test_a_namesake_that_stops_does_not_leave_us_offline(mosquitto, start_agent, enter):
    start_agent(mosquitto.url)
    peer = enter(Peer(mosquitto.port, "edge-agent/agents/#"))
    start_agent(mosquitto.url, state="other").stop()
    wait_for(lambda: [message.payload for message in peer.received[-2:]] == [b"offline", b"online"])


def test_a_backup_of_a_running_agent_restores(mosquitto, start_agent, enter, cli, tmp_path):
    agent, peer = start_agent(mosquitto.url), enter(Peer(mosquitto.port, OUTPUTS))
    times, watts = steps([100, 900, 100, 2100, 100], 20)
    peer.send_readings("m", times[:70], watts[:70])
    peer.sync()
    assert not cli("backup", tmp_path / "copy", "--state", agent.state).code
    assert "there already" in cli("backup", tmp_path / "copy", "--state", agent.state).error
    agent.stop()
    (agent.state / "state.sqlite").write_bytes(b"")
    assert "it is empty" in cli("check", "--broker", mosquitto.url, "--state", agent.state).code
    agent.start()
    assert "damaged (it is empty)" in agent.log and "damaged" in agent.health()[1]
    agent.stop()
    shutil.rmtree(agent.state)
    (tmp_path / "copy").rename(agent.state)
    agent.start()
    peer.send_readings("m", times[70:], watts[70:])
    peer.sync()
    *_, on, off = {message["id"]: message for message in peer.messages("appliance_event")}.values()
    assert (off["on_id"], off["appliance"]) == (on["id"], "a2")


@pytest.mark.parametrize("is_running", [True, False])
def test_a_meter_is_forgotten_for_good(mosquitto, start_agent, enter, cli, is_running):
    agent = start_agent(mosquitto.url, "--home-assistant")
    peer = enter(Peer(mosquitto.port, OUTPUTS, "homeassistant/#", "edge-agent/running/#"))
    for meter in ("old", "kept"):
        switch(peer, meter)
    wait_for(lambda: len(peer.on("edge-agent/running/")) == 2 == len(peer.on("homeassistant/")))
    None if is_running else agent.kill()
    assert ("forgot old" in cli("forget", "old", "--state", agent.state).err) == is_running
    None if is_running else agent.start()
    agent.wait_for_log("forgot meter")
    for topic in ("homeassistant/device/edge_agent_old/config", "edge-agent/running/old"):
        wait_for(lambda: peer.on(topic)[-1].payload == b"")  # noqa: B023
    assert "knows no meter" in cli("forget", "never", "--state", agent.state).error
    agent.kill()
    agent.start()
    assert [meter["name"] for meter in agent.view("meters")["meters"]] == ["kept"]
    peer.publish("meters/old/power", 5)
    wait_for(lambda: agent.metric("meters") == 2)
    assert agent.view("meter?name=old")["marks"] == [] and fetch(f"{agent.page}/healthz")[0] == 200


def test_meters_take_turns_and_an_answer_follows_them_all():
    posts = PublishQueue()
    for topic in ("a1", "a2", "a3", "b1", "answer", "b2"):
        posts.add(Publication(topic, b"", False, None if topic == "answer" else print, topic[0]))
    assert [posts.take().topic for _ in range(6)] == ["a1", "b1", "a2", "b2", "a3", "answer"] and not posts


@pytest.mark.parametrize(
    ("payload", "is_offline"),
    [
        (b'{"state":"online","errors":0}', False),
        (b'{"ota":false,"status":"up"}', False),
        (b"online since 0 s", False),
        (b'{"state":"offline"}', True),
        (b'{"online":false}', True),
        (b"Offline", True),
        (b"0", True),
    ],
)
def test_only_the_state_says_offline(payload, is_offline):
    assert says_offline(payload) == is_offline


def test_a_backlog_that_stops_the_reading_of_acknowledgements_is_worked_off(start_mosquitto, start_agent, enter):
    broker = start_mosquitto("max_queued_messages 0")
    agent, peer = start_agent(broker.url), enter(Peer(broker.port))
    times, watts = steps([100, 2100] * 3000, 40)
    agent.process.send_signal(signal.SIGSTOP)
    peer.send_readings("m", times, watts, batch=1000)
    peer.publish("after", "all").wait_for_publish(30)
    agent.process.send_signal(signal.SIGCONT)
    wait_for(lambda: agent.metric("readings_total") >= len(times) and not agent.metric("outbox_messages"), 60, 0.2)
