"""Describes the time charts of a `detect` report, as the data that the report's script draws.

The script is the report's JavaScript. `Traces` holds the curves that were collected during detection, each as an
envelope: the minimum (`low`), mean and maximum (`high`) of its columns in buckets of time.

The waveform detector has two methods, which both compare a statistic with a threshold in every mains cycle. In the
adaptive method the statistic is the change relative to the noise. It only proposes an appliance event, which a kernel
Fisher discriminant (KFDA) test must then confirm. In the method "slides", the statistic is itself that of KFDA.
"""

from dataclasses import dataclass, field
from typing import Any, NotRequired, TypedDict

import numpy as np

from edge_agent.analysis.traces import (
    HARMONIC_COLUMNS,
    STATISTIC_COLUMN,
    THRESHOLD_COLUMN,
    WATTS_COLUMN,
    ChartedTest,
    Envelope,
    Traces,
)
from edge_agent.model import wording
from edge_agent.model.readings import Floats

POWER_HEIGHT_PX = 300
DETAIL_HEIGHT_PX = 240
FIRST_HUE = 215  # the fundamental's hue in degrees, which is blue like the power curve
HUE_STEP = 33  # the degrees between hues, which spread the 11 harmonics around the colour wheel
# The lower ends of the logarithmic axes.
MIN_AMPERES = 0.001
MIN_NOISE_RATIO = 0.1
MIN_KFDA_STATISTIC = 0.001
MIN_DIVERGENCE_BITS = 0.001
# The script colours a dot like a message of the same kind.
PASSED_TEST_KIND = "on"  # green
FAILED_TEST_KIND = "active"  # grey

ADAPTIVE_NOTE = (
    "The statistic passes the threshold when a harmonic changes by more than its own noise. A kernel Fisher "
    "discriminant (KFDA) test then compares the two sides. Each dot is one test: green passed and grey did not. "
    "Values beyond the axis are drawn at its top; point at a dot to read its value. "
    "An event also needs a step of at least waveform.least_step_w."
)
SLIDES_NOTE = (
    "The method of Wild, Barsim and Yang (2015). An event is reported when the kernel Fisher discriminant (KFDA) "
    "statistic stays above the threshold for long enough."
)
DIVERGENCE_NOTE = (
    "At each test, the largest Jensen-Shannon divergence between the two sides of a split of the window, in bits. "
    "Above the threshold, the split is significant. It is reported once both sides are long enough, if their power "
    "differs by 5% or more, and is then marked at the time of the split, which lies before that of the test."
)


class Curve(TypedDict):
    """One line of a chart. Each list has a value for each of the chart's times."""

    values: list[float]
    low: NotRequired[list[float]]
    """The script shades the band between `low` and `high`."""
    high: NotRequired[list[float]]
    name: NotRequired[str]
    """The curve's entry in the legend."""
    colour: NotRequired[str]
    kind: NotRequired[str]


class Dot(TypedDict):
    """One KFDA test, as a point on a chart."""

    time: float
    """In seconds since 1970."""
    value: float
    kind: str
    text: str
    """Shown when the user points at the dot."""


@dataclass(frozen=True)
class TimeChart:
    """One chart, for one meter or one phase of it."""

    subject: str
    meter: str
    phase: int | None
    note: str
    times: Floats
    """In seconds since 1970."""
    curves: list[Curve]
    options: dict[str, Any]
    """`height` in pixels, and optionally `unit`, and `log` for the lower end of a logarithmic axis."""
    dots: list[Dot] = field(default_factory=list)
    message_kind: str | None = None
    """The only kind of message to mark on it. By default it has all of the meter's."""

    @property
    def title(self) -> str:
        title = f"{self.subject}: {self.meter}"
        return f"{title}, phase {self.phase}" if self.phase else title

    def script_data(self, origin: float, time_decimals: int) -> dict[str, Any]:
        """Return the chart for the script. To save digits, `times` become seconds since `origin`.

        The script adds the origin back, so the dots keep their times since 1970.
        """
        return {
            "meter": self.meter,
            "phase": self.phase,
            "times": (self.times - origin).round(time_decimals).tolist(),
            "marks": self.dots,
            "kind": self.message_kind,
            "options": self.options | {"label": self.title},
            "curves": self.curves,
        }


