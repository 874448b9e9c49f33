import socket
import subprocess

import pytest

from tests.support.clients import Peer
from tests.support.processes import wait_for


@pytest.fixture(params=["mqttv311", "mqttv5"])
def tool(request, simulated, program):
    def run(name, *arguments):
        command = [program(f"mosquitto_{name}"), "-h", "127.0.0.1", "-p", str(simulated.port), "-V", request.param]
        return subprocess.run([*command, *arguments], capture_output=True, text=True, timeout=30, check=True).stdout

    return run


def test_retained_messages_wildcards_and_every_qos(tool):
    for qos, topic in enumerate(["a/x/c", "a/y/c", "b"]):
        tool("pub", "-t", topic, "-m", f"m{qos}", "-q", str(qos), "-r")
    tool("pub", "-t", "a/y/c", "-n", "-r", "-q", "1")
    assert (
        tool("sub", "-t", "a/+/c", "-t", "b/#", "-q", "1", "-C", "2", "-F", "%t %p %q %r") == "a/x/c m0 0 1\nb m2 1 1\n"
    )


def test_a_session_is_resumed(tool):
    session = ("-t", "q", "-q", "1", "-c", "-i", "reader")
    tool("sub", *session, "-E")
    for number in "123":
        tool("pub", "-t", "q", "-m", number, "-q", "1")
    assert tool("sub", *session, "-C", "3") == "1\n2\n3\n"


def raw_client(port, flags=b"\x02", tail=b""):
    body = b"\x00\x04MQTT\x04" + flags + b"\x00\x00\x00\x01r" + tail
    stream = socket.create_connection(("127.0.0.1", port), 10)
    stream.sendall(bytes([0x10, len(body)]) + body)
    return stream, stream.recv(4)


@pytest.mark.parametrize(
    ("goodbye", "wills"), [(b"", [b"gone"]), (b"\xe0\x00", []), (b"\xff\xff\xff\xff\xff\xff", [b"gone"])]
)
def test_the_will_is_sent_unless_the_client_says_goodbye(simulated, enter, goodbye, wills):
    peer = enter(Peer(simulated.port, "w", "end"))
    with raw_client(simulated.port, b"\x06", b"\x00\x01w\x00\x04gone")[0] as stream:
        stream.sendall(goodbye)
        stream.shutdown(socket.SHUT_WR)
        stream.recv(1)
    peer.publish("end", "")
    wait_for(lambda: peer.on("end"))
    assert [message.payload for message in peer.on("w")] == wills


def test_a_slow_subscriber_slows_the_publisher_and_loses_nothing(simulated, enter):
    reader, writer = enter(Peer(simulated.port, "t")), enter(Peer(simulated.port))
    reader.client.loop_stop()
    sent = [writer.publish("t", str(number)) for number in range(3000)]
    sent[1100].wait_for_publish(20)
    sent[-1].wait_for_publish(1)
    assert not sent[1300].is_published()
    reader.client.loop_start()
    wait_for(lambda: len(reader.received) == 3000)
    assert [int(message.payload) for message in reader.received] == list(range(3000))


def test_what_was_not_acknowledged_comes_again_as_a_duplicate(simulated, enter):
    stream, _ = raw_client(simulated.port, b"\x00")
    stream.sendall(b"\x82\x06\x00\x01\x00\x01t\x01")
    stream.recv(5)
    enter(Peer(simulated.port)).publish("t", "x")
    first = stream.recv(99)
    again, connack = raw_client(simulated.port, b"\x00")
    assert (connack, again.recv(99), stream.recv(9)) == (b"\x20\x02\x01\x00", bytes([first[0] | 8]) + first[1:], b"")


def test_a_port_in_use_is_named(simulated, cli):
    assert "--port" in cli("broker", "--port", simulated.port).error
