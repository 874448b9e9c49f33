import asyncio
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from edge_agent.adapters.sqlite.offline import back_up, read_energy, read_runs
from edge_agent.formats.native.power import encode_power
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Readings
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.runtime.snapshots import SnapshotPolicy
from tests.support.bench import Bench, finished
from tests.support.data import APRIL_WEEK, DATA, uci
from tests.support.signals import steps


def send(bench, meter, times, watts):
    bench.send(f"meters/{meter}/power", encode_power(times.tolist(), watts.tolist()))


def undisturbed(meter, times, watts):
    return Meter(meter, DetectionSettings()).process(Readings(times, watts))


def changes(messages):
    return [message for message in messages if message.type == "change_point"]


def sql(folder, statement):
    with closing(sqlite3.connect(folder / "state.sqlite")) as database, database:
        return database.execute(statement).fetchall()


@pytest.mark.parametrize("seed", range(5))
def test_restarts_snapshots_and_putting_away_change_nothing(tmp_path, seed):
    policy = SnapshotPolicy(journal_readings=1500, snapshots_per_commit=1)
    random = np.random.default_rng(seed)
    series = {"a": uci(APRIL_WEEK), "b": steps(random.choice([100, 300, 2100], 1152), 10), "c": uci(APRIL_WEEK)}
    bench, found = Bench(state=tmp_path, snapshot_policy=policy), []
    for part in np.array_split(np.arange(11_520), 60):
        for meter, (times, watts) in series.items():
            send(bench, meter, times[part], watts[part])
        bench.commit()
        if random.random() < 0.3:
            bench.table.evict_idle(1e10)
            bench.commit()
            bench.table.evict_idle(1e10)
        if random.random() < 0.3:
            found += bench.messages
            bench.store.close()
            bench = Bench(state=tmp_path, snapshot_policy=policy)
    for meter, readings in series.items():
        assert [message for message in found + bench.messages if message.meter == meter] == undisturbed(
            meter, *readings
        )
    assert sql(tmp_path, "SELECT count(*) FROM journal")[0][0] < 20


def test_the_stored_fixture_opens_whole(tmp_path):
    bench, (times, watts) = Bench(state=shutil.copytree(DATA / "state_format_1", tmp_path / "s")), uci(APRIL_WEEK)
    assert [message.meter for message in bench.published] == ["plug"]
    assert len(finished(bench.store.history("week", 100))) == len(
        changes(undisturbed("week", times[:6000], watts[:6000]))
    )
    assert len({each.meter: each.half_hours for each in read_energy(tmp_path / "s")}["week"]) == 199
    send(bench, "week", times[6000:], watts[6000:])
    expected = [
        change for change in changes(undisturbed("week", times, watts)) if change.detected_at.timestamp() >= times[6000]
    ]
    assert changes(bench.messages) == expected
    send(bench, "plug", *(part[80:] for part in steps([100, 2100, 100, 2100, 100])))
    *_, off = (message for message in bench.messages if message.type == "appliance_event")
    assert (off.appliance, off.run_s) == ("a1", 20)


@pytest.fixture
def stored(tmp_path):
    bench = Bench(state=tmp_path)
    for meter in "ab":
        send(bench, meter, *uci(APRIL_WEEK))
    bench.table.snapshot_all()
    bench.commit()
    bench.store.close()
    return tmp_path


@pytest.mark.parametrize(
    "damage", [lambda data: b"junk" * 999, lambda data: data[:9000], lambda data: data[:4096] + bytes(len(data) - 4096)]
)
def test_a_damaged_database_is_set_aside(stored, caplog, damage):
    file = stored / "state.sqlite"
    file.write_bytes(damaged := damage(file.read_bytes()))
    assert len(Bench(state=stored).table) == 0
    assert [path.read_bytes() for path in stored.glob("damaged-*/state.sqlite")] == [damaged]
    assert "set aside" in caplog.text


