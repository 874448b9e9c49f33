"""Every function, NumPy reference and test that the table of formulas in docs/detection.md names exists."""

import re

import pytest

from tests.support import references
from tests.support.data import ROOT

PAGE = ROOT / "docs/detection.md"
LINK = re.compile(r"\[`(\w+)`\]\(([^)]+)\)")  # [`name`](path)


def table_rows():
    """Return the rows of the table, each as a dictionary from column heading to text."""
    section = PAGE.read_text().split("\n## Formulas and their code\n")[1].split("\n## ")[0]
    lines = [line for line in section.splitlines() if line.startswith("|")]
    cells = [[cell.strip() for cell in line.strip("|").split("|")] for line in lines]
    headings, _, *rows = cells
    return [dict(zip(headings, row, strict=True)) for row in rows]


def is_defined(name, path):
    """Return whether a Python, Cython or C file defines a function of that name."""
    python_or_cython = rf"^\s*(def|cdef|cpdef) [\w* ]*\b{name}\("
    c_kernel = rf"^TARGET static void NAMED\({name}\)"
    return re.search(f"{python_or_cython}|{c_kernel}", path.read_text(), re.MULTILINE) is not None


ROWS = table_rows()
each_row = pytest.mark.parametrize("row", ROWS, ids=[row["Step"] for row in ROWS])


def test_the_table_has_the_main_formulas():
    steps = " ".join(row["Step"] for row in ROWS)
    for term in ("JSD", "IQ", "KFDA"):
        assert term in steps


@each_row
@pytest.mark.parametrize("column", ["Function", "Test"])
def test_linked_functions_exist(row, column):
    links = LINK.findall(row[column])
    assert links
    for name, path in links:
        assert is_defined(name, PAGE.parent / path), f"{path} does not define {name}"


@each_row
def test_references_exist(row):
    for dotted_name in re.findall(r"`([\w.]+)`", row["Reference"]):
        owner = references
        for name in dotted_name.split("."):
            assert hasattr(owner, name), f"there is no reference {dotted_name}"
            owner = getattr(owner, name)
