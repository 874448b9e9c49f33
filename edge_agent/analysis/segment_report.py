"""The page for `segment --report`."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import dendrogram

from edge_agent.adapters.web import pages
from edge_agent.analysis.clusters import Clusters
from edge_agent.analysis.figures import BLUE, GREY, embedded, label_dates, panels
from edge_agent.analysis.segmentation import Segmentation
from edge_agent.analysis.segments import jsd_contour
from edge_agent.model import wording

MAX_POINTS, MAX_ROWS, MAX_LEAVES = 12_000, 10_000, 60


def segment_page(result: Segmentation) -> str:
    rows = result.rows()
    cells = [
        (
            row["time"],
            wording.duration(row["duration_s"]),
            wording.watts(row["mean_w"]),
            row["cluster"],
            row["hierarchical_cluster"],
        )
        for row in rows[:MAX_ROWS]
    ]
    cards = [
        pages.card(
            "Power and its segments",
            _series(result, [row["cluster"] for row in rows]),
            "Each segment's mean, coloured by its k-medians cluster.",
        ),
        pages.card(
            "JSD contour", _contour(result), "The divergence between all that lies left and right of each time."
        ),
    ]
    if result.clusters:
        cards.append(
            pages.card("Dendrogram", _tree(result.clusters), "Average linkage of the segments' distributions.")
        )
        cards.append(
            pages.card("Silhouettes", _silhouettes(result.clusters), "The highest mean sets the number of clusters.")
        )
    listing = pages.table(("Start", "Length", "Mean", "k-medians", "Hierarchical"), cells)
    cards.append(pages.card("Segments", listing, f"The first {MAX_ROWS:,}." if len(rows) > MAX_ROWS else ""))
    return pages.document(f"Segments of {result.meter}", result.verdict(), "".join(cards))


def _against_time(times: np.ndarray, values: np.ndarray, label: str, colour: str) -> tuple[Figure, Any]:
    figure, (axes,) = panels()
    starts = np.arange(0, len(values), len(values) // MAX_POINTS + 1)
    axes.plot(
        times[starts].astype("datetime64[s]"),
        np.add.reduceat(values, starts) / np.diff(starts, append=len(values)),
        color=colour,
        lw=0.7,
    )
    label_dates(axes)
    axes.set_ylabel(label)
    return figure, axes


def _series(result: Segmentation, clusters: list[int]) -> str:
    figure, axes = _against_time(result.times, result.watts, "W", GREY)
    starts, stops = np.array(result.bounds).T
    moments = result.times.astype("datetime64[s]")
    means = np.add.reduceat(result.watts, starts) / (stops - starts)
    axes.hlines(
        means, moments[starts], moments[stops - 1], colors=[f"C{number - 1}" for number in clusters], lw=3, zorder=3
    )
    if len(starts) < 200:
        axes.vlines(
            moments[starts[1:]], 0, 1, transform=axes.get_xaxis_transform(), colors=GREY, lw=0.5, linestyles="dotted"
        )
    return embedded(figure, "Power with its segments")


def _contour(result: Segmentation) -> str:
    contour = np.append(0, jsd_contour(result.watts, len(result.edges) - 1))
    return embedded(_against_time(result.times, contour, "bits", BLUE)[0], "The JSD contour")


def _tree(clusters: Clusters) -> str:
    figure, (axes,) = panels()
    cut = clusters.tree[1 - clusters.hierarchical.count, 2]
    dendrogram(
        clusters.tree,
        MAX_LEAVES,
        "lastp",
        cut,
        labels=clusters.compared + 1,
        ax=axes,
        above_threshold_color=GREY,
        leaf_font_size=8,
    )
    axes.set(xlabel="segment (in brackets: a number of segments)", ylabel="L1 distance")
    return embedded(figure, "The dendrogram")


def _silhouettes(clusters: Clusters) -> str:
    figure, (means, *others) = panels(3)
    for axes, (name, choice) in zip(
        others, (("k-medians", clusters.k_medians), ("hierarchical", clusters.hierarchical)), strict=True
    ):
        means.plot(list(choice.scores), list(choice.scores.values()), "o-", label=name)
        labels = choice.labels[clusters.compared]
        order = np.lexsort((choice.silhouettes, labels))
        axes.barh(np.arange(len(order)), choice.silhouettes[order], 1, color=[f"C{label}" for label in labels[order]])
        axes.set(title=f"{name}, {choice.count} clusters", xlabel="silhouette", yticks=[])
    means.set(xlabel="clusters", ylabel="mean silhouette")
    means.legend(frameon=False)
    return embedded(figure, "Silhouettes")
