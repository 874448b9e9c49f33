"""Logins, TLS, WebSockets and refusals, against Mosquitto."""

import socket
import subprocess
import threading
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from paho.mqtt.client import CallbackAPIVersion, MQTTv5, MQTTv311

from edge_agent.adapters.mqtt.packets import DeliveringClient
from edge_agent.app.simulation.broker import packets
from tests.support.clients import OUTPUTS, Peer
from tests.support.data import ROOT
from tests.support.processes import free_port, wait_for
from tests.support.signals import steps

PASSWORD = "s3cret-word"


@pytest.fixture
def guarded(tmp_path, start_mosquitto, program, write):
    subprocess.run([program("mosquitto_passwd"), "-b", "-c", tmp_path / "users", "agent", PASSWORD], check=True)
    return lambda *lines: start_mosquitto(f"password_file {tmp_path / 'users'}", *lines, anonymous=False)


def test_a_refused_login_is_named_and_the_password_never_shown(guarded, start_agent, cli, write):
    url = guarded().url.replace("//", "//agent:wrong-word@")
    agent = start_agent(url, wait=False)
    agent.wait_for_log("login refused")
    assert "login refused" in agent.health()[1] and "wrong-word" not in agent.log + agent.health()[1]
    assert "login refused" in cli("check", "--broker", url).code
    right = cli("check", "--broker", url, "--set", f"broker.password_file={write(PASSWORD + chr(10))}")
    assert not right.code and "broker: ok" in right.out


def test_the_shipped_mosquitto_settings_need_a_password(tmp_path, start_mosquitto, program, cli):
    subprocess.run([program("mosquitto_passwd"), "-b", "-c", tmp_path / "passwords", "agent", PASSWORD], check=True)
    shipped = (ROOT / "docker/mosquitto.conf").read_text().replace("/mosquitto/data", str(tmp_path)).splitlines()
    url = start_mosquitto(*(line for line in shipped if not line.startswith(("listener", "persistence_")))).url
    assert "login refused" in cli("check", "--broker", url).code
    assert not cli("check", "--broker", url.replace("//", f"//agent:{PASSWORD}@")).code


def test_a_refused_publish_is_named_and_kept(guarded, start_agent, enter, write):
    rules = "user agent\ntopic meters/#\ntopic edge-agent-pacing/#\ntopic edge-agent/agents/#\n"
    rules += "topic edge-agent/meters/open/#\n"
    broker = guarded(f"acl_file {write(rules, 'acl')}")
    agent = start_agent(broker.url.replace("//", f"//agent:{PASSWORD}@"))
    peer = enter(Peer(broker.port, OUTPUTS, login=("agent", PASSWORD)))
    for meter in ("shut", "open"):
        peer.send_readings(meter, *steps([100, 900]))
    peer.sync()
    assert [message["meter"] for message in peer.messages()] == ["open"]
    assert "publish to 'edge-agent/meters/shut/appliance_event' refused" in agent.health()[1]
    write(rules + "topic edge-agent/meters/shut/#\n", "acl")
    agent.kill()
    broker.restart()
    agent.start()
    wait_for(lambda: "shut" in [message["meter"] for message in peer.messages()])


