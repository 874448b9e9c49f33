"""The public Python names as a whole: their examples run, and importing them needs no optional dependency."""

import doctest
import re
import subprocess
import sys
from importlib import import_module

import pytest

import edge_agent
import edge_agent.analysis
from tests.support.data import DATA, ROOT

PUBLIC = {name: getattr(package, name) for package in (edge_agent, edge_agent.analysis) for name in package.__all__}
EXAMPLES = [
    test
    for name, item in PUBLIC.items()
    for test in doctest.DocTestFinder().find(item, name, globs=dict(vars(import_module(item.__module__))))
    if test.examples
]


def run_examples(test):
    report = []
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test, out=report.append)
    assert result.attempted
    assert not result.failed, "".join(report)


@pytest.mark.parametrize("test", EXAMPLES, ids=lambda test: test.name)
def test_the_examples_in_docstrings(test, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # some write files
    run_examples(test)


def test_the_main_names_have_examples():
    main_names = {"detect", "harmonics", "read_power", "read_waveform", "segment", "ChangeDetector", "EventDetector"}
    assert main_names <= {test.name for test in EXAMPLES}


def test_the_examples_in_the_manual(tmp_path, monkeypatch):
    (tmp_path / "tests").symlink_to(DATA.parent)
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/python.md").read_text()
    code = "\n".join(re.findall(r"```pycon\n(.*?)```", page, re.DOTALL))
    run_examples(doctest.DocTestParser().get_doctest(code, {}, "python.md", None, 0))
    assert [name for name in PUBLIC if f"`{name}`" not in page] == []


def test_the_version_is_what_the_command_prints(cli):
    assert re.fullmatch(r"\d+\.\d+\.\d+", edge_agent.__version__)
    assert cli("--version").out == edge_agent.__version__ + "\n"


def test_files_are_analysed_without_any_optional_dependency():
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["pandas", "scipy", "sklearn", "matplotlib", "pyarrow"]))  # importing them now fails
import edge_agent
assert "edge_agent.analysis" not in sys.modules
from edge_agent.analysis import detect
assert detect({str(DATA / "uci_2008_april_week.txt.gz")!r}, until="2008-04-05")
"""
    subprocess.run([sys.executable, "-c", script], check=True)
