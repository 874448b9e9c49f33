"""Redraws Figures 1 to 3 of Pinter et al., "Application of Jensen-Shannon divergence in smart grids" (2013).

Usage: python examples/jsd_offline_paper.py [FIGURE.png]

It needs Matplotlib, from the `analysis` extra. The power is that of the UCI household (G. Hebrail and A. Berard,
doi:10.24432/C58K54, CC BY 4.0).
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from edge_agent.analysis import cube_root_bins, jsd_contour

DATA = Path(__file__).parents[1] / "tests/data/uci_2007_january_july.txt.gz"
JANUARY_MINUTES = 4 * 1440  # the file has 11 to 14 January, and then 11 to 14 July
SEQUENCES = 1000
LEFT_LENGTH = 500
RIGHT_LENGTH = 2000


def draw_binary_example(contour_axes, peak_axes):
    """Draw the contours of random bits whose probability changes from 0.7 to 0.5, and where their peaks lie."""
    probabilities = np.repeat([0.7, 0.5], [LEFT_LENGTH, RIGHT_LENGTH])
    sequences = np.random.default_rng(0).random((SEQUENCES, len(probabilities))) < probabilities
    contours = np.array([jsd_contour(bits, bins=2) for bits in sequences])
    splits = np.arange(1, len(probabilities))
    peaks = splits[contours.argmax(axis=1)]
    print(f"Figure 2: the change is at {LEFT_LENGTH}, and the median peak at {np.median(peaks):.0f}")

    contour_axes.plot(splits[::10], contours.T[::10], color="tab:blue", linewidth=0.3, alpha=0.15)
    contour_axes.plot(splits, contours.mean(axis=0), color="red")
    contour_axes.set(title="Figure 1: 1,000 contours and their mean", xlabel="split", ylabel="divergence (bits)")
    peak_axes.hist(peaks, bins=np.arange(397.5, 605, 5))
    peak_axes.set(title="Figure 2: the position of the peak", xlabel="split", ylabel="sequences")


def draw_seasons(axes):
    """Draw four winter days joined to four summer days, and the contour that finds the join."""
    kilowatts = np.genfromtxt(DATA, delimiter=";", skip_header=1, usecols=2)  # one value is missing, and becomes NaN
    contour = jsd_contour(kilowatts, bins=cube_root_bins(len(kilowatts)))
    peak = contour.argmax() + 1
    error = abs(peak - JANUARY_MINUTES) / peak
    print(f"Figure 3: the join is at {JANUARY_MINUTES} and the peak at {peak}, a relative error of {error:.4f}")

    axes.plot(kilowatts, linewidth=0.4)
    axes.axvline(JANUARY_MINUTES, color="magenta")
    axes.set(title="Figure 3: 11 to 14 January and 11 to 14 July 2007", xlabel="minute", ylabel="power (kW)")
    contour_axes = axes.twinx()
    contour_axes.plot(np.arange(1, len(kilowatts)), contour, color="red")
    contour_axes.set_ylabel("divergence (bits)", color="red")


def main(path="jsd_offline_paper.png"):
    """Print the findings, and write the figure."""
    figure = Figure(figsize=(11, 7), layout="constrained")
    axes = figure.subplot_mosaic([["contours", "peaks"], ["seasons", "seasons"]])
    draw_binary_example(axes["contours"], axes["peaks"])
    draw_seasons(axes["seasons"])
    figure.savefig(path)
    print(f"wrote {path}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
