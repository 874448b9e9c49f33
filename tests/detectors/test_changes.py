"""`ChangeDetector` finds planted and real changes at both scales, and is quiet on stationary power."""

from datetime import UTC, datetime

import numpy as np
import pytest

from edge_agent import ChangeDetector, InputError
from tests.support.data import ABSENCES, APRIL_WEEK, epoch, uci, uci_path
from tests.support.signals import DAY, STREAMS, planted, stationary

DAY_S = 86_400
PLANTED_AT_S = 20 * DAY_S  # where `planted` puts its change


def test_april_week_has_about_the_32_segments_of_pinter_et_al():
    _, watts = uci(APRIL_WEEK)
    by_paper_rule = ChangeDetector("hours", rule="paper", range_w=(watts.min(), watts.max()), bins=12).extend(watts)
    by_default_rule = ChangeDetector("hours").extend(watts)
    assert 30 <= len(by_paper_rule) + 1 <= 33
    assert 24 <= len(by_default_rule) + 1 <= 45


@pytest.mark.parametrize("scale", ["hours", "lasting"])
@pytest.mark.parametrize("seed", range(3))
def test_update_and_any_chunks_give_the_same_changes(scale, seed):
    random = np.random.default_rng(seed)
    watts = planted("ar 0.9", seed, days_after=5)
    watts[random.integers(len(watts), size=50)] = np.nan
    expected = ChangeDetector(scale).extend(watts)
    assert expected

    detector = ChangeDetector(scale)
    results = [detector.update(value) for value in watts]
    assert [change for change in results if change is not None] == expected

    detector = ChangeDetector(scale)
    chunks = np.split(watts, np.sort(random.integers(len(watts), size=40)))
    assert [change for chunk in chunks for change in detector.extend(chunk)] == expected


@pytest.mark.parametrize(("before", "after"), [(20, 50), (20_000, 50_000), (-3000, -800), (400, -400)])
def test_default_bins_cover_small_large_and_negative_power(before, after):
    noise = np.random.default_rng(0).normal(1, 0.1, 800)
    (change,) = ChangeDetector("hours").extend(np.repeat([before, after], 400) * noise)
    assert change.offset_s == pytest.approx(400 * 60, abs=180)
    assert change.before.mean_w == pytest.approx(before, rel=0.05)
    assert change.after.mean_w == pytest.approx(after, rel=0.05)


@pytest.mark.parametrize("kind", STREAMS)
def test_lasting_is_quiet_on_stationary_streams(kind):
    false_alarms = 0
    for seed in range(20):
        false_alarms += len(ChangeDetector().extend(stationary(kind, 100 * DAY, seed)))
    assert false_alarms <= 20


def is_found_well(changes):
    """Return whether the planted change was reported once, within three days, and placed within six hours."""
    if len(changes) != 1:
        return False
    is_timely = changes[0].detected_at.timestamp() <= PLANTED_AT_S + 3 * DAY_S
    is_well_placed = abs(changes[0].offset_s - PLANTED_AT_S) <= 6 * 3600
    return is_timely and is_well_placed


@pytest.mark.parametrize("kind", ["ar 0.9", "ar 0.97", "fridges"])
def test_lasting_finds_a_planted_change_once(kind):
    successes = sum(is_found_well(ChangeDetector().extend(planted(kind, seed))) for seed in range(100))
    assert successes >= 90


def test_lasting_finds_the_absences_in_four_real_years(shared):
    times, watts = uci(uci_path(shared))
    changes = ChangeDetector(start=datetime.fromtimestamp(times[0], UTC)).extend(watts)
    change_times = np.array([change.time.timestamp() for change in changes])
    assert len(changes) <= 60
    assert np.diff(change_times).min() >= DAY_S

    absence_ends = [end for absence in ABSENCES for end in absence]
    missed = {end for end in absence_ends if np.abs(change_times - epoch(end)).min() > DAY_S}
    assert missed <= {"2007-04-11T10:46"}  # the home was little used in the days before this absence, too


def test_lasting_summary_gives_the_change_in_watts():
    (change,) = ChangeDetector().extend(np.repeat([200.0, 300.0], 5 * DAY))
    assert change.summary == (
        "the routine changed: mean power rose from 200 W to 300 W (4.8 to 7.2 kWh a day) "
        "and base load rose from 200 W to 300 W"
    )


@pytest.mark.parametrize(("before", "after", "alarms"), [(180, 195, 0), (180, 210, 1), (40, 55, 1)])
def test_lasting_ignores_changes_of_few_watts(before, after, alarms):
    assert len(ChangeDetector().extend(np.repeat([before, after], 5 * DAY))) == alarms


def test_recurring_segments_keep_their_pattern_id():
    levels = np.tile([100, 900, 3000], 10)
    noise = np.random.default_rng(0).normal(1, 0.05, 12_000)
    changes = ChangeDetector("hours").extend(np.repeat(levels, 400) * noise)
    assert len(changes) == 29

    # Each change carries the pattern of the segment that it ends.
    medians = [change.before.median_w for change in changes]
    assert medians == pytest.approx(levels[:-1], rel=0.05)
    patterns = [change.pattern for change in changes]
    assert len(set(patterns)) == 3
    assert patterns[3:] == patterns[:-3]


@pytest.mark.parametrize(
    ("settings", "named"),
    [({"confidence": 2}, "confidence"), ({"colour": 1}, "colour"), ({"rule": "paper"}, "range_w")],
)
def test_the_error_names_an_invalid_setting(settings, named):
    with pytest.raises(InputError, match=named):
        ChangeDetector("hours", **settings)
