import subprocess

import numpy as np
import pytest
import soundfile

from edge_agent.analysis.traces import Envelope
from tests.support.data import APRIL_WEEK, uci_path
from tests.support.processes import COMMAND
from tests.support.signals import Mains


def test_an_envelope_keeps_every_extreme_in_bounded_room():
    values, envelope = np.random.default_rng(0).normal(size=(50_000, 1)), Envelope(100)
    for part in np.array_split(np.arange(50_000), 37):
        envelope.add(part.astype(float), values[part])
    assert 50 <= len(envelope.times) <= 100 and (envelope.low.min(), envelope.high.max()) == (
        values.min(),
        values.max(),
    )
    assert envelope.mean[0, 0] == pytest.approx(values[:512].mean())


@pytest.mark.parametrize(("command", "method"), [("detect", "adaptive"), ("replay", "adaptive"), ("detect", "slides")])
def test_a_waveform_report_shows_the_workings(browser, tmp_path, command, method):
    soundfile.write(tmp_path / "a.wav", np.column_stack(Mains().add(100).add(900, on=3).samples), 12_000, "FLOAT")
    options = ["--meter", "<!--<script>", "--set", f"waveform.method={method}", "--report", tmp_path / "r.html"]
    subprocess.run([*COMMAND, command, tmp_path / "a.wav", *options], check=True)
    browser.goto((tmp_path / "r.html").as_uri())
    assert browser.evaluate("charts.map(chart => chart.series.filter(each => each.isCurve).length)") == [1, 11, 2]
    assert browser.evaluate("charts[2].marks.filter(mark => 'value' in mark).length") == (method == "adaptive")
    assert browser.locator("#messages td").all_inner_texts()[1:] == [
        "<!--<script>",
        "on",
        "switched on, +900 W (appliance a1)",
    ]


def test_clicking_a_row_zooms_in(cli, browser, tmp_path):
    count = len(
        cli(
            "detect",
            APRIL_WEEK,
            "--set=power.events=false",
            "--set=alerts.left_on=0",
            "--set=alerts.always_on=0",
            "--report",
            tmp_path / "r.html",
        ).rows
    )
    browser.goto((tmp_path / "r.html").as_uri())
    rows = browser.locator("#messages tbody tr:visible")
    assert rows.count() == count == browser.evaluate("charts[0].marks.length")
    rows.nth(3).click()
    assert 0 < rows.count() < count / 2


def test_four_years_stay_under_five_megabytes(cli, shared, tmp_path):
    subprocess.run([*COMMAND, "detect", uci_path(shared), "--report", tmp_path / "r.html"], stdout=subprocess.DEVNULL)
    page = (tmp_path / "r.html").read_text()
    assert len(page.encode()) < 5e6 and page.count("<td>lasting</td>") == 48 and "Energy by month" in page
