"""Gateways through the agent's intake, on a clock that the test sets."""

import json
import re
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from tests.support.bench import Bench
from tests.support.data import epoch

LEVELS = [100] * 8 + [2100] * 8 + [100] * 8
KETTLE = [2000, -2000]


def gateway(preset, topic, **more):
    return Bench(sources=[{"preset": preset, "topic": topic, **more}])


def tasmota(stamp, watts):
    return json.dumps({"Time": f"{stamp:%Y-%m-%dT%H:%M:%S}", "ENERGY": {"Power": watts}})


@pytest.mark.parametrize("pause", [0.001, 1, 10])
@pytest.mark.parametrize(
    ("preset", "topic", "part", "payload"),
    [
        ("shelly-gen1", "shellies/shellyem3-A", "shellies/shellyem3-A/emeter/{}/power", "{}"),
        ("victron", "N/a/system/#", "N/a/system/0/Ac/Grid/L{}/Power", '{{"value": {}}}'),
    ],
)
def test_phases_on_their_own_topics_make_one_step(preset, topic, part, payload, pause):
    bench = gateway(preset, topic)
    for watts in LEVELS:
        for phase in range(3):
            bench.send(part.format(phase), payload.format(watts), after=0.002)
        bench.wait(pause)
    assert bench.steps() == [6000, -6000]


def test_import_and_export_on_their_own_topics():
    bench = gateway("dsmr-reader", "dsmr")
    for net in [0.4] * 8 + [-1.6] * 8:
        bench.send("dsmr/reading/electricity_currently_delivered", max(net, 0), after=5)
        bench.send("dsmr/reading/electricity_currently_returned", max(-net, 0), after=0.01)
    assert bench.steps() == [-2000]


def test_two_sources_for_one_meter_add_up():
    bench = Bench(
        sources=[{"topic": "in", "meter": "m"}, {"topic": "out", "meter": "m", "sign": -1, "unit": "kW", "key": "a.0"}]
    )
    for net in [400] * 8 + [-1600] * 8:
        bench.send("in", max(net, 0), after=5)
        bench.send("out", json.dumps({"a": [max(-net, 0) / 1000]}), after=0.01)
    assert bench.steps() == [-2000]


def test_a_phase_that_appears_later_is_no_step():
    bench = gateway("shelly-gen1", "shellies/#")
    for round_ in range(30):
        bench.send("shellies/x/emeter/0/power", 100, after=5)
        if round_ > 15:
            bench.send("shellies/x/emeter/1/power", 900, after=0.01)
    assert bench.steps() == []


def test_retained_readings_and_missing_keys_are_not_readings():
    bench = gateway("tasmota-sml", "ir")
    bench.send("tele/ir/SENSOR", '{"SML": {"Power_curr": 9000}}', retained=True)
    for watts in LEVELS:
        bench.send("tele/ir/SENSOR", json.dumps({"SML": {"Power_curr": watts}}), after=4)
        bench.send("tele/ir/SENSOR", '{"SML": {"Total_in": 5}}', after=1)
        bench.send("tele/ir/SENSOR", '{"SML": {"Total_in": 5}}', after=1)
    assert bench.steps() == KETTLE and bench.counters.readings == len(LEVELS)


def test_a_source_that_reports_changes_is_steady_until_it_goes_offline():
    bench = gateway("shelly-gen2", "plug/status/switch:0")
    assert "plug/online" in bench.sources.filters
    bench.send("plug/status/switch:0", '{"apower": 100}')
    bench.send("plug/status/switch:0", '{"apower": 2100}', after=4 * 3600)
    bench.wait(5)
    assert [message.type for message in bench.messages] == ["appliance_event"]
    bench.send("plug/online", "false", after=60)
    bench.send("plug/status/switch:0", '{"apower": 100}', after=20)
    bench.wait(30)
    gap = bench.messages[-1]
    assert (gap.type, gap.duration_s, bench.steps()) == ("gap", pytest.approx(25, abs=6), [2000])


def test_a_change_sent_on_two_topics_counts_once_and_a_wild_one_not_at_all():
    bench = gateway("shelly-gen2", "em")
    for watts in [*LEVELS, 9000, 100, 100]:
        bench.send(
            "em/events/rpc", json.dumps({"params": {"ts": bench.now + 5, "em:0": {"total_act_power": watts}}}), after=5
        )
        bench.send("em/status/em:0", json.dumps({"total_act_power": watts}), after=0.01)
    assert bench.steps() == KETTLE


