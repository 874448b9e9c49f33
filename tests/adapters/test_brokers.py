"""Tests a running agent against brokers that refuse messages, drop connections, lose sessions or lack features.

The commands `backup` and `forget` are tested here too, as they act on an agent that is connected to a broker.
"""

import contextlib
import shutil
import signal
import socket
import socketserver
import threading

import pytest

from edge_agent.adapters.mqtt.publish_queue import Publication, PublishQueue
from edge_agent.formats.gateways.decoder import is_offline_payload
from tests.support.clients import OUTPUTS, Peer
from tests.support.processes import fetch, wait_for
from tests.support.signals import T0, steps

BUFFER_BYTES = 1 << 16


@pytest.fixture
def start_proxy(enter):
    """Starts a TCP proxy in front of a broker, and returns its URL.

    It closes the connection when the client sends the bytes `disconnect_on`, and discards data that holds `discard_on`.
    """

    def start(broker, *, disconnect_on=None, discard_on=None):
        class Relay(socketserver.BaseRequestHandler):
            def handle(self):
                with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", broker.port)) as upstream:
                    threading.Thread(target=self.relay_to_client, args=(upstream,), daemon=True).start()
                    self.relay_to_broker(upstream)
                    upstream.shutdown(socket.SHUT_RDWR)

            def relay_to_broker(self, upstream):
                while data := self.request.recv(BUFFER_BYTES):
                    if disconnect_on and disconnect_on in data:
                        return
                    if discard_on and discard_on in data:
                        continue
                    upstream.sendall(data)

            def relay_to_client(self, upstream):
                with contextlib.suppress(OSError):
                    while data := upstream.recv(BUFFER_BYTES):
                        self.request.sendall(data)

        server = enter(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay))
        server.daemon_threads = True
        server.block_on_close = False
        threading.Thread(target=server.serve_forever, daemon=True).start()
        enter(contextlib.ExitStack()).callback(server.shutdown)
        return f"mqtt://127.0.0.1:{server.server_address[1]}"

    return start


def switch_on_and_off(peer, meter, count=1, start=T0):
    """Send readings in which a load switches on and off `count` times, with ten readings at each level."""
    times, watts = steps([100, 2100] * count + [100], each=10)
    peer.send_readings(meter, times - times[0] + start, watts, batch=10)


def event_count(peer, meter):
    """Return the number of distinct appliance events that have been published for a meter."""
    return len({message["id"] for message in peer.messages("appliance_event") if message["meter"] == meter})


def health_text(agent):
    return agent.health()[1]


def test_one_meters_refused_messages_do_not_hold_up_another_meter(start_mosquitto, start_agent, enter, write):
    acl_file = write("topic deny edge-agent/meters/bad/#\ntopic #\n", "acl")
    broker = start_mosquitto(f"acl_file {acl_file}")
    agent = start_agent(broker.url, "--set", "limits.outbox_messages=50")
    peer = enter(Peer(broker.port, OUTPUTS))
    switch_on_and_off(peer, "bad", count=200)
    for restarts in range(2):
        switch_on_and_off(peer, "good", start=T0 + 30 * restarts)
        peer.sync()
        assert event_count(peer, "good") == 2 + 2 * restarts
        assert "meters/bad/" in health_text(agent)
        assert agent.metric("set_aside_messages") >= 390
        agent.kill()
        agent.start()


@pytest.mark.realtime
@pytest.mark.parametrize(
    ("denied", "last_blocked"),
    [
        ("edge-agent/meters/bad/", "edge-agent/meters/bad/"),
        # This denies the discovery topics of both meters, which the agent blocks one after the other.
        ("homeassistant/device/edge_agent_", "homeassistant/device/edge_agent_good/"),
    ],
)
def test_a_topic_on_which_the_broker_disconnects_is_blocked(
    mosquitto, start_proxy, start_agent, enter, cli, denied, last_blocked
):
    url = start_proxy(mosquitto, disconnect_on=denied.encode())
    agent = start_agent(url, "--home-assistant")
    peer = enter(Peer(mosquitto.port, OUTPUTS))
    for meter in ("bad", "good"):
        switch_on_and_off(peer, meter, count=3)
    wait_for(lambda: event_count(peer, "good") == 6 and last_blocked in health_text(agent))
    wait_for(lambda: agent.metric("readings_total") == 140 and not agent.metric("outbox_messages"))
    peer.sync()

    # Once the topic is blocked, the connection stays up.
    reconnects = agent.metric("reconnects_total")
    switch_on_and_off(peer, "good", start=T0 + 100)
    peer.sync()
    assert event_count(peer, "good") == 8
    assert agent.metric("reconnects_total") == reconnects
    assert denied in health_text(agent)
    assert "disconnects when it is sent" in health_text(agent)
    assert "another agent" not in health_text(agent)
    assert denied in cli("check", "--broker", url, "--home-assistant", "--set", 'topics.only_meters=["bad"]').code