@pytest.fixture
def certificates(tmp_path, program):
    def make(name, *more):
        files = ["-keyout", tmp_path / f"{name}.key", "-out", tmp_path / f"{name}.pem", "-subj", f"/CN={name}"]
        command = [program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2", *files, *more]
        subprocess.run(command, check=True, capture_output=True)

    make("ca", "-addext", "keyUsage=critical,keyCertSign")
    for name in ("broker", "client"):
        make(name, "-CA", tmp_path / "ca.pem", "-CAkey", tmp_path / "ca.key", "-addext", "subjectAltName=IP:127.0.0.1")
    return [f"cafile {tmp_path}/ca.pem", f"certfile {tmp_path}/broker.pem", f"keyfile {tmp_path}/broker.key"]


@pytest.mark.parametrize("scheme", ["mqtts", "ws", "wss"])
def test_each_transport_carries_readings(tmp_path, start_mosquitto, start_agent, enter, certificates, scheme):
    port, lines, options = free_port(), ["protocol websockets", "socket_domain ipv4"] if "ws" in scheme else [], []
    if scheme != "ws":
        lines += [*certificates, "require_certificate true"]
        files = {"ca_file": "ca.pem", "cert_file": "client.pem", "key_file": "client.key"}
        options = [f"--set=broker.{key}={tmp_path / name}" for key, name in files.items()]
    broker = start_mosquitto(f"listener {port} 127.0.0.1", *lines)
    start_agent(f"{scheme}://127.0.0.1:{port}", *options, http=False)
    peer = enter(Peer(broker.port, OUTPUTS))
    peer.send_readings("m", *steps([100, 900] * 10))
    peer.sync()
    assert len(peer.messages()) == 19


def test_mqtt_5_properties_are_passed_over(mosquitto, start_agent, program):
    agent = start_agent(mosquitto.url)
    for count, size in enumerate((5, 300, 20_000), 1):
        options = ["-V", "5", "-q", str(count - 1), "-D", "publish", "user-property", "note", "x" * size]
        command = [program("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(mosquitto.port), "-t", "meters/m/power"]
        subprocess.run([*command, "-m", str(size), *options], check=True)
        wait_for(lambda: agent.metric("readings_total") == count)  # noqa: B023
    assert agent.view("meter?name=m")["series"]["values"] == [5, 300, 20_000]


def test_an_unknown_certificate_is_not_trusted(start_mosquitto, certificates, cli):
    start_mosquitto(f"listener {(port := free_port())} 127.0.0.1", *certificates)
    assert "not trusted" in cli("check", "--broker", f"mqtts://127.0.0.1:{port}").code


@pytest.fixture
def old_strict_broker():
    """Speaks only 3.1.1, and refuses every subscription."""

    def serve(server):
        while True:
            try:
                client, _ = server.accept()
            except OSError:
                return
            with client:
                is_old = b"MQTT\x04" in client.recv(999)
                client.sendall(b"\x20\x02\x00\x00" if is_old else b"\x20\x02\x00\x01")
                if is_old:
                    client.sendall(b"\x90\x04" + client.recv(999)[2:4] + b"\x80\x80")
                    client.recv(999)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, args=(server,), daemon=True).start()
        yield f"mqtt://127.0.0.1:{server.getsockname()[1]}"


def test_it_falls_back_to_3_1_1_and_names_a_refused_subscription(old_strict_broker, cli):
    assert "subscription to 'meters/+/power' refused" in cli("check", "--broker", old_strict_broker).code


@pytest.mark.parametrize("seed", range(20))
def test_packets_are_found_however_the_bytes_are_cut(seed):
    random, is_mqtt5 = np.random.default_rng(seed), seed % 2 == 1
    client = DeliveringClient(CallbackAPIVersion.VERSION2, protocol=MQTTv5 if is_mqtt5 else MQTTv311)
    sent = [(f"ü/{k}", random.bytes(random.choice([0, 100, 130, 20_000])), k + 1) for k in range(30)]
    stream = b"".join(
        packets.write_publish(packets.Publication(topic, payload, 1, False), number, is_mqtt5, False)
        + bytes([0x40, 2, 0, number])
        for topic, payload, number in sent
    )
    heard, answered = [], []
    client.on_packet, client.on_ack = heard.append, lambda number, _: answered.append(number)
    cuts = [0, *np.unique(np.cumsum(random.choice([1, 2, 3, 50, 5000], len(stream))).clip(0, len(stream)))]
    pieces = iter([stream[start:stop] for start, stop in pairwise(cuts)])
    vars(client)["_sock"] = SimpleNamespace(recv=lambda _: next(pieces), close=lambda: None)
    assert all(client.read_chunk() for _ in cuts[1:])
    assert [(each.topic, each.payload, each.number) for each in heard] == sent and answered == list(range(1, 31))
