"""Deliveries reach their meters in order, bad input is counted and skipped, and silence timers fire."""

import asyncio
from itertools import islice

import pytest

from edge_agent.app.simulation.demo.signals import kitchen
from edge_agent.formats.native.frames import pack_frame
from edge_agent.model.readings import Delivery, Readings
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.settings import DetectionSettings
from tests.support.bench import Bench
from tests.support.signals import T0, steps

FRAME = pack_frame(next(kitchen(T0)))


@pytest.mark.parametrize(
    ("topic", "payload", "reason"),
    [
        pytest.param("meters/m/power", b" " * 200 + b"1", "too_large", id="large payload"),
        pytest.param(f"meters/{'x' * 129}/power", 1, "meter_id", id="long name"),
        pytest.param("meters//power", 1, "meter_id", id="empty name"),
        pytest.param("meters/a\nb/power", 1, "meter_id", id="unprintable name"),
        pytest.param("meters/third/power", 1, "too_many_meters", id="third meter"),
        pytest.param("meters/m/power", "nan", "not_finite", id="nan"),
        pytest.param("meters/m/power", '{"time": 1600000000, "watts": 1}', "late", id="old reading"),
        pytest.param("meters/m/waveform", b"EAWF", "truncated", id="short frame"),
        pytest.param("meters/m/waveform", FRAME, "too_many_meters", id="waveforms off"),
    ],
)
def test_refused_input_is_counted_by_reason(topic, payload, reason):
    bench = Bench(limits={"power_payload_bytes": 100, "meters": 2, "waveform_meters": 0})
    for meter in ["m", "n", "m", "n"]:
        bench.send(f"meters/{meter}/power", 1, after=1)
    bench.send(topic, payload, after=1)
    assert list(bench.counters.refusals) == [reason]


def test_a_retained_reading_is_refused():
    bench = Bench()
    bench.send("meters/m/power", 5000, retained=True)
    assert len(bench.table) == 0
    assert bench.counters.refusals["retained"] == 1


@pytest.mark.parametrize("item", ["1", "{}", "[]", '{"watts": "many, and more than that"}'])
def test_a_megabyte_of_junk_is_abandoned_early(item):
    bench = Bench()
    count = 1_000_000 // (len(item) + 1)
    bench.send("meters/m/power", "[" + ",".join([item] * count) + "]")
    assert 0 < bench.counters.refusals["malformed"] <= 1001


def test_an_internal_error_is_logged_and_stops_no_other_meter(caplog):
    bench = Bench()
    for _ in range(2):
        bench.send("meters/m/power", 1, after=1)
    bench.agent.take(Delivery("m", Readings(times=[bench.now + 1], watts=[None]), bench.now))  # No decoder does this.
    bench.send("meters/n/power", 1, after=1)
    assert bench.counters.refusals["internal_error"] == 1
    assert bench.counters.readings == 3
    assert "Traceback" in caplog.text


def test_a_last_step_is_reported_by_the_silence_timer():
    bench = Bench()
    for watts in [100] * 10 + [900]:
        bench.send("meters/m/power", watts, after=1)
    assert not bench.messages
    bench.wait(4)
    assert [event.delta_w for event in bench.messages] == [800]


def test_a_waveform_that_stops_is_flushed_and_frees_its_place():
    bench = Bench(limits={"waveform_meters": 1})
    for frame in islice(kitchen(T0), 83):
        bench.send("meters/m/waveform", pack_frame(frame), after=0.1)
    assert not bench.messages
    assert bench.steps() == [pytest.approx(1980, abs=2)]

    bench.send("meters/other/waveform", FRAME)
    assert "other" not in bench.table
    bench.wait(600)
    bench.send("meters/other/waveform", FRAME)
    assert "other" in bench.table


def test_deliveries_and_acknowledgements_stay_in_order_while_a_meter_is_loaded():
    bench = Bench()
    for _ in range(2):
        bench.send("meters/evicted/power", 1, after=0.1)
    bench.evict_all()
    load = bench.store.load
    states_while_loading = []

    async def load_slowly(name):
        await asyncio.sleep(0.01)
        states_while_loading.append((list(bench.agent.pending.acks), bench.counters.readings))
        return await load(name)

    bench.store.load = load_slowly
    for number, name in enumerate(["evicted", "other", "evicted"], start=1):
        bench.agent.take(Delivery(name, Readings([T0 + number], [number]), T0))
        bench.agent.ack_after_commit(number)
    asyncio.run(bench.agent.drain_queue())

    assert states_while_loading == [([], 3)]  # The other meter's reading was processed, but not acknowledged.
    assert bench.agent.pending.acks == [1, 2, 3]
    assert bench.table.active["evicted"].meter.recorder.last_readings().watts.tolist() == [1, 1, 1, 3]


def test_a_large_payload_lets_other_meters_pass_but_not_their_acknowledgements():
    bench = Bench()
    times, watts = steps([100, 2100] * 500, 10)
    bench.agent.take(Delivery("large", Readings(times.tolist(), watts.tolist()), T0))
    bench.agent.ack_after_commit("large")
    bench.agent.take(Delivery("small", Readings([T0, T0 + 1], [5, 5]), T0))
    bench.agent.ack_after_commit("small")
    assert bench.counters.readings == 2
    assert bench.agent.pending.acks == []

    bench.wait(1)
    assert bench.agent.pending.acks == ["large", "small"]
    assert bench.messages
    assert bench.messages == Meter("large", DetectionSettings()).process(Readings(times, watts))
