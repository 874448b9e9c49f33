"""Starts an agent on a core of its own and sends it load through a broker, for the agent and cluster benchmarks."""

import asyncio
import os
import signal
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.common import cpu_seconds
from edge_agent.app.simulation.broker import packets
from edge_agent.formats.native.power import encode_power
from tests.support.clients import Peer
from tests.support.data import APRIL_WEEK, ROOT, uci
from tests.support.processes import AgentProcess, Mosquitto
from tests.support.signals import T0

AGENT_CORE, *OTHER_CORES = sorted(os.sched_getaffinity(0))
TUNED_MOSQUITTO = ("max_inflight_messages 1000", "set_tcp_nodelay true")
MQTT_CONNECT_BODY = b"\x00\x04MQTT\x04\x02\x00\x00\x00\x00"  # Version 3.1.1, a clean session and no keep-alive.
ACK_BYTES = 4  # The length of a CONNACK or a PUBACK.
MINUTES_FOR_EACH_METER = 50_000  # Each meter starts at another place in the series, with at least this many ahead.


def pin_to_agent_core():
    """Keep the calling process on the core that is set aside for the agent."""
    os.sched_setaffinity(0, [AGENT_CORE])


@contextmanager
def folder_on_disk():
    """Give a temporary folder on a real disk, and move this process and its children off the agent's core.

    /tmp may be in memory, where a commit would cost nothing.
    """
    os.sched_setaffinity(0, OTHER_CORES or [AGENT_CORE])
    (ROOT / "build").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=ROOT / "build") as folder:
        yield Path(folder).resolve()


@contextmanager
def broker_and_agent(*arguments, mosquitto_lines=TUNED_MOSQUITTO, http=False):
    """Run Mosquitto with an unlimited queue, and an agent with state on and these arguments."""
    keepalive = "--set=broker.keepalive_s=600"  # The agent is paused while a backlog builds up.
    with (
        folder_on_disk() as folder,
        Mosquitto(folder, "max_queued_messages 0", *mosquitto_lines) as broker,
        AgentProcess(folder, broker.url, keepalive, *arguments, http=http, preexec_fn=pin_to_agent_core) as agent,
    ):
        yield broker, agent


def flood(port, messages, per_second=None, window=5000):
    """Publish (topic, payload) pairs at QoS 1, far faster than a client library can, until the broker has them all.

    It waits for the acknowledgements after every `window` messages.
    """

    async def send():
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(packets.write_packet(packets.PacketType.CONNECT, MQTT_CONNECT_BODY))
        await reader.readexactly(ACK_BYTES)
        began = time.monotonic()
        unacknowledged = 0
        for count, (topic, payload) in enumerate(messages):
            packet_id = count % 60_000 + 1
            writer.write(
                packets.write_publish(packets.ApplicationMessage(topic, payload, 1, False), packet_id, False, False)
            )
            unacknowledged += 1
            if unacknowledged == window:
                await reader.readexactly(ACK_BYTES * unacknowledged)
                unacknowledged = 0
                if per_second:
                    await asyncio.sleep(began + count / per_second - time.monotonic())
        await reader.readexactly(ACK_BYTES * unacknowledged)
        writer.close()

    asyncio.run(send())


def power_messages(meters, minutes, start=0, batch=1, watts=None):
    """Yield (topic, payload) for some minutes of each meter, `batch` readings at a time. By default it is UCI data."""
    if watts is None:
        watts = np.tile(uci(APRIL_WEEK)[1], 5)
    latest_offset = len(watts) - MINUTES_FOR_EACH_METER
    spacing = max(latest_offset // meters, 1)
    for minute in range(start, start + minutes, batch):
        times = (T0 + 60 * np.arange(minute, minute + batch)).tolist()
        for meter in range(meters):
            first = minute + meter * spacing % latest_offset
            yield f"meters/m{meter}/power", encode_power(times, watts[first : first + batch].tolist())


class BacklogCost(NamedTuple):
    """What it took the agent to process a backlog."""

    wall_s: float
    cpu_s: float


def process_backlog(broker, agent, messages):
    """Queue the messages while the agent is paused, and return the `BacklogCost` of catching up."""
    agent.process.send_signal(signal.SIGSTOP)
    flood(broker.port, messages)
    with Peer(broker.port) as peer:
        began = time.monotonic()
        cpu_before = cpu_seconds(agent.process.pid)
        agent.process.send_signal(signal.SIGCONT)
        peer.sync(seconds=900)
        return BacklogCost(time.monotonic() - began, cpu_seconds(agent.process.pid) - cpu_before)
