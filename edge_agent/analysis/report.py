"""Builds the HTML report of `detect --report` and `replay --report`: charts, daily energy and a table of messages.

A card is one titled section of the page. The script is the page's JavaScript, which draws the charts, and a mark is a
message as the script draws it: a dict with its `time`, `kind` and `text`.
"""

import json
from collections import Counter
from datetime import UTC, datetime
from itertools import islice
from typing import Any

from edge_agent.accounting.days import DailyUsage
from edge_agent.adapters.web import pages
from edge_agent.adapters.web.marks import as_mark
from edge_agent.analysis.charts import time_charts
from edge_agent.analysis.traces import MAX_METERS, Traces
from edge_agent.analysis.usage_report import usage_card
from edge_agent.model.message_base import Message

# The room for each kind of message. Together with the limits on the curves, this keeps any report under 5 MB.
# "lasting" and "hours" are change points on a time scale of days and of hours. "on" and "off" are appliance events,
# and a "run" is one whole use of an appliance.
MAX_BYTES_BY_KIND = {
    "alert": 200_000,
    "lasting": 300_000,
    "hours": 1_500_000,
    "on": 400_000,
    "off": 400_000,
    "run": 400_000,
}
MAX_BYTES_OTHER_KINDS = 100_000  # the room for each kind that is not listed above
ROW_OVERHEAD_BYTES = 125  # the markup, the time and the flags of one message

MAX_MILLISECOND_SPAN_S = 1e6  # about 12 days; the charts of a longer recording round their times to whole seconds
MAX_DETAILED_SPAN_S = 60 * 86_400  # while the charts show a longer span, the script hides the "hours" change points
# Clicking an event in the table zooms to this many seconds on either side of it.
POWER_ZOOM_MARGIN_S = 300
WAVEFORM_ZOOM_MARGIN_S = 3

ZOOM_HINT = "Drag across a chart or click a row to zoom in; double-click a chart to zoom out."


class Report:
    """Collects the results for one recording, and renders them as one self-contained page.

    Pass `traces` (the curves to draw) and `usage` (each meter's daily energy) to `analysis.detection.detect`, which
    fills them. Give each message to `add`, and then call `html`.
    """

    def __init__(self, title: str) -> None:
        self.traces = Traces()
        self.usage: dict[str, DailyUsage] = {}
        self._title = title
        self._marks: list[dict[str, Any]] = []  # the messages that fit, as the script draws them
        self._counts_by_heading: Counter[str] = Counter()  # counts every message, under keys such as "runs"
        self._bytes_by_kind: Counter[str] = Counter()

    def add(self, message: Message) -> None:
        """Count a message, and list it if there is still room for its kind."""
        self._counts_by_heading[message.heading.plural] += 1
        mark = as_mark(message)
        mark["meter"] = message.meter
        phase = getattr(message, "phase", None)
        if phase:
            mark["phase"] = phase

        kind = mark["kind"]
        # The meter's name appears twice: in the table and in the script's data.
        self._bytes_by_kind[kind] += ROW_OVERHEAD_BYTES + len(json.dumps([mark["text"], message.meter, message.meter]))
        if self._bytes_by_kind[kind] <= MAX_BYTES_BY_KIND.get(kind, MAX_BYTES_OTHER_KINDS):
            self._marks.append(mark)

    def html(self) -> str:
        """Return the finished page."""
        charts = time_charts(self.traces)
        start = min((float(chart.times[0]) for chart in charts), default=0.0)
        end = max((float(chart.times[-1]) for chart in charts), default=1.0)
        marks = sorted(self._marks, key=lambda mark: mark["time"])

        cards = []
        for index, chart in enumerate(charts):
            cards.append(pages.card(chart.title, f'<div id="panel-{index}"></div>', chart.note))
        for meter, usage in islice(self.usage.items(), MAX_METERS):
            if usage.totals:
                cards.append(usage_card(meter, usage))
        cards.append(self._messages_card(marks, duration_s=end - start))

        time_decimals = 0 if end - start > MAX_MILLISECOND_SPAN_S else 3
        script_data = {
            "from": start,
            "to": end,
            "closest": WAVEFORM_ZOOM_MARGIN_S if self.traces.waveforms else POWER_ZOOM_MARGIN_S,
            "panels": [chart.script_data(start, time_decimals) for chart in charts],
            "messages": [_without_text(mark) for mark in marks],
        }
        subtitle = f"{_format_time(start)} to {_format_time(end)} UTC. {self._describe_counts()} {ZOOM_HINT}"
        return pages.document(self._title, subtitle, "".join(cards), script_data)

    def _describe_counts(self) -> str:
        """Return a sentence such as "Switched on: 12; runs: 1.", a form that is correct for any count."""
        if not self._counts_by_heading:
            return "No change points or events were found."
        counts = "; ".join(f"{name}: {count:,}" for name, count in self._counts_by_heading.most_common())
        return f"{counts[0].upper()}{counts[1:]}."

    def _messages_card(self, marks: list[dict[str, Any]], duration_s: float) -> str:
        rows = [(_format_time(mark["time"]), mark["meter"], mark["kind"], mark["text"]) for mark in marks]
        table = pages.table(("Time (UTC)", "Meter", "Kind", "Summary"), rows)
        notes = []
        omitted = self._counts_by_heading.total() - len(marks)
        if omitted:
            notes.append(f"To keep the page small, it leaves out {omitted:,} of the later messages; use --since.")
        if duration_s > MAX_DETAILED_SPAN_S:
            notes.append('Change points of the kind "hours" are listed once you zoom in to two months.')
        return pages.card("Change points and events", f'<div id="messages">{table}</div>', " ".join(notes))


def _without_text(mark: dict[str, Any]) -> dict[str, Any]:
    """Leave out a mark's text, which the script reads from the table, so that the page holds it only once."""
    return {key: value for key, value in mark.items() if key != "text"}


def _format_time(time: float) -> str:
    """Format seconds since 1970 as a UTC date and time, with hundredths of a second unless they are zero."""
    moment = datetime.fromtimestamp(time, UTC)
    hundredths = moment.microsecond // 10_000
    text = f"{moment:%Y-%m-%d %H:%M:%S}"
    return f"{text}.{hundredths:02}" if hundredths else text
