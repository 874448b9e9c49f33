"""`edge_agent.analysis.detect` gives the messages of the `detect` command, for a file or a pandas Series."""

import copy
import json
import pickle
from datetime import date
from inspect import signature

import numpy as np
import pandas as pd
import pytest
import soundfile

import edge_agent
from edge_agent import InputError
from edge_agent.analysis import detect, read_power, read_waveform
from edge_agent.analysis.whole_pipeline import AGENT_ONLY_KEYS
from edge_agent.app.cli import files
from edge_agent.app.settings import Settings
from edge_agent.model.catalogue import MESSAGE_TYPES, parse_message
from edge_agent.pipeline.settings import DetectionSettings
from tests.support.data import DATA, ROOT
from tests.support.signals import Mains

WEEK = DATA / "uci_2008_april_week.txt.gz"


def rows(messages):
    return [json.loads(message.to_json()) for message in messages]


@pytest.fixture(scope="module")
def watts():
    """Return two days of a real home, moved to when the clocks go back in Europe, with an hour missing."""
    values = read_power(WEEK).watts[:2880]
    values[500:560] = np.nan
    return pd.Series(values, pd.date_range("2023-10-28", periods=len(values), freq="min"))


def test_a_power_file_gives_what_the_command_prints(cli):
    printed = cli("detect", WEEK).rows
    assert {"change_point", "appliance_event", "appliance_run"} <= {row["type"] for row in printed}
    assert rows(detect(str(WEEK))) == printed


def test_keywords_and_settings_do_what_the_options_do(cli, write):
    config = write("[broker]\nurl = 'mqtt://localhost'\n[hours]\nenabled = false\n", "agent.toml")
    options = ["--meter=m", "--timezone=Europe/Paris", "--until=2008-04-07", "--config", config]
    printed = cli("detect", WEEK, *options, "--set=power.least_step_w=900").rows
    assert {row["type"] for row in printed} >= {"appliance_event"}
    for settings in [{"power.least_step_w": 900}, {"power": {"least_step_w": 900}}]:
        keywords = {"timezone": "Europe/Paris", "until": date(2008, 4, 7), "config": config, "settings": settings}
        assert rows(detect(WEEK, meter="m", **keywords)) == printed


def test_a_waveform_gives_what_the_command_prints(cli, tmp_path):
    path = tmp_path / "a.flac"
    soundfile.write(path, np.column_stack(Mains(4).add(1000, on=1, off=3).samples) / [400, 50], 12_000, "PCM_24")
    printed = cli("detect", path, "--voltage-scale=400", "--current-scale=50", "--start=2024-03-01T07:00Z").rows
    assert len(printed) >= 2
    assert rows(detect(path, voltage_scale=400, current_scale=50, start=pd.Timestamp("2024-03-01 07:00Z"))) == printed


SERIES_FORMS = {
    "naive": lambda watts: watts,
    "zoned": lambda watts: watts.tz_localize("UTC").tz_convert("Europe/Berlin"),
    "west of Greenwich": lambda watts: watts.tz_localize("UTC").tz_convert("America/St_Johns"),
    "unsorted": lambda watts: watts.sample(frac=1, random_state=0),
    "repeated times": lambda watts: pd.concat([watts, watts[:9] + 50]),
    "nullable integers": lambda watts: watts.round().astype("Int64"),
    "float32": lambda watts: (watts / 1.7).astype("float32"),
    "starts with a gap": lambda watts: watts.mask(np.arange(len(watts)) < 450),
    "quarter hours": lambda watts: watts.resample("15min").mean(),
    "ten a second": lambda watts: watts.set_axis(pd.date_range("2024-01-01", periods=len(watts), freq="100ms")),
    "one column": lambda watts: watts.to_frame("load"),
}


@pytest.mark.parametrize("form", SERIES_FORMS)
def test_a_series_gives_what_the_command_prints_for_its_csv(cli, tmp_path, watts, form):
    series = SERIES_FORMS[form](watts)
    series.to_csv(tmp_path / "home.csv", index_label="time", header=["watts"])
    printed = cli("detect", tmp_path / "home.csv").rows
    assert printed
    assert rows(detect(series, meter="home")) == printed


def test_other_kinds_of_time_index_and_a_timezone(watts):
    expected = detect(watts)
    assert {message.meter for message in expected} == {"meter"}
    assert detect(watts.to_period("min")) == expected
    assert detect(watts.set_axis(watts.index.astype(object))) == expected
    local = watts.tz_localize("UTC").tz_convert("Europe/Berlin")
    assert detect(local.tz_localize(None), timezone="Europe/Berlin") == detect(local, timezone="Europe/Berlin")


