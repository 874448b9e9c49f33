"""Real NATS servers, and workers on them."""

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

NAMES = ["a.b", ".", "*", "x>y", "süd", "$x", "{{wildcard(1)}}", *(f"m{k}" for k in range(13))]


class NatsServer(Process):
    """Stock, but for the lines given."""

    def __init__(self, folder, name="n1", *lines, mqtt=""):
        self.port, self.nats_port, self.name = free_port(), free_port(), name
        self.url, self.nats = f"mqtt://127.0.0.1:{self.port}", f"nats://127.0.0.1:{self.nats_port}"
        self.config, self.log = Path(folder) / f"{name}.conf", Path(folder) / f"{name}.log"
        basics = [f"server_name: {name}", f"listen: 127.0.0.1:{self.nats_port}"]
        basics += [f'jetstream {{store_dir: "{folder}/{name}"}}', f"mqtt {{listen: 127.0.0.1:{self.port}\n{mqtt}}}"]
        self.config.write_text("\n".join([*basics, *lines]) + "\n")

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                [Path(sys.executable).with_name("nats-server"), "-c", self.config], stderr=log
            )
        wait_for(lambda: is_listening(self.port) and is_listening(self.nats_port), 60)


def three_servers(folder):
    ports = [free_port() for _ in range(3)]
    routes = ", ".join(f"nats://127.0.0.1:{port}" for port in ports)
    return [
        NatsServer(folder, f"n{k}", f"cluster {{name: c, listen: 127.0.0.1:{port}, routes: [{routes}]}}")
        for k, port in enumerate(ports)
    ]


class Worker(AgentProcess):
    def __init__(self, folder, server, name, *arguments, **options):
        own = "--cluster", server.nats, "--set", f"name={name}", *arguments
        super().__init__(folder, server.url, *own, state=None, **options)

    def partitions(self):
        found = re.findall(r'lag_messages\{partition="(\d+)"', fetch(f"{self.page}/metrics")[1])
        return sorted(map(int, found))


def await_even(workers, count=32, seconds=60):
    """Each partition has one owner, and no worker has two more than another."""

    def is_even():
        shares = [worker.partitions() for worker in workers]
        sizes, every = list(map(len, shares)), sorted(number for share in shares for number in share)
        return every == list(range(count)) and max(sizes) - min(sizes) <= 1

    wait_for(is_even, seconds, 0.2)


class Fleet:
    """Homes that are sent in slices, and the ids that the bare pipeline gives for them."""

    def __init__(self, peer, names=NAMES, slices=60):
        self.peer, self.wanted, self._parts = peer, set(), []
        for seed, name in enumerate(names):
            times, watts = family(2, seed).readings(60, means=True)
            meter, watts = Meter(name, DetectionSettings()), watts.round(1)
            self.wanted |= {message.id for message in meter.process(Readings(times, watts))}
            self._parts.append((name, np.array_split(times, slices), np.array_split(watts, slices)))

    def send(self, count, pause=0.0):
        for _ in range(count):
            for name, times, watts in self._parts:
                self.peer.send_readings(name, times.pop(0), watts.pop(0), 12)
            time.sleep(pause)

    def got(self):
        return {message["id"] for message in self.peer.messages()}

    def check(self, seconds=60):
        wait_for(lambda: self.got() >= self.wanted, seconds, 0.1)
        assert self.got() == self.wanted and len(self.wanted) > 1000
