"""Tests logins, TLS, WebSockets and refusals against Mosquitto, and the parsing of MQTT packets."""

import asyncio
import select
import socket
import subprocess
import threading

import numpy as np
import pytest
from paho.mqtt.client import MQTTv5, MQTTv311

from edge_agent.adapters.mqtt.client import LoginRefusedError, with_broker
from edge_agent.adapters.mqtt.packets import PacketClient
from edge_agent.adapters.mqtt.settings import BrokerSettings
from edge_agent.app.simulation.broker import packets
from edge_agent.model.errors import InputError
from tests.support.clients import OUTPUTS, Peer
from tests.support.data import ROOT
from tests.support.processes import free_port, wait_for
from tests.support.signals import steps

PASSWORD = "s3cret-word"


def with_login(url, password=PASSWORD):
    return url.replace("//", f"//agent:{password}@")


@pytest.fixture
def password_file(tmp_path, program):
    """A Mosquitto password file with the user `agent`."""
    path = tmp_path / "passwords"
    subprocess.run([program("mosquitto_passwd"), "-b", "-c", path, "agent", PASSWORD], check=True)
    return path


@pytest.fixture
def start_broker_with_login(start_mosquitto, password_file):
    """Starts a Mosquitto that requires a login, with any further lines of configuration."""
    return lambda *lines: start_mosquitto(f"password_file {password_file}", *lines, anonymous=False)


@pytest.fixture
def tls_config(tmp_path, program):
    """Creates ca.pem, and a .pem and .key for `broker` and `client`. Returns Mosquitto's lines for a TLS listener."""

    def create_certificate(name, *options):
        command = [program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2"]
        command += ["-keyout", tmp_path / f"{name}.key", "-out", tmp_path / f"{name}.pem", "-subj", f"/CN={name}"]
        subprocess.run([*command, *options], check=True, capture_output=True)

    create_certificate("ca", "-addext", "keyUsage=critical,keyCertSign")
    signed_by_ca = ["-CA", tmp_path / "ca.pem", "-CAkey", tmp_path / "ca.key"]
    for name in ("broker", "client"):
        create_certificate(name, *signed_by_ca, "-addext", "subjectAltName=IP:127.0.0.1")
    return [f"cafile {tmp_path}/ca.pem", f"certfile {tmp_path}/broker.pem", f"keyfile {tmp_path}/broker.key"]


@pytest.fixture
def old_strict_broker():
    """The URL of a fake broker that supports only MQTT 3.1.1, and refuses both of `check`'s subscriptions."""
    connack_accepted = b"\x20\x02\x00\x00"
    connack_wrong_version = b"\x20\x02\x00\x01"

    def serve_client(client):
        connect = client.recv(999)
        if b"MQTT\x04" not in connect:  # protocol level 4 is MQTT 3.1.1
            client.sendall(connack_wrong_version)
            return
        client.sendall(connack_accepted)
        packet_id = client.recv(999)[2:4]
        client.sendall(b"\x90\x04" + packet_id + b"\x80\x80")  # a SUBACK with two failures
        client.recv(999)

    def serve(server):
        while True:
            try:
                client, _ = server.accept()
            except OSError:
                return
            with client:
                serve_client(client)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, args=(server,), daemon=True).start()
        yield f"mqtt://127.0.0.1:{server.getsockname()[1]}"


def test_a_refused_login_is_reported_without_the_password(start_broker_with_login, start_agent, cli, write):
    url = with_login(start_broker_with_login().url, "wrong-word")
    agent = start_agent(url, wait=False)
    agent.wait_for_log("login refused")
    _, health = agent.health()
    assert "login refused" in health
    assert "wrong-word" not in health
    assert "wrong-word" not in agent.log
    assert "login refused" in cli("check", "--broker", url).code

    right_password_file = write(f"{PASSWORD}\n")
    result = cli("check", "--broker", url, "--set", f"broker.password_file={right_password_file}")
    assert not result.code
    assert "broker: ok" in result.out


@pytest.mark.parametrize(
    ("protocol", "connack_body", "expected"),
    [
        pytest.param("3.1.1", [0, 3], InputError, id="server unavailable"),
        pytest.param("3.1.1", [0, 4], LoginRefusedError, id="bad password"),
        pytest.param("5", [0, 0x87, 0], LoginRefusedError, id="not authorised"),
        pytest.param("5", [0, 0x89, 0], InputError, id="server busy"),
    ],
)
def test_a_command_blames_the_login_only_if_the_broker_does(enter, protocol, connack_body, expected):
    server = enter(socket.create_server(("127.0.0.1", 0)))

    def refuse_one_client():
        with server.accept()[0] as client:
            client.recv(999)
            client.sendall(bytes([0x20, len(connack_body), *connack_body]))

    threading.Thread(target=refuse_one_client, daemon=True).start()
    settings = BrokerSettings(url=f"mqtt://127.0.0.1:{server.getsockname()[1]}", protocol=protocol)
    with pytest.raises(InputError, match="code:") as raised:
        asyncio.run(with_broker(settings, lambda client: asyncio.sleep(0)))
    assert raised.type is expected


