"""Each day's kWh by appliance, as rows, a table and a chart."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

from edge_agent.accounting.days import ALWAYS_ON, REST, ApplianceLabel, DailyUsage
from edge_agent.adapters.web import pages

MAX_COLUMNS, MAX_BARS = 8, 92
OTHERS = "others"
COLOURS = {ALWAYS_ON: "var(--hours)", REST: "var(--line)"}


def long_rows(meter: str, usage: DailyUsage) -> Iterator[dict[str, Any]]:
    for day, parts in usage.by_day():
        flows = {f"day_{name}_kwh": round(wh / 1000, 6) for name, wh in usage.flows(day).items()}
        for appliance, wh in parts.items():
            label = usage.labels.get(appliance, ApplianceLabel())._asdict()
            yield {
                "meter": meter,
                "date": day.isoformat(),
                "appliance": appliance,
                **label,
                "kwh": round(wh / 1000, 6),
                **flows,
            }


def wide_rows(usage: DailyUsage) -> dict[str, dict[str, float]]:
    """kWh by date and heading. What has a name or a kind gets a column first; the least of the rest share one."""
    days, totals = dict(usage.by_day()), Counter[str]()
    for parts in days.values():
        totals.update({key: round(wh) for key, wh in parts.items() if key in usage.labels})
    shown = sorted(totals, key=lambda key: (not any(usage.labels[key]), -totals[key]))[:MAX_COLUMNS]
    headings = {key: _heading(key, usage.labels[key]) for key in shown} | {OTHERS: OTHERS} if totals else {}
    headings |= {ALWAYS_ON: "always on", REST: REST}
    if len(totals) <= MAX_COLUMNS:
        headings.pop(OTHERS, None)
    rows = {}
    for day, parts in days.items():
        row = rows[day.isoformat()] = dict.fromkeys(headings.values(), 0.0)
        for key, wh in parts.items():
            row[headings.get(key, OTHERS)] = row.get(headings.get(key, OTHERS), 0) + wh / 1000
    return rows


def flow_rows(usage: DailyUsage) -> dict[str, dict[str, float]]:
    return {day.isoformat(): {k: wh / 1000 for k, wh in usage.flows(day).items()} for day, _ in usage.by_day()}


def usage_card(meter: str, usage: DailyUsage) -> str:
    rows, flows, span = wide_rows(usage), flow_rows(usage), "day"
    if len(rows) > MAX_BARS:
        rows, flows, span = _by_month(rows), _by_month(flows), "month"
    headings = list(next(iter(rows.values())))
    colours = {heading: f"hsl({(215 + 47 * k) % 360} 62% 52%)" for k, heading in enumerate(headings)}
    colours |= {"always on": COLOURS[ALWAYS_ON], REST: COLOURS[REST]}
    highest = max(sum(max(kwh, 0) for kwh in row.values()) for row in rows.values()) or 1
    bars = "".join(f"<div>{_bar(when, row, colours, highest)}</div>" for when, row in rows.items())
    legend = "".join(f'<span><b style="color:{colours[name]}">■</b> {escape(name)}</span>' for name in headings)
    cells = [
        (when, *(f"{kwh:,.2f}" for kwh in (sum(row.values()), *row.values(), *flows[when].values())))
        for when, row in rows.items()
    ]
    html = f'<div class="days">{bars}</div><div class="legend">{legend}</div>'
    html += pages.table((span, "kWh", *headings, *next(iter(flows.values()))), cells)
    return pages.card(f"Energy by {span}: {meter}", html, f"The highest bar is {highest:,.2f} kWh.")


def _by_month(days: dict[str, dict[str, float]]) -> dict[str, dict[str, float]]:
    months: dict[str, dict[str, float]] = {day[:7]: defaultdict(float) for day in days}
    for day, row in days.items():
        for heading, kwh in row.items():
            months[day[:7]][heading] += kwh
    return months


def _heading(key: str, label: ApplianceLabel) -> str:
    return f"{label.name or label.kind} ({key})" if any(label) else key


def _bar(when: str, row: Mapping[str, float], colours: Mapping[str, str], highest: float) -> str:
    return "".join(
        f'<i title="{when}, {escape(name)}: {kwh:,.2f} kWh" '
        f'style="height:{kwh / highest:.2%};background:{colours[name]}"></i>'
        for name, kwh in row.items()
        if kwh > 0
    )
