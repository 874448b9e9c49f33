import asyncio
import subprocess
import sys

import pytest

from edge_agent.app.demo.signals import kitchen
from edge_agent.formats.native.frames import pack_frame
from edge_agent.model.readings import Delivery, Readings
from tests.support.bench import Bench
from tests.support.signals import T0


@pytest.mark.parametrize(
    ("topic", "payload", "reason"),
    [
        ("meters/m/power", b" " * 200 + b"1", "too_large"),
        (f"meters/{'x' * 129}/power", 1, "meter_id"),
        ("meters//power", 1, "meter_id"),
        ("meters/a\nb/power", 1, "meter_id"),
        ("meters/third/power", 1, "too_many_meters"),
        ("meters/m/power", "nan", "not_finite"),
        ("meters/m/power", '{"time": 1600000000, "watts": 1}', None),
        ("meters/m/waveform", b"EAWF", "truncated"),
        ("meters/m/waveform", pack_frame(next(kitchen(T0))), "too_many_meters"),
    ],
    ids=range(9),
)
def test_limits_are_counted_by_reason(topic, payload, reason):
    bench = Bench(limits={"power_payload_bytes": 100, "meters": 2, "waveform_meters": 0})
    for meter in "mn":
        bench.send(f"meters/{meter}/power", 1)
    bench.send(topic, payload, after=1)
    assert list(bench.counts.refusals) == ([reason] if reason else [])


def test_refusals_are_logged_at_a_limited_rate(caplog):
    bench = Bench()
    for _ in range(1000):
        bench.send("meters/m/power", "oops\x1b[2J")
    assert (bench.counts.refusals["malformed"], len(caplog.records)) == (1000, 1) and "\x1b" not in caplog.text


def test_a_retained_reading_is_not_live():
    bench = Bench()
    bench.send("meters/m/power", 5000, retained=True)
    assert (len(bench.table), bench.counts.refusals["retained"]) == (0, 1)


def test_our_own_fault_is_loud_and_stops_no_other_meter(caplog):
    bench = Bench()
    bench.send("meters/m/power", 1)
    bench.table.active["m"].meter.take = None
    for meter in "mn":
        bench.send(f"meters/{meter}/power", 1, after=1)
    assert (bench.counts.refusals["internal_error"], bench.counts.readings) == (1, 2) and "Traceback" in caplog.text


def test_a_last_step_is_settled_by_a_timer():
    bench = Bench()
    for watts in [100] * 10 + [900]:
        bench.send("meters/m/power", watts, after=1)
    assert not bench.messages
    bench.wait(4)
    assert [event.delta_w for event in bench.messages] == [800]


def test_a_waveform_that_stops_is_flushed_and_released():
    bench = Bench()
    for frame, _ in zip(kitchen(T0), range(83), strict=False):
        bench.send("meters/m/waveform", pack_frame(frame), after=0.1)
    assert not bench.messages
    assert bench.steps() == [pytest.approx(1980, abs=2)]
    bench.wait(600)
    assert not bench.agent.intake.timers["waveform"]


def test_idle_meters_are_put_away_and_the_long_silent_make_room():
    bench = Bench(limits={"meters": 1})
    bench.send("meters/old/power", 1)
    for _ in range(3):
        bench.table.put_idle_away(T0 + 8000)
        bench.commit()
    assert (list(bench.table.active), list(bench.table.put_away)) == ([], ["old"])
    bench.now += 31 * 86_400
    bench.send("meters/new/power", 1)
    assert (list(bench.table.active), list(bench.table.put_away)) == (["new"], [])


def test_a_timer_wakes_a_meter_that_is_put_away(tmp_path):
    bench = Bench(state=tmp_path)
    for watts in [100] * 10 + [900]:
        bench.send("meters/m/power", watts, after=1)
    bench.table.save_all()
    bench.commit()
    bench.store.close()
    bench = Bench(state=tmp_path)
    assert list(bench.table.put_away) == ["m"] and bench.steps() == [800]


def test_a_slow_store_keeps_deliveries_and_their_receipts_in_order():
    bench = Bench()
    bench.send("meters/away/power", 1)
    for _ in range(3):
        bench.table.put_idle_away(T0 + 8000)
        bench.commit()
    intake, load = bench.agent.intake, bench.store.load

    async def slowly(name):
        await asyncio.sleep(0.01)
        assert (intake.receipts, bench.counts.readings) == ([], 1)
        return await load(name)

    bench.store.load = slowly
    for second, name in enumerate(["away", "other", "away"], 1):
        bench.agent.take(Delivery(name, Readings([T0 + second], [second]), T0))
        bench.agent.owe(second)
    asyncio.run(intake.catch_up())
    assert intake.receipts == [1, 2, 3]
    assert bench.table.active["away"].meter.recorder.last_readings().watts.tolist() == [1, 1, 3]


def test_the_runtime_loads_no_transport_or_store():
    code = "import sys, edge_agent.runtime.agent; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "edge_agent.runtime.committer" in loaded and not loaded & {"paho", "sqlite3", "aiohttp"}
