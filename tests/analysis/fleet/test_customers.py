"""Checks which meters a fleet accepts, and the period that it derives from them."""

import numpy as np
import pytest

from edge_agent.analysis.fleet.customers import Fleet
from edge_agent.analysis.fleet.periods import MAX_DAYS


@pytest.mark.parametrize(
    ("count", "interval_s", "cause"),
    [
        (0, 60, "it has no readings"),
        (10, 7200, "its readings are over an hour apart"),
        (10, 60, "its readings cover under half of every half hour"),
    ],
)
def test_a_meter_is_left_out_with_the_true_cause(tmp_path, count, interval_s, cause):
    fleet = Fleet(tmp_path)
    seconds = np.full(count, float(interval_s))

    fleet.add("home", times=np.arange(count) * seconds, watts=np.full(count, 100.0), seconds=seconds)

    assert fleet.left_out == {"home": cause}


def test_the_period_is_limited_to_the_latest_days(tmp_path):
    fleet = Fleet(tmp_path)
    last_day = 2 * MAX_DAYS
    times = np.array([0.0, (last_day + 1) * 86_400 - 1800])

    fleet.add("home", times, watts=np.full(2, 100.0), seconds=np.full(2, 1800.0))

    assert fleet.period.last_day == last_day
    assert len(fleet.period) == MAX_DAYS