@pytest.mark.parametrize("denied", ["edge-agent/meters/", "homeassistant/", "edge-agent/running/"])
def test_check_publishes_under_each_output_prefix(start_mosquitto, cli, write, denied):
    acl_file = write(f"topic deny {denied}#\ntopic #", "acl")
    broker = start_mosquitto(f"acl_file {acl_file}")
    assert f"publish to '{denied}" in cli("check", "--broker", broker.url, "--home-assistant").code


def test_check_reports_that_no_readings_arrive(mosquitto, cli):
    assert "no readings in 2 s" in cli("check", "--broker", mosquitto.url).out


@pytest.mark.parametrize("range_w", ["[0,1e31]", "[1e8,100000000.00000002]"])
def test_check_rejects_settings_with_which_no_meter_can_run(mosquitto, cli, range_w):
    error = cli("check", "--set", f"hours.range_w={range_w}", "--broker", mosquitto.url).error
    assert "range_w" in error or "no meter can run" in error


@pytest.mark.parametrize(
    ("limit", "expected_in_health"),
    [
        ("retain_available false", "retained messages are not supported"),
        ("max_qos 0", "only QoS 0"),
        ("max_packet_size 800", "maximum packet size"),
        ("max_keepalive 10", "ok"),
    ],
)
def test_the_brokers_limits_are_respected(start_mosquitto, start_agent, enter, limit, expected_in_health):
    broker = start_mosquitto(limit)
    agent = start_agent(broker.url, "--home-assistant")
    peer = enter(Peer(broker.port, OUTPUTS, keepalive=10))
    qos = 0 if limit == "max_qos 0" else 1
    for moment, watts in zip(*steps([100, 2100, 100], each=10), strict=True):
        peer.publish("meters/m/power", {"time": moment, "watts": watts}, qos=qos)
    wait_for(lambda: event_count(peer, "m") == 2)
    wait_for(lambda: expected_in_health in health_text(agent))
    assert agent.metric("reconnects_total") == 0
    assert "TLS" not in agent.log


@pytest.mark.realtime
def test_no_response_to_mqtt_5_leads_to_3_1_1(mosquitto, start_proxy, cli):
    url = start_proxy(mosquitto, discard_on=b"MQTT\x05")
    assert "MQTT 3.1.1," in cli("check", "--broker", url).out


def test_a_lost_session_is_reported(start_mosquitto, start_agent):
    broker = start_mosquitto("persistence false")
    agent = start_agent(broker.url)
    agent.stop()
    agent.start()
    assert "session was lost" not in agent.log
    assert "session was lost" not in health_text(agent)

    agent.stop()
    broker.restart()
    agent.start()
    assert "session was lost" in agent.log
    assert "session was lost" in health_text(agent)


@pytest.mark.realtime
def test_a_second_agent_with_the_same_client_id_is_reported(mosquitto, start_agent, tmp_path):
    agent = start_agent(mosquitto.url)
    (tmp_path / "copy").mkdir()
    shutil.copy(agent.state / "client-id", tmp_path / "copy")
    start_agent(mosquitto.url, state="copy", wait=False)
    agent.wait_for_log("another agent")
    status, text = agent.health()
    assert status == 503
    assert "another agent" in text


def test_the_status_returns_to_online_when_an_agent_with_the_same_name_stops(mosquitto, start_agent, enter):
    start_agent(mosquitto.url)
    peer = enter(Peer(mosquitto.port, "edge-agent/agents/#"))
    other_agent = start_agent(mosquitto.url, state="other")
    other_agent.stop()
    wait_for(lambda: [message.payload for message in peer.received[-2:]] == [b"offline", b"online"])