def test_solar_may_be_a_series(cli, tmp_path, watts):
    solar = pd.Series(1500 * np.sin(np.arange(len(watts)) * np.pi / 720) ** 2, watts.index).round()
    for name, series in [("grid", watts - solar), ("solar", solar)]:
        series.to_csv(tmp_path / f"{name}.csv", index_label="time", header=["watts"])
    printed = cli("detect", tmp_path / "grid.csv", "--solar", tmp_path / "solar.csv").rows
    assert rows(detect(watts - solar, "grid", solar=solar)) == printed


def test_values_that_look_like_kw_give_a_warning_that_a_unit_removes(watts, recwarn):
    with pytest.warns(UserWarning, match="looks like kW") as caught:
        detect(watts / 1000)
    assert caught[0].filename == __file__
    sizes = [message.delta_w for message in detect(watts) if message.type == "appliance_event"]
    for series, unit in [(watts / 1000, "kW"), (watts / 60_000, "kWh")]:
        events = [message for message in detect(series, unit=unit) if message.type == "appliance_event"]
        assert sum(abs(event.delta_w) for event in events) == pytest.approx(np.abs(sizes).sum(), rel=0.01)
    assert not recwarn


def test_epoch_seconds_that_were_taken_as_nanoseconds_give_a_warning(watts):
    with pytest.warns(UserWarning, match="starts in 1970"):
        detect(watts.set_axis(pd.to_datetime(1_700_000_000 + 60 * np.arange(len(watts)))))


@pytest.mark.parametrize(
    ("change", "keywords", "cause"),
    [
        (lambda watts: watts.to_numpy(), {}, "pandas Series with a time index, but got ndarray"),
        (lambda watts: watts.tolist(), {}, "but got list"),
        (lambda watts: watts.reset_index(drop=True), {}, "needs an index of dates and times, but has RangeIndex"),
        (lambda watts: watts.reset_index(), {}, "has 2 columns"),
        (lambda watts: watts[:0], {}, "no readings"),
        (lambda watts: watts * np.nan, {}, "no readings"),
        (lambda watts: watts > 0, {}, "not bool"),
        (lambda watts: watts.astype(str) + " W", {}, "must hold numbers"),
        (lambda watts: "absent.csv", {}, "cannot read absent.csv"),
        (lambda watts: watts, {"meter": "a/b"}, "without / \\+ or #"),
        (lambda watts: watts, {"since": "2030-01-01"}, "no readings between `since` and `until`"),
        (lambda watts: watts, {"stamps": "middle"}, "stamps must be one of 'start', 'end'"),
        (lambda watts: watts, {"settings": ["hours.confidence=0.9"]}, "settings must be a dict"),
        (lambda watts: watts, {"hold": 0}, "hold must be 1 to"),
        (lambda watts: watts, {"timezone": "Mars/Olympus"}, "Mars/Olympus"),
        (lambda watts: watts, {"settings": {"hours.confidense": 0.9}}, "hours.confidense: no such setting"),
    ],
)
def test_input_that_cannot_work_names_its_cause(watts, change, keywords, cause):
    with pytest.raises(InputError, match=cause):
        detect(change(watts), **keywords)


def test_a_mixed_list_of_messages_makes_a_table(watts):
    messages = detect(watts)
    table = pd.DataFrame(messages)
    assert set(table["type"]) >= {"change_point", "appliance_event", "gap"}
    assert table["time"].tolist() == [message.time for message in messages]
    assert table["delta_w"].dropna().tolist() == [
        message.delta_w for message in messages if hasattr(message, "delta_w")
    ]


@pytest.mark.parametrize("message_type", MESSAGE_TYPES)
def test_each_message_type_is_exported_and_can_be_pickled_and_copied(message_type):
    example = (
        (ROOT / "docs/topics.md").read_text().split(f"# `{message_type}`\n")[1].split("```json")[1].split("```")[0]
    )
    message = parse_message(example)
    assert isinstance(message, getattr(edge_agent, type(message).__name__))
    assert isinstance(message, edge_agent.Message)
    for twin in (pickle.loads(pickle.dumps(message)), copy.copy(message), copy.deepcopy(message)):
        assert (twin, twin.to_json()) == (message, message.to_json())


def test_every_reading_option_of_the_command_is_a_documented_keyword():
    options = {option.opts[0].removeprefix("--").replace("-", "_") for option in files.detect.params}
    keywords = set(signature(detect).parameters)
    assert options - keywords == {"files", "format", "report", "set", "sample_format"}
    assert [keyword for keyword in keywords if f" {keyword}: " not in detect.__doc__] == []
    assert {*signature(read_power).parameters, *signature(read_waveform).parameters} - keywords == {"path"}


def test_every_key_of_the_agents_settings_is_used_or_known_to_be_ignored():
    assert set(Settings.model_fields) == {*DetectionSettings.model_fields, *AGENT_ONLY_KEYS}
