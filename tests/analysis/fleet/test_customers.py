"""Checks which meters a fleet accepts, and the period that it derives from them."""

import numpy as np
import pytest

from edge_agent.analysis.fleet.customers import Fleet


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
