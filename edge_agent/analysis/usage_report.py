"""Presents a meter's daily energy by appliance: as rows for the `appliances` command, and as a chart for reports.

Besides its appliances, each day has two more parts: the always-on load, and the rest that is not attributed.
A day's flows are its totals of import, export, solar and battery energy. Every appliance has a label, with the `name`
that the user gave it and the `kind` that was recognised, such as kettle. Either may be None. The two other parts have
no label.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

from edge_agent.accounting.days import ALWAYS_ON, REST, ApplianceLabel, DailyUsage
from edge_agent.adapters.web import pages

KwhTable = dict[str, dict[str, float]]
"""kWh by date or month, and then by column heading."""

MAX_APPLIANCE_COLUMNS = 8  # further appliances share one column
MAX_DAILY_BARS = 92  # about three months; a longer recording is shown by month
DATE_LABELS = 3  # about this many dates fit under the chart on a phone

OTHERS_ID = "others"  # stands for all the appliances that have no column of their own
OTHERS_HEADING = "others"
ALWAYS_ON_HEADING = "always on"
REST_HEADING = "rest"
# These two colours are borrowed from the style sheet.
STRONG_GREY = "var(--hours)"
FAINT_GREY = "var(--line)"
FIXED_COLOURS = {ALWAYS_ON_HEADING: STRONG_GREY, REST_HEADING: FAINT_GREY}
FIRST_HUE = 215  # the first appliance's hue in degrees, which is blue
HUE_STEP = 47  # degrees between one appliance's colour and the next

# The style sheet's class `days` lays out the bars. These styles put axes around it, with the same spacing.
CHART_STYLE = "display:grid;grid-template-columns:auto minmax(0,1fr);gap:0 6px;margin:14px 0 8px"
BARS_STYLE = "margin:0;border:solid var(--soft);border-width:0 0 1px 1px"
KWH_AXIS_STYLE = "display:grid;align-content:space-between;text-align:right;line-height:0;font-size:11px"
DATE_AXIS_STYLE = "grid-column:2;display:flex;gap:2px;white-space:nowrap;font-size:11px"
DATE_LABEL_STYLE = "flex:1;min-width:0;max-width:60px"


def rows_by_day_and_appliance(meter: str, usage: DailyUsage) -> Iterator[dict[str, Any]]:
    """Yield a row for each day and appliance. Each row repeats its day's import, export, solar and battery energy."""
    for day, wh_by_appliance in usage.by_day():
        flows = {f"day_{name}_kwh": round(wh / 1000, 6) for name, wh in usage.flows(day).items()}
        for appliance, wh in wh_by_appliance.items():
            label = usage.labels.get(appliance, ApplianceLabel())
            yield {
                "meter": meter,
                "date": day.isoformat(),
                "appliance": appliance,
                "name": label.name,
                "kind": label.kind,
                "kwh": round(wh / 1000, 6),
                **flows,
            }


def appliance_kwh_by_date(usage: DailyUsage) -> KwhTable:
    """Return each day's kWh, with a column for each of the main appliances."""
    headings = _column_headings(usage)
    table = {}
    for day, wh_by_appliance in usage.by_day():
        row = dict.fromkeys(headings.values(), 0.0)
        for appliance, wh in wh_by_appliance.items():
            heading = headings.get(appliance, OTHERS_HEADING)
            row[heading] = row.get(heading, 0) + wh / 1000
        table[day.isoformat()] = row
    return table


def flow_kwh_by_date(usage: DailyUsage) -> KwhTable:
    """Return each day's kWh of import, export, solar and battery. A home that only imports has no columns."""
    table = {}
    for day, _ in usage.by_day():
        table[day.isoformat()] = {name: wh / 1000 for name, wh in usage.flows(day).items()}
    return table


def usage_card(meter: str, usage: DailyUsage) -> str:
    """Return the HTML of a report's section with a stacked bar chart and a table of the energy by day or by month."""
    energy = appliance_kwh_by_date(usage)
    flows = flow_kwh_by_date(usage)
    interval = "day"
    if len(energy) > MAX_DAILY_BARS:
        energy = _sum_by_month(energy)
        flows = _sum_by_month(flows)
        interval = "month"

    headings = list(next(iter(energy.values())))
    flow_headings = list(next(iter(flows.values())))
    cells = []
    for date, row in energy.items():
        figures = [sum(row.values()), *row.values(), *flows[date].values()]
        cells.append([date, *(f"{kwh:,.2f}" for kwh in figures)])
    table = pages.table((interval, "total", *headings, *flow_headings), cells)

    colours = _colours(headings)
    html = _bar_chart(energy, colours) + _legend(colours) + table
    return pages.card(f"Energy by {interval}: {meter}", html, "The energy of each appliance, in kWh.")


