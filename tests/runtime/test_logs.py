"""Input can neither flood the log nor write control characters to it."""

from tests.support.bench import Bench


def test_refusals_are_logged_escaped_and_at_a_limited_rate(caplog):
    bench = Bench()
    for _ in range(1000):
        bench.send("meters/m/power", "oops\x1b[2J")
    assert bench.counters.refusals["malformed"] == 1000
    assert len(caplog.records) == 1
    assert "\x1b" not in caplog.text
