"""Matplotlib figures for reports."""

import base64
import io
from html import escape
from typing import Any

from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

BLUE, GREY, ORANGE = "#2467d6", "#8793a3", "#cf5b0c"


def panels(columns: int = 1, height: float = 3.2) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(11, height), layout="constrained")
    axes = list(figure.subplots(1, columns, squeeze=False)[0])
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def label_dates(axes: Any) -> None:
    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]


def embedded(figure: Figure, description: str) -> str:
    """As pixels, so the size does not grow with the data."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'
    )
