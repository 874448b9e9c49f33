"""Builds the HTML report of `segment --report`.

A segment is the stretch of a power series between two change points. A card is one titled section of the page.
A cluster's label counts from 0, and its number, which the user sees, from 1. Of very many segments, the dendrogram and
the silhouettes cover only a sample.
"""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import dendrogram

from edge_agent._core.changes import contour
from edge_agent.adapters.web import pages
from edge_agent.analysis.clusters import SegmentClusters
from edge_agent.analysis.figures import BLUE, GREY, image_tag, label_dates, new_figure
from edge_agent.analysis.segmentation import Segmentation
from edge_agent.model import wording
from edge_agent.model.messages import MIN_SURE_CONFIDENCE
from edge_agent.model.readings import Floats

MAX_POINTS = 12_000  # a longer curve is averaged down to this before it is drawn
MAX_TABLE_ROWS = 10_000  # limits the size of the page
MAX_LEAVES = 60  # the dendrogram merges its lowest branches, so that the labels stay legible
MAX_MARKED_SEGMENTS = 200  # from this many on, lines at the change points would hide the curve


def segment_page(result: Segmentation) -> str:
    """Return the report as a self-contained page."""
    rows = result.rows()
    cards = [_power_card(result, [row["cluster"] for row in rows])]
    if not result.is_online:
        cards.append(_contour_card(result))
    if result.clusters:
        cards.append(_dendrogram_card(result.clusters))
        cards.append(_silhouettes_card(result.clusters))
    cards.append(_table_card(rows))
    return pages.document(f"Segments of {result.meter}", result.summary(), "".join(cards))


def _plot_against_time(times: Floats, values: Floats, label: str, colour: str) -> tuple[Figure, Any]:
    """Return a new figure with one curve, and its axes."""
    stride = len(values) // MAX_POINTS + 1
    starts = np.arange(0, len(values), stride)
    means = np.add.reduceat(values, starts) / np.diff(starts, append=len(values))
    figure, (axes,) = new_figure()
    axes.plot(times[starts].astype("datetime64[s]"), means, color=colour, linewidth=0.7)
    axes.set_ylabel(label)
    label_dates(axes)
    return figure, axes


def _power_card(result: Segmentation, cluster_numbers: list[int]) -> str:
    figure, axes = _plot_against_time(result.times, result.watts, "power (W)", GREY)
    starts, stops = np.array(result.bounds).T  # a segment is watts[start:stop]
    moments = result.times.astype("datetime64[s]")
    means = np.add.reduceat(result.watts, starts) / (stops - starts)
    colours = [_cluster_colour(number - 1) for number in cluster_numbers]
    axes.hlines(means, moments[starts], moments[stops - 1], colors=colours, linewidth=3, zorder=3)
    note = "Each bar is a segment's mean power, coloured by its k-medians cluster."
    if len(starts) < MAX_MARKED_SEGMENTS:
        styles = ["solid" if split.adjusted_confidence >= MIN_SURE_CONFIDENCE else "dotted" for split in result.splits]
        for moment, style in zip(moments[starts[1:]], styles, strict=True):
            axes.axvline(moment, color="black", linewidth=0.6, linestyle=style)
        note += f" A solid line is a change point with an adjusted confidence of {MIN_SURE_CONFIDENCE} or more."
        note += " A dotted one may be due to chance."
    return pages.card("Power and its segments", image_tag(figure, "Power with its segments"), note)


def _contour_card(result: Segmentation) -> str:
    """Plot the contour, which is the divergence between the power before and after each time."""
    divergences = np.append(0, contour(result.symbols))  # no split lies before the first sample
    figure, _ = _plot_against_time(result.times, divergences, "divergence (bits)", BLUE)
    return pages.card(
        "Jensen-Shannon divergence",
        image_tag(figure, "The Jensen-Shannon divergence at each time"),
        "How much the power before each time differs from the power after it (Pinter et al., 2013). "
        "The series is first split at the peak of this contour.",
    )


def _dendrogram_card(clusters: SegmentClusters) -> str:
    merge_distances = clusters.tree[:, 2]  # the tree is a SciPy linkage matrix, with its merges in rising order
    # Undoing the last n - 1 merges leaves n clusters. Each branch below the lowest of those gets its own colour.
    cut_distance = merge_distances[-(clusters.hierarchical.count - 1)]
    figure, (axes,) = new_figure()
    dendrogram(
        clusters.tree,
        p=MAX_LEAVES,
        truncate_mode="lastp",
        color_threshold=cut_distance,
        labels=clusters.sampled_indices + 1,
        ax=axes,
        above_threshold_color=GREY,
        leaf_font_size=8,
    )
    axes.set(xlabel="segment number (in brackets: the size of a group of segments)", ylabel="L1 distance")
    return pages.card(
        "Dendrogram",
        image_tag(figure, "The dendrogram"),
        "Hierarchical clustering of the segments' distributions of power, by average linkage.",
    )


def _silhouettes_card(clusters: SegmentClusters) -> str:
    figure, (mean_axes, *method_axes) = new_figure(3)
    for axes, (method, best) in zip(method_axes, clusters.by_method().items(), strict=True):
        mean_axes.plot(list(best.scores), list(best.scores.values()), "o-", label=method)
        labels = best.labels[clusters.sampled_indices]
        order = np.lexsort((best.silhouettes, labels))  # by cluster, and then by silhouette
        colours = [_cluster_colour(label) for label in labels[order]]
        axes.barh(np.arange(len(order)), best.silhouettes[order], height=1, color=colours)
        axes.set(title=f"{method}, {best.count} clusters", xlabel="silhouette", ylabel="segments", yticks=[])
    mean_axes.set(xlabel="number of clusters", ylabel="mean silhouette")
    mean_axes.legend(frameon=False)
    return pages.card(
        "Silhouettes",
        image_tag(figure, "Silhouettes"),
        "A silhouette near 1 means that a segment fits its own cluster far better than any other. "
        "The number of clusters with the highest mean is chosen.",
    )


def _table_card(rows: list[dict[str, Any]]) -> str:
    cells = []
    for row in rows[:MAX_TABLE_ROWS]:
        duration = wording.duration(row["duration_s"])
        power = wording.watts(row["mean_w"])
        confidence = "" if row["adjusted_confidence"] is None else wording.confidence(row["adjusted_confidence"])
        cells.append((row["time"], confidence, duration, power, row["cluster"], row["hierarchical_cluster"]))
    headings = ("Start", "Adjusted confidence", "Length", "Mean power", "k-medians cluster", "Hierarchical cluster")
    table = pages.table(headings, cells)
    note = f"Only the first {MAX_TABLE_ROWS:,} are listed." if len(rows) > MAX_TABLE_ROWS else ""
    return pages.card("Segments", table, note)


def _cluster_colour(label: int) -> str:
    """Return the colour in Matplotlib's default cycle for a cluster, counted from 0."""
    return f"C{label}"
