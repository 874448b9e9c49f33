"""`ChangeDetector` finds planted and real changes at both scales, and is quiet on stationary power."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from edge_agent import ChangeDetector, InputError
from edge_agent.adapters.web.marks import as_mark
from edge_agent.model.readings import Readings
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import StoredMeter
from tests.support.data import ABSENCES, APRIL_WEEK, epoch, uci, uci_path
from tests.support.meter_runs import new_meter, play_with_restarts
from tests.support.signals import DAY, STREAMS, T0, alternating, planted, stationary, steady_load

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


@pytest.mark.parametrize("scale", ["hours", "lasting"])
@pytest.mark.parametrize(("before", "after"), [(2150, 2750), (-2750, -2150), (5e6, 5.3e6), (-4e5, -4.4e5), (8e8, 9e8)])
def test_a_step_inside_one_fixed_bin_is_found(scale, before, after):
    noise = np.random.default_rng(0).normal(1, 0.005, 6 * DAY)
    (change,) = ChangeDetector(scale).extend(np.repeat([before, after], 3 * DAY) * noise)
    assert change.offset_s == pytest.approx(3 * DAY_S, abs=60)
    assert change.adjusted_confidence >= 0.99
    assert len(change.to_json()) < 1000


def test_a_step_of_one_level_of_a_load_with_two_is_found():
    is_on = np.arange(20 * DAY) // 120 % 2
    (change,) = ChangeDetector().extend(np.where(is_on, np.repeat([2150, 2750], 10 * DAY), 100))
    assert change.offset_s == pytest.approx(10 * DAY_S, abs=2 * 3600)


@pytest.mark.parametrize("rho", [0, 0.9])
def test_lasting_places_steps_of_a_fifth_on_steady_loads(rho):
    random = np.random.default_rng(0)
    placed = 0
    for _ in range(100):
        step_minute = 10 * DAY + random.integers(DAY)
        watts = steady_load(15 * DAY, random.uniform(0.01, 0.1), rho, random)
        watts[step_minute:] *= random.choice([0.8, 1.2])
        placed += any(abs(change.offset_s - 60 * step_minute) <= 7200 for change in ChangeDetector().extend(watts))
    assert placed >= 95


@pytest.mark.parametrize("rho", [0, 0.9, 0.99])
def test_lasting_is_quiet_on_steady_loads(rho):
    random = np.random.default_rng(0)
    years = [steady_load(365 * DAY, noise, rho, random) for noise in (0.01, 0.03, 0.05, 0.1, 0.2)]
    assert sum(len(ChangeDetector().extend(watts)) for watts in years) <= 4


def test_hours_is_seldom_sure_of_a_change_in_correlated_noise():
    weeks = 50
    changes = ChangeDetector("hours").extend(stationary("ar 0.9", weeks * 7 * DAY, 0))
    confidences = np.array([change.adjusted_confidence for change in changes])
    assert len(changes) > 15 * weeks
    assert np.sum(confidences >= 0.99) <= weeks / 2
    assert 0.04 <= np.mean(confidences >= 0.9) <= 0.12
    assert all(change.adjusted_confidence <= change.confidence for change in changes)


@pytest.mark.parametrize(("factor", "gain"), [(4, 1), (0.25, 1), (4, 3000), (4, -1)])
def test_hours_is_sure_of_most_fourfold_changes_in_that_noise(factor, gain):
    changes = ChangeDetector("hours").extend(gain * alternating(100 * DAY, 1, factor))
    sure_minutes = np.array([change.offset_s / 60 for change in changes if not change.is_uncertain])
    assert 0.75 <= len(sure_minutes) / 199 <= 1
    assert np.mean(np.abs((sure_minutes + 360) % 720 - 360) <= 30) > 0.95


def test_a_change_of_spread_alone_can_be_sure():
    watts = 1000 + np.repeat([20, 200], 600) * np.random.default_rng(0).normal(size=1200)
    (change,) = ChangeDetector("hours").extend(watts)
    assert change.adjusted_confidence >= 0.99


def test_only_an_uncertain_change_has_its_confidence_in_the_summary():
    changes = ChangeDetector("hours").extend(uci(APRIL_WEEK)[1])
    assert {change.is_uncertain for change in changes} == {True, False}
    for change in changes:
        percent = int(100 * change.adjusted_confidence + 1e-6) or "under 1"
        ending = f" (may be chance; {percent}% confidence)"
        assert change.summary.endswith(ending) == (change.adjusted_confidence < 0.99)


def test_a_lasting_change_gives_its_confidence_but_is_not_marked_as_chance():
    (change,) = ChangeDetector("lasting").extend([200.0] * 3 * DAY + [400.0] * 2 * DAY)
    change = replace(change, adjusted_confidence=0.9876)
    assert change.summary.endswith(" W (98% confidence)")
    assert "uncertain" not in as_mark(change)


@pytest.mark.parametrize("seed", range(3))
def test_restarts_do_not_affect_changes_in_divided_bins(seed):
    random = np.random.default_rng(seed)
    # The share of the time at the higher level drifts, so its bin is often divided only because it was before.
    days = 20
    high_w = np.repeat([2150, 2750], days // 2 * DAY)
    high_minutes = np.repeat([150, *random.choice([120, 150], days - 1, p=[0.8, 0.2])], DAY)
    is_high = np.arange(days * DAY) % 300 < high_minutes
    watts = np.where(is_high, high_w, 300) * random.normal(1, 0.02, days * DAY)
    times = T0 + 60.0 * np.arange(len(watts))
    inputs = [Readings(times[part].tolist(), watts[part].tolist()) for part in np.split(np.arange(len(watts)), 40)]
    settings = DetectionSettings(power={"events": False})

    def changes(restart_chance):
        _, messages = play_with_restarts(
            inputs, settings, random, stop_chance=0.8 * restart_chance, restart_chance=restart_chance
        )
        return [message for message in messages if message.type == "change_point"]

    expected = changes(restart_chance=0)
    assert {change.scale for change in expected} == {"hours", "lasting"}
    assert changes(restart_chance=1) == expected


@pytest.mark.parametrize("divided", [[-1], [109], [70, 60], [1, 2, 3], "text"])
def test_an_invalid_list_of_divided_bins_is_reported_as_damage(divided):
    snapshot = new_meter().snapshot()
    next(part for part in snapshot if part.part == "hours").fields["divided"] = divided
    damage = []
    StoredMeter.restored("m", DetectionSettings(), snapshot, damage.append)
    assert [report.checkpoint.part for report in damage] == ["hours"]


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


@pytest.mark.parametrize(("days_before", "days_after"), [(2, 2), (3, 2), (3, 5)])
def test_lasting_places_a_clean_step_at_any_minute_after_a_short_history(days_before, days_after):
    random = np.random.default_rng(days_before + days_after)
    placed = 0
    for _ in range(100):
        step_minute = days_before * DAY + random.integers(DAY)
        watts = steady_load(step_minute + days_after * DAY, 0.01, 0, random)
        watts[step_minute:] *= random.choice([0.8, 1.2])
        placed += any(abs(change.offset_s / 60 - step_minute) <= 120 for change in ChangeDetector().extend(watts))
    assert placed >= 99
