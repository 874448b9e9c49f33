"""What users see of appliances: the `appliances` command, stored days and runs, the running list, and `watch`."""

import json
from collections import Counter
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from edge_agent.adapters.sqlite.store import SqliteStore
from edge_agent.app.cli.output import MessagePrinter
from edge_agent.app.settings import Settings
from edge_agent.formats.native.power import encode_power
from edge_agent.model.message_base import build
from edge_agent.model.messages import ApplianceChange
from tests.support.bench import Bench
from tests.support.clients import Peer
from tests.support.homes import DAY, detect, family, of_type
from tests.support.processes import wait_for
from tests.support.signals import T0, steps

# A simulated home with a fridge, a kettle, a dishwasher and a washer.
DAYS = 4
INTERVAL_S = 30
BASE_LOAD_KW = 0.09
TIMES, WATTS = family(DAYS).readings(INTERVAL_S, means=True)
KWH_PER_WATT = INTERVAL_S / 3_600_000  # for one reading


def write_recording(write, keep_every=1):
    """Write the home's readings to a CSV file, and return its path."""
    readings = zip(TIMES[::keep_every], WATTS[::keep_every], strict=True)
    return write("time,watts\n" + "".join(f"{time:.0f},{watts}\n" for time, watts in readings))


def run_agent_on_home(state_folder, **settings):
    """Feed the home's readings to an agent as the meter "m", and return the test bench that holds the agent."""
    bench = Bench(state=state_folder, **settings)
    for batch in np.array_split(np.arange(len(TIMES)), 40):
        bench.send("meters/m/power", encode_power(TIMES[batch].tolist(), WATTS[batch].tolist()))
        bench.commit(with_messages=True)
    return bench


def sum_by(rows, key, field):
    """Return the sum of a field over the rows, for each value of `key`."""
    totals = Counter()
    for row in rows:
        totals[row[key]] += row[field]
    return totals


@pytest.mark.parametrize("zone", ["UTC", "Asia/Kolkata"])
def test_each_local_day_adds_up_to_the_metered_energy(cli, write, zone):
    rows = cli("appliances", write_recording(write), "--timezone", zone).rows
    metered_kwh = Counter()
    for time, watts in zip(TIMES, WATTS, strict=True):
        date = datetime.fromtimestamp(time, ZoneInfo(zone)).date()
        metered_kwh[date.isoformat()] += watts * KWH_PER_WATT
    assert sum_by(rows, "date", "kwh") == pytest.approx(metered_kwh, abs=1e-4)
    assert min(row["kwh"] for row in rows) >= 0
    assert sum_by(rows, "appliance", "kwh")["always_on"] == pytest.approx(BASE_LOAD_KW * 24 * DAYS, rel=0.02)
    assert {row["kind"] for row in rows} >= {"fridge", "kettle", "washer"}


def test_the_table_and_the_report_show_each_day_and_a_name_with_markup_as_text(cli, write, tmp_path, browser):
    path = write_recording(write)
    name_option = "--set=meters.readings.appliances.a1=<i>cold"
    header, *days, totals = cli("appliances", path, "--format=table", name_option).out.splitlines()
    assert "<i>cold (a1)" in header
    assert len(days) == DAYS
    assert float(totals.split()[1]) == round(WATTS.sum() * KWH_PER_WATT, 2)

    report = tmp_path / "report.html"
    cli("detect", path, "--report", report, name_option)
    browser.goto(report.as_uri())
    assert browser.locator(".days > div").count() == DAYS
    assert browser.get_by_text("<i>cold (a1)").count() == 2


@pytest.mark.parametrize("command", ["detect", "appliances"])
def test_readings_too_far_apart_for_appliances_give_a_warning(cli, write, command):
    assert "every 5 min is too slow" in cli(command, write_recording(write, keep_every=10)).err
    assert "too slow" not in cli(command, write_recording(write, keep_every=2)).err


