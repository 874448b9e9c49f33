"""`edge-agent setup` finds a meter on a broker, tests it with a kettle, and writes settings that work."""

import os
import pty
import socket
import subprocess
import threading
import time
import tomllib

import pytest

from tests.support.clients import Peer
from tests.support.processes import COMMAND

KETTLE_W = 2000
PUBLISH_EVERY_S = 0.35


@pytest.fixture
def settings_file(tmp_path):
    return tmp_path / "a.toml"


@pytest.fixture
def run_setup(simulated, enter, settings_file):
    """Give a function that runs `setup` and switches a kettle when it asks. It returns the exit code and the output.

    Its argument `gateway` takes the kettle's present watts, and returns the payload to publish on each topic.
    """

    def run(gateway, *flags, stdin=subprocess.DEVNULL):
        peer = enter(Peer(simulated.port))
        kettle_is_on = threading.Event()
        timing = ["--seconds", "1.5", "--kettle-seconds", "4"]
        command = [*COMMAND, "setup", simulated.url, "--output", settings_file, *timing, *flags]
        process = subprocess.Popen(command, stdin=stdin, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)

        def publish_until_exit():
            while process.poll() is None:
                kettle_w = KETTLE_W if kettle_is_on.is_set() else 0
                for topic, payload in gateway(kettle_w).items():
                    peer.publish(topic, payload)
                time.sleep(PUBLISH_EVERY_S)

        lines = []
        with process:
            threading.Thread(target=publish_until_exit, daemon=True).start()
            for line in process.stdout:
                lines.append(line)
                if " ON " in line:
                    kettle_is_on.set()
                elif "OFF" in line:
                    kettle_is_on.clear()
        return process.returncode, "".join(lines)

    return run


def written_sources(settings_file):
    return tomllib.loads(settings_file.read_text())["sources"]


@pytest.mark.realtime
@pytest.mark.parametrize(
    ("gateway", "expected"),
    [
        (lambda w: {"tele/m/SENSOR": {"ENERGY": {"Power": 300 + w}}}, {"preset": "tasmota", "topic": "tele/m/SENSOR"}),
        (lambda w: {"tele/m/SENSOR": {"ENERGY": {"Power": -300 - w}}}, {"key": "ENERGY.Power", "sign": -1}),
        (lambda w: {"cellar/power": str(0.5 + w / 1000)}, {"topic": "cellar/power", "unit": "kW"}),
        (lambda w: {"a/emeter/0/power": "900", "a/emeter/1/power": str(300 + w)}, {"topic": "a/emeter/1/power"}),
    ],
    ids=["confirmed", "sign", "unit", "other clamp"],
)
def test_the_kettle_test_confirms_or_corrects_the_meter(run_setup, settings_file, cli, gateway, expected):
    code, output = run_setup(gateway, "--kettle")
    assert code == 0
    assert "saw it: +2,000 W" in output

    (source,) = written_sources(settings_file)
    assert expected.items() <= source.items()
    corrections = source.keys() & {"sign", "unit"}
    assert corrections <= expected.keys()
    assert not cli("check", "--config", settings_file).code
    group_and_other_permissions = settings_file.stat().st_mode & 0o077
    assert group_and_other_permissions == 0


@pytest.mark.realtime
def test_on_a_terminal_it_asks_questions_and_adds_solar(run_setup, settings_file):
    def evcc(kettle_w):
        return {"evcc/site/grid/power": str(kettle_w - 900), "evcc/site/pvPower": "1200"}

    settings_file.write_text("old")
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"y\ny\ny\n")  # overwrite the file, run the kettle test, and accept the solar meter
    code, output = run_setup(evcc, stdin=terminal)
    os.close(keyboard)
    os.close(terminal)

    assert code == 0
    assert "Overwrite" in output
    assert "saw it" in output
    assert [source.get("role") for source in written_sources(settings_file)] == [None, "solar"]


@pytest.mark.realtime
def test_nothing_is_written_after_a_failed_kettle_test(run_setup, settings_file):
    code, output = run_setup(lambda _: {"a/power": "5"}, "--kettle")
    assert code == 1
    assert "nothing is written" in output
    assert not settings_file.exists()


def test_an_existing_file_is_kept_without_force(simulated, settings_file, cli):
    settings_file.write_text("mine")
    assert "--force" in cli("setup", simulated.url, "--output", settings_file).error
    assert settings_file.read_text() == "mine"


@pytest.mark.realtime
def test_a_slow_gateway_gets_advice_on_how_to_speed_it_up(simulated, enter, settings_file, cli):
    peer = enter(Peer(simulated.port))
    peer.publish("tele/m/SENSOR", {"ENERGY": {"Power": 4}}, retain=True).wait_for_publish()
    result = cli("setup", simulated.url, "--output", settings_file, "--seconds", 0.5)
    assert not result.code
    assert "TelePeriod 10" in result.err
    assert "It was not tested. Compare with the meter's display." in result.err


def test_with_the_broker_down_it_does_not_suggest_the_simulated_one(settings_file, cli):
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        _, port = not_listening.getsockname()
        error = cli("setup", f"mqtt://127.0.0.1:{port}", "--output", settings_file).error
    assert "check the address, and that the broker is running" in error
    assert "edge-agent broker" not in error


def test_the_help_has_a_whole_summary_and_an_example(cli):
    assert "Find your meter and write a settings file for it." in cli("--help").out
    assert "edge-agent setup mqtt://localhost\n" in cli("setup", "--help").out
