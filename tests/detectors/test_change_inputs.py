"""`ChangeDetector` as a Python object: the inputs that it takes, its warnings, its trace and its copies."""

import copy
import doctest
import inspect
import pickle
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from edge_agent import ChangeDetector, InputError
from edge_agent.detectors import changes
from edge_agent.model.readings import Readings
from tests.support import references
from tests.support.data import APRIL_WEEK, uci
from tests.support.meter_runs import play_recording
from tests.support.signals import DAY, planted

pytestmark = pytest.mark.filterwarnings("error")

START = datetime(2026, 3, 27, tzinfo=UTC)  # two days before European clocks go forward
WEEK = uci(APRIL_WEEK)[1]
IS_MISSING = np.random.default_rng(0).random(len(WEEK)) < 0.2
WEEK_WITH_GAPS = np.where(IS_MISSING, np.nan, WEEK)


def dated(values, spacing="1min"):
    return pd.Series(values, pd.date_range(START, periods=len(values), freq=spacing))


def found(values, scale="hours", **arguments):
    changes = ChangeDetector(scale, **arguments).extend(values)
    assert changes
    return changes


@pytest.mark.parametrize(
    "convert",
    [
        lambda index: index,
        lambda index: index.tz_convert("Europe/Paris"),
        lambda index: index.tz_localize(None),
        lambda index: index.as_unit("s"),
        lambda index: index.tz_localize(None).to_period("min"),
        lambda index: index.astype(object),
        lambda index: index.astype("timestamp[us, tz=Europe/Paris][pyarrow]"),
    ],
)
def test_an_index_of_minutes_gives_the_same_as_a_start(convert):
    series = dated(WEEK_WITH_GAPS)
    series.index = convert(series.index)
    assert found(series) == found(WEEK_WITH_GAPS, start=START)


@pytest.mark.parametrize("scale", ["hours", "lasting"])
@pytest.mark.parametrize("spacing", ["10s", "90s", "15min", "1h"])
def test_any_spacing_dates_the_change(scale, spacing):
    series = dated(np.zeros(pd.Timedelta(days=6) // pd.Timedelta(spacing)), spacing)
    change_time = START + pd.Timedelta(days=3)
    series[:] = np.where(series.index < change_time, 2150, 2750)
    series.iloc[5::11] = np.nan
    (change,) = found(series.drop(series["2026-03-28 03:00":"2026-03-28 09:00"].index), scale)
    assert (change.time, change.offset_s) == (change_time, 3 * 86_400)
    assert change.adjusted_confidence > 0.99


def test_irregular_times_give_what_the_agent_gives_in_any_chunks():
    random = np.random.default_rng(0)
    seconds = np.cumsum(random.integers(15, 45, 2 * len(WEEK) - 500))
    times = START.timestamp() + seconds - seconds[0]
    watts = WEEK[seconds // 60]
    series = pd.Series(watts, pd.to_datetime(times, unit="s"))
    messages = play_recording([Readings(times, watts)])
    expected = [message for message in messages if getattr(message, "scale", None) == "hours"]
    assert found(series, meter="m") == expected

    detector = ChangeDetector("hours", meter="m")
    chunks = np.split(np.arange(len(series)), [0, 1, 2, *np.sort(random.integers(2, len(series), 50))])
    assert [change for chunk in chunks for change in detector.extend(series.iloc[chunk])] == expected


def test_unsorted_times_are_sorted_and_repeated_ones_are_skipped():
    series = dated(WEEK)
    assert found(series.sample(frac=1, random_state=0)) == found(series)
    with pytest.warns(UserWarning, match="skipped 501 of the values"):
        assert found(pd.concat([series, 0 * series[:500], pd.Series([5.0], series.index[:1] + pd.NaT)])) == found(
            series
        )

    detector = ChangeDetector("hours")
    first = detector.extend(series[:5000])
    with pytest.warns(UserWarning, match="skipped 1,000 of the values"):
        assert first + detector.extend(series[4000:]) == found(series)


def test_values_without_times_continue_from_an_index():
    detector = ChangeDetector("hours")
    assert detector.extend(dated(WEEK[:5000])) + detector.extend(WEEK[5000:]) == found(WEEK, start=START)


def test_an_explicit_start_wins_over_an_index():
    start = datetime(2020, 1, 1, tzinfo=UTC)
    assert found(dated(WEEK), start=start) == found(WEEK, start=start)
    with pytest.warns(UserWarning, match="time index is ignored"):
        assert found(dated(WEEK, "15min"), start=start) == found(WEEK, start=start)


def test_times_that_cannot_work_are_refused_or_warned_of():
    with pytest.raises(InputError, match="1970"):
        ChangeDetector().extend(pd.Series([1.0], pd.to_datetime(["1969-01-01"])))
    with pytest.warns(UserWarning, match="over an hour apart"):
        ChangeDetector().extend(dated([100.0] * 10, "1D"))


@pytest.mark.parametrize(
    "values",
    [
        np.ma.array(np.where(IS_MISSING, 9999, WEEK), mask=IS_MISSING),
        [None if is_missing else watts for watts, is_missing in zip(WEEK, IS_MISSING, strict=True)],
        pd.Series(WEEK_WITH_GAPS, dtype="Float64"),
        pd.Series(WEEK_WITH_GAPS, dtype="Float64").astype(object),
    ],
)
def test_every_marker_of_a_missing_value_acts_as_nan(values):
    assert found(values) == found(WEEK_WITH_GAPS)
    results = map(ChangeDetector("hours").update, values)
    assert [change for change in results if change] == found(WEEK_WITH_GAPS)


def test_a_table_of_one_column_is_a_series():
    assert found(WEEK[:, None]) == found(WEEK)
    assert found(dated(WEEK_WITH_GAPS).astype("Float64").to_frame()) == found(WEEK_WITH_GAPS, start=START)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.zeros((9, 2)), r"shape \(9, 2\)"),
        (5, "shape"),
        (["much"], "much"),
        (np.zeros(3, "datetime64[s]"), "datetime"),
    ],
)
def test_other_values_are_refused(values, cause):
    with pytest.raises(InputError, match=cause):
        ChangeDetector().extend(values)


