"""The README's examples work as typed, and the manual's example messages, links and names of functions are right."""

import doctest
import json
import os
import re
import runpy
import shlex
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import jsonschema
import pytest

from edge_agent.model.catalogue import MESSAGE_TYPES, parse_message
from tests.support import references
from tests.support.data import ROOT
from tests.support.processes import free_port, is_listening, wait_for

README = (ROOT / "README.md").read_text()
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_block(page, heading, language):
    """Return the first block of code in this language that follows a heading."""
    after_heading = re.split(rf"^#+ {re.escape(heading)}$", page, flags=re.MULTILINE)[1]
    return re.search(rf"```{language}\n(.*?)```", after_heading, re.DOTALL)[1]


def assert_includes(whole, part):
    """Check that every field of `part` has the same value in `whole`, at any depth."""
    for key, value in part.items():
        if isinstance(value, dict):
            assert_includes(whole[key], value)
        else:
            assert whole[key] == (pytest.approx(value) if isinstance(value, float) else value), key


class Terminal:
    """Runs one line of the README in the checkout, as in a terminal where the virtual environment is active."""

    def __init__(self, line, log):
        self._log = log
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        with log.open("w") as file:
            self.process = subprocess.Popen(
                shlex.split(line, comments=True), cwd=ROOT, env=os.environ | {"PATH": path}, stdout=file, stderr=file
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    @property
    def output(self):
        return self._log.read_text()

    def messages(self):
        """Return the complete JSON lines that it has printed."""
        return [json.loads(line) for line in re.findall(r"^\{.*\}\n", self.output, re.MULTILINE)]


@pytest.fixture
def terminal(tmp_path_factory, enter):
    return lambda line: enter(Terminal(line, tmp_path_factory.mktemp("terminal") / "output.txt"))


def test_the_first_screen_gives_the_two_make_targets():
    lines = code_block(README, "edge-agent", "sh").splitlines()
    commands = [shlex.split(line, comments=True) for line in lines]
    assert commands == [["make", "demo"], ["make", "test"]]
    for command in commands:
        subprocess.run([*command, "--dry-run"], cwd=ROOT, check=True, capture_output=True)


def test_the_container_example_sets_every_variable_that_compose_requires(tmp_path, program):
    # There is no Docker engine in CI, so the second line is checked rather than run.
    program("openssl")
    write_password, start = code_block(README, "Deploy the container", "sh").splitlines()
    compose_file = Path(re.fullmatch(r"docker compose -f (\S+) up", start)[1])
    (tmp_path / compose_file.parent).mkdir()
    subprocess.run(["sh", "-c", write_password], cwd=tmp_path, check=True)

    variables = (tmp_path / compose_file.with_name(".env")).read_text()
    required = set(re.findall(r"\$\{(\w+):\?", (ROOT / compose_file).read_text()))
    assert required == set(re.findall(r"^(\w+)=\w{32}$", variables, re.MULTILINE))


def test_the_replay_example_prints_what_detect_prints(terminal):
    line = code_block(README, "Replay a recording", "sh")
    replay = terminal(line)
    detect = terminal(line.replace(" replay ", " detect "))
    assert replay.process.wait() == 0, replay.output
    assert detect.process.wait() == 0, detect.output
    assert {"change_point", "appliance_event"} <= {message["type"] for message in replay.messages()}
    assert replay.messages() == detect.messages()


def test_the_subscriber_example_receives_the_message_that_is_shown(terminal, program):
    program("mosquitto_sub")
    port = free_port()
    lines = code_block(README, "Subscribe", "sh").replace("1883", str(port)).splitlines()
    start_broker, start_agent, subscribe, replay = lines
    topic = re.search(r"arrives on `(\S+)`", README)[1]

    terminal(start_broker)
    wait_for(lambda: is_listening(port))
    agent = terminal(start_agent)
    wait_for(lambda: "connected to" in agent.output)
    # A retained payload shows when the subscription is in place.
    subprocess.run([program("mosquitto_pub"), "-p", str(port), "-q", "1", "-r", "-t", topic, "-m", "ready"], check=True)
    subscriber = terminal(f"{subscribe} -F '%t\\n%p'")
    wait_for(lambda: "ready" in subscriber.output)
    assert terminal(replay).process.wait() == 0

    first = wait_for(subscriber.messages)[0]
    assert subscriber.output.splitlines()[:3] == [topic, "ready", topic]
    assert_includes(first, json.loads(code_block(README, "Subscribe", "json")))


def test_the_python_example_prints_what_its_comments_say(capsys):
    code = code_block(README, "Call it from Python", "python")
    exec(code, {})
    expected = re.findall(r"print\(.*\)  # (.*)", code)
    assert len(expected) == 2
    assert capsys.readouterr().out.splitlines() == expected


@pytest.mark.parametrize("line", code_block(README, "The home owner's page", "sh").splitlines())
def test_the_owners_commands_have_these_options(cli, line):
    # tests/adapters/test_page.py and tests/app/test_setup.py run them, on free ports.
    _, command, *arguments = shlex.split(line, comments=True)
    result = cli(command, "--help")
    assert not result.code
    for option in (argument for argument in arguments if argument.startswith("--")):
        assert f"  {option} " in result.out


@pytest.mark.parametrize("message_type", MESSAGE_TYPES)
def test_the_manual_has_a_true_example_of_each_message(message_type):
    payload = code_block((ROOT / "docs/topics.md").read_text(), f"`{message_type}`", "json")
    example = json.loads(payload)
    jsonschema.validate(example, json.loads((ROOT / f"schemas/{message_type}.json").read_text()))
    assert json.loads(parse_message(payload).to_json()) == example  # This computes its id and summary again.


def anchors_of(page):
    """Return the anchors that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings_that_exist(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text()):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            broken.append(link)
    assert broken == []


def defines(source, name):
    """Return whether Python, Cython or C source defines a function or class of this name."""
    python_or_cython = rf"^\s*(def|async def|cdef|cpdef|class) [\w* ]*\b{name}[(:]"
    c_kernel = rf"^TARGET static void NAMED\({name}\)"
    return re.search(f"{python_or_cython}|{c_kernel}", source, re.MULTILINE) is not None


@pytest.mark.parametrize("page", ["architecture.md", "change-points.md", "detection.md"])
def test_a_link_to_a_function_leads_to_the_file_that_defines_it(page):
    links = re.findall(r"\[`([\w.]+)`\]\(([^)]+\.(?:py|pyx|h))\)", (ROOT / "docs" / page).read_text())
    assert len(links) > 8
    for dotted_name, path in links:
        source = (ROOT / "docs" / path).read_text()
        for name in dotted_name.split("."):
            assert defines(source, name), f"{path} does not define {name}"


@pytest.mark.parametrize(("page", "terms"), [("change-points.md", ["JSD"]), ("detection.md", ["IQ", "KFDA"])])
def test_each_formula_has_a_function_a_test_and_references_that_exist(page, terms):
    section = (ROOT / "docs" / page).read_text().split("## Formulas and their code")[1].split("\n## ")[0]
    _headings, _rule, *rows = [line.strip("|").split("|") for line in section.splitlines() if line.startswith("|")]
    for term in terms:
        assert any(term in step for step, *_ in rows)
    for _step, _formula, function, reference, test in rows:
        assert "](../cext/" in function
        assert "](../tests/" in test
        for name in re.findall(r"`([\w.]+)`", reference):
            assert callable(attrgetter(name)(references))


@pytest.mark.parametrize("page", ["change-points.md", "detection.md"])
def test_the_python_examples_for_the_detectors_print_what_is_shown(page):
    code = "\n".join(re.findall(r"```pycon\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL))
    examples = doctest.DocTestParser().get_doctest(code, {}, page, None, 0)
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(examples)
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize(
    ("example", "finding"),
    [
        ("jsd_offline_paper", "a relative error of 0.0007"),
        ("jsd_online_paper", "31 segments"),
        ("kfda_paper", "switched off, -250 W"),
    ],
)
def test_the_examples_redraw_the_figures_of_the_papers(example, finding, tmp_path, capsys):
    figure = tmp_path / "figure.png"
    runpy.run_path(str(ROOT / f"examples/{example}.py"))["main"](figure)
    assert finding in capsys.readouterr().out
    assert figure.read_bytes().startswith(b"\x89PNG")
