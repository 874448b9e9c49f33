"""Sequences of gateway messages give the right events. They run through the whole agent, on a simulated clock."""

import json
import re
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from tests.support.bench import Bench
from tests.support.data import epoch

KETTLE_WATTS = [100] * 8 + [2100] * 8 + [100] * 8
KETTLE_STEPS = [2000, -2000]
TASMOTA_TOPIC = "tele/m/SENSOR"
HOUR = 3600


def bench_with_source(preset, topic, **settings):
    return Bench(sources=[{"preset": preset, "topic": topic, **settings}])


def tasmota_payload(device_time, watts, zone=UTC):
    """Return a Tasmota message, whose timestamp is local time with no zone."""
    stamp = datetime.fromtimestamp(device_time, zone)
    return json.dumps({"Time": f"{stamp:%Y-%m-%dT%H:%M:%S}", "ENERGY": {"Power": watts}})


def message_types(bench):
    return [message.type for message in bench.messages]


def event_times(bench):
    return [message.time.timestamp() for message in bench.messages if message.type == "appliance_event"]


def recorded_watts(bench, meter):
    return bench.table.active[meter].meter.recorder.last_readings().watts


def diagnosis(bench, after=0):
    return bench.sources.sources[0].diagnosis(bench.now + after, bench.began)


@pytest.mark.parametrize("pause", [0.001, 1, 10])
@pytest.mark.parametrize(
    ("preset", "topic", "phase_topic", "payload"),
    [
        ("shelly-gen1", "shellies/shellyem3-A", "shellies/shellyem3-A/emeter/{}/power", "{}"),
        ("victron", "N/a/system/#", "N/a/system/0/Ac/Grid/L{}/Power", '{{"value": {}}}'),
    ],
)
def test_phases_on_their_own_topics_make_one_step(preset, topic, phase_topic, payload, pause):
    bench = bench_with_source(preset, topic)
    for watts in KETTLE_WATTS:
        for phase in range(3):
            bench.send(phase_topic.format(phase), payload.format(watts), after=0.002)
        bench.wait(pause)
    assert bench.steps() == [6000, -6000]


def test_import_and_export_on_their_own_topics_make_one_step():
    bench = bench_with_source("dsmr-reader", "dsmr")
    for net_kw in [0.4] * 8 + [-1.6] * 8:
        bench.send("dsmr/reading/electricity_currently_delivered", max(net_kw, 0), after=5)
        bench.send("dsmr/reading/electricity_currently_returned", max(-net_kw, 0), after=0.01)
    assert bench.steps() == [-2000]


def test_two_sources_for_one_meter_add_up():
    import_source = {"topic": "in", "meter": "m"}
    export_source = {"topic": "out", "meter": "m", "sign": -1, "unit": "kW", "key": "a.0"}
    bench = Bench(sources=[import_source, export_source])
    for net_w in [400] * 8 + [-1600] * 8:
        bench.send("in", max(net_w, 0), after=5)
        bench.send("out", json.dumps({"a": [max(-net_w, 0) / 1000]}), after=0.01)
    assert bench.steps() == [-2000]


def test_a_phase_that_appears_later_is_not_a_step():
    bench = bench_with_source("shelly-gen1", "shellies/#")
    for round_number in range(30):
        bench.send("shellies/x/emeter/0/power", 100, after=5)
        if round_number > 15:
            bench.send("shellies/x/emeter/1/power", 900, after=0.01)
    assert bench.steps() == []


def test_retained_messages_and_missing_keys_are_not_readings():
    bench = bench_with_source("tasmota-sml", "ir")
    bench.send("tele/ir/SENSOR", '{"SML": {"Power_curr": 9000}}', retained=True)
    for watts in KETTLE_WATTS:
        bench.send("tele/ir/SENSOR", json.dumps({"SML": {"Power_curr": watts}}), after=4)
        bench.send("tele/ir/SENSOR", '{"SML": {"Total_in": 5}}', after=1)
        bench.send("tele/ir/SENSOR", '{"SML": {"Total_in": 5}}', after=1)
    assert bench.steps() == KETTLE_STEPS
    assert bench.counters.readings == len(KETTLE_WATTS)


def test_a_source_that_reports_changes_is_steady_until_it_goes_offline():
    bench = bench_with_source("shelly-gen2", "plug/status/switch:0")
    assert "plug/online" in bench.sources.filters
    bench.send("plug/status/switch:0", '{"apower": 100}')
    bench.send("plug/status/switch:0", '{"apower": 2100}', after=4 * HOUR)
    bench.wait(5)
    assert message_types(bench) == ["appliance_event"]

    bench.send("plug/online", "false", after=60)
    bench.send("plug/status/switch:0", '{"apower": 100}', after=20)
    bench.wait(30)
    gap = bench.messages[-1]
    assert gap.type == "gap"
    assert gap.duration_s == pytest.approx(25, abs=6)
    assert bench.steps() == [2000]


