"""An MQTT client for tests. It uses plain paho, as a user's program would, and none of the agent's own code."""

import json
import secrets
import socket
import threading
import time

from paho.mqtt.client import CallbackAPIVersion, Client

from tests.support.processes import wait_for

OUTPUTS = "edge-agent/meters/#"  # the filter for every message about a meter
RESEND_MARKER_S = 2  # an unanswered flow-control marker is repeated, as the agent may not have subscribed yet


class Peer:
    """A client that publishes readings, and collects every message on `filters` in `received`.

    Its session on the broker is persistent, so it misses nothing across a restart of the broker.
    """

    def __init__(self, port, *filters, login=None, keepalive=60):
        self.received = []
        subscribed = threading.Event()
        self.client = Client(CallbackAPIVersion.VERSION2, f"peer-{secrets.token_hex(4)}", clean_session=False)
        self.client.reconnect_delay_set(min_delay=0.05, max_delay=0.2)
        self.client.on_message = lambda _client, _data, message: self.received.append(message)
        self.client.on_socket_open = _disable_nagle
        self.client.on_subscribe = lambda *_: subscribed.set()
        if login:
            self.client.username_pw_set(*login)
        self.client.connect("127.0.0.1", port, keepalive)
        self.client.subscribe([(pattern, 1) for pattern in (*filters, "edge-agent-pacing/answer/#")])
        self.client.loop_start()
        assert subscribed.wait(10)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def publish(self, topic, payload, retain=False, qos=1):
        """Publish bytes or text as they are, and anything else as JSON."""
        content = payload if isinstance(payload, bytes | str) else json.dumps(payload)
        return self.client.publish(topic, content, qos, retain)

    def send_readings(self, meter, times, watts, batch=1):
        """Publish power readings, each as a JSON object, or in JSON arrays of `batch` readings."""
        readings = [{"time": float(moment), "watts": float(power)} for moment, power in zip(times, watts, strict=True)]
        for start in range(0, len(readings), batch):
            payload = readings[start] if batch == 1 else readings[start : start + batch]
            self.publish(f"meters/{meter}/power", payload)

    def sync(self, meter="m", source="power", last=False, seconds=60):
        """Wait until the agent has committed all that was sent, and has published the resulting messages.

        This sends a flow-control marker, as `replay` does, and waits for its echo. `last` also ends the recording.
        """
        marker = f"{secrets.token_hex(4)} 0 {'end' if last else 'more'}".encode()
        already_received = len(self.received)
        next_send = 0.0

        def is_echoed():
            nonlocal next_send
            if time.monotonic() > next_send:
                next_send = time.monotonic() + RESEND_MARKER_S
                self.publish(f"edge-agent-pacing/ask/{meter}/{source}", marker)
            return any(message.payload == marker for message in self.received[already_received:])

        wait_for(is_echoed, seconds, every=0.005)

    def on(self, prefix):
        """Return the MQTT messages received so far whose topic starts with `prefix`."""
        return [message for message in list(self.received) if message.topic.startswith(prefix)]

    def messages(self, kind=None):
        """Return the agent's messages about meters, decoded: all of them, or those of the type `kind`."""
        decoded = [json.loads(message.payload) for message in self.on("edge-agent/meters/")]
        return [message for message in decoded if kind is None or message["type"] == kind]


def _disable_nagle(_client, _data, stream):
    stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
