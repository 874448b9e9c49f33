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


def need(found, what):
    if not found:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")
    return found


@pytest.fixture(autouse=True)
def no_outside_settings(monkeypatch):
    for name in [name for name in os.environ if name.startswith("EDGE_AGENT_")]:
        monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def shared():
    need((SHARED / "data").is_dir(), "the shared data folder beside the checkout")
    return SHARED


@pytest.fixture
def program():
    return lambda name: need(find_program(name), f"{name} to be installed")


@pytest.fixture
def enter():
    """Enters a context for the rest of the test."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def start_mosquitto(tmp_path, enter, program):
    program("mosquitto")
    return lambda *lines, **options: enter(Mosquitto(tmp_path, *lines, **options))


@pytest.fixture
def mosquitto(start_mosquitto):
    return start_mosquitto()


@pytest.fixture
def simulated(enter):
    return enter(SimulatedBroker())


@pytest.fixture
def start_agent(tmp_path, enter):
    return lambda url, *arguments, **options: enter(AgentProcess(tmp_path, url, *arguments, **options))


@dataclass
class Result:
    out: str
    err: str
    code: object

    @property
    def rows(self):
        assert not self.code, self.err
        return [json.loads(line) for line in self.out.splitlines()]

    def of_type(self, kind):
        return [row for row in self.rows if row["type"] == kind]

    @property
    def error(self):
        assert self.code and not self.out
        return self.code if isinstance(self.code, str) else self.err


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs the command in this process."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["edge-agent", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return Result(*capsys.readouterr(), ended.value.code)

    return run


@pytest.fixture
def write(tmp_path):
    def write_file(content, name="readings.csv") -> Path:
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write_file


@pytest.fixture
def browser(program):
    """A page in headless Chromium. A script error, or a request to anywhere else, fails the test."""
    from playwright.sync_api import sync_playwright

    path, faults = program("chromium"), []
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=path, args=["--disable-quic", "--disable-gpu"])
        page = chromium.new_page(viewport={"width": 1280, "height": 900})
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: faults.append("a dialog opened"))
        local = ("http://127.0.0.1:", "file:", "data:")
        page.on("request", lambda request: request.url.startswith(local) or faults.append(request.url))
        yield page
        chromium.close()
    assert not faults