def _column_headings(usage: DailyUsage) -> dict[str, str]:
    """Return the heading of each column by appliance id. Identified appliances come first, and then the largest."""
    total_wh: Counter[str] = Counter()
    for _, wh_by_appliance in usage.by_day():
        for appliance, wh in wh_by_appliance.items():
            if appliance in usage.labels:  # this leaves out ALWAYS_ON and REST
                total_wh[appliance] += round(wh)

    def priority(appliance: str) -> tuple[bool, int]:
        label = usage.labels[appliance]
        is_unidentified = not (label.name or label.kind)
        return is_unidentified, -total_wh[appliance]

    headings = {}
    for appliance in sorted(total_wh, key=priority)[:MAX_APPLIANCE_COLUMNS]:
        label = usage.labels[appliance]
        name = label.name or label.kind
        headings[appliance] = f"{name} ({appliance})" if name else appliance
    if len(total_wh) > MAX_APPLIANCE_COLUMNS:
        headings[OTHERS_ID] = OTHERS_HEADING
    headings[ALWAYS_ON] = ALWAYS_ON_HEADING
    headings[REST] = REST_HEADING
    return headings


def _sum_by_month(days: KwhTable) -> KwhTable:
    months: KwhTable = {}
    for date, row in days.items():
        month, _, _ = date.rpartition("-")
        totals = months.setdefault(month, defaultdict(float))
        for heading, kwh in row.items():
            totals[heading] += kwh
    return months


def _colours(headings: list[str]) -> dict[str, str]:
    colours = {}
    for index, heading in enumerate(headings):
        hue = (FIRST_HUE + HUE_STEP * index) % 360
        colours[heading] = FIXED_COLOURS.get(heading, f"hsl({hue} 62% 52%)")
    return colours


def _bar_chart(energy: KwhTable, colours: Mapping[str, str]) -> str:
    """Return a stacked bar for each date, between an axis of kWh and an axis of dates."""
    bar_heights = [sum(max(kwh, 0) for kwh in row.values()) for row in energy.values()]
    top_kwh = max(bar_heights) or 1
    bars = "".join(_stacked_bar(date, row, colours, top_kwh) for date, row in energy.items())
    kwh_labels = "".join(f"<span>{kwh:,.2f} kWh</span>" for kwh in (top_kwh, top_kwh / 2, 0))
    return (
        f'<div style="{CHART_STYLE}">'
        f'<div class="note kwh-axis" style="{KWH_AXIS_STYLE}">{kwh_labels}</div>'
        f'<div class="days" style="{BARS_STYLE}">{bars}</div>'
        f'<div class="note date-axis" style="{DATE_AXIS_STYLE}">{_date_labels(list(energy))}</div>'
        "</div>"
    )


def _stacked_bar(date: str, row: Mapping[str, float], colours: Mapping[str, str], top_kwh: float) -> str:
    blocks = []
    for heading, kwh in row.items():
        if kwh > 0:
            tooltip = f"{date}, {escape(heading)}: {kwh:,.2f} kWh"
            blocks.append(f'<i title="{tooltip}" style="height:{kwh / top_kwh:.2%};background:{colours[heading]}"></i>')
    return f"<div>{''.join(blocks)}</div>"


def _date_labels(dates: list[str]) -> str:
    """Return a cell under each bar. A date is wider than a bar, so only some cells have one, and none near the end.

    Of 30 dates, those at the indices 0, 10 and 20 are shown.
    """
    stride = max(len(dates) // DATE_LABELS, 2)
    labelled = range(0, max(len(dates) - stride + 1, 1), stride)
    cells = []
    for index, date in enumerate(dates):
        text = date if index in labelled else ""
        cells.append(f'<span style="{DATE_LABEL_STYLE}">{text}</span>')
    return "".join(cells)


def _legend(colours: Mapping[str, str]) -> str:
    entries = [f'<span><b style="color:{colour}">■</b> {escape(name)}</span>' for name, colour in colours.items()]
    return f'<div class="legend">{"".join(entries)}</div>'