def test_a_change_sent_on_two_topics_counts_once_and_an_outlier_not_at_all():
    bench = bench_with_source("shelly-gen2", "em")
    for watts in [*KETTLE_WATTS, 9000, 100, 100]:
        status = {"total_act_power": watts}
        notification = {"params": {"ts": bench.now + 5, "em:0": status}}
        bench.send("em/events/rpc", json.dumps(notification), after=5)
        bench.send("em/status/em:0", json.dumps(status), after=0.01)
    assert bench.steps() == KETTLE_STEPS


def test_a_direction_that_comes_late_gives_no_false_export():
    bench = bench_with_source("zigbee2mqtt", "zigbee2mqtt/clamp")
    for watts, flow in [(300, "producing")] * 8 + [(400, "producing")] + [(400, "consuming")] * 8:
        bench.send("zigbee2mqtt/clamp", json.dumps({"power_a": watts, "energy_flow_a": flow}), after=10)
    assert bench.steps() == [700]
    assert recorded_watts(bench, "clamp").min() == -300


# Each gives the device's time from the true time and the number of the message.
DEVICE_CLOCKS = {
    "right": lambda now, _: now,
    "an hour ahead": lambda now, _: now + HOUR,
    "five hours behind": lambda now, _: now - 5 * HOUR,
    "set by NTP midway": lambda now, index: now if index > 11 else 10 * index,
    "one stamp in 2099": lambda now, index: epoch("2099-01-01") if index == 5 else now,
    "stopped": lambda *_: epoch("2020-01-01"),
    "set back midway": lambda now, index: now + HOUR if index > 11 else now + 2 * HOUR,
}


@pytest.mark.parametrize("clock", DEVICE_CLOCKS)
def test_events_get_the_true_time_despite_a_wrong_device_clock(clock):
    bench = bench_with_source("tasmota", TASMOTA_TOPIC)
    start = bench.now + 10
    for index, watts in enumerate(KETTLE_WATTS):
        device_time = DEVICE_CLOCKS[clock](bench.now + 10, index)
        bench.send(TASMOTA_TOPIC, tasmota_payload(device_time, watts), after=10)
    assert message_types(bench)[:2] == ["appliance_event", "appliance_event"]
    assert event_times(bench)[:2] == pytest.approx([start + 80, start + 160], abs=1)


@pytest.mark.parametrize("timezone", [None, "Europe/Berlin"])
def test_the_repeated_hour_in_autumn_loses_no_events(timezone):
    bench = bench_with_source("tasmota", TASMOTA_TOPIC, timezone=timezone)
    bench.now = epoch("2026-10-24T23:50")
    for watts in KETTLE_WATTS * 40:
        bench.send(TASMOTA_TOPIC, tasmota_payload(bench.now + 10, watts, ZoneInfo("Europe/Berlin")), after=10)
    assert bench.steps() == KETTLE_STEPS * 40
    assert set(message_types(bench)) == {"appliance_event", "appliance_run"}
    assert not bench.counters.refusals


def test_a_backlog_keeps_its_own_times():
    bench = bench_with_source("tasmota", TASMOTA_TOPIC)
    start = epoch("2022-02-10T07:15")
    for index, watts in enumerate(KETTLE_WATTS):
        bench.send(TASMOTA_TOPIC, tasmota_payload(start + 10 * index, watts), after=0.001)
    assert event_times(bench) == [start + 80, start + 160]


@pytest.mark.parametrize(
    ("payloads", "pause", "advice"),
    [
        ([], 0, "nothing has arrived"),
        (["{oops"], 0, "cannot decode"),
        (['{"SML": {"Power_curr": 1}}'], 0, "have no ENERGY.Power"),
        (['{"ENERGY": {"Power": 1}}'] * 3, 300, "every 5 min.*TelePeriod 10"),
    ],
)
def test_the_diagnosis_of_a_failing_source_names_the_likely_cause(payloads, pause, advice):
    bench = bench_with_source("tasmota", TASMOTA_TOPIC)
    for payload in payloads:
        bench.send(TASMOTA_TOPIC, payload, after=pause)
    assert re.search(advice, diagnosis(bench, after=30))


def test_only_the_first_victron_keepalive_asks_for_all_values():
    router = bench_with_source("victron", "N/abc/grid/30/Ac/Power").sources
    assert list(router.keepalives(0)) == [("R/abc/keepalive", b"")]
    assert list(router.keepalives(10)) == []
    ((_, payload),) = router.keepalives(31)
    assert json.loads(payload) == {"keepalive-options": ["suppress-republish"]}


@pytest.mark.parametrize("keys", [["p1", "p2"], ["p*"]])
@pytest.mark.parametrize("in_one_message", [True, False])
def test_several_keys_of_one_topic_add_up(keys, in_one_message):
    bench = Bench(sources=[{"topic": "t", "key": key, "meter": "m"} for key in keys])
    for first, second in [(100, 50)] * 8 + [(1100, 50)] * 8 + [(1100, 550)] * 8:
        bench.wait(5)
        if in_one_message:
            bench.send("t", json.dumps({"p1": first, "phase": "L1", "p2": second}))
        else:
            bench.send("t", json.dumps({"p1": first}))
            bench.send("t", json.dumps({"p2": second}))
    assert bench.steps() == [1000, 500]