@pytest.mark.parametrize("settings", [{}, {"range_w": (0, 8000)}])
@pytest.mark.parametrize("method", ["update", "extend", "trace"])
def test_kilowatts_give_one_warning_at_the_callers_line(settings, method):
    feed = getattr(ChangeDetector("hours", **settings), method)
    kilowatts = WEEK[:1000] / 1000
    with pytest.warns(UserWarning, match="kW") as caught:
        for values in kilowatts if method == "update" else np.split(kilowatts, 10):
            feed(values)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
@pytest.mark.parametrize("scale", ["hours", "lasting"])
@pytest.mark.parametrize("convert", [np.asarray, lambda watts: dated(watts, "50s"), dated])
def test_a_copy_continues_alike_and_independently(duplicate, scale, convert):
    watts = planted("ar 0.9", 0)
    watts[20 * DAY + 6] = np.nan  # the last value before the copy
    values = convert(watts)
    detector = ChangeDetector(scale, meter="m")
    detector.extend(values[: 20 * DAY + 7])
    twin = duplicate(detector)
    expected = detector.extend(values[20 * DAY + 7 :])
    assert expected
    assert twin.extend(values[20 * DAY + 7 :]) == expected


def test_a_pickle_of_another_release_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(changes, "_release", lambda: "0.0.1")
        old = pickle.dumps(ChangeDetector())
    with pytest.raises(InputError, match=r"pickled by edge-agent 0\.0\.1"):
        pickle.loads(old)


def test_the_repr_gives_the_arguments():
    detector = ChangeDetector("hours", range_w=[0, 900], bins=5)
    assert repr(detector) == "ChangeDetector(scale='hours', meter='meter', range_w=(0.0, 900.0), bins=5)"


def test_every_setting_is_a_documented_keyword():
    keywords = inspect.signature(ChangeDetector).parameters
    for key in {*changes.HoursSettings.model_fields, *changes.LastingSettings.model_fields} - {"enabled"}:
        assert key in keywords
        assert f" {key}: " in ChangeDetector.__doc__
    with pytest.raises(InputError, match="least_minutes"):
        ChangeDetector("lasting", least_minutes=60)


def test_the_example_of_update():
    (example,) = doctest.DocTestFinder().find(ChangeDetector.update, "update", module=False, globs={})
    assert doctest.DocTestRunner().run(example) == (0, 3)