def test_the_agent_stores_the_same_days_and_runs_as_the_recording_gives(cli, write, tmp_path):
    state = tmp_path / "state"
    run_agent_on_home(state)
    file_rows = cli("appliances", write_recording(write), "--meter=m").rows
    unfinished_date = file_rows[-1]["date"]
    finished_rows = [row for row in file_rows if row["date"] < unfinished_date]
    assert cli("appliances", state).rows == [row | {"kwh": pytest.approx(row["kwh"])} for row in finished_rows]

    detected_runs = sorted(of_type(detect(TIMES, WATTS), "run"), key=lambda run: run.time)
    stored_runs = cli("appliances", state, "--runs").rows
    assert [row["energy_wh"] for row in stored_runs] == [run.energy_wh for run in detected_runs]


def test_a_path_after_a_state_folder_is_reported_as_ignored(cli, tmp_path):
    SqliteStore(tmp_path, Settings().record, Settings()).close()
    assert "ignored other-state" in cli("appliances", tmp_path, "other-state").err


def test_runs_and_daily_totals_have_their_own_retention(cli, tmp_path):
    run_agent_on_home(tmp_path, record={"runs": 10, "total_days": 2, "history_messages": 0})
    assert len({row["date"] for row in cli("appliances", tmp_path).rows}) == 2
    max_runs_per_day = 40  # old runs are deleted only once a day
    assert 10 <= len(cli("appliances", tmp_path, "--runs").rows) < 10 + max_runs_per_day


def test_merging_two_appliances_merges_their_stored_days_and_runs(cli, tmp_path):
    def stored_energy():
        day_kwh = sum_by(cli("appliances", tmp_path).rows, "appliance", "kwh")
        run_wh = sum_by(cli("appliances", tmp_path, "--runs").rows, "appliance", "energy_wh")
        return {"days": day_kwh, "runs": run_wh}

    bench = run_agent_on_home(tmp_path)
    before = stored_energy()
    (target, _), (merged, _) = before["runs"].most_common(2)
    common_fields = {"meter": "m", "time": T0 + 9 * DAY, "detected_at": T0 + 9 * DAY, "offset_s": 0}
    merge = build(ApplianceChange, common_fields | {"change": "merged", "appliance": merged, "into": target})
    bench.agent.pending.add_result("m", [merge])
    bench.commit(with_messages=True)

    after = stored_energy()
    for table in ("days", "runs"):
        assert merged not in after[table]
        assert after[table][target] == pytest.approx(before[table][target] + before[table][merged], abs=1e-4)


def test_a_late_subscriber_receives_the_list_of_running_appliances(simulated, start_agent, enter):
    start_agent(simulated.url, "--set=meters.m.appliances.a1=kettle", http=False)
    peer = enter(Peer(simulated.port, "edge-agent/running/m"))
    times, watts = steps([100, 2100, 100])
    while_running = 30  # the kettle is on from reading 20 to reading 40
    peer.send_readings("m", times[:while_running], watts[:while_running])
    wait_for(lambda: peer.received)

    late_peer = enter(Peer(simulated.port, "edge-agent/running/+"))
    wait_for(lambda: late_peer.received)
    (kettle,) = json.loads(late_peer.received[0].payload)
    assert kettle["appliance_name"] == "kettle"
    assert datetime.fromisoformat(kettle["since"]).timestamp() == T0 + 20

    peer.send_readings("m", times[while_running:], watts[while_running:])
    wait_for(lambda: late_peer.received[-1].payload == b"[]")


def test_the_table_of_watch_shows_every_run_but_few_events(capsys):
    messages = detect(TIMES, WATTS)
    printer = MessagePrinter("table", all_events=False)
    for message in messages:
        printer.show(message.to_json().encode())
    table = capsys.readouterr().out
    assert table.count(" ran for ") == len(of_type(messages, "run"))
    assert "the washer ran for" in table
    assert 12 <= table.count("switched") < len(of_type(messages, "event")) / 5


@pytest.mark.parametrize("payload", [b"[]", b'""', b"{}", b'{"watts": 5}', b'[["type", "gap"]]', b"\xff"])
def test_watch_skips_a_payload_that_is_not_a_message(capsys, payload):
    MessagePrinter("table").show(payload)
    out, err = capsys.readouterr()
    assert not out
    assert "skipped a payload" in err
