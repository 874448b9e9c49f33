"""A plain paho client, as a user's program would be."""

import json
import secrets
import socket
import threading
import time

from paho.mqtt.client import CallbackAPIVersion, Client

from tests.support.processes import wait_for

OUTPUTS = "edge-agent/meters/#"


class Peer:
    """Its session outlives a broker's restart."""

    def __init__(self, port, *filters, login=None, keepalive=60):
        self.received = []
        self.client = Client(CallbackAPIVersion.VERSION2, f"peer-{secrets.token_hex(4)}", clean_session=False)
        self.client.reconnect_delay_set(0.05, 0.2)
        self.client.on_message = lambda _client, _data, message: self.received.append(message)
        self.client.on_socket_open = lambda _c, _d, stream: stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if login:
            self.client.username_pw_set(*login)
        ready = threading.Event()
        self.client.on_subscribe = lambda *_: ready.set()
        self.client.connect("127.0.0.1", port, keepalive)
        self.client.subscribe([(pattern, 1) for pattern in (*filters, "edge-agent-pacing/answer/#")])
        self.client.loop_start()
        assert ready.wait(10)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def publish(self, topic, payload, retain=False, qos=1):
        content = payload if isinstance(payload, bytes | str) else json.dumps(payload)
        return self.client.publish(topic, content, qos, retain)

    def send_readings(self, meter, times, watts, batch=1):
        readings = [{"time": float(moment), "watts": float(power)} for moment, power in zip(times, watts, strict=True)]
        for start in range(0, len(readings), batch):
            self.publish(f"meters/{meter}/power", readings[start] if batch == 1 else readings[start : start + batch])

    def sync(self, meter="m", source="power", last=False, seconds=60):
        """Returns once the agent has committed, and published the results of, all that was sent."""
        question, asked = f"{secrets.token_hex(4)} 0 {'end' if last else 'more'}".encode(), [0.0]
        seen = len(self.received)

        def answered():
            if time.monotonic() - asked[0] > 2:
                asked[0] = time.monotonic()
                self.publish(f"edge-agent-pacing/ask/{meter}/{source}", question)
            return any(message.payload == question for message in self.received[seen:])

        wait_for(answered, seconds, 0.005)

    def on(self, prefix):
        return [message for message in list(self.received) if message.topic.startswith(prefix)]

    def messages(self, kind=None):
        found = [json.loads(message.payload) for message in self.on("edge-agent/meters/")]
        return [message for message in found if kind in (None, message["type"])]
