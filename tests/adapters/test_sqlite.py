"""The SQLite store: restarts, damage, limits, backups and the log of recent commits."""

import asyncio
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from edge_agent.adapters.sqlite.database import MAX_CHECKED_BYTES
from edge_agent.adapters.sqlite.folder import MAX_DAMAGED_FILES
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

PAGE_BYTES = 1024
SECTOR_BYTES = 512


def send(bench, meter, times, watts):
    bench.send(f"meters/{meter}/power", encode_power(times.tolist(), watts.tolist()))


def undisturbed(meter, times, watts):
    """Return the messages of a meter that is never stored or restarted."""
    return Meter(meter, DetectionSettings()).process(Readings(times, watts))


def of_type(messages, message_type):
    return [message for message in messages if message.type == message_type]


def history(bench, meter):
    """Return a meter's stored messages, oldest first."""
    return asyncio.run(bench.store.history(meter, 100))[::-1]


def sql(folder, statement):
    with closing(sqlite3.connect(folder / "state.sqlite")) as database, database:
        return database.execute(statement).fetchall()


def overwrite(path, position, content):
    with path.open("r+b") as file:
        file.seek(position)
        file.write(content)


@pytest.fixture
def stored(tmp_path):
    """Return a state folder that holds a week of the meters `a` and `b`."""
    bench = Bench(state=tmp_path)
    for meter in "ab":
        send(bench, meter, *uci(APRIL_WEEK))
    bench.agent.snapshots.schedule_compaction()
    bench.commit()
    bench.store.close()
    return tmp_path


@pytest.mark.parametrize("seed", range(5))
def test_restarts_snapshots_and_evictions_change_no_message(tmp_path, seed):
    frequent_snapshots = SnapshotPolicy(journal_readings=1500, snapshots_per_commit=1)
    random = np.random.default_rng(seed)
    series = {"a": uci(APRIL_WEEK), "b": steps(random.choice([100, 300, 2100], 1152), 10), "c": uci(APRIL_WEEK)}
    bench = Bench(state=tmp_path, snapshot_policy=frequent_snapshots)
    messages = []
    for batch in np.array_split(np.arange(11_520), 60):
        for meter, (times, watts) in series.items():
            send(bench, meter, times[batch], watts[batch])
        bench.commit()
        if random.random() < 0.3:
            bench.evict_all()
        if random.random() < 0.3:
            messages += bench.messages
            bench.store.close()
            bench = Bench(state=tmp_path, snapshot_policy=frequent_snapshots)
    messages += bench.messages

    for meter, (times, watts) in series.items():
        assert [message for message in messages if message.meter == meter] == undisturbed(meter, times, watts)
    ((journal_rows,),) = sql(tmp_path, "SELECT count(*) FROM journal")
    assert journal_rows < 20


def test_the_fixture_of_format_1_opens_whole(tmp_path):
    state = shutil.copytree(DATA / "state_format_1", tmp_path / "state")
    times, watts = uci(APRIL_WEEK)
    bench = Bench(state=state)
    assert [message.meter for message in bench.published] == ["plug"]
    stored_changes = of_type(undisturbed("week", times[:6000], watts[:6000]), "change_point")
    assert len(history(bench, "week")) == len(stored_changes)
    half_hours = {update.meter: update.half_hours for update in read_energy(state)}
    assert len(half_hours["week"]) == 199

    send(bench, "week", times[6000:], watts[6000:])
    all_changes = of_type(undisturbed("week", times, watts), "change_point")
    later_changes = [change for change in all_changes if change.detected_at.timestamp() >= times[6000]]
    assert of_type(bench.messages, "change_point") == later_changes

    plug_times, plug_watts = steps([100, 2100, 100, 2100, 100])
    send(bench, "plug", plug_times[80:], plug_watts[80:])
    off = of_type(bench.messages, "appliance_event")[-1]
    assert (off.appliance, off.run_s) == ("a1", 20)


