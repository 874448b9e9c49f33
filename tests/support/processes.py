"""Starts real brokers and agents as processes, on free loopback ports."""

import getpass
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

COMMAND = [sys.executable, "-m", "edge_agent"]
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))  # It ignores any proxy in the environment.


def find_program(name):
    """Return the path of an installed program, or None. Debian puts Mosquitto in /usr/sbin."""
    return shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/usr/local/sbin"]))


def free_port():
    """Return a loopback port that nothing is listening on."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=30, every=0.02):
    """Poll a function until it returns something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"the condition was not met within {seconds} s"
        time.sleep(every)
    return result


def is_listening(port):
    """Return whether a loopback port accepts connections."""
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def fetch(url, method=None, body=None, **headers):
    """Make an HTTP request, and return the status and the text of the answer."""
    try:
        with DIRECT.open(urllib.request.Request(url, body, headers, method=method), timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


class Process:
    """The base of context managers that start a process, and kill it on exit."""

    process = None

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_):
        self.kill()

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def stop(self, seconds=5):
        """Ask it to end, as a service manager would, and return its exit code."""
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(seconds)


class Mosquitto(Process):
    """A Mosquitto broker with its default settings, apart from persistence and the given lines of configuration."""

    def __init__(self, folder, *lines, port=None, anonymous=True):
        self.port = port or free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.config = Path(folder) / f"mosquitto-{self.port}.conf"
        basics = [
            f"user {getpass.getuser()}",
            "persistence true",
            f"persistence_file {self.config}.db",
            f"allow_anonymous {str(anonymous).lower()}",
            f"listener {self.port} 127.0.0.1",
        ]
        self.config.write_text("\n".join([*basics, *lines]) + "\n")

    def start(self):
        self.process = subprocess.Popen([find_program("mosquitto"), "-c", self.config], stderr=subprocess.DEVNULL)
        wait_for(lambda: is_listening(self.port), 10)

    def restart(self):
        self.stop()
        self.start()


class SimulatedBroker(Process):
    """The product's own simulated broker."""

    def __init__(self, command=COMMAND):
        self._command = command

    def start(self):
        self.process = subprocess.Popen([*self._command, "broker", "--port", "0"], stderr=subprocess.PIPE, text=True)
        self.url = self.process.stderr.readline().split()[-1]
        self.port = int(self.url.rpartition(":")[2])


class AgentProcess(Process):
    """`edge-agent run`, with ways to read its log, API and metrics."""

    def __init__(self, folder, url, *arguments, state="state", http=True, wait=True, **popen):
        self.state = Path(folder) / state if state else None
        self._log = Path(folder) / f"agent-{time.monotonic_ns()}.log"
        self.command = [*COMMAND, "run"]
        if url:
            self.command += ["--broker", url]
        self.command += map(str, arguments)
        if state:
            self.command += ["--state", self.state]
        if http:
            self.command += ["--http", "0"]
        self._wait = wait
        self._popen = popen

    def start(self, wait=None):
        """Start it, and unless `wait` is false, wait until it has connected."""
        with self._log.open("w") as log:
            self.process = subprocess.Popen(self.command, stderr=log, **self._popen)
        if wait is None:
            wait = self._wait
        if wait:
            self.wait_for_log("connected to")

    @property
    def log(self):
        return self._log.read_text()

    def wait_for_log(self, text, seconds=60):
        wait_for(lambda: text in self.log or self.process.poll() is not None, seconds, 0.005)
        assert text in self.log

    @property
    def page(self):
        """The URL of its page."""
        self.wait_for_log("live page is at")
        return re.search(r"http://[\d.:]+", self.log)[0]

    def health(self):
        return fetch(f"{self.page}/healthz")

    def view(self, path):
        """Return the JSON answer from a path below /api."""
        return json.loads(fetch(f"{self.page}/api/{path}")[1])

    def patch(self, path, content, **headers):
        """PATCH a path below /api/v1/meters, and return the status and the JSON answer."""
        status, text = fetch(f"{self.page}/api/v1/meters/{path}", "PATCH", json.dumps(content).encode(), **headers)
        return status, json.loads(text)

    def metric(self, name):
        found = re.search(rf"^edge_agent_{re.escape(name)} (\S+)$", fetch(f"{self.page}/metrics")[1], re.MULTILINE)
        return float(found[1]) if found else 0

    def refused(self, reason):
        """Return how many inputs it has refused for this reason."""
        return self.metric(f'refusals_total{{reason="{reason}"}}')
