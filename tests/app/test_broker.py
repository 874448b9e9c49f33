"""The simulated MQTT broker, tested with Mosquitto's command-line clients, paho, and raw sockets."""

import socket
import subprocess
from unittest.mock import Mock

import pytest

from edge_agent.app.simulation.broker import server, sessions
from edge_agent.app.simulation.broker.packets import ApplicationMessage, write_publish
from tests.support.clients import Peer
from tests.support.processes import wait_for

# MQTT 3.1.1, written out by hand so that the tests do not rely on the broker's own encoder.
CLEAN_SESSION_FLAG = 0x02
WILL_FLAG = 0x04
DUPLICATE_FLAG = 0x08
WILL_GONE_ON_TOPIC_W = b"\x00\x01w\x00\x04gone"
SUBSCRIBE_TO_T_AT_QOS_1 = b"\x82\x06\x00\x01\x00\x01t\x01"
CONNACK_WITH_SESSION_PRESENT = b"\x20\x02\x01\x00"
DISCONNECT = b"\xe0\x00"
MALFORMED_PACKET = b"\xff" * 6
CONNACK_BYTES = 4
SUBACK_BYTES = 5


@pytest.fixture(params=["mqttv311", "mqttv5"])
def mosquitto_client(request, simulated, program):
    """Return a function that runs mosquitto_pub or mosquitto_sub on the simulated broker, and gives its output."""

    def run(name, *arguments):
        command = [program(f"mosquitto_{name}"), "-h", "127.0.0.1", "-p", str(simulated.port), "-V", request.param]
        return subprocess.run([*command, *arguments], capture_output=True, text=True, timeout=30, check=True).stdout

    return run


def connect_packet(flags, will=b""):
    """Return a CONNECT with the client id "r" and no keep-alive."""
    protocol = b"\x00\x04MQTT\x04"
    keepalive = b"\x00\x00"
    client_id = b"\x00\x01r"
    body = protocol + bytes([flags]) + keepalive + client_id + will
    return bytes([0x10, len(body)]) + body


def connect_raw_client(port, flags, will=b""):
    """Connect, and return the socket and the broker's CONNACK."""
    stream = socket.create_connection(("127.0.0.1", port), timeout=10)
    stream.sendall(connect_packet(flags, will))
    return stream, stream.recv(CONNACK_BYTES)


def test_retained_messages_wildcards_and_every_qos(mosquitto_client):
    for qos, topic in enumerate(["a/x/c", "a/y/c", "b"]):
        mosquitto_client("pub", "-t", topic, "-m", f"m{qos}", "-q", str(qos), "--retain")
    mosquitto_client("pub", "-t", "a/y/c", "--null-message", "--retain", "-q", "1")  # deletes the retained message
    topic_payload_qos_retain = "%t %p %q %r"
    output = mosquitto_client("sub", "-t", "a/+/c", "-t", "b/#", "-q", "1", "-C", "2", "-F", topic_payload_qos_retain)
    assert output == "a/x/c m0 0 1\nb m2 1 1\n"


def test_a_resumed_session_receives_what_was_queued_for_it(mosquitto_client):
    session = ("-t", "q", "-q", "1", "--disable-clean-session", "--id", "reader")
    mosquitto_client("sub", *session, "-E")  # subscribes and exits
    for number in "123":
        mosquitto_client("pub", "-t", "q", "-m", number, "-q", "1")
    assert mosquitto_client("sub", *session, "-C", "3") == "1\n2\n3\n"


@pytest.mark.parametrize(
    ("last_bytes", "expected_wills"), [(b"", [b"gone"]), (DISCONNECT, []), (MALFORMED_PACKET, [b"gone"])]
)
def test_the_will_is_published_unless_the_client_disconnects_cleanly(simulated, enter, last_bytes, expected_wills):
    peer = enter(Peer(simulated.port, "w", "end"))
    stream, _ = connect_raw_client(simulated.port, CLEAN_SESSION_FLAG | WILL_FLAG, WILL_GONE_ON_TOPIC_W)
    with stream:
        stream.sendall(last_bytes)
        stream.shutdown(socket.SHUT_WR)
        stream.recv(1)  # returns when the broker has closed the connection
    peer.publish("end", "")
    wait_for(lambda: peer.on("end"))
    assert [message.payload for message in peer.on("w")] == expected_wills


@pytest.mark.realtime
def test_a_slow_subscriber_slows_the_publisher_and_loses_nothing(simulated, enter):
    subscriber = enter(Peer(simulated.port, "t"))
    publisher = enter(Peer(simulated.port))
    subscriber.client.loop_stop()
    # The broker takes 1,200 messages for the stalled subscriber: 200 in flight, and 1,000 in its queue.
    sent = [publisher.publish("t", str(number)) for number in range(3000)]
    sent[1100].wait_for_publish(20)
    sent[-1].wait_for_publish(1)
    assert not sent[1300].is_published()

    subscriber.client.loop_start()
    wait_for(lambda: len(subscriber.received) == 3000)
    assert [int(message.payload) for message in subscriber.received] == list(range(3000))


def test_an_unacknowledged_message_is_resent_to_a_client_that_takes_over_the_session(simulated, enter):
    first_stream, _ = connect_raw_client(simulated.port, flags=0)
    first_stream.sendall(SUBSCRIBE_TO_T_AT_QOS_1)
    first_stream.recv(SUBACK_BYTES)
    enter(Peer(simulated.port)).publish("t", "x")
    original = first_stream.recv(100)

    second_stream, connack = connect_raw_client(simulated.port, flags=0)
    assert connack == CONNACK_WITH_SESSION_PRESENT
    assert second_stream.recv(100) == bytes([original[0] | DUPLICATE_FLAG]) + original[1:]
    assert first_stream.recv(100) == b"", "the first connection should be closed"


@pytest.mark.parametrize(("topic", "properties"), [("t" * 5000, b""), ("t", b"p" * 5000)], ids=["topic", "properties"])
def test_the_topic_and_properties_count_towards_the_limits_on_stored_bytes(monkeypatch, topic, properties):
    monkeypatch.setattr(sessions, "MAX_QUEUED_BYTES", 1000)
    monkeypatch.setattr(sessions, "MAX_RETAINED_BYTES", 1000)
    message = ApplicationMessage(topic, b"x", qos=1, retain=True, properties=properties)
    assert not sessions.SessionTable().can_retain(message)

    session = sessions.ClientSession("r")
    session.enqueue(message)
    assert session.is_full
    session.send_next(lambda _packet: None, is_mqtt5=True, max_packet_bytes=10_000)
    session.acknowledge(1)
    assert not session.is_full


def test_the_topic_of_a_blocked_message_counts_towards_pausing_its_publisher(monkeypatch):
    monkeypatch.setattr(server, "MAX_PENDING_BYTES", 1000)
    monkeypatch.setattr(sessions.SessionTable, "has_room", lambda *_: False)
    transport = Mock()
    connection = server.ClientConnection(server.BrokerState())
    connection.connection_made(transport)
    connection.data_received(connect_packet(CLEAN_SESSION_FLAG))
    message = ApplicationMessage("t" * 5000, b"", qos=1, retain=False)
    connection.data_received(write_publish(message, packet_id=1, is_mqtt5=False, is_duplicate=False))
    transport.pause_reading.assert_called_once()


def test_the_error_for_a_port_in_use_names_the_option(simulated, cli):
    assert "--port" in cli("broker", "--port", simulated.port).error
