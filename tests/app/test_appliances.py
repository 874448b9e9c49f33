"""Daily totals, stored runs, and what is running."""

import json
from collections import Counter
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from edge_agent.app.cli.output import MessagePrinter
from edge_agent.formats.native.power import encode_power
from edge_agent.model.messages import ApplianceChange, build
from tests.support.bench import Bench
from tests.support.clients import Peer
from tests.support.homes import DAY, detect, family, of_type
from tests.support.processes import wait_for
from tests.support.signals import T0, steps

TIMES, WATTS = family(4).readings(30, means=True)


def recording(write, times=TIMES, watts=WATTS):
    return write("time,watts\n" + "".join(f"{time:.0f},{power}\n" for time, power in zip(times, watts, strict=True)))


def stored(folder, **settings):
    bench = Bench(state=folder, **settings)
    for part in np.array_split(np.arange(len(TIMES)), 40):
        bench.send("meters/m/power", encode_power(TIMES[part].tolist(), WATTS[part].tolist()))
        bench.commit(with_messages=True)
    return bench


@pytest.mark.parametrize("zone", ["UTC", "Asia/Kolkata"])
def test_each_day_adds_up_to_the_meter_s(cli, write, zone):
    rows, days, expected = cli("appliances", recording(write), "--timezone", zone).rows, Counter(), Counter()
    for row in rows:
        days[row["date"]] += row["kwh"]
    for time, watts in zip(TIMES, WATTS, strict=True):
        expected[datetime.fromtimestamp(time, ZoneInfo(zone)).date().isoformat()] += watts / 120_000
    assert days == pytest.approx(expected, abs=1e-4) and min(row["kwh"] for row in rows) >= 0
    assert sum(row["kwh"] for row in rows if row["appliance"] == "always_on") == pytest.approx(0.09 * 96, rel=0.02)
    assert {row["kind"] for row in rows} >= {"fridge", "kettle", "washer"}


def test_the_table_and_the_report(cli, write, tmp_path, browser):
    path, name = recording(write), "--set=meters.readings.appliances.a1=<i>cold"
    head, *days, total = cli("appliances", path, "--format=table", name).out.splitlines()
    assert "<i>cold (a1)" in head and len(days) == 4 and float(total.split()[1]) == round(WATTS.sum() / 120_000, 2)
    cli("detect", path, "--report", tmp_path / "r.html", name)
    browser.goto((tmp_path / "r.html").as_uri())
    assert browser.locator(".days > div").count() == 4 and browser.get_by_text("<i>cold (a1)").count() == 2


@pytest.mark.parametrize("command", ["detect", "appliances"])
def test_slower_readings_are_told_why_they_show_no_appliances(cli, write, command):
    assert "every 5 min is too slow" in cli(command, recording(write, TIMES[::10], WATTS[::10])).err
    assert "too slow" not in cli(command, recording(write, TIMES[::2], WATTS[::2])).err


def test_the_agent_stores_the_same_days_and_runs(cli, write, tmp_path):
    stored(tmp_path / "state")
    direct, kept = cli("appliances", recording(write), "--meter=m").rows, cli("appliances", tmp_path / "state").rows
    assert kept == [row | {"kwh": pytest.approx(row["kwh"])} for row in direct if row["date"] < direct[-1]["date"]]
    runs = sorted(of_type(detect(TIMES, WATTS), "run"), key=lambda run: run.time)
    assert [row["energy_wh"] for row in cli("appliances", tmp_path / "state", "--runs").rows] == [
        run.energy_wh for run in runs
    ]


def test_runs_and_totals_have_their_own_retention(cli, tmp_path):
    stored(tmp_path, record={"runs": 10, "total_days": 2, "history_messages": 0})
    assert len({row["date"] for row in cli("appliances", tmp_path).rows}) == 2
    assert 10 <= len(cli("appliances", tmp_path, "--runs").rows) < 10 + 40  # they are trimmed once a day


def test_history_follows_a_merge(cli, tmp_path):
    def totals(*options, key):
        found = Counter()
        for row in cli("appliances", tmp_path, *options).rows:
            found[row["appliance"]] += row[key]
        return found

    bench = stored(tmp_path)
    before = totals(key="kwh"), totals("--runs", key="energy_wh")
    (kept, _), (gone, _) = before[1].most_common(2)
    fields = {"meter": "m", "time": T0 + 9 * DAY, "detected_at": T0 + 9 * DAY, "offset_s": 0}
    bench.messages.append(build(ApplianceChange, fields | {"change": "merged", "appliance": gone, "into": kept}))
    bench.commit(with_messages=True)
    for earlier, later in zip(before, (totals(key="kwh"), totals("--runs", key="energy_wh")), strict=True):
        assert gone not in later and later[kept] == pytest.approx(earlier[kept] + earlier[gone], abs=1e-4)


def test_a_subscriber_can_tell_what_is_running(simulated, start_agent, enter):
    start_agent(simulated.url, "--set=meters.m.appliances.a1=kettle", http=False)
    peer, (times, watts) = enter(Peer(simulated.port, "edge-agent/running/m")), steps([100, 2100, 100])
    peer.send_readings("m", times[:30], watts[:30])
    wait_for(lambda: peer.received)
    late = enter(Peer(simulated.port, "edge-agent/running/+"))
    (kettle,) = json.loads(wait_for(lambda: late.received)[0].payload)
    assert (kettle["appliance_name"], datetime.fromisoformat(kettle["since"]).timestamp()) == ("kettle", T0 + 20)
    peer.send_readings("m", times[30:], watts[30:])
    wait_for(lambda: late.received[-1].payload == b"[]")


def test_watching_tells_of_runs_and_not_of_every_step(capsys):
    messages, printer = detect(TIMES, WATTS), MessagePrinter("table", steps=False)
    for message in messages:
        printer.show(message.to_json().encode())
    text = capsys.readouterr().out
    assert text.count(" ran for ") == len(of_type(messages, "run")) and "the washer ran for" in text
    assert 12 <= text.count("switched") < len(of_type(messages, "event")) / 5
