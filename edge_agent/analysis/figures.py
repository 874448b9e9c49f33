"""Creates Matplotlib figures in the style of the reports, and embeds them in HTML."""

import base64
import io
from html import escape
from math import ceil
from typing import Any

from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

BLUE = "#2467d6"
GREY = "#8793a3"
ORANGE = "#cf5b0c"
WIDTH_IN = 11
DOTS_PER_INCH = 130


def new_figure(count: int = 1, *, columns: int | None = None, row_height_in: float = 3.2) -> tuple[Figure, list[Any]]:
    """Return a figure and the axes of its `count` plots. They share one row, unless `columns` is given."""
    columns = columns or count
    rows = ceil(count / columns)
    figure = Figure(figsize=(WIDTH_IN, rows * row_height_in), layout="constrained")
    panels = [figure.add_subplot(rows, columns, number) for number in range(1, count + 1)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def label_dates(axes: Any) -> None:
    """Label the horizontal axis with short dates, which do not repeat the year and month."""
    formatter = ConciseDateFormatter(axes.xaxis.get_major_locator())  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_formatter(formatter)


def image_tag(figure: Figure, description: str) -> str:
    """Return an <img> element that contains the figure. It is a PNG, so its size does not grow with the data."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'
