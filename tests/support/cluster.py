"""Real NATS servers and cluster workers as subprocesses, and a fleet of simulated homes to send to them."""

import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from edge_agent.model.readings import Readings
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.settings import DetectionSettings
from tests.support.homes import family
from tests.support.processes import AgentProcess, Process, fetch, free_port, is_listening, wait_for

# These are legal in MQTT topics, but have characters that are special in NATS subjects or in URLs.
AWKWARD_NAMES = ["a.b", ".", "*", "x>y", "süd", "$x", "{{wildcard(1)}}"]
METER_NAMES = [*AWKWARD_NAMES, *(f"m{number}" for number in range(13))]
DEFAULT_PARTITIONS = 32
SLICES = 60  # Each home's two days of readings are sent in this many parts.
READINGS_PER_MESSAGE = 12


class NatsServer(Process):
    """A NATS server with JetStream and MQTT on free loopback ports. `lines` are added to its configuration.

    `port` and `url` are for MQTT clients, and `nats` is the URL for NATS clients.
    """

    def __init__(self, folder, name="n1", *lines):
        self.name = name
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.nats_port = free_port()
        self.nats = f"nats://127.0.0.1:{self.nats_port}"
        self.log = Path(folder) / f"{name}.log"
        self.config = Path(folder) / f"{name}.conf"
        basics = [
            f"server_name: {name}",
            f"listen: 127.0.0.1:{self.nats_port}",
            f'jetstream {{store_dir: "{folder}/{name}"}}',
            f"mqtt {{listen: 127.0.0.1:{self.port}}}",
        ]
        self.config.write_text("\n".join([*basics, *lines]) + "\n")

    def start(self):
        program = Path(sys.executable).with_name("nats-server")
        with self.log.open("a") as log:
            self.process = subprocess.Popen([program, "-c", self.config], stderr=log)
        wait_for(lambda: is_listening(self.port) and is_listening(self.nats_port), 60)


def three_servers(folder):
    """Return three servers that form one cluster when they are started."""
    ports = [free_port() for _ in range(3)]
    routes = ", ".join(f"nats://127.0.0.1:{port}" for port in ports)
    return [
        NatsServer(folder, f"n{number}", f"cluster {{name: c, listen: 127.0.0.1:{port}, routes: [{routes}]}}")
        for number, port in enumerate(ports)
    ]


class WorkerProcess(AgentProcess):
    """An agent process that runs as a worker of a server's cluster."""

    def __init__(self, folder, server, name, *arguments, **options):
        worker_arguments = ["--cluster", server.nats, "--set", f"name={name}"]
        super().__init__(folder, server.url, *worker_arguments, *arguments, state=None, **options)

    def partitions(self):
        """Return the numbers of the partitions that the worker's metrics list."""
        _, metrics = fetch(f"{self.page}/metrics")
        return sorted(int(number) for number in re.findall(r'lag_messages\{partition="(\d+)"', metrics))


def await_even(workers, count=DEFAULT_PARTITIONS, seconds=60):
    """Wait until each of `count` partitions has exactly one owner, and the workers' shares differ by one at most."""

    def is_even():
        shares = [worker.partitions() for worker in workers]
        owned = sorted(number for share in shares for number in share)
        sizes = [len(share) for share in shares]
        return owned == list(range(count)) and max(sizes) - min(sizes) <= 1

    wait_for(is_even, seconds, 0.2)


class SimulatedFleet:
    """Twenty homes whose readings are sent in slices, and the message ids that an undisturbed pipeline gives them."""

    def __init__(self, peer):
        self.expected_ids = set()
        self._peer = peer
        self._unsent_slices = {}
        for seed, name in enumerate(METER_NAMES):
            times, watts = family(2, seed).readings(60, means=True)
            watts = watts.round(1)
            messages = Meter(name, DetectionSettings()).process(Readings(times, watts))
            self.expected_ids |= {message.id for message in messages}
            self._unsent_slices[name] = zip(np.array_split(times, SLICES), np.array_split(watts, SLICES), strict=True)

    def send(self, slices, pause_s=0.0):
        """Send the next slices of every home, with a pause after each round."""
        for _ in range(slices):
            for name, unsent in self._unsent_slices.items():
                times, watts = next(unsent)
                self._peer.send_readings(name, times, watts, READINGS_PER_MESSAGE)
            time.sleep(pause_s)

    def check_received(self, seconds=60):
        """Wait for every expected message, and check that there are no others."""
        wait_for(lambda: self._received_ids() >= self.expected_ids, seconds, 0.1)
        assert self._received_ids() == self.expected_ids
        assert len(self.expected_ids) > 1000

    def _received_ids(self):
        return {message["id"] for message in self._peer.messages()}