def test_a_direction_that_comes_late_invents_no_export():
    bench = gateway("zigbee2mqtt", "zigbee2mqtt/clamp")
    for watts, flow in [(300, "producing")] * 8 + [(400, "producing")] + [(400, "consuming")] * 8:
        bench.send("zigbee2mqtt/clamp", json.dumps({"power_a": watts, "energy_flow_a": flow}), after=10)
    assert bench.steps() == [700]
    assert bench.table.active["clamp"].meter.recorder.last_readings()[1].min() == -300


CLOCKS = {
    "right": lambda now, _: now,
    "an hour ahead": lambda now, _: now + 3600,
    "five hours behind": lambda now, _: now - 5 * 3600,
    "set by NTP midway": lambda now, index: now if index > 11 else 10 * index,
    "one stamp in 2099": lambda now, index: epoch("2099-01-01") if index == 5 else now,
    "stopped": lambda *_: epoch("2020-01-01"),
    "set back midway": lambda now, index: now + 7200 - 3600 * (index > 11),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_wrong_clocks_do_no_harm(clock):
    bench = gateway("tasmota", "tele/m/SENSOR")
    start = bench.now + 10
    for index, watts in enumerate(LEVELS):
        bench.send(
            "tele/m/SENSOR", tasmota(datetime.fromtimestamp(CLOCKS[clock](bench.now + 10, index), UTC), watts), after=10
        )
    assert [(message.type, message.time.timestamp() - start) for message in bench.messages[:2]] == [
        ("appliance_event", pytest.approx(seconds, abs=1)) for seconds in (80, 160)
    ]


@pytest.mark.parametrize("timezone", [None, "Europe/Berlin"])
def test_the_repeated_autumn_hour_does_no_harm(timezone):
    bench = gateway("tasmota", "tele/m/SENSOR", timezone=timezone)
    bench.now = epoch("2026-10-24T23:50")
    for watts in LEVELS * 40:
        bench.send(
            "tele/m/SENSOR", tasmota(datetime.fromtimestamp(bench.now + 10, ZoneInfo("Europe/Berlin")), watts), after=10
        )
    assert (
        bench.steps() == KETTLE * 40
        and {m.type for m in bench.messages} == {"appliance_event", "appliance_run"}
        and not bench.counters.refusals
    )


def test_a_backlog_keeps_its_own_times():
    bench, start = gateway("tasmota", "tele/m/SENSOR"), epoch("2022-02-10T07:15")
    for index, watts in enumerate(LEVELS):
        bench.send("tele/m/SENSOR", tasmota(datetime.fromtimestamp(start + 10 * index, UTC), watts), after=0.001)
    assert [each.time.timestamp() - start for each in bench.messages if each.type == "appliance_event"] == [80, 160]


@pytest.mark.parametrize(
    ("payloads", "pause", "advice"),
    [
        ([], 0, "nothing has arrived"),
        (["{oops"], 0, "cannot decode"),
        (['{"SML": {"Power_curr": 1}}'], 0, "have no ENERGY.Power"),
        (['{"ENERGY": {"Power": 1}}'] * 3, 300, "every 5 min.*TelePeriod 10"),
    ],
)
def test_a_troubled_source_is_given_its_likely_cause(payloads, pause, advice):
    bench = gateway("tasmota", "tele/m/SENSOR")
    for payload in payloads:
        bench.send("tele/m/SENSOR", payload, after=pause)
    assert re.search(advice, bench.sources.sources[0].diagnosis(bench.now + 30, bench.began))


def test_victron_is_kept_alive_without_repeats():
    sources = gateway("victron", "N/abc/grid/30/Ac/Power").sources
    first, none, later = (list(sources.keepalives(now)) for now in (0, 10, 31))
    assert (first, none) == ([("R/abc/keepalive", b"")], [])
    assert json.loads(later[0][1]) == {"keepalive-options": ["suppress-republish"]}


@pytest.mark.parametrize("keys", [["p1", "p2"], ["p*"]])
@pytest.mark.parametrize("together", [True, False])
def test_several_keys_of_one_topic_add_up(keys, together):
    bench = Bench(sources=[{"topic": "t", "key": key, "meter": "m"} for key in keys])
    for first, second in [(100, 50)] * 8 + [(1100, 50)] * 8 + [(1100, 550)] * 8:
        bench.wait(5)
        for payload in [{"p1": first, "phase": "L1", "p2": second}] if together else [{"p1": first}, {"p2": second}]:
            bench.send("t", json.dumps(payload))
    assert bench.steps() == [1000, 500]


@pytest.mark.parametrize("waver", [0, 1])
def test_a_cached_repeat_confirms_no_wild_reading(waver):
    bench = gateway("zigbee2mqtt", "zigbee2mqtt/m")
    for index, watts in enumerate([300] * 8 + [6000] + [300] * 8 + [900] * 4):
        for pause in (6, 0.1, 0.9, 3):
            bench.send("zigbee2mqtt/m", json.dumps({"power": watts + waver * (index % 2)}), after=pause)
    assert bench.steps() == [pytest.approx(600, abs=1)]


def test_a_direction_may_lag_behind_several_cached_messages():
    bench = gateway("zigbee2mqtt", "zigbee2mqtt/m")
    for index in range(16):
        watts = (200 if index < 8 else 1500) + index % 2
        flows = ["consuming" if index <= 8 else "producing"] * 4 + ["consuming" if index < 8 else "producing"]
        for pause, flow in zip((6, 1, 1, 1, 1), flows, strict=True):
            bench.send("zigbee2mqtt/m", json.dumps({"power_a": watts, "energy_flow_a": flow}), after=pause)
    assert bench.steps() == [pytest.approx(-1700, abs=2)]


@pytest.mark.parametrize("every", [0.5, 1, 3])
def test_a_clock_that_stops_and_runs_again_dates_nothing_early_or_late(every):
    bench, due = gateway("tasmota", "tele/m/SENSOR"), []
    for index, watts in enumerate([100] * 22 + [2100] * 20 + [100] * 20):
        stamp = bench.began + every * (10 if 10 <= index < 30 else index + 1)
        bench.send("tele/m/SENSOR", tasmota(datetime.fromtimestamp(stamp, UTC), watts), after=every)
        due += [pytest.approx(bench.now, abs=1.1)] * (index in (22, 42))
    assert [message.time.timestamp() for message in bench.messages if message.type == "appliance_event"] == due


def test_a_part_that_falls_silent_is_reported_and_left_out():
    bench = gateway("shelly-gen1", "shellies/x")
    for round_ in range(90):
        bench.send("shellies/x/emeter/0/power", 100, after=5)
        if not 20 < round_ < 60:
            bench.send("shellies/x/emeter/1/power", 900, after=0.01)
        if round_ == 50:
            assert "fell silent" in bench.sources.sources[0].diagnosis(bench.now, bench.began)
            assert bench.table.active["x"].meter.recorder.last_readings().watts[-1] == 100
    assert bench.sources.sources[0].diagnosis(bench.now, bench.began) is None
    assert bench.steps() == [] and [message.code for message in bench.messages] == ["source_silent"]


def test_a_source_that_reports_changes_gets_its_first_on_after_days():
    bench = gateway("shelly-gen2", "plug/status/switch:0")
    bench.send("plug/status/switch:0", '{"apower": 0}')
    bench.send("plug/status/switch:0", '{"apower": 2000}', after=26 * 3600)
    assert bench.steps() == [2000]


@pytest.mark.parametrize("has_time", [True, False])
def test_a_native_meter_that_speaks_only_on_change_is_learned(has_time):
    bench = Bench()
    changes = [(0, 200), (7, 230), (45, 205), (3, 190), (21, 215), (80, 200), (1800, 2200), (170, 200), (900, 1000)]
    for pause, watts in changes:
        bench.send("meters/m/power", json.dumps({"watts": watts, "time": has_time * (bench.now + pause)}), after=pause)
    assert bench.steps()[-3:] == [2000, -2000, 800]


def test_readings_without_a_time_that_stop_for_a_while_give_no_step_or_run():
    bench = Bench()
    for pause, watts in [(1, 200)] * 20 + [(1, 1500)] * 20 + [(30, 201)] + [(1, 201)] * 20:
        bench.send("meters/m/power", watts, after=pause)
    assert bench.steps() == [1300] and [message.type for message in bench.messages] == ["appliance_event", "gap"]