@pytest.mark.parametrize("jitter_w", [0, 1])
def test_a_cached_repeat_does_not_confirm_an_outlier(jitter_w):
    bench = bench_with_source("zigbee2mqtt", "zigbee2mqtt/m")
    for index, watts in enumerate([300] * 8 + [6000] + [300] * 8 + [900] * 4):
        payload = json.dumps({"power": watts + jitter_w * (index % 2)})
        for pause in (6, 0.1, 0.9, 3):
            bench.send("zigbee2mqtt/m", payload, after=pause)
    assert bench.steps() == [pytest.approx(600, abs=1)]


def test_a_direction_may_lag_behind_several_cached_messages():
    bench = bench_with_source("zigbee2mqtt", "zigbee2mqtt/m")
    cached_flow = "consuming"
    for index, (watts, flow) in enumerate([(200, "consuming")] * 8 + [(1500, "producing")] * 8):
        # Each measurement is sent five times, and only the last has the new direction.
        for pause, sent_flow in zip((6, 1, 1, 1, 1), [cached_flow] * 4 + [flow], strict=True):
            payload = {"power_a": watts + index % 2, "energy_flow_a": sent_flow}
            bench.send("zigbee2mqtt/m", json.dumps(payload), after=pause)
        cached_flow = flow
    assert bench.steps() == [pytest.approx(-1700, abs=2)]


@pytest.mark.parametrize("interval", [0.5, 1, 3])
def test_a_clock_that_stops_and_runs_again_dates_nothing_early_or_late(interval):
    bench = bench_with_source("tasmota", TASMOTA_TOPIC)
    switch_times = []
    for index, watts in enumerate([100] * 22 + [2100] * 20 + [100] * 20):
        is_stopped = 10 <= index < 30
        ticks = 10 if is_stopped else index + 1
        bench.send(TASMOTA_TOPIC, tasmota_payload(bench.began + interval * ticks, watts), after=interval)
        if index in (22, 42):
            switch_times.append(bench.now)
    assert event_times(bench) == pytest.approx(switch_times, abs=1.1)


def test_a_part_that_falls_silent_is_reported_and_left_out():
    bench = bench_with_source("shelly-gen1", "shellies/x")
    for round_number in range(90):
        bench.send("shellies/x/emeter/0/power", 100, after=5)
        if not 20 < round_number < 60:
            bench.send("shellies/x/emeter/1/power", 900, after=0.01)
        if round_number == 50:
            assert "fell silent" in diagnosis(bench)
            assert recorded_watts(bench, "x")[-1] == 100
    assert diagnosis(bench) is None
    assert bench.steps() == []
    assert [message.code for message in bench.messages] == ["source_silent"]


def test_a_source_that_reports_changes_gives_a_step_after_more_than_a_day_of_silence():
    bench = bench_with_source("shelly-gen2", "plug/status/switch:0")
    bench.send("plug/status/switch:0", '{"apower": 0}')
    bench.send("plug/status/switch:0", '{"apower": 2000}', after=26 * HOUR)
    assert bench.steps() == [2000]


@pytest.mark.parametrize("has_clock", [True, False])
def test_a_native_meter_that_reports_only_changes_is_recognised(has_clock):
    bench = Bench()
    changes = [(0, 200), (7, 230), (45, 205), (3, 190), (21, 215), (80, 200), (1800, 2200), (170, 200), (900, 1000)]
    for pause, watts in changes:
        time = bench.now + pause if has_clock else 0
        bench.send("meters/m/power", json.dumps({"watts": watts, "time": time}), after=pause)
    assert bench.steps()[-3:] == [2000, -2000, 800]


def test_a_pause_in_readings_without_a_time_is_a_gap_and_not_a_step():
    bench = Bench()
    for pause, watts in [(1, 200)] * 20 + [(1, 1500)] * 20 + [(30, 201)] + [(1, 201)] * 20:
        bench.send("meters/m/power", watts, after=pause)
    assert bench.steps() == [1300]
    assert message_types(bench) == ["appliance_event", "gap"]


def test_a_phase_with_the_opposite_flow_does_not_change_the_sign_of_another():
    bench = Bench(sources=[{"topic": phase, "key": "p", "direction_key": "flow", "meter": "m"} for phase in "ab"])
    for _ in range(8):
        bench.send("a", json.dumps({"p": 500, "flow": "import"}), after=0.1)
        bench.send("b", json.dumps({"p": 500, "flow": "export"}), after=0.1)
    assert bench.sources.sources[0].combiners["m", "grid"].parts.watts_of("1: a") == 500


def test_the_diagnosis_does_not_name_a_problem_from_before_the_last_reading():
    bench = bench_with_source("tasmota", "tele/m")
    bench.send(TASMOTA_TOPIC, '{"ENERGY": {"Power": 1}}', retained=True)
    for _ in range(3):
        bench.send(TASMOTA_TOPIC, '{"ENERGY": {"Power": 1}}', after=10)
    bench.send("tele/m/STATE", "{}", after=100)
    assert "not on a power topic" in diagnosis(bench)
