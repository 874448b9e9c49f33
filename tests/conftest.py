"""Fixtures for all tests: real data, brokers, agent processes, the command line and a browser."""

import json
import os
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import pytest

from edge_agent.app.cli import main
from tests.support.data import SHARED
from tests.support.processes import AgentProcess, Mosquitto, SimulatedBroker, find_program


def require(found, description):
    """Return `found`. If it is missing, skip the test, or fail it in CI, where every test must run."""
    if found:
        return found
    if os.environ.get("CI") == "true":
        pytest.fail(f"needs {description}")
    pytest.skip(f"needs {description}")


@pytest.fixture(autouse=True)
def no_outside_settings(monkeypatch):
    """Keep the developer's own EDGE_AGENT_* variables out of every test."""
    for name in list(os.environ):
        if name.startswith("EDGE_AGENT_"):
            monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def shared():
    """Return the folder of real recordings and scoring tools, which is not part of the repository."""
    require((SHARED / "data").is_dir(), "the shared data folder beside the checkout")
    return SHARED


@pytest.fixture
def program():
    """Return a function that gives the path of an installed program."""
    return lambda name: require(find_program(name), f"{name} to be installed")


@pytest.fixture
def enter():
    """Return a function that enters a context manager for the rest of the test."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def start_mosquitto(tmp_path, enter, program):
    """Return a function that starts Mosquitto with some extra lines of configuration."""
    program("mosquitto")
    return lambda *lines, **options: enter(Mosquitto(tmp_path, *lines, **options))


@pytest.fixture
def mosquitto(start_mosquitto):
    """Return a running Mosquitto broker."""
    return start_mosquitto()


@pytest.fixture
def simulated(enter):
    """Return a running simulated broker."""
    return enter(SimulatedBroker())


@pytest.fixture
def start_agent(tmp_path, enter):
    """Return a function that starts `edge-agent run` in a process of its own."""
    return lambda url, *arguments, **options: enter(AgentProcess(tmp_path, url, *arguments, **options))


@dataclass
class CommandResult:
    """What a command printed, and its exit code."""

    out: str
    err: str
    code: object

    @property
    def rows(self):
        """The JSON lines of a command that succeeded."""
        assert not self.code, self.err
        return [json.loads(line) for line in self.out.splitlines()]

    def of_type(self, message_type):
        return [row for row in self.rows if row["type"] == message_type]

    @property
    def error(self):
        """The error text of a command that failed without printing any result."""
        assert self.code
        assert not self.out
        return self.code if isinstance(self.code, str) else self.err


@pytest.fixture
def cli(capsys, monkeypatch):
    """Return a function that runs `edge-agent` with some arguments in this process."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["edge-agent", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        return CommandResult(out, err, ended.value.code)

    return run


@pytest.fixture
def write(tmp_path):
    """Return a function that writes text or bytes to a temporary file, and returns its path."""

    def write_file(content, name="readings.csv") -> Path:
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write_file


@pytest.fixture
def browser(program):
    """Return a page in headless Chromium. A script error, a dialog, or a request beyond loopback fails the test."""
    from playwright.sync_api import sync_playwright

    path = program("chromium")
    faults = []

    def check_request(request):
        if not request.url.startswith(("http://127.0.0.1:", "file:", "data:")):
            faults.append(request.url)

    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=path, args=["--disable-quic", "--disable-gpu"])
        page = chromium.new_page(viewport={"width": 1280, "height": 900})
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: faults.append("a dialog opened"))
        page.on("request", check_request)
        yield page
        chromium.close()
    assert not faults
