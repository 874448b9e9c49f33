import os
import pty
import subprocess
import threading
import time
import tomllib

import pytest

from tests.support.clients import Peer
from tests.support.processes import COMMAND


def run_setup(broker, enter, file, gateway, *flags, stdin=subprocess.DEVNULL):
    """`gateway` gives the messages for the kettle's watts. The kettle is switched when that is asked for."""
    peer, kettle, said = enter(Peer(broker.port)), [0], []
    command = [*COMMAND, "setup", broker.url, "--output", file, "--seconds", "1.5", "--kettle-seconds", "4", *flags]
    with subprocess.Popen(command, stdin=stdin, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as setup:

        def publish():
            while setup.poll() is None:
                for topic, payload in gateway(kettle[0]).items():
                    peer.publish(topic, payload)
                time.sleep(0.35)

        threading.Thread(target=publish, daemon=True).start()
        for line in setup.stdout:
            kettle[0] = 2000 if " ON " in line else 0 if "OFF" in line else kettle[0]
            said.append(line)
    return setup.returncode, "".join(said)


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
def test_a_kettle_confirms_or_corrects(simulated, enter, tmp_path, cli, gateway, expected):
    code, said = run_setup(simulated, enter, file := tmp_path / "a.toml", gateway, "--kettle")
    assert code == 0 and "saw it: +2,000 W" in said
    (source,) = tomllib.loads(file.read_text())["sources"]
    assert expected.items() <= source.items() and source.keys() & {"sign", "unit"} <= expected.keys()
    assert not cli("check", "--config", file).code and file.stat().st_mode & 0o077 == 0


def test_on_a_terminal_it_asks_and_takes_solar_along(simulated, enter, tmp_path):
    ours, theirs = pty.openpty()
    os.write(ours, b"y\ny\ny\n")
    (file := tmp_path / "a.toml").write_text("old")

    def evcc(watts):
        return {"evcc/site/grid/power": str(watts - 900), "evcc/site/pvPower": "1200"}

    code, said = run_setup(simulated, enter, file, evcc, stdin=theirs)
    os.close(ours)
    os.close(theirs)
    assert code == 0 and "Overwrite" in said and "saw it" in said
    assert [source.get("role") for source in tomllib.loads(file.read_text())["sources"]] == [None, "solar"]


def test_nothing_is_overwritten_unasked_or_written_after_a_failed_test(simulated, enter, tmp_path, cli):
    code, said = run_setup(simulated, enter, file := tmp_path / "a.toml", lambda _: {"a/power": "5"}, "--kettle")
    assert code == 1 and "nothing is written" in said and not file.exists()
    file.write_text("mine")
    assert "--force" in cli("setup", simulated.url, "--output", file).error and file.read_text() == "mine"


def test_a_slow_gateway_is_told_how_to_speed_up(simulated, enter, tmp_path, cli):
    enter(Peer(simulated.port)).publish("tele/m/SENSOR", {"ENERGY": {"Power": 4}}, retain=True).wait_for_publish()
    result = cli("setup", simulated.url, "--output", tmp_path / "a.toml", "--seconds", 0.5)
    assert not result.code and "TelePeriod 10" in result.err and "not tested" in result.err
