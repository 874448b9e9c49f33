"""Draws the plots in the HTML reports of the `fleet` commands, which analyse many customers' meters (a fleet) at once.

- `fleet anomalies` looks for meters that under-report, through theft or a fault.
- `fleet changes` looks for customers whose consumption pattern changed between two periods.
- `fleet profiles` clusters the customers by their daily profiles, separately for each season.

Each gives a row (a dict) per meter, whose keys are a released interface. In the first two, a row's `score` measures the
evidence, and 1 or more is flagged. A card is one titled section of a report, and a slot is a half hour of the day.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from edge_agent.adapters.web import pages
from edge_agent.analysis.figures import BLUE, GREY, ORANGE, image_tag, label_dates, new_figure
from edge_agent.analysis.fleet.periods import SLOTS_PER_DAY
from edge_agent.analysis.fleet.reconstruction import TARGET_ACCURACY
from edge_agent.analysis.fleet.results import Row
from edge_agent.analysis.fleet.season_study import SeasonStudy
from edge_agent.analysis.fleet.weather import Weather
from edge_agent.model.readings import Floats

MAX_METERS = 8  # this many of the highest scores get a plot of their own
MAX_CLUSTERS = 12  # this many of the largest clusters get a plot
MAX_CURVES = 40  # the number of members drawn in a cluster's plot
MAX_TITLE_LENGTH = 30  # a plot's title shows this many characters of a meter's name
GRID_ROW_HEIGHT_IN = 2.3

SLOT_START_HOURS = np.arange(SLOTS_PER_DAY) / 2  # the hour of the day at which each slot starts: 0, 0.5, ... 23.5
HOUR_TICKS = range(0, 25, 6)
KWH_PER_WATT_DAY = 24 / 1000


@dataclass(frozen=True)
class DailyPower:
    """A meter's mean power on each day, as measured and as it was expected to be."""

    measured_w: Floats
    expected_w: Floats | None
    """None if the meter has too few days for a fit."""


def anomaly_cards(ranked_rows: list[Row], daily_power: dict[str, DailyPower], weather: Weather) -> list[str]:
    """Return the cards of `fleet anomalies`, given its rows with the highest score first."""
    top_rows = ranked_rows[:MAX_METERS]
    dates = np.arange(weather.period.first_day, weather.period.last_day + 1).astype("datetime64[D]")
    figure, panels = _meter_grid(top_rows, columns=2)
    for axes, row in zip(panels, top_rows, strict=True):
        power = daily_power[row["meter"]]
        axes.plot(dates, KWH_PER_WATT_DAY * power.measured_w, color=BLUE, linewidth=0.8)
        if power.expected_w is not None:
            axes.plot(dates, KWH_PER_WATT_DAY * power.expected_w, color=GREY, linewidth=1.2)
        shortfall_date = row["since"]  # when the readings fell below the expected use, or None if they did not
        if shortfall_date:
            axes.axvline(np.datetime64(shortfall_date), color=ORANGE, linewidth=1)
        axes.set(ylabel="kWh per day", ylim=(0, None))
        label_dates(axes)
    return [
        _scores_card(
            ranked_rows, metric_key="lof", metric_label="local outlier factor (Zhang et al., 2019)", logarithmic=True
        ),
        pages.card(
            "Highest scores",
            image_tag(figure, "Measured and expected daily energy of the meters with the highest scores"),
            "Daily energy as measured (blue) and as expected (grey). An orange line marks the change point.",
        ),
        _importances_card(ranked_rows, weather),
    ]


def change_cards(ranked_rows: list[Row], profiles: dict[str, tuple[Floats, Floats]]) -> list[str]:
    """Return the cards of `fleet changes`, given its rows with the highest score first.

    `profiles` has each meter's mean watts by half hour, in the earlier and in the later period.
    """
    top_rows = ranked_rows[:MAX_METERS]
    figure, panels = _meter_grid(top_rows, columns=4)
    for axes, row in zip(panels, top_rows, strict=True):
        before, after = profiles[row["meter"]]
        axes.plot(SLOT_START_HOURS, before, color=GREY)
        axes.plot(SLOT_START_HOURS, after, color=BLUE)
        axes.set(xlabel="hour of the day", xticks=HOUR_TICKS, ylabel="W")
    return [
        _scores_card(
            ranked_rows,
            metric_key="si",
            metric_label="similarity index (Kojury-Naftchali et al., 2021)",
            logarithmic=False,
        ),
        pages.card(
            "Highest scores",
            image_tag(figure, "Daily profiles of the meters with the highest scores"),
            "Mean power in the earlier period (grey) and in the later period (blue).",
        ),
    ]


def profile_cards(studies: list[SeasonStudy]) -> list[str]:
    """Return the cards of `fleet profiles`, two for each season."""
    cards = []
    for study in studies:
        cards.append(_clusters_card(study))
        cards.append(_selection_card(study))
    return cards


def _meter_grid(rows: list[Row], columns: int) -> tuple[Figure, list[Any]]:
    """Return a figure with an empty plot for each row, titled with its meter and score."""
    figure, panels = new_figure(len(rows), columns=columns, row_height_in=GRID_ROW_HEIGHT_IN)
    for axes, row in zip(panels, rows, strict=True):
        title = f"{row['meter'][:MAX_TITLE_LENGTH]} (score {row['score']:.2f})"
        axes.set_title(title, fontsize=10, parse_math=False)
    return figure, panels


