"""The command line as a whole: its help, its errors, and what it imports."""

import csv
import inspect
import io
import re
import shlex
import subprocess
import sys

import click
import pytest

from edge_agent.app.cli import app
from tests.support.data import APRIL_WEEK, ROOT
from tests.support.processes import COMMAND, free_port

MAIN_COMMANDS = ["run", "replay", "detect", "watch", "demo", "broker"]


def subcommands(group):
    """Return a group's visible commands by name."""
    context = click.Context(group)
    commands = {name: group.get_command(context, name) for name in group.list_commands(context)}
    return {name: command for name, command in commands.items() if not command.hidden}


def groups(group=app, path=()):
    """Yield a command group and all groups inside it, each with the arguments that select it."""
    yield path, group
    for name, command in subcommands(group).items():
        if isinstance(command, click.Group):
            yield from groups(command, (*path, name))


def on_one_line(text):
    return " ".join(text.split())


def examples_in(help_text):
    """Return the arguments that follow `edge-agent` in each example of a command's help."""
    examples = help_text.replace("\\\n", "").split("$ ")[1:]
    return [shlex.split(re.search(r"edge-agent (.*)", example)[1]) for example in examples]


@pytest.fixture
def help_of(cli, monkeypatch):
    """Return a function that gives a command's help as a terminal of 80 columns shows it."""
    monkeypatch.setenv("COLUMNS", "80")
    return lambda *path: cli(*path, "--help").out


def test_the_help_says_what_the_product_is_and_lists_the_main_commands_first(help_of):
    text = help_of()
    for phrase in ("streaming service", "1-minute power", "12 kHz waveforms", "MQTT", "change points"):
        assert phrase in on_one_line(text)
    listed = re.findall(r"^  ([a-z]+)  ", text, re.MULTILINE)
    assert listed[: len(MAIN_COMMANDS)] == MAIN_COMMANDS
    assert sorted(listed) == sorted(subcommands(app))


def test_no_summary_in_any_command_group_is_cut_short(help_of):
    all_groups = dict(groups())
    assert ("fleet",) in all_groups
    for path, group in all_groups.items():
        text = help_of(*path)
        assert max(map(len, text.splitlines())) <= 80
        # Spaces are ignored, because a line may also wrap after a hyphen.
        listing = "".join(text.split())
        for name, command in subcommands(group).items():
            summary = command.short_help or inspect.cleandoc(command.help).partition("\n\n")[0]
            assert not summary.endswith("...")
            assert name + "".join(summary.split()) in listing


@pytest.mark.parametrize("name", MAIN_COMMANDS)
def test_a_main_command_has_an_example_and_help_for_every_option(help_of, name):
    assert examples_in(help_of(name))
    options = [parameter for parameter in subcommands(app)[name].params if isinstance(parameter, click.Option)]
    assert [option.name for option in options if not option.help] == []


def test_every_example_has_valid_arguments(help_of):
    commands = subcommands(app)
    for name in commands:
        for example_name, *arguments in examples_in(help_of(name)):
            commands[example_name].make_context(example_name, arguments)


@pytest.mark.parametrize("name", ["detect", "replay"])
def test_the_examples_that_need_no_broker_work_as_typed(cli, help_of, write, tmp_path, monkeypatch, name):
    write("time,watts\n" + "".join(f"{1_700_000_000 + second},{100 + second // 20 * 900}\n" for second in range(40)))
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    monkeypatch.chdir(tmp_path)
    examples = [arguments for arguments in examples_in(help_of(name)) if "--broker" not in arguments]
    assert examples
    for arguments in examples:
        assert cli(*arguments).rows


@pytest.mark.parametrize(
    ("arguments", "expected_error"),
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
def test_an_error_names_its_cause(cli, arguments, expected_error):
    assert expected_error in cli(*arguments).error


@pytest.mark.parametrize("command", ["watch", "check", "discover"])
def test_an_unreachable_broker_gives_an_error_and_no_traceback(command):
    result = subprocess.run([*COMMAND, command, "--broker", f"127.0.0.1:{free_port()}"], capture_output=True, text=True)
    assert result.returncode == 1
    assert "refused" in result.stderr.splitlines()[-1]
    assert "Traceback" not in result.stderr


def test_evaluate_counts_dated_labels_as_misses_if_detect_found_nothing(cli, write):
    labels = write("time\n2024-03-01T07:15:00Z\n", "labels.csv")
    (total,) = cli("evaluate", write("", "events.jsonl"), labels).rows
    assert (total["labels"], total["recall"]) == (1, 0)


def test_csv_output_escapes_spreadsheet_formulas(cli):
    output = cli("detect", APRIL_WEEK, "--meter", "=1*1", "--format", "csv").out
    assert {row["meter"] for row in csv.DictReader(io.StringIO(output))} == {"'=1*1"}


def test_a_missing_extra_gives_the_command_that_installs_it(cli, monkeypatch):
    monkeypatch.setattr("edge_agent.model.extras.find_spec", lambda _: None)
    assert 'pip install ".[analysis]"' in cli("fleet", "changes", APRIL_WEEK).error


def test_the_agent_imports_no_optional_dependency():
    code = "import sys, edge_agent.app.cli, edge_agent.app.wiring, edge_agent.adapters.web.server; print(*sys.modules)"
    imported = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "paho" in imported
    assert not imported & {"scipy", "sklearn", "matplotlib", "pyarrow", "pandas", "dask"}
