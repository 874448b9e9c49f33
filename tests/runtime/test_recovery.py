"""A restarted agent gets its meters and their timers back from snapshots and from the journal."""

from tests.support.bench import Bench


def restart(bench, folder):
    """Commit, close the store, and return a new bench on the same state folder."""
    bench.commit()
    bench.store.close()
    return Bench(state=folder)


def bench_with_an_open_step(folder):
    """Return a bench whose meter has seen the first reading of an 800 W step, which only a timer can report."""
    bench = Bench(state=folder)
    for watts in [100] * 10 + [900]:
        bench.send("meters/m/power", watts, after=1)
    return bench


def test_a_meter_with_a_snapshot_stays_evicted_until_its_timer_expires(tmp_path):
    bench = bench_with_an_open_step(tmp_path)
    bench.agent.snapshots.schedule_compaction()
    bench = restart(bench, tmp_path)
    assert list(bench.table.evicted) == ["m"]
    assert bench.steps() == [800]


def test_a_meter_without_a_snapshot_is_replayed_from_the_journal(tmp_path):
    bench = restart(bench_with_an_open_step(tmp_path), tmp_path)
    assert list(bench.table.active) == ["m"]
    assert bench.steps() == [800]


def test_a_forgotten_meter_is_not_replayed(tmp_path):
    bench = bench_with_an_open_step(tmp_path)
    bench.commit()
    bench.table.forget("m")
    assert restart(bench, tmp_path).agent.meters() == []