def test_the_shipped_mosquitto_configuration_requires_a_password(tmp_path, start_mosquitto, password_file, cli):
    shipped = (ROOT / "docker/mosquitto.conf").read_text().replace("/mosquitto/data", str(tmp_path))
    lines = [line for line in shipped.splitlines() if not line.startswith(("listener", "persistence_"))]
    url = start_mosquitto(*lines).url
    assert "login refused" in cli("check", "--broker", url).code
    assert not cli("check", "--broker", with_login(url)).code


def test_a_refused_message_is_reported_and_sent_once_it_is_allowed(start_broker_with_login, start_agent, enter, write):
    acl = "user agent\ntopic meters/#\ntopic edge-agent-pacing/#\ntopic edge-agent/agents/#\n"
    acl += "topic edge-agent/meters/allowed/#\n"
    broker = start_broker_with_login(f"acl_file {write(acl, 'acl')}")
    agent = start_agent(with_login(broker.url))
    peer = enter(Peer(broker.port, OUTPUTS, login=("agent", PASSWORD)))
    for meter in ("denied", "allowed"):
        peer.send_readings(meter, *steps([100, 900]))
    peer.sync()
    assert [message["meter"] for message in peer.messages()] == ["allowed"]
    assert "publish to 'edge-agent/meters/denied/appliance_event' refused" in agent.health()[1]

    write(acl + "topic edge-agent/meters/denied/#\n", "acl")
    agent.kill()
    broker.restart()
    agent.start()
    wait_for(lambda: "denied" in [message["meter"] for message in peer.messages()])


@pytest.mark.parametrize("scheme", ["mqtts", "ws", "wss"])
def test_each_transport_carries_readings(tmp_path, start_mosquitto, start_agent, enter, tls_config, scheme):
    port = free_port()
    listener = [f"listener {port} 127.0.0.1"]
    agent_options = []
    if scheme in ("ws", "wss"):
        listener += ["protocol websockets", "socket_domain ipv4"]
    if scheme in ("mqtts", "wss"):
        listener += [*tls_config, "require_certificate true"]
        files = {"ca_file": "ca.pem", "cert_file": "client.pem", "key_file": "client.key"}
        agent_options = [f"--set=broker.{key}={tmp_path / name}" for key, name in files.items()]
    broker = start_mosquitto(*listener)
    start_agent(f"{scheme}://127.0.0.1:{port}", *agent_options, http=False)
    peer = enter(Peer(broker.port, OUTPUTS))
    peer.send_readings("m", *steps([100, 900] * 10))
    peer.sync()
    assert len(peer.messages()) == 19


def test_mqtt_5_properties_are_skipped(mosquitto, start_agent, program):
    agent = start_agent(mosquitto.url)
    publish = [program("mosquitto_pub"), "-V", "5", "-h", "127.0.0.1", "-p", str(mosquitto.port)]
    # These sizes need one, two and three bytes for the properties' length. Each is also the reading's watts.
    sizes = [5, 300, 20_000]
    for qos, size in enumerate(sizes):
        user_property = ["-D", "publish", "user-property", "note", "x" * size]
        subprocess.run([*publish, "-t", "meters/m/power", "-m", str(size), "-q", str(qos), *user_property], check=True)
        wait_for(lambda sent=qos + 1: agent.metric("readings_total") == sent)
    assert agent.view("meter?name=m")["series"]["values"] == sizes


def test_a_certificate_from_an_unknown_authority_is_not_trusted(start_mosquitto, tls_config, cli):
    port = free_port()
    start_mosquitto(f"listener {port} 127.0.0.1", *tls_config)
    assert "not trusted" in cli("check", "--broker", f"mqtts://127.0.0.1:{port}").code


def test_check_falls_back_to_3_1_1_and_reports_a_refused_subscription(old_strict_broker, cli):
    assert "subscription to 'meters/+/power' refused" in cli("check", "--broker", old_strict_broker).code


@pytest.mark.parametrize("seed", range(20))
def test_packets_are_parsed_however_the_stream_is_split(enter, seed):
    random = np.random.default_rng(seed)
    is_mqtt5 = seed % 2 == 1
    packet_ids = list(range(1, 31))
    sent = []
    stream = b""
    for packet_id in packet_ids:
        topic = f"ü/{packet_id}"
        payload = random.bytes(random.choice([0, 100, 130, 20_000]))
        sent.append((topic, payload, packet_id))
        stream += packets.write_publish(
            packets.ApplicationMessage(topic, payload, 1, False), packet_id, is_mqtt5, False
        )
        stream += bytes([0x40, 2, 0, packet_id])  # a PUBACK

    received = []
    acknowledged = []
    client = PacketClient(
        on_packet=received.append,
        on_puback=lambda packet_id, _reason_code: acknowledged.append(packet_id),
        protocol=MQTTv5 if is_mqtt5 else MQTTv311,
    )
    server = enter(socket.create_server(("127.0.0.1", 0)))
    client.connect(*server.getsockname())
    client_end = enter(client.socket())
    broker_end = enter(server.accept()[0])
    broker_end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    # Each piece is read before the next is sent, so the client sees the stream split at just these places.
    while stream:
        size = random.choice([1, 2, 3, 50, 5000])
        broker_end.sendall(stream[:size])
        stream = stream[size:]
        select.select([client_end], [], [], 10)
        assert client.read_chunk()
    assert [(packet.topic, packet.payload, packet.packet_id) for packet in received] == sent
    assert acknowledged == packet_ids
