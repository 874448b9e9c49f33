"""The page for `detect --report` and `replay --report`."""

import json
from collections import Counter
from datetime import UTC, datetime
from itertools import islice
from typing import Any

import numpy as np

from edge_agent.accounting.days import DailyUsage
from edge_agent.adapters.web import pages
from edge_agent.adapters.web.marks import as_mark
from edge_agent.analysis.traces import MAX_METERS, Envelope, Traces
from edge_agent.analysis.usage_report import usage_card
from edge_agent.model import wording
from edge_agent.model.messages import Message
from edge_agent.model.readings import Floats

# With the points of the traces, these keep any page under 5 MB.
MAX_BYTES = {"alert": 200_000, "lasting": 300_000, "hours": 1_500_000, "on": 400_000, "off": 400_000, "run": 400_000}
MAX_OTHER_BYTES = 100_000
ROW_BYTES = 110
ZOOM = "Drag across a chart or click a row to zoom in; double-click a chart to zoom out."
ADAPTIVE = (
    "Above the threshold, some harmonic moves by more than its own noise. Each dot is then a KFDA test between the "
    "two sides: green passed, grey did not. An event also needs a step of at least waveform.least_step_w."
)


class Report:
    def __init__(self, name: str) -> None:
        self._name, self.traces = name, Traces()
        self.usage: dict[str, DailyUsage] = {}
        self._marks: list[dict[str, Any]] = []
        self._counts: Counter[str] = Counter()
        self._sizes: Counter[str] = Counter()

    def add(self, message: Message) -> None:
        mark, phase = as_mark(message) | {"meter": message.meter}, getattr(message, "phase", None)
        mark |= {"phase": phase} if phase else {}
        kind = mark["kind"]
        self._counts[message.heading.plural] += 1
        self._sizes[kind] += ROW_BYTES + len(json.dumps([mark["text"], mark["meter"], mark["meter"]]))
        if self._sizes[kind] <= MAX_BYTES.get(kind, MAX_OTHER_BYTES):
            self._marks.append(mark)

    def html(self) -> str:
        envelopes = [*self.traces.power.values(), *self.traces.cycles.values()]
        first = min((float(each.times[0]) for each in envelopes), default=0.0)
        last = max((float(each.times[-1]) for each in envelopes), default=1.0)
        panels = [_power_panel(meter, None, envelope) for meter, envelope in self.traces.power.items()]
        for (meter, phase), envelope in self.traces.cycles.items():
            panels += _waveform_panels(meter, phase, envelope, self.traces.tests.get(phase, []))
        cards = []
        for index, panel in enumerate(panels):
            panel["times"] = (panel["times"] - first).round(0 if last - first > 1e6 else 3).tolist()
            panel["options"]["label"] = panel.pop("title")
            cards.append(pages.card(panel["options"]["label"], f'<div id="panel-{index}"></div>', panel.pop("note")))
        cards += [usage_card(meter, usage) for meter, usage in islice(self.usage.items(), MAX_METERS) if usage.totals]
        marks = sorted(self._marks, key=lambda mark: mark["time"])
        rows = [(_moment(mark["time"]), mark["meter"], mark["kind"], mark.pop("text")) for mark in marks]
        listing = f'<div id="messages">{pages.table(("Time (UTC)", "Meter", "Kind", "What"), rows)}</div>'
        left_out = self._counts.total() - len(marks)
        note = f"The last {left_out:,} are left out to keep the page small; --since shows them." if left_out else ""
        note += " Parts of days are listed once you zoom in to two months." * (last - first > 60 * 86_400)
        cards.append(pages.card("What changed", listing, note))
        counts = ", ".join(f"{count:,} {words}" for words, count in self._counts.most_common())
        subtitle = f"{_moment(first)} to {_moment(last)} UTC: {counts or 'nothing changed'}. {ZOOM}"
        data = {
            "from": first,
            "to": last,
            "closest": 3 if self.traces.cycles else 300,
            "panels": panels,
            "messages": marks,
        }
        return pages.document(self._name, subtitle, "".join(cards), data)


def _moment(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S.%f}"[:-4].removesuffix(".00")


def _short(values: Floats) -> list[float]:
    """Three digits are more than a chart can show."""
    return [
        round(value) if abs(value) >= 100 else float(f"{value:.3g}")
        for value in np.nan_to_num(values).round(4).tolist()
    ]


def _panel(
    meter: str, phase: int | None, envelope: Envelope, title: str, note: str, **options: object
) -> dict[str, Any]:
    name = f"{title}: {meter}" + (f", phase {phase}" if phase else "")
    return {
        "meter": meter,
        "phase": phase,
        "title": name,
        "note": note,
        "times": envelope.times,
        "marks": [],
        "options": options,
    }


def _power_panel(meter: str, phase: int | None, envelope: Envelope) -> dict[str, Any]:
    curve = {
        "kind": "power",
        "values": _short(envelope.mean[:, 0]),
        "low": _short(envelope.low[:, 0]),
        "high": _short(envelope.high[:, 0]),
    }
    note = "The line is the mean; the shade runs from least to greatest."
    return _panel(meter, phase, envelope, "Power", note, height=300, unit="W") | {"curves": [curve]}


def _waveform_panels(
    meter: str, phase: int, envelope: Envelope, tests: list[tuple[float, ...]]
) -> list[dict[str, Any]]:
    harmonics = _panel(
        meter, phase, envelope, "Harmonics", "RMS current of each odd harmonic.", height=240, unit="A", log=0.001
    )
    harmonics["curves"] = [
        {"name": str(2 * index + 1), "colour": f"hsl({(215 + 33 * index) % 360} 65% 50%)", "values": _short(amperes)}
        for index, amperes in enumerate(envelope.mean[:, 3:].T)
    ]
    is_adaptive = bool((envelope.low[:, 2] == 1).all())
    note = ADAPTIVE if is_adaptive else "An event needs the KFDA statistic to stay above the threshold for long enough."
    decision = _panel(
        meter, phase, envelope, "Statistic and threshold", note, height=240, log=0.1 if is_adaptive else 0.001
    )
    decision["curves"] = [
        {"name": "statistic", "colour": "var(--power)", "values": _short(envelope.high[:, 1])},
        {"name": "threshold", "colour": "var(--bad)", "values": _short(envelope.mean[:, 2])},
    ]
    decision["marks"] = [
        {
            "time": round(time, 3),
            "value": round(statistic, 1),
            "kind": "on" if statistic > threshold else "active",
            "text": f"KFDA {statistic:,.0f} against {threshold:g}, for {wording.watts(watts, signed=True)}",
        }
        for time, watts, statistic, threshold in tests
    ]
    return [_power_panel(meter, phase, envelope), harmonics, decision]
