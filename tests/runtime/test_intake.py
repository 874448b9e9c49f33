import asyncio
import subprocess
import sys

import numpy as np
import pytest

from edge_agent.app.simulation.demo.signals import kitchen
from edge_agent.formats.native.frames import pack_frame
from edge_agent.model.readings import Delivery, Readings
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.runtime.health import InputHealth
from tests.support.bench import Bench, finished
from tests.support.signals import T0, steps


@pytest.mark.parametrize(
    ("topic", "payload", "reason"),
    [
        ("meters/m/power", b" " * 200 + b"1", "too_large"),
        (f"meters/{'x' * 129}/power", 1, "meter_id"),
        ("meters//power", 1, "meter_id"),
        ("meters/a\nb/power", 1, "meter_id"),
        ("meters/third/power", 1, "too_many_meters"),
        ("meters/m/power", "nan", "not_finite"),
        ("meters/m/power", '{"time": 1600000000, "watts": 1}', "late"),
        ("meters/m/waveform", b"EAWF", "truncated"),
        ("meters/m/waveform", pack_frame(next(kitchen(T0))), "too_many_meters"),
    ],
    ids=range(9),
)
def test_limits_are_counted_by_reason(topic, payload, reason):
    bench = Bench(limits={"power_payload_bytes": 100, "meters": 2, "waveform_meters": 0})
    for meter in "mnmn":
        bench.send(f"meters/{meter}/power", 1, after=1)
    bench.send(topic, payload, after=1)
    assert list(bench.counters.refusals) == ([reason] if reason else [])


def test_refusals_are_logged_at_a_limited_rate(caplog):
    bench = Bench()
    for _ in range(1000):
        bench.send("meters/m/power", "oops\x1b[2J")
    assert (bench.counters.refusals["malformed"], len(caplog.records)) == (1000, 1) and "\x1b" not in caplog.text


def test_a_retained_reading_is_not_live():
    bench = Bench()
    bench.send("meters/m/power", 5000, retained=True)
    assert (len(bench.table), bench.counters.refusals["retained"]) == (0, 1)


def test_our_own_fault_is_loud_and_stops_no_other_meter(caplog):
    bench = Bench()
    for _ in range(2):
        bench.send("meters/m/power", 1, after=1)
    bench.table.active["m"].meter.process = None
    for meter in "mn":
        bench.send(f"meters/{meter}/power", 1, after=1)
    assert (bench.counters.refusals["internal_error"], bench.counters.readings) == (1, 3) and "Traceback" in caplog.text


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
    for _ in range(2):
        bench.send("meters/old/power", 1, after=1)
    for _ in range(3):
        bench.table.evict_idle(T0 + 8000)
        bench.commit()
    assert (list(bench.table.active), list(bench.table.evicted)) == ([], ["old"])
    bench.now += 31 * 86_400
    bench.send("meters/new/power", 1)
    assert bench.agent.meters() == ["new"]


def test_a_timer_wakes_a_meter_that_is_put_away(tmp_path):
    bench = Bench(state=tmp_path)
    for watts in [100] * 10 + [900]:
        bench.send("meters/m/power", watts, after=1)
    bench.table.save_all()
    bench.commit()
    bench.store.close()
    bench = Bench(state=tmp_path)
    assert list(bench.table.evicted) == ["m"] and bench.steps() == [800]


def test_a_slow_store_keeps_deliveries_and_their_receipts_in_order():
    bench = Bench()
    for _ in range(2):
        bench.send("meters/away/power", 1, after=0.1)
    for _ in range(3):
        bench.table.evict_idle(T0 + 8000)
        bench.commit()
    intake, load = bench.agent.intake, bench.store.load

    async def slowly(name):
        await asyncio.sleep(0.01)
        assert (intake.acks, bench.counters.readings) == ([], 3)
        return await load(name)

    bench.store.load = slowly
    for second, name in enumerate(["away", "other", "away"], 1):
        bench.agent.take(Delivery(name, Readings([T0 + second], [second]), T0))
        bench.agent.ack_after_commit(second)
    while intake.waiting:
        asyncio.run(intake.catch_up())
    assert intake.acks == [1, 2, 3]
    assert bench.table.active["away"].meter.recorder.last_readings().watts.tolist() == [1, 1, 1, 3]


