"""The meter table evicts idle meters, and stays within its limit when junk names arrive."""

from edge_agent.model.readings import Delivery, Readings
from tests.support.bench import Bench, finished
from tests.support.signals import T0, steps


def test_an_idle_meter_is_evicted_and_a_month_later_gives_up_its_place():
    bench = Bench(limits={"meters": 1})
    for _ in range(2):
        bench.send("meters/old/power", 1, after=1)
    for _ in range(3):
        bench.table.evict_idle(T0 + 8000)
        bench.commit()
    assert list(bench.table.active) == []
    assert list(bench.table.evicted) == ["old"]

    bench.now += 31 * 86_400
    bench.send("meters/new/power", 1)
    assert bench.agent.meters() == ["new"]


def test_a_meter_is_not_evicted_before_its_snapshot_is_committed():
    bench = Bench()
    for _ in range(2):
        bench.send("meters/m/power", 1, after=1)
    for _ in range(3):
        bench.table.evict_idle(T0 + 8000)
    assert list(bench.table.active) == ["m"]


def test_a_meter_that_is_forgotten_during_a_backfill_leaves_no_history():
    bench = Bench()
    bench.agent.take(Delivery("m", Readings(*steps([100, 2100, 100])), T0, is_backfill=True))
    assert bench.agent.pending.message_count > len(bench.agent.pending.messages)
    bench.table.forget("m")
    bench.commit()
    assert finished(bench.agent.history("m", 10)) == []


def test_names_with_one_reading_stay_unconfirmed_and_are_replaced_first(tmp_path):
    bench = Bench(limits={"meters": 50}, state=tmp_path)
    for restart in range(3):
        for number in range(200):
            bench.send(f"meters/junk{restart}-{number}/power", 1, after=0.005)
            if number % 20 == 0:
                bench.send("meters/real/power", 900 if number > 100 else 100)
        assert list(bench.table.active) == ["real"]
        assert len(bench.table) == 50

        names = set(bench.agent.meters())
        stopped_at = bench.now
        if restart > 0:  # The first restart recovers from the journal, and the others from snapshots.
            bench.agent.snapshots.schedule_compaction()
        bench.commit()
        bench.store.close()
        bench = Bench(limits={"meters": 50}, state=tmp_path)
        bench.now = stopped_at
        assert set(bench.agent.meters()) == names
        assert len(bench.table.unconfirmed) == 49

    bench.send("meters/junk2-199/power", 7, after=1)
    assert bench.table.active["junk2-199"].meter.recorder.last_readings().watts.tolist() == [1, 7]


def test_gateway_devices_with_one_reading_are_replaced_first_too():
    bench = Bench(limits={"meters": 5}, sources=[{"preset": "tasmota", "topic": "tele/+/SENSOR"}])
    junk_before = [f"junk{number}" for number in range(20)]
    junk_after = [f"more{number}" for number in range(20)]
    for name in [*junk_before, "real", "real", *junk_after]:
        bench.send(f"tele/{name}/SENSOR", '{"ENERGY": {"Power": 5}}', after=1)
    assert list(bench.table.active) == ["real"]
    assert len(bench.sources.sources[0].combiners) == 5