DAMAGE = {
    "not a database": lambda content: b"junk" * 999,
    "truncated": lambda content: content[:9000],
    "zeroed": lambda content: content[:4096] + bytes(len(content) - 4096),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_database_is_set_aside(stored, caplog, damage):
    file = stored / "state.sqlite"
    damaged = DAMAGE[damage](file.read_bytes())
    file.write_bytes(damaged)
    assert len(Bench(state=stored).table) == 0
    assert [path.read_bytes() for path in stored.glob("damaged-*/state.sqlite")] == [damaged]
    assert "set aside" in caplog.text


def test_damage_in_a_large_database_stops_commits_until_the_next_start_sets_it_aside(stored):
    ((page,),) = sql(stored, "SELECT rootpage FROM sqlite_master WHERE name = 'history_by_meter'")
    overwrite(stored / "state.sqlite", (page - 1) * PAGE_BYTES, b"junk" * 9)
    overwrite(
        stored / "state.sqlite", MAX_CHECKED_BYTES, bytes(PAGE_BYTES)
    )  # Now it is too large to check at the start.

    bench = Bench(state=stored)
    with pytest.raises(InputError, match="next start"):
        history(bench, "a")
    with pytest.raises(InputError, match="next start"):
        bench.commit()
    bench.store.close()
    assert len(Bench(state=stored).table) == 0
    assert list(stored.glob("damaged-*/state.sqlite"))


def test_one_damaged_meter_harms_no_other(stored, caplog):
    sql(stored, "UPDATE meters SET state = substr(state, 1, 500) WHERE name = 'a'")
    agent = Bench(state=stored).agent
    times, _ = uci(APRIL_WEEK)
    assert finished(agent.overview("a")).summary.newest is None
    assert finished(agent.overview("b")).summary.newest == times[-1]
    assert [path.stat().st_size for path in stored.glob("damaged-*")] == [500]
    assert "meter 'a'" in caplog.text


def test_the_write_ahead_log_of_a_lost_database_is_not_applied_to_the_new_one(tmp_path):
    bench = Bench(state=tmp_path / "live")
    send(bench, "m", *steps([100, 2100]))
    bench.agent.snapshots.schedule_compaction()
    bench.commit()
    killed = shutil.copytree(tmp_path / "live", tmp_path / "killed")
    (killed / "state.sqlite").unlink()
    old_log = (killed / "state.sqlite-wal").read_bytes()

    assert Bench(state=killed).agent.meters() == []
    assert [path.read_bytes() for path in killed.glob("damaged-*/state.sqlite-wal")] == [old_log]


def test_a_damaged_unsent_message_that_cannot_be_deleted_does_not_stop_the_start(tmp_path, monkeypatch):
    monkeypatch.setattr("edge_agent.adapters.sqlite.database.BUSY_TIMEOUT_S", 0)
    store = Bench(state=tmp_path).store
    sql(tmp_path, "INSERT INTO outbox VALUES (1, 'm/gap', x'00', 0)")
    with closing(sqlite3.connect(tmp_path / "state.sqlite")) as other_writer:
        other_writer.execute("BEGIN IMMEDIATE")  # The store's writes now fail with the same exception as a full disk's.
        assert asyncio.run(store.read_index()).unsent == []
    assert store.notices == ["an unsent message is damaged, and set aside"]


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
    times, watts = uci(APRIL_WEEK)
    bench = Bench(state=tmp_path, record={"energy_days": 2})
    send(bench, "m", times, watts)
    bench.commit()
    (update,) = read_energy(tmp_path)
    numbers, wh = np.array(update.half_hours).T
    last_two_days = slice(-97, -1)  # The very last half hour has not ended.
    np.testing.assert_array_equal(numbers * 1800, times[::30][last_two_days])
    np.testing.assert_allclose(wh, watts.reshape(-1, 30).mean(axis=1)[last_two_days] / 2)


PLUG_TIMES, PLUG_WATTS = steps([100, 400] * 12 + [100])
SENT_BEFORE_KILL = 400


@pytest.fixture
def with_recent_commits(tmp_path):
    """Return a bench in the folder `live`, whose messages are only in the log of recent commits.

    The folder `killed` is a copy of that one, as a crash would leave it.
    """
    bench = Bench(state=tmp_path / "live")
    for batch in np.array_split(np.arange(SENT_BEFORE_KILL), 40):
        send(bench, "m", PLUG_TIMES[batch], PLUG_WATTS[batch])
        bench.commit_all()
    assert len(bench.published) > 10
    assert not sql(tmp_path / "live", "SELECT * FROM history")
    shutil.copytree(tmp_path / "live", tmp_path / "killed")
    return bench


@pytest.mark.parametrize("copy", ["killed", "backup"])
def test_recent_commits_survive_a_kill_and_are_in_a_backup(tmp_path, with_recent_commits, copy):
    original = with_recent_commits
    back_up(tmp_path / "live", tmp_path / "backup")
    published_before = original.published
    runs = of_type(published_before, "appliance_run")
    assert runs
    assert list(read_runs(tmp_path / copy)) == runs

    restarted = Bench(state=tmp_path / copy)
    assert history(restarted, "m") == published_before
    assert restarted.published == published_before

    for bench in (original, restarted):
        send(bench, "m", PLUG_TIMES[SENT_BEFORE_KILL:], PLUG_WATTS[SENT_BEFORE_KILL:])
        bench.commit_all()
    assert len(original.published) > len(published_before)
    assert restarted.published == original.published
    totals = asyncio.run(original.store.records.usage_totals("m"))
    assert totals
    assert asyncio.run(restarted.store.records.usage_totals("m")) == totals


def test_recent_commits_count_once_after_they_were_moved_to_the_database(tmp_path, with_recent_commits):
    with_recent_commits.store.close()
    assert history(Bench(state=tmp_path / "live"), "m") == with_recent_commits.published


def test_damage_is_reported_as_set_aside_only_if_a_copy_was_kept(tmp_path):
    store = Bench(state=tmp_path).store
    for number in range(MAX_DAMAGED_FILES):
        store.set_aside_damaged(f"record {number}".encode(), "a record is", "bad checksum")
    assert store.notices[-1] == "a record is damaged, and set aside"

    store.set_aside_damaged(b"one too many", "a record is", "bad checksum")
    assert store.notices[-1] == "a record is damaged, and no copy could be kept"
    assert len(list(tmp_path.glob("damaged-*"))) == MAX_DAMAGED_FILES


def test_a_damaged_recent_commit_is_reported_and_earlier_ones_are_kept(tmp_path, with_recent_commits):
    log = tmp_path / "killed/state.sqlite-recent"
    padding = log.read_bytes().index(bytes(20), 6000)
    overwrite(log, padding // SECTOR_BYTES * SECTOR_BYTES + 20, b"junk")
    restarted = Bench(state=tmp_path / "killed")
    assert "recent commits are damaged" in restarted.store.notices[0]
    kept = history(restarted, "m")
    published = with_recent_commits.published
    assert 0 < len(kept) < len(published)
    assert kept == published[: len(kept)]
