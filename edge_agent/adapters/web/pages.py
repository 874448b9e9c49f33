"""The static files of the live page, and the HTML from which reports are built. Neither needs the internet."""

import json
from collections.abc import Iterable, Sequence
from html import escape
from importlib.metadata import distribution
from importlib.resources import files
from pathlib import Path


def asset(name: str) -> str:
    """Return the text of a script, style sheet or page that ships with the package or with its chart library."""
    if name.startswith("uPlot"):
        # The chart library's files are located without importing its package, which would load IPython.
        file = distribution("uplot-python").locate_file(f"uplot/static/{name}")
        return Path(str(file)).read_text(encoding="utf-8")
    return (files(__package__) / name).read_text(encoding="utf-8")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return an HTML table. Every cell is escaped."""
    head = _table_row("th", header)
    body = "".join(_table_row("td", row) for row in rows)
    return f'<div class="scroll"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def _table_row(tag: str, cells: Sequence[object]) -> str:
    html = "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells)
    return f"<tr>{html}</tr>"


def card(title: str, html: str, note: str = "") -> str:
    """Return a titled section around some HTML. The title and the note are escaped."""
    return f'<section class="card"><h2>{escape(title)}</h2><p class="note">{escape(note)}</p>{html}</section>'


def document(title: str, subtitle: str, html: str, data: object = None) -> str:
    """Return a self-contained HTML report. If there is `data`, report.js is included, and draws charts from it."""
    scripts = ""
    if data is not None:
        text = json.dumps(data, separators=(",", ":"), allow_nan=False)
        text = text.replace("<", "\\u003c")  # So that no name in the data can close the script element.
        code = "\n".join(map(asset, ("uPlot.iife.js", "plot.js", "report.js")))
        scripts = f'<script id="data" type="application/json">{text}</script><script>{code}</script>'
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}</title><style>{asset('uPlot.min.css')}{asset('style.css')}</style>"
        f'<body class="report"><main><h1>{escape(title)}</h1><p class="note">{escape(subtitle)}</p>'
        f"{html}</main>{scripts}"
    )