def _scores_card(ranked_rows: list[Row], *, metric_key: str, metric_label: str, logarithmic: bool) -> str:
    """Plot every meter's score against its rank, and against a research paper's metric, which is `row[metric_key]`."""
    scores = [row["score"] for row in ranked_rows]
    metric_values = [np.nan if row[metric_key] is None else row[metric_key] for row in ranked_rows]
    colours = [ORANGE if row["flagged"] else GREY for row in ranked_rows]
    figure, (rank_axes, metric_axes) = new_figure(2)

    rank_axes.scatter(np.arange(len(scores)) + 1, scores, s=12, c=colours)
    rank_axes.axhline(1, color=ORANGE, linewidth=0.8)
    rank_axes.set(xlabel="rank", ylabel="score")

    metric_axes.scatter(metric_values, scores, s=12, c=colours)
    metric_axes.set(xlabel=metric_label, ylabel="score")
    # Only the outlier factor is drawn on a logarithmic axis. It is positive for every meter, or None for every meter of
    # a very small fleet, so one row decides.
    fits_log_axis = bool(ranked_rows[0][metric_key])
    if logarithmic and fits_log_axis:
        metric_axes.set_xscale("log")
    return pages.card(
        "Scores",
        image_tag(figure, f"Each meter's score against its rank, and against its {metric_label}"),
        "Each dot is a meter. A score of 1 or more is flagged (orange). The index on the right is for comparison only.",
    )


def _importances_card(rows: list[Row], weather: Weather) -> str:
    figure, (axes,) = new_figure()
    axes.boxplot([[row["importances"][name] for row in rows] for name in weather.names])
    axes.set(xticklabels=[name.replace("_", " ") for name in weather.names], ylabel="importance", yscale="symlog")
    return pages.card(
        "Sensitivity to the weather",
        image_tag(figure, "The distribution of each weather variable's importance"),
        "Each variable's out-of-bag permutation importance (Zhang et al., 2019), over all meters.",
    )


def _clusters_card(study: SeasonStudy) -> str:
    """Plot each cluster's centre and members. `study.shapes` has each meter's mean day, scaled to a mean of 1."""
    centres = study.centres[:MAX_CLUSTERS]
    figure, panels = new_figure(len(centres), columns=4, row_height_in=GRID_ROW_HEIGHT_IN)
    for label, axes in enumerate(panels):
        members = study.shapes[study.cluster_of_meter == label]
        axes.plot(SLOT_START_HOURS, members[:MAX_CURVES].T, color=GREY, linewidth=0.4)
        axes.plot(SLOT_START_HOURS, centres[label], color=BLUE, linewidth=2)
        axes.set_title(f"cluster {label + 1}: {len(members)} of {len(study.meters)} meters", fontsize=10)
        axes.set(xlabel="hour of the day", xticks=HOUR_TICKS, ylabel="power / daily mean")
    note = "The mean day of each meter (grey), and the centre of its cluster (blue)."
    if len(study.centres) > MAX_CLUSTERS:
        note += f" Only the {MAX_CLUSTERS} largest clusters are shown."
    return pages.card(f"{study.title}: clusters", image_tag(figure, "The daily profiles in each cluster"), note)


def _selection_card(study: SeasonStudy) -> str:
    """Show how two sets of half hours were chosen, and the error of each model that reconstructs a day.

    The meters are clustered on one set, which the page calls features. A whole day is reconstructed from the other,
    which it calls slots. The errors are measured on the last quarter of the season's days, held out from both choices.
    """
    adequacies = study.adequacy_by_feature_count  # it falls towards 0 as the clusters become distinct
    accuracies = study.accuracy_by_slot_count  # in percent

    figure, (adequacy_axes, information_axes, accuracy_axes) = new_figure(3)
    adequacy_axes.plot(np.arange(len(adequacies)) + 1, adequacies, ".-", color=BLUE)
    adequacy_axes.set(xlabel="number of features", ylabel="fuzzy clustering adequacy")
    information_axes.bar(SLOT_START_HOURS, study.bits_by_slot, width=0.45, color=BLUE)
    information_axes.set(xlabel="hour of the day", xticks=HOUR_TICKS, ylabel="mutual information (bits)")
    accuracy_axes.plot(np.arange(SLOTS_PER_DAY) + 1, accuracies, color=BLUE)
    accuracy_axes.axhline(TARGET_ACCURACY, color=ORANGE, linewidth=0.8)
    accuracy_axes.set(xlabel="number of slots", ylabel="accuracy (%)")

    # These follow the fields of `model_errors`. The target is the mean of the held-out days, or single ones.
    headings = ["Target", "Slots", "Model", "MAPE %", "NMSE", "REP %", "Total %"]
    note = (
        "The method of Kojury-Naftchali et al. (2021). Features are the half hours of the day on which the meters are "
        "clustered, and are added until the clusters are distinct (left). Slots are the half hours from which a day is "
        "reconstructed. They are ranked by what they reveal about the cluster (middle), "
        f"and added until the accuracy is {TARGET_ACCURACY}% (right). Accuracy is 100% less the total error, which "
        "averages three measures: the mean absolute percentage error (MAPE), the normalised mean square error (NMSE) "
        "and the relative error percentage (REP). In the table, the target is what was reconstructed."
    )
    image = image_tag(figure, "The choice of features and slots")
    table = pages.table(headings, study.model_errors)
    return pages.card(f"{study.title}: features and slots", image + table, note)
