"""Redraws Figures 5, 6 and 8 of Pinter et al., "On-line change point detection in household's electricity power
consumption data series for smart grid applications", and the silhouettes by which they choose the number of clusters.

Usage: python examples/jsd_online_paper.py [FIGURE.png]

It needs the `analysis` extra. The power is that of the UCI household (G. Hebrail and A. Berard, doi:10.24432/C58K54,
CC BY 4.0). `edge-agent segment FILE --online --bins 12 --report segments.html` does the same for any power file, and
also clusters by k-medians.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import dendrogram, fcluster, linkage
from sklearn.metrics import silhouette_score

from edge_agent import ChangeDetector
from edge_agent.analysis import segment

DATA = Path(__file__).parents[1] / "tests/data/uci_2008_april_week.txt.gz"
BINS = 12
CLUSTER_COUNTS = range(2, 10)
MINUTES_PER_DAY = 1440


def draw_segments(axes, title, watts, cuts):
    """Draw the power, with a line at each change point."""
    axes.plot(np.arange(len(watts)) / MINUTES_PER_DAY, watts / 1000, linewidth=0.4)
    for cut in cuts:
        axes.axvline(cut / MINUTES_PER_DAY, color="red", linewidth=0.7)
    axes.set(title=f"{title}, {len(cuts) + 1} segments", xlabel="days from 5 April 2008", ylabel="power (kW)")
    print(axes.get_title())


def draw_clusters(tree_axes, silhouette_axes, distributions):
    """Cluster the segments' histograms by their L1 distance, and draw the tree and the mean silhouettes."""
    tree = linkage(distributions, "average", metric="cityblock")
    scores = [
        silhouette_score(distributions, fcluster(tree, count, "maxclust"), metric="cityblock")
        for count in CLUSTER_COUNTS
    ]
    best_count = CLUSTER_COUNTS[np.argmax(scores)]
    print(f"Figure 8: the best silhouette is {max(scores):.2f}, with {best_count} clusters")

    numbers = np.arange(1, len(distributions) + 1)
    dendrogram(
        tree, labels=numbers, color_threshold=tree[1 - best_count, 2], above_threshold_color="grey", ax=tree_axes
    )
    tree_axes.set(title="Figure 8: the online segments' dendrogram", xlabel="segment", ylabel="L1 distance")
    silhouette_axes.plot(CLUSTER_COUNTS, scores, "o-")
    silhouette_axes.set(title="Silhouettes of that tree's clusters", xlabel="clusters", ylabel="mean silhouette")


def main(path="jsd_online_paper.png"):
    """Print the findings, and write the figure."""
    watts = 1000 * np.loadtxt(DATA, delimiter=";", skiprows=1, usecols=2)
    range_w = (watts.min(), watts.max())
    detector = ChangeDetector("hours", rule="paper", range_w=range_w, bins=BINS, least_minutes=180, confidence=0.95)
    online_cuts = [round(change.offset_s / 60) for change in detector.extend(watts)]
    recursive_cuts = [split.index for split in segment(watts, bins=BINS, least_length=180)]
    distributions = np.array(
        [np.histogram(part, BINS, range_w)[0] / len(part) for part in np.split(watts, online_cuts)]
    )

    figure = Figure(figsize=(11, 9), layout="constrained")
    axes = figure.subplot_mosaic([["recursive"] * 3, ["online"] * 3, ["tree", "tree", "silhouettes"]])
    draw_segments(axes["recursive"], "Figure 5: recursive splitting", watts, recursive_cuts)
    draw_segments(axes["online"], "Figure 6: the sliding window", watts, online_cuts)
    draw_clusters(axes["tree"], axes["silhouettes"], distributions)
    figure.savefig(path)
    print(f"wrote {path}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
