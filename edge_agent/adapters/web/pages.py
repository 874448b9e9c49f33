"""The style, scripts and frame that the live page and the reports share. Nothing is fetched from elsewhere."""

import json
from collections.abc import Iterable, Sequence
from html import escape
from importlib.metadata import distribution
from importlib.resources import files
from pathlib import Path


def asset(name: str) -> str:
    """The chart library's files are found without importing its Python, which would load IPython."""
    file = distribution("uplot-python").locate_file(f"uplot/static/{name}") if name.startswith("uPlot") else None
    return (Path(str(file)) if file else files(__package__) / name).read_text(encoding="utf-8")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    body = "".join("<tr>" + "".join(f"<td>{escape(str(cell))}</td>" for cell in row) + "</tr>" for row in rows)
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def card(title: str, html: str, note: str = "") -> str:
    return f'<section class="card"><h2>{escape(title)}</h2><p class="note">{escape(note)}</p>{html}</section>'


def document(title: str, subtitle: str, html: str, data: object = None) -> str:
    """A self-contained page. With `data`, the report's script draws it."""
    scripts = ""
    if data is not None:
        text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
        code = "\n".join(map(asset, ("uPlot.iife.js", "plot.js", "report.js")))
        scripts = f'<script id="data" type="application/json">{text}</script><script>{code}</script>'
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}</title><style>{asset('uPlot.min.css')}{asset('style.css')}</style>"
        f'<body class="report"><main><h1>{escape(title)}</h1><p class="note">{escape(subtitle)}</p>'
        f"{html}</main>{scripts}"
    )
