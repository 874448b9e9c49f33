"""The input's health check fails on silence and on a run of bad payloads, and passes again when a reading arrives."""

import pytest

from edge_agent.runtime.health import InputHealth, silence_timeout_s
from tests.support.bench import Bench

HALF_HOUR_S = 1800


def listen(health, bench, seconds, cadence_s=None, *, is_listening=True):
    """Update the health check once a second for some time."""
    for _ in range(seconds):
        health.update(bench.now, cadence_s, is_listening=is_listening)
        bench.now += 1


@pytest.mark.parametrize(
    ("payloads", "cause"), [([], "nothing has arrived"), (["oops"] * 3, "every payload is refused")]
)
def test_health_fails_until_a_reading_arrives(payloads, cause, caplog):
    bench = Bench()
    health = InputHealth(bench.counters, None)
    listen(health, bench, 1)
    for payload in payloads:
        bench.send("meters/m/power", payload)
    for _ in range(4):
        listen(health, bench, 1)
        assert health.problem is None
    listen(health, bench, 65)
    assert cause in health.problem
    assert cause in caplog.text

    bench.send("meters/m/power", 5)
    listen(health, bench, 5000, HALF_HOUR_S)
    assert health.problem is None
    listen(health, bench, 900, HALF_HOUR_S)  # Now the meter has missed three readings.
    assert health.problem is not None


def test_silence_does_not_count_while_the_agent_is_not_listening():
    bench = Bench()
    health = InputHealth(bench.counters, None)
    listen(health, bench, 600, is_listening=False)
    assert health.problem is None
    assert health.notice is None


@pytest.mark.parametrize(("cadence_s", "timeout_s"), [(None, 60), (1, 300), (HALF_HOUR_S, 5400)])
def test_the_silence_timeout_follows_the_reading_interval(cadence_s, timeout_s):
    assert silence_timeout_s(cadence_s) == timeout_s