def test_damage_that_shows_later_stops_commits_until_it_is_set_aside(stored, monkeypatch):
    monkeypatch.setattr("edge_agent.adapters.sqlite.database.MAX_CHECKED_BYTES", 0)
    ((page,),) = sql(stored, "SELECT rootpage FROM sqlite_master WHERE name = 'history_by_meter'")
    with (stored / "state.sqlite").open("r+b") as file:
        file.seek((page - 1) * 1024)
        file.write(b"junk" * 9)
    bench = Bench(state=stored)
    for use in (lambda: finished(bench.store.history("a", 1)), bench.commit):
        with pytest.raises(InputError, match="next start"):
            use()
    bench.store.close()
    assert len(Bench(state=stored).table) == 0 and list(stored.glob("damaged-*/state.sqlite"))


def test_one_damaged_meter_costs_no_other(stored, caplog):
    sql(stored, "UPDATE meters SET state = substr(state, 1, 500) WHERE name = 'a'")
    agent = Bench(state=stored).agent
    assert [finished(agent.overview(name)).summary.newest for name in "ab"] == [None, uci(APRIL_WEEK)[0][-1]]
    assert [path.stat().st_size for path in stored.glob("damaged-*")] == [500] and "meter 'a'" in caplog.text


def test_state_from_a_newer_release_is_refused_untouched(stored):
    sql(stored, "PRAGMA user_version = 99")
    before = (stored / "state.sqlite").read_bytes()
    with pytest.raises(InputError, match="newer release"):
        Bench(state=stored)
    assert (stored / "state.sqlite").read_bytes() == before


def test_two_agents_cannot_share_a_folder(tmp_path):
    with closing(Bench(state=tmp_path).store), pytest.raises(InputError, match="in use by another agent"):
        Bench(state=tmp_path)


def test_energy_is_recorded_within_its_limit(tmp_path):
    bench, (times, watts) = Bench(state=tmp_path, record={"energy_days": 2}), uci(APRIL_WEEK)
    send(bench, "m", times, watts)
    bench.commit()
    half_hours, energy = np.array(next(read_energy(tmp_path)).half_hours).T
    assert (half_hours * 1800 == times[::30][-97:-1]).all()
    np.testing.assert_allclose(energy, watts.reshape(-1, 30).mean(axis=1)[-97:-1] / 2)


def in_small_commits(folder, stop=400):
    """Killed while its last commits are only in the file of recent ones."""
    bench, (times, watts) = Bench(state=folder / "live"), steps([100, 400] * 12 + [100])
    for part in np.array_split(np.arange(stop), 40):
        send(bench, "m", times[part], watts[part])
        bench.commit_all()
    assert not sql(folder / "live", "SELECT * FROM history") and len(bench.published) > 10
    return bench, shutil.copytree(folder / "live", folder / "killed"), (times[stop:], watts[stop:])


@pytest.mark.parametrize("how", ["killed", "backup"])
def test_small_commits_outlive_a_kill_and_are_in_a_backup(tmp_path, how):
    bench, _, rest = in_small_commits(tmp_path)
    back_up(tmp_path / "live", tmp_path / "backup")
    assert list(read_runs(tmp_path / how)) == [each for each in bench.published if each.type == "appliance_run"] != []
    sent, again = list(bench.published), Bench(state=tmp_path / how)
    assert asyncio.run(again.store.history("m", 100))[::-1] == sent == again.published
    for each in (bench, again):
        send(each, "m", *rest)
        each.commit_all()
    assert again.published == bench.published != sent
    assert (
        asyncio.run(again.store.records.usage_totals("m")) == asyncio.run(bench.store.records.usage_totals("m")) != {}
    )


def test_recent_commits_count_once_and_damage_to_one_is_told(tmp_path):
    bench, killed, _ = in_small_commits(tmp_path)
    bench.store.close()
    assert len(finished(Bench(state=tmp_path / "live").store.history("m", 100))) == len(bench.published)
    with (killed / "state.sqlite-recent").open("r+b") as file:
        file.seek(file.read().index(b"\0" * 20, 6000) // 512 * 512 + 20)
        file.write(b"junk")
    again = Bench(state=killed)
    assert "recent commits are damaged" in again.store.notices[0]
    kept = asyncio.run(again.store.history("m", 100))[::-1]
    assert 0 < len(kept) < len(bench.published) and kept == bench.published[: len(kept)]