def time_charts(traces: Traces) -> list[TimeChart]:
    """Return the charts of each meter of a power file, or of each phase of a waveform file's only meter."""
    charts = []
    for meter, envelope in traces.power.items():
        charts.append(_power_chart(meter, None, envelope))
        for scale, curve in traces.divergences.get(meter, {}).items():
            if len(curve.envelope().times) > 1:
                charts.append(_divergence_chart(meter, scale, curve.envelope()))
    for (meter, phase), envelope in traces.waveforms.items():
        charts.append(_power_chart(meter, phase, envelope))
        charts.append(_harmonics_chart(meter, phase, envelope))
        charts.append(_statistic_chart(meter, phase, envelope, traces.kfda_tests.get(phase, [])))
    return charts


def _power_chart(meter: str, phase: int | None, envelope: Envelope) -> TimeChart:
    curve: Curve = {
        "kind": "power",
        "values": _shorten(envelope.mean[:, WATTS_COLUMN]),
        "low": _shorten(envelope.low[:, WATTS_COLUMN]),
        "high": _shorten(envelope.high[:, WATTS_COLUMN]),
    }
    return TimeChart(
        subject="Power",
        meter=meter,
        phase=phase,
        note="The line is the mean power. The shaded band runs from the minimum to the maximum.",
        times=envelope.times,
        curves=[curve],
        options={"height": POWER_HEIGHT_PX, "unit": "W"},
    )


def _divergence_chart(meter: str, scale: str, envelope: Envelope) -> TimeChart:
    """Return the chart that shows why the search at one time scale did or did not report a change point."""
    divergences, _ = envelope.high.T
    _, thresholds = envelope.mean.T
    return TimeChart(
        subject=f'Divergence for "{scale}" change points',
        meter=meter,
        phase=None,
        note=DIVERGENCE_NOTE,
        times=envelope.times,
        curves=[
            {"name": "divergence", "colour": "var(--power)", "values": _shorten(divergences)},
            {"name": "threshold", "colour": "var(--bad)", "values": _shorten(thresholds)},
        ],
        options={"height": DETAIL_HEIGHT_PX, "log": MIN_DIVERGENCE_BITS},
        message_kind=scale,
    )


def _harmonics_chart(meter: str, phase: int, envelope: Envelope) -> TimeChart:
    curves: list[Curve] = []
    for index, amperes in enumerate(envelope.mean[:, HARMONIC_COLUMNS].T):
        hue = (FIRST_HUE + HUE_STEP * index) % 360
        curves.append({"name": str(2 * index + 1), "colour": f"hsl({hue} 65% 50%)", "values": _shorten(amperes)})
    return TimeChart(
        subject="Harmonics",
        meter=meter,
        phase=phase,
        note="The RMS current of each odd harmonic.",
        times=envelope.times,
        curves=curves,
        options={"height": DETAIL_HEIGHT_PX, "unit": "A", "log": MIN_AMPERES},
    )


def _statistic_chart(meter: str, phase: int, envelope: Envelope, tests: list[ChartedTest]) -> TimeChart:
    """Return the chart that shows why the detector did or did not report an event."""
    # The adaptive method traces a ratio to its noise threshold, so the threshold in its trace is always 1.
    is_adaptive = bool((envelope.low[:, THRESHOLD_COLUMN] == 1).all())
    statistics = _shorten(envelope.high[:, STATISTIC_COLUMN])
    thresholds = _shorten(envelope.mean[:, THRESHOLD_COLUMN])
    axis_top = max(*statistics, *thresholds)  # the script fits the axis to the curves, and not to the dots
    return TimeChart(
        subject="Statistic and threshold",
        meter=meter,
        phase=phase,
        note=ADAPTIVE_NOTE if is_adaptive else SLIDES_NOTE,
        times=envelope.times,
        curves=[
            {"name": "statistic", "colour": "var(--power)", "values": statistics},
            {"name": "threshold", "colour": "var(--bad)", "values": thresholds},
        ],
        options={"height": DETAIL_HEIGHT_PX, "log": MIN_NOISE_RATIO if is_adaptive else MIN_KFDA_STATISTIC},
        dots=[_kfda_dot(test, axis_top) for test in tests],
    )


def _kfda_dot(test: ChartedTest, axis_top: float) -> Dot:
    step = wording.watts(test.step_w, signed=True)
    return {
        "time": round(test.time, 3),
        "value": min(round(test.statistic, 1), axis_top),
        "kind": PASSED_TEST_KIND if test.statistic > test.threshold else FAILED_TEST_KIND,
        "text": f"KFDA statistic {test.statistic:,.0f} (threshold {test.threshold:g}) for a step of {step}",
    }


def _shorten(values: Floats) -> list[float]:
    """Round to three significant digits, or to a whole number from 100 on. A chart cannot show more."""
    numbers = np.nan_to_num(values).round(4).tolist()
    return [round(number) if abs(number) >= 100 else float(f"{number:.3g}") for number in numbers]
