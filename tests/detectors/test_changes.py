from datetime import UTC, datetime

import numpy as np
import pytest

from edge_agent import ChangeDetector, InputError
from tests.support.data import ABSENCES, APRIL_WEEK, epoch, uci, uci_path
from tests.support.signals import DAY, STREAMS, planted, stationary


def test_april_week_has_the_papers_number_of_segments():
    watts = uci(APRIL_WEEK)[1]
    exact = ChangeDetector("hours", rule="paper", range_w=(watts.min(), watts.max()), bins=12).extend(watts)
    assert 30 <= len(exact) + 1 <= 33
    assert 24 <= len(ChangeDetector("hours").extend(watts)) + 1 <= 45


@pytest.mark.parametrize("scale", ["hours", "lasting"])
@pytest.mark.parametrize("seed", range(3))
def test_update_and_any_chunks_give_the_same_changes(scale, seed):
    random, watts = np.random.default_rng(seed), planted("ar 0.9", seed, 5)
    watts[random.integers(len(watts), size=50)] = np.nan
    whole, one_by_one, in_chunks = (ChangeDetector(scale) for _ in range(3))
    expected = whole.extend(watts)
    assert expected
    assert list(filter(None, map(one_by_one.update, watts))) == expected
    chunks = np.split(watts, np.sort(random.integers(len(watts), size=40)))
    assert [change for chunk in chunks for change in in_chunks.extend(chunk)] == expected


@pytest.mark.parametrize(("before", "after"), [(20, 50), (20_000, 50_000), (-3000, -800), (400, -400)])
def test_no_range_is_needed(before, after):
    noise = np.random.default_rng(0).normal(1, 0.1, 800)
    (change,) = ChangeDetector("hours").extend(np.repeat([before, after], 400) * noise)
    assert change.offset_s == pytest.approx(400 * 60, abs=180)
    assert (change.before.mean_w, change.after.mean_w) == pytest.approx((before, after), rel=0.05)


@pytest.mark.parametrize("kind", STREAMS)
def test_lasting_is_quiet_on_stationary_streams(kind):
    alarms = sum(len(ChangeDetector().extend(stationary(kind, 100 * DAY, seed))) for seed in range(20))
    assert alarms <= 20


@pytest.mark.parametrize("kind", STREAMS[1:])
def test_lasting_finds_a_planted_change_once(kind):
    def found_well(changes):
        is_timely = len(changes) == 1 and changes[0].detected_at.timestamp() <= 23 * 86_400
        return is_timely and abs(changes[0].offset_s - 20 * 86_400) <= 6 * 3600

    assert sum(found_well(ChangeDetector().extend(planted(kind, seed))) for seed in range(100)) >= 90


def test_lasting_on_four_real_years(shared):
    times, watts = uci(uci_path(shared))
    changes = ChangeDetector(start=datetime.fromtimestamp(times[0], UTC)).extend(watts)
    found = np.array([change.time.timestamp() for change in changes])
    missed = [end for absence in ABSENCES for end in absence if np.abs(found - epoch(end)).min() > 86_400]
    assert len(changes) <= 60 and np.diff(found).min() >= 86_400
    assert set(missed) <= {"2007-04-11T10:46"}  # the home was little used in the days before, too


def test_lasting_says_what_changed_in_watts():
    (change,) = ChangeDetector().extend(np.repeat([200.0, 300.0], 5 * DAY))
    assert change.summary == (
        "the routine changed: mean power rose from 200 W to 300 W (4.8 to 7.2 kWh a day) "
        "and base load rose from 200 W to 300 W"
    )


@pytest.mark.parametrize(("before", "after", "alarms"), [(180, 195, 0), (180, 210, 1), (40, 55, 1)])
def test_lasting_passes_over_trifles(before, after, alarms):
    assert len(ChangeDetector().extend(np.repeat([before, after], 5 * DAY))) == alarms


def test_recurring_segments_keep_their_pattern_id():
    levels = np.tile([100, 900, 3000], 10)
    changes = ChangeDetector("hours").extend(np.repeat(levels, 400) * np.random.default_rng(0).normal(1, 0.05, 12_000))
    pairs = {(round(change.before.median_w, -2) // 500, change.pattern) for change in changes}
    assert len(changes) == 29 and len(pairs) == len({pattern for _, pattern in pairs}) == 3


@pytest.mark.parametrize(
    ("settings", "named"),
    [({"confidence": 2}, "confidence"), ({"colour": 1}, "colour"), ({"rule": "paper"}, "range_w")],
)
def test_a_bad_setting_is_named(settings, named):
    with pytest.raises(InputError, match=named):
        ChangeDetector("hours", **settings)