@pytest.mark.parametrize(
    "arguments", [{"scale": "hours"}, {"scale": "lasting"}, {"scale": "hours", "rule": "paper", "range_w": (0, 9000)}]
)
def test_the_trace_has_the_changes_and_each_lies_above_the_threshold(arguments):
    watts = planted("ar 0.9", 0)[14 * DAY : 24 * DAY]
    table = pd.DataFrame(ChangeDetector(**arguments).trace(dated(watts)))
    assert list(table) == ["time", "jsd", "threshold", "window_s", "change"]
    assert table.time.is_monotonic_increasing
    reported = table.dropna()
    assert list(reported.change) == found(watts, start=START, **arguments)
    assert list(reported.time) == [change.detected_at for change in reported.change]
    assert (reported.jsd > reported.threshold).all()
    assert (table.jsd < table.threshold).any()


def test_the_traced_threshold_has_the_confidence_that_was_asked_for():
    tests = ChangeDetector("hours", rule="paper", range_w=(0, 9000), confidence=0.9).trace(WEEK[:1000])
    confidences = [references.significance(test.threshold, test.window_s / 60, 12) for test in tests]
    assert confidences == pytest.approx([0.9] * len(tests))
    assert len(tests) > 100


@pytest.mark.parametrize(
    "convert",
    [
        lambda times: times.astype(str),
        lambda times: times.tz_convert("Europe/Paris").astype(str).astype(object),
        lambda times: times.strftime("%Y-%m-%dT%H:%M").astype("category"),
        lambda times: pd.MultiIndex.from_product([["house"], times]),
        lambda times: pd.MultiIndex.from_product([times.astype(str), [7]]),
    ],
)
def test_times_as_iso_text_or_in_a_multiindex_are_used(convert):
    series = dated(WEEK[:2000], "5min")
    assert found(series.set_axis(convert(series.index))) == found(series)


@pytest.mark.parametrize(
    "convert",
    [
        lambda times: times.strftime("%d/%m/%Y %H:%M"),
        lambda times: times.strftime("%d %b %Y"),
        lambda times: pd.Index(times.time),
        lambda times: [*times.astype(str)[:-1], "total"],
        lambda times: pd.MultiIndex.from_arrays([times.date, times.hour]),
        lambda times: pd.MultiIndex.from_product([["house", "shed"], times[:1000]]),
    ],
)
def test_times_that_cannot_be_used_give_a_warning(convert):
    series = dated(WEEK[:2000], "5min")
    with pytest.warns(UserWarning, match="index.* is ignored") as caught:
        assert found(series.set_axis(convert(series.index))) == found(series.to_numpy())
    assert [warning.filename for warning in caught] == [__file__]


def test_an_index_of_other_labels_gives_no_warning():
    assert found(pd.Series(WEEK, [f"row {number}" for number in range(len(WEEK))])) == found(WEEK)


@pytest.mark.parametrize(
    "start", ["2026-03-27", "2026-03-27T01:00+01:00", START.date(), np.datetime64("2026-03-27", "ns")]
)
def test_start_may_be_text_a_date_or_a_datetime64(start):
    assert found(WEEK, start=start) == found(WEEK, start=START)


@pytest.mark.parametrize("start", ["27/03/2026", 1_774_569_600, pd.NaT, np.datetime64("NaT", "s")])
def test_another_start_is_refused(start):
    with pytest.raises(InputError, match="start must"):
        ChangeDetector(start=start)


def test_pandas_na_is_missing_in_a_list_and_in_update():
    values = [pd.NA if is_missing else watts for watts, is_missing in zip(WEEK, IS_MISSING, strict=True)]
    assert found(values) == found(np.array(values, object)) == found(WEEK_WITH_GAPS)
    assert list(filter(None, map(ChangeDetector("hours").update, values))) == found(WEEK_WITH_GAPS)


@pytest.mark.parametrize(
    ("scale", "keyword", "owner"), [("lasting", "confidence", "hours"), ("hours", "window_days", "lasting")]
)
def test_a_keyword_of_the_other_scale_is_named_as_such(scale, keyword, owner):
    with pytest.raises(InputError, match=f'{keyword} belongs to the scale "{owner}"'):
        ChangeDetector(scale, **{keyword: 0.9})
