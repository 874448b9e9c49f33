"""Input can neither flood the log nor write control characters to it."""

from edge_agent.runtime.counters import MAX_ORIGIN_LENGTH, Counters
from tests.support.bench import Bench


def test_refusals_are_logged_escaped_and_at_a_limited_rate(caplog):
    bench = Bench()
    for _ in range(1000):
        bench.send("meters/m/power", "oops\x1b[2J")
    assert bench.counters.refusals["malformed"] == 1000
    assert len(caplog.records) == 1
    assert "\x1b" not in caplog.text


def test_an_internal_error_quotes_only_the_start_of_a_long_topic(caplog):
    Counters().refuse(ZeroDivisionError(), "x" * 60_000)
    assert len(caplog.messages[0]) < 2 * MAX_ORIGIN_LENGTH
