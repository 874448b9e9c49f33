"""Checks the HTML report of `detect` and `replay`, mostly by opening it in a browser."""

import subprocess

import numpy as np
import pytest
import soundfile

from edge_agent import ChangeDetector
from edge_agent.analysis.charts import time_charts
from edge_agent.analysis.traces import Envelope, Traces
from edge_agent.model.readings import Readings
from tests.support.data import APRIL_WEEK, uci, uci_path
from tests.support.meter_runs import new_meter, play_recording
from tests.support.processes import COMMAND
from tests.support.signals import Mains


def test_an_envelope_keeps_every_extreme_in_a_bounded_number_of_points():
    values = np.random.default_rng(0).normal(size=(50_000, 1))
    envelope = Envelope(max_points=100)
    for indices in np.array_split(np.arange(50_000), 37):
        envelope.add(indices.astype(float), values[indices])

    assert 50 <= len(envelope.times) <= 100
    assert envelope.low.min() == values.min()
    assert envelope.high.max() == values.max()
    assert envelope.mean[0, 0] == pytest.approx(values[:512].mean())


@pytest.mark.parametrize(("command", "method"), [("detect", "adaptive"), ("replay", "adaptive"), ("detect", "slides")])
def test_a_waveform_report_shows_power_harmonics_and_the_statistic(browser, tmp_path, command, method):
    recording = tmp_path / "kettle.wav"
    report = tmp_path / "report.html"
    signal = Mains().add(100).add(900, on=3)
    soundfile.write(recording, np.column_stack(signal.samples), 12_000, "FLOAT")
    meter = "<!--<script>"  # it must appear as text, and not break the page
    options = ["--meter", meter, "--set", f"waveform.method={method}", "--report", report]

    subprocess.run([*COMMAND, command, recording, *options], check=True)

    browser.goto(report.as_uri())
    curve_counts = browser.evaluate("charts.map(chart => chart.series.filter(each => each.isCurve).length)")
    assert curve_counts == [1, 11, 2]
    kfda_dots = browser.evaluate("charts[2].marks.filter(mark => 'value' in mark).map(mark => mark.value)")
    assert len(kfda_dots) == (1 if method == "adaptive" else 0)
    axis_top = browser.evaluate("charts[2].scales.y.max")
    assert all(dot <= axis_top for dot in kfda_dots)
    cells = browser.locator("#messages td").all_inner_texts()
    assert cells[1:] == [meter, "on", "switched on, +900 W (appliance a1)"]
    assert "Switched on: 1." in browser.locator("main > .note").inner_text()


def test_clicking_a_row_zooms_in(cli, browser, tmp_path):
    report = tmp_path / "report.html"
    only_change_points = ["--set=power.events=false", "--set=alerts.left_on=0", "--set=alerts.always_on=0"]
    count = len(cli("detect", APRIL_WEEK, *only_change_points, "--report", report).rows)

    browser.goto(report.as_uri())
    visible_rows = browser.locator("#messages tbody tr:visible")
    assert visible_rows.count() == count
    assert browser.evaluate("charts[0].marks.length") == count

    visible_rows.nth(3).click()
    assert 0 < visible_rows.count() < count / 2


def test_uncertain_change_points_are_marked_as_such(cli, browser, tmp_path):
    report = tmp_path / "report.html"
    rows = cli("detect", APRIL_WEEK, "--report", report).rows
    uncertain_count = sum(row.get("scale") == "hours" and row["adjusted_confidence"] < 0.99 for row in rows)

    browser.goto(report.as_uri())
    assert browser.evaluate("charts[0].marks.filter(mark => mark.uncertain).length") == uncertain_count > 0
    assert browser.locator("#messages tr", has_text="may be chance; ").count() == uncertain_count
    assert "may be chance" in browser.locator(".legend").first.inner_text()


def test_the_divergence_chart_has_the_tests_that_python_gives():
    times, watts = uci(APRIL_WEEK)
    traces = Traces()
    meter = new_meter()
    traces.observe_changes(meter)
    traces.add_power("m", times, watts)
    play_recording([Readings(times, watts)], meter)

    _, hours, lasting = time_charts(traces)
    for chart in (hours, lasting):
        tests = ChangeDetector(chart.message_kind).trace(watts[:-1])  # the meter's last minute never ends
        divergence, threshold = chart.curves
        assert divergence["values"] == pytest.approx([test.jsd for test in tests], rel=0.01, abs=1e-4)
        assert threshold["values"] == pytest.approx([test.threshold for test in tests], rel=0.01, abs=1e-4)


def test_the_energy_chart_has_axes(cli, browser, tmp_path):
    report = tmp_path / "report.html"
    cli("detect", APRIL_WEEK, "--report", report)

    browser.goto(report.as_uri())
    card = browser.locator(".card", has_text="Energy by day")
    dates = card.locator("td:nth-child(1)").all_inner_texts()
    totals = card.locator("td:nth-child(2)").all_inner_texts()
    top, _, bottom = card.locator(".kwh-axis span").all_inner_texts()
    assert top == f"{max(totals, key=float)} kWh"
    assert bottom == "0.00 kWh"
    date_labels = card.locator(".date-axis span").all_inner_texts()
    assert date_labels[::2] == dates[::2]


def test_four_years_stay_under_five_megabytes(shared, tmp_path):
    report = tmp_path / "report.html"
    subprocess.run([*COMMAND, "detect", uci_path(shared), "--report", report], stdout=subprocess.DEVNULL)

    page = report.read_text()
    assert len(page.encode()) < 5e6
    assert page.count("<td>lasting</td>") == 48
    assert "Energy by month" in page
