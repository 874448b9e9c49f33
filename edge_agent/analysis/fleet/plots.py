"""The cards of the fleet reports."""

from typing import Any

import numpy as np

from edge_agent.adapters.web import pages
from edge_agent.analysis.figures import BLUE, GREY, ORANGE, embedded, label_dates, panels
from edge_agent.analysis.fleet.clustering import Season
from edge_agent.analysis.fleet.findings import Row
from edge_agent.analysis.fleet.weather import Weather
from edge_agent.model.readings import Floats

HOURS = np.arange(48) / 2
SHOWN = 8
MAX_CURVES = 40


def _ranking(rows: list[Row], other: str, label: str, *, log: bool = False) -> str:
    figure, (ranks, against) = panels(2)
    scores, colours = [row["score"] for row in rows], [ORANGE if row["flagged"] else GREY for row in rows]
    ranks.scatter(np.arange(len(rows)) + 1, scores, 12, colours)
    ranks.axhline(1, color=ORANGE, lw=0.8)
    ranks.set(xlabel="rank", ylabel="score")
    against.scatter([np.nan if row[other] is None else row[other] for row in rows], scores, 12, colours)
    against.set(xlabel=label, ylabel="score", xscale="log" if log and rows[0][other] else "linear")
    return pages.card("Scores", embedded(figure, "Scores"), "Meters at 1 or above are flagged.")


def _highest(rows: list[Row], columns: int) -> tuple[list[Any], list[tuple[Any, str]]]:
    """Figures, and a titled panel for each of the highest scores."""
    figures, places = [], []
    for start in range(0, min(len(rows), SHOWN), columns):
        figure, axes = panels(columns, 2.2)
        figures.append(figure)
        for each, row in zip(axes, rows[start : start + columns], strict=False):
            each.set_title(f"{row['meter'][:30]} ({row['score']:.1f})", fontsize=10, parse_math=False)
            places.append((each, row["meter"]))
    return figures, places


def anomalies(rows: list[Row], courses: dict[str, tuple[Floats, Floats | None]], weather: Weather) -> list[str]:
    figures, places = _highest(rows, 2)
    days = np.arange(weather.period.first, weather.period.last + 1).astype("datetime64[D]")
    for (axes, meter), row in zip(places, rows, strict=False):
        watts, expected = courses[meter]
        axes.plot(days, 0.024 * watts, color=BLUE, lw=0.8)
        if expected is not None:
            axes.plot(days, 0.024 * expected, color=GREY, lw=1.2)
        if row["since"]:
            axes.axvline(np.datetime64(row["since"]), color=ORANGE, lw=1)
        axes.set(ylabel="kWh a day", ylim=(0, None))
        label_dates(axes)
    spread, (axes,) = panels()
    axes.boxplot([[row["importances"][name] for row in rows] for name in weather.names])
    axes.set(xticklabels=weather.names, ylabel="importance", yscale="symlog")
    return [
        _ranking(rows, "lof", "the paper's local outlier factor", log=True),
        pages.card(
            "Highest scores",
            "".join(embedded(figure, "Daily energy") for figure in figures),
            "Blue is what the meter showed, and grey what was expected of it. Orange marks the change.",
        ),
        pages.card(
            "Sensitivity to the weather",
            embedded(spread, "Importances"),
            "Out-of-bag permutation importance, over all meters.",
        ),
    ]


def changes(rows: list[Row], days: dict[str, tuple[Floats, Floats]]) -> list[str]:
    figures, places = _highest(rows, 4)
    for axes, meter in places:
        for profile, colour in zip(days[meter], (GREY, BLUE), strict=True):
            axes.plot(HOURS, profile, color=colour)
        axes.set(xticks=range(0, 25, 6))
    images = "".join(embedded(figure, "Daily profiles") for figure in figures)
    return [
        _ranking(rows, "si", "the paper's SI"),
        pages.card("Highest scores", images, "Watts by hour of the day: before in grey, after in blue."),
    ]


def profiles(seasons: list[Season]) -> list[str]:
    cards = []
    for season in seasons:
        title, summary, images = season.title, season.summary, []
        for start in range(0, min(len(season.centres), 12), 4):
            figure, axes = panels(4, 2.2)
            for label, each in enumerate(axes, start):
                each.set_visible(label < len(season.centres))
                if label < len(season.centres):
                    members = season.shapes[season.labels == label]
                    each.plot(HOURS, members[:MAX_CURVES].T, color=GREY, lw=0.4)
                    each.plot(HOURS, season.centres[label], color=BLUE, lw=2)
                    each.set(title=f"cluster {label + 1}: {len(members)}", xticks=range(0, 25, 6))
            images.append(embedded(figure, "Clusters"))
        figure, (adequacy, information, accuracy) = panels(3)
        adequacy.plot(np.arange(len(summary["fca"])) + 1, summary["fca"], ".-", color=BLUE)
        adequacy.set(xlabel="features", ylabel="FCA")
        information.bar(HOURS, summary["mutual_information"], 0.45, color=BLUE)
        information.set(xlabel="hour of the day", ylabel="mutual information, bits")
        accuracy.plot(np.arange(48) + 1, summary["accuracy_by_slots"], color=BLUE)
        accuracy.axhline(95, color=ORANGE, lw=0.8)
        accuracy.set(xlabel="slots", ylabel="100 - total error")
        errors = pages.table(
            ("Target", "Slots", "Model", "MAPE %", "NMSE", "REP %", "Total %"),
            (row.values() for row in summary["errors"]),
        )
        cards.append(
            pages.card(
                f"{title}: clusters", "".join(images), "Mean days by hour, scaled to 1; the 12 largest clusters."
            )
        )
        cards.append(
            pages.card(f"{title}: features and slots", embedded(figure, "Choice of features and slots") + errors)
        )
    return cards