def test_a_backup_of_a_running_agent_can_be_restored(mosquitto, start_agent, enter, cli, tmp_path):
    agent = start_agent(mosquitto.url)
    peer = enter(Peer(mosquitto.port, OUTPUTS))
    backup = tmp_path / "copy"
    times, watts = steps([100, 900, 100, 2100, 100], each=20)
    split = 70  # while the second load is on
    peer.send_readings("m", times[:split], watts[:split])
    peer.sync()
    assert not cli("backup", backup, "--state", agent.state).code
    assert "there already" in cli("backup", backup, "--state", agent.state).error

    # The database is destroyed.
    agent.stop()
    (agent.state / "state.sqlite").write_bytes(b"")
    assert "it is empty" in cli("check", "--broker", mosquitto.url, "--state", agent.state).code
    agent.start()
    assert "damaged (it is empty)" in agent.log
    assert "damaged" in health_text(agent)

    # From the backup, the agent pairs the second load's `off` with its `on`.
    agent.stop()
    shutil.rmtree(agent.state)
    backup.rename(agent.state)
    agent.start()
    peer.send_readings("m", times[split:], watts[split:])
    peer.sync()
    *_, on, off = {message["id"]: message for message in peer.messages("appliance_event")}.values()
    assert off["on_id"] == on["id"]
    assert off["appliance"] == "a2"


@pytest.mark.parametrize("is_running", [True, False])
def test_forget_removes_a_meter_and_its_topics_permanently(mosquitto, start_agent, enter, cli, is_running):
    agent = start_agent(mosquitto.url, "--home-assistant")
    peer = enter(Peer(mosquitto.port, OUTPUTS, "homeassistant/#", "edge-agent/running/#"))
    for meter in ("old", "kept"):
        switch_on_and_off(peer, meter)
    wait_for(lambda: len(peer.on("edge-agent/running/")) == 2 and len(peer.on("homeassistant/")) == 2)

    if is_running:
        assert "forgot old" in cli("forget", "old", "--state", agent.state).err
    else:
        agent.kill()
        assert "forgot old" not in cli("forget", "old", "--state", agent.state).err
        agent.start()
    agent.wait_for_log("forgot meter")
    wait_for(lambda: peer.on("homeassistant/device/edge_agent_old/config")[-1].payload == b"")
    wait_for(lambda: peer.on("edge-agent/running/old")[-1].payload == b"")
    assert "knows no meter" in cli("forget", "never", "--state", agent.state).error

    agent.kill()
    agent.start()
    assert [meter["name"] for meter in agent.view("meters")["meters"]] == ["kept"]
    peer.publish("meters/old/power", 5)
    wait_for(lambda: agent.metric("meters") == 2)
    assert agent.view("meter?name=old")["marks"] == []
    assert fetch(f"{agent.page}/healthz")[0] == 200


def test_meters_take_turns_to_publish_and_a_transient_message_waits_for_earlier_ones():
    def stored(meter, topic):
        return Publication(topic, b"", on_result=lambda refusal: None, meter=meter)

    queue = PublishQueue()
    queue.add(stored("a", "a1"))
    queue.add(stored("a", "a2"))
    queue.add(stored("a", "a3"))
    queue.add(stored("b", "b1"))
    queue.add(Publication("transient", b""))
    queue.add(stored("b", "b2"))
    assert [queue.pop().topic for _ in range(6)] == ["a1", "b1", "a2", "b2", "a3", "transient"]
    assert not queue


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
def test_only_the_state_in_an_availability_payload_can_mean_offline(payload, is_offline):
    assert is_offline_payload(payload) == is_offline


def test_a_backlog_large_enough_to_pause_reading_does_not_deadlock(start_mosquitto, start_agent, enter):
    """While the socket is left unread, the broker's acknowledgements of the agent's messages are unread too."""
    broker = start_mosquitto("max_queued_messages 0")  # no limit
    agent = start_agent(broker.url)
    peer = enter(Peer(broker.port))
    times, watts = steps([100, 2100] * 3000, each=40)
    agent.process.send_signal(signal.SIGSTOP)
    peer.send_readings("m", times, watts, batch=1000)
    peer.publish("after", "all").wait_for_publish(timeout=30)
    agent.process.send_signal(signal.SIGCONT)

    def has_caught_up():
        return agent.metric("readings_total") >= len(times) and not agent.metric("outbox_messages")

    wait_for(has_caught_up, seconds=60, every=0.2)