def test_the_runtime_loads_no_transport_or_store():
    code = "import sys, edge_agent.runtime.agent; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "edge_agent.runtime.committer" in loaded and not loaded & {"paho", "sqlite3", "aiohttp"}


def test_names_heard_once_get_no_meter_and_give_way(tmp_path):
    bench = Bench(limits={"meters": 50}, state=tmp_path)
    for restart in range(3):
        for number in range(200):
            bench.send(f"meters/junk{restart}-{number}/power", 1, after=0.005)
            if number % 20 == 0:
                bench.send("meters/real/power", 100 + 800 * (number > 100))
        assert list(bench.table.active) == ["real"] and len(bench.table) == 50
        known, now = set(bench.agent.meters()), bench.now
        bench.table.save_all() if restart else None
        bench.commit()
        bench.store.close()
        bench = Bench(limits={"meters": 50}, state=tmp_path)
        bench.now = now
        assert set(bench.agent.meters()) == known and len(bench.table.unconfirmed) == 49
    bench.send("meters/junk2-199/power", 7, after=1)
    assert bench.table.active["junk2-199"].meter.recorder.last_readings().watts.tolist() == [1, 7]


def test_devices_heard_once_give_way_too():
    bench = Bench(limits={"meters": 5}, sources=[{"preset": "tasmota", "topic": "tele/+/SENSOR"}])
    for name in [
        *(f"junk{number}" for number in range(20)),
        "real",
        "real",
        *(f"more{number}" for number in range(20)),
    ]:
        bench.send(f"tele/{name}/SENSOR", '{"ENERGY": {"Power": 5}}', after=1)
    assert list(bench.table.active) == ["real"] and len(bench.sources.sources[0].meters) == 5


@pytest.mark.parametrize("member", ["1", "{}", "[]", '{"watts": "many, and more than that"}'])
def test_a_payload_of_junk_is_given_up_early(member):
    bench = Bench()
    bench.send("meters/m/power", "[" + ",".join([member] * (1_000_000 // (len(member) + 1))) + "]")
    assert 0 < bench.counters.refusals["malformed"] <= 1001


def test_a_large_payload_takes_turns_and_its_receipt_waits():
    bench, (times, watts) = Bench(), steps([100, 2100] * 500, 10)
    bench.agent.take(Delivery("large", Readings(times.tolist(), watts.tolist()), T0))
    bench.agent.ack_after_commit("large")
    bench.agent.take(Delivery("small", Readings([T0, T0 + 1], [5, 5]), T0))
    bench.agent.ack_after_commit("small")
    assert (bench.counters.readings, bench.agent.intake.acks) == (2, [])
    bench.wait(1)
    assert bench.agent.intake.acks == ["large", "small"]
    assert bench.messages == Meter("large", DetectionSettings()).process(Readings(times, watts)) != []


def test_a_flood_takes_no_other_meters_history():
    bench = Bench(record={"history_messages": 200})
    for name, count in (("quiet", 20), ("flood", 3000)):
        bench.agent.take(Delivery(name, Readings(T0 + 7200.0 * np.arange(count + 1), np.ones(count + 1)), T0))
        bench.wait(15)
        asyncio.run(bench.agent.committer._commit())  # noqa: SLF001
    quiet, flood = (finished(bench.agent.history(name, 999)) for name in ("quiet", "flood"))
    assert len(quiet) == 20 and 170 <= len(flood) <= 180 and flood[0].offset_s > 2990 * 7200


@pytest.mark.parametrize(("payloads", "words"), [([], "nothing has arrived"), (["oops"] * 3, "every payload fails")])
def test_health_fails_until_a_reading_comes(payloads, words, caplog):
    bench = Bench()
    arrivals = InputHealth(bench.counters, None)
    for second in range(70):
        for payload in payloads if second == 1 else ():
            bench.send("meters/m/power", payload)
        arrivals.look(T0 + second, None, is_listening=True)
        assert second > 4 or arrivals.problem is None
    assert words in arrivals.problem and words in caplog.text
    bench.send("meters/m/power", 5)
    for second, is_well in ((5000, True), (900, False)):  # a half-hourly meter, and three of its readings missed
        for _ in range(second):
            arrivals.look(bench.now, 1800, is_listening=True)
            bench.now += 1
        assert (arrivals.problem is None) == is_well
