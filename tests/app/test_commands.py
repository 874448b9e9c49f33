import csv
import io
import subprocess
import sys

import pytest

from tests.support.data import APRIL_WEEK
from tests.support.processes import COMMAND, free_port


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["detect", "nowhere.csv"], "cannot read nowhere.csv"),
        (["detect", APRIL_WEEK, "--column", "volts"], "--column 'volts' is not a column"),
        (["detect", APRIL_WEEK, "--unit", "hp"], "--unit"),
        (["detect", APRIL_WEEK, "--timezone", "Mars"], "time zone"),
        (["detect", APRIL_WEEK, "--since", "2030-01-01"], "no readings between"),
        (["detect", APRIL_WEEK, "--meter", "a/b"], "without /"),
        (["detect", APRIL_WEEK, "--set", "hours.bogus=1"], "hours.bogus"),
        (["detect", APRIL_WEEK, "--report", "no/such/r.html"], "no such folder"),
        (["replay", APRIL_WEEK, "--speed", "fast"], "--speed"),
        (["run", "--source", "tasmota"], "PRESET:TOPIC"),
        (["run", "--broker", "ftp://x"], "broker.url"),
    ],
)
def test_errors_name_the_cause(cli, arguments, named):
    assert named in cli(*arguments).error


@pytest.mark.parametrize("command", ["watch", "check", "discover"])
def test_an_absent_broker_is_one_line_and_no_traceback(command):
    result = subprocess.run([*COMMAND, command, "--broker", f"127.0.0.1:{free_port()}"], capture_output=True, text=True)
    assert result.returncode == 1 and "refused" in result.stderr.splitlines()[-1] and "Traceback" not in result.stderr


def test_a_spreadsheet_gets_no_formula(cli):
    rows = list(csv.DictReader(io.StringIO(cli("detect", APRIL_WEEK, "--meter", "=1*1", "--format", "csv").out)))
    assert {row["meter"] for row in rows} == {"'=1*1"}


def test_a_missing_extra_gives_its_install_line(cli, monkeypatch):
    monkeypatch.setattr("edge_agent.model.extras.find_spec", lambda _: None)
    assert 'pip install ".[analysis]"' in cli("fleet", "changes", APRIL_WEEK).error


def test_the_agent_imports_no_extra():
    code = "import sys, edge_agent.app.cli, edge_agent.app.wiring, edge_agent.adapters.web.server; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "paho" in loaded and not loaded & {"scipy", "sklearn", "matplotlib", "pyarrow", "pandas", "dask"}
