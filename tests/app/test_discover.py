"""`discover` finds the grid meter among a broker's messages, and gives settings with which the agent reads it."""

import asyncio
import json
import shlex
import tomllib
from types import SimpleNamespace
from unittest.mock import AsyncMock

import aiomqtt
import pytest

from edge_agent.app.onboarding.discover import listening
from edge_agent.app.onboarding.discover.findings import find_candidates
from edge_agent.app.onboarding.discover.formatting import as_flags, as_toml
from edge_agent.app.onboarding.discover.names import name_of
from edge_agent.app.onboarding.discover.recipes import chosen_sources, recipes_for
from edge_agent.app.onboarding.discover.survey import SignalPreset, Survey
from edge_agent.app.onboarding.discover.words import words_of
from edge_agent.formats.gateways.settings import SourceSettings, parse_source
from edge_agent.formats.native.topics import Topics
from tests.support.bench import Bench
from tests.support.gateway_cases import FIELD_CASES, ROUNDS, arrivals, discovery_case, discovery_messages

# Other devices on the same broker, which must not be taken for the grid meter.
PLUGS = {"zigbee2mqtt/Aquarium": {"power": 55, "state": "ON"}, "tele/desk/SENSOR": {"ENERGY": {"Power": 61}}}
DSMR = "dsmr/reading/electricity_currently_"
# These add naming schemes and layouts that FIELD_CASES lacks.
EXTRA_CASES = [
    discovery_case(
        "letters", 900, {"zigbee2mqtt/m": {"power_a": 100, "power_b": 300, "power_c": 500, "power_factor_a": 90}}
    ),
    discovery_case("l2-l3", 900, {"zigbee2mqtt/m": {"power": 100, "power_l2": 300, "power_l3": 500}, **PLUGS}),
    discovery_case(
        "xyz", 900, {"zigbee2mqtt/m": {"power_X": 100, "power_Y": 300, "power_Z": 500, "power": 900}}, listed_once=True
    ),
    discovery_case(
        "ph-b", 900, {"zigbee2mqtt/m": {"active_power": 100, "active_power_ph_b": 300, "active_power_ph_c": 500}}
    ),
    discovery_case(
        "three-em1", 900, {f"pro/status/em1:{k}": {"act_power": 100 + 200 * k, "aprt_power": 999} for k in range(3)}
    ),
    discovery_case(
        "two-em1", 300, {f"pro/status/em1:{k}": {"act_power": 100 + 200 * k} for k in range(2)}, ambiguous=True
    ),
    discovery_case("one-flow", -640, {"zigbee2mqtt/m": {"power": 640, "energy_flow": "producing"}}),
    discovery_case(
        "flow-a", -640, {"zigbee2mqtt/m": {"power_a": 640, "energy_flow_a": "producing", "power_b": 0, "power_ab": 1}}
    ),
    discovery_case("dsmr-export", -1200, {f"{DSMR}delivered": "0.000", f"{DSMR}returned": "1.200", **PLUGS}),
    discovery_case(
        "dsmr-twice",
        412,
        {
            f"{DSMR}delivered": "0.412",
            f"{DSMR}returned": "0.000",
            "dsmr/reading/phase_currently_delivered_l1": "0.412",
            "dsmr/json": {"electricity_currently_delivered": "0.412", "electricity_currently_returned": "0.000"},
        },
        listed_once=True,
    ),
    discovery_case(
        "esphome-watts", 742, {"p1/sensor/power_consumed/state": "742", "p1/sensor/power_produced/state": "0"}
    ),
    discovery_case("bare-kilowatts", 742, {"p1/sensor/grid_power/state": "0.742"}),
    discovery_case(
        "statestream", 1500, {"ha/sensor/demand/state": "1.5", "ha/sensor/demand/unit_of_measurement": '"kW"'}
    ),
    discovery_case(
        "p1-monitor", -310, {"p1monitor/smartmeter/consumption_kw": "0", "p1monitor/smartmeter/production_kw": "0.31"}
    ),
    discovery_case(
        "esp8266",
        -95,
        {
            "sensors/power/p1meter/actual_consumption": "0",
            "sensors/power/p1meter/actual_returndelivery": "95",
            "sensors/power/p1meter/consumption_low_tarif": "2209397",
            "sensors/power/p1meter/l1_instant_power_current": "2",
        },
    ),
    discovery_case(
        "template",
        1230,
        {
            "homeassistant/device/box/config": {
                "~": "box",
                "stat_t": "~/out",
                "cmps": {
                    "a": {"name": "Mains", "unit_of_meas": "kW", "val_tpl": "{{ (value_json['r'].q | float) / 100 }}"},
                    "b": {"name": "Mains today", "unit_of_meas": "kWh", "val_tpl": "{{ value_json.power }}"},
                },
            },
            "box/out": {"r": {"q": 123}, "power": 7},
        },
    ),
    discovery_case(
        "labelled-list",
        2100,
        {
            "gw/now": {
                "fields": [
                    {"name": n, "value": v, "unit": "kW"} for n, v in (("power_delivered", 2.1), ("power_returned", 0))
                ]
            }
        },
    ),
    discovery_case(
        "vz-no-ids", 530, {"vzlogger/chn0/raw": ("7314.1", "7314.2", "7314.3", "7314.4"), "vzlogger/chn1/raw": "530"}
    ),
    discovery_case(
        "sml-obis", -88, {"tele/z/SENSOR": {"MT175": {"1_8_0": 5000.1, "16_7_0": -88, "36_7_0": 12}}, **PLUGS}
    ),
    discovery_case(
        "sml-words", 388, {"tele/z/SENSOR": {"": {"Zaehlerstand": 5000.1, "aktuelle Wirkleistung": 388}}, **PLUGS}
    ),
    discovery_case("sml-pair", -700, {"tele/z/SENSOR": {"AMIS": {"Total_in": 500.1, "Power_in": 0, "Power_out": 700}}}),
    discovery_case("sml-dots", 1204, {"tele/z/SENSOR": {"SML  ": {"kW_L1+L2+L3": 1.204, "kW_L1": 0.2, "1.8.0": 99}}}),
    discovery_case("linky-injects", -900, {"tele/l/SENSOR": {"TIC": {"SINSTS": 0, "SINSTI": 900, "SMAXSN": 4000}}}),
    discovery_case(
        "zlinky-injects", -900, {"zigbee2mqtt/l": {"apparent_power": 0, "injected_v_a": 900, "active_power": 5}}
    ),
    discovery_case("register-end", 412, {"m/grid/power": ("410", "411", "412", "65535")}),
    discovery_case(
        "fronius", -2200, {"fronius/flow": {"Site": {"P_Akku": None, "P_Grid": -2200, "P_Load": -800, "P_PV": 3000}}}
    ),
    discovery_case(
        "powerwall",
        20,
        {
            "pw/aggregates": {
                role: {"instant_power": w, "instant_reactive_power": 5}
                for role, w in (("battery", -900), ("load", 1100), ("site", 20), ("solar", 1980))
            }
        },
    ),
    discovery_case(
        "sma", -1500, {"SMA-EM/1": {"pconsume": 0, "psupply": 1500, "pconsumecounter": 812.1, "p1consume": 0}}
    ),
    discovery_case(
        "givenergy",
        -800,
        {f"Giv/Power/{key}_Power": str(w) for key, w in (("Grid", 800), ("Export", 800), ("Import", 0), ("PV", 990))},
    ),
    discovery_case(
        "feed-in", -800, {"sonnen/status": {"GridFeedIn_W": 800, "Production_W": 1300, "Consumption_W": 500}}
    ),
    discovery_case("by-balance", -800, {"inv/now": {"grid_power": 800, "pv_power": 1300, "load_power": 500}}),
    discovery_case(
        "openwb",
        350,
        {"openWB/evu/W": "350", "openWB/pv/W": "-900", "openWB/lp/1/W": "0", "openWB/evu/WhImported": "5"},
    ),
    discovery_case(
        "victron",
        640,
        {
            "N/a/grid/30/Ac/Power": {"value": 640},
            "N/a/pvinverter/20/Ac/Power": {"value": 99},
            "N/a/battery/1/Dc/0/Power": {"value": 7},
        },
    ),
    discovery_case("in-text", 1200, {"cellar/meter/power": "1.2 kW", "cellar/meter/total": "812 kWh"}),
]


each_case = pytest.mark.parametrize("case", FIELD_CASES + EXTRA_CASES, ids=lambda case: case["name"])


def discovered_recipes(messages):
    survey = Survey(Topics())
    for arrival in arrivals(messages):
        survey.record(arrival.topic, arrival.payload, arrival.retained, arrival.time)
    return recipes_for(find_candidates(survey), survey)


def discovered_rows(messages):
    return [recipe.row(ROUNDS) for recipe in discovered_recipes(messages)]


def sources_through_toml(recipes):
    """Return the suggested sources as they are read back from the printed TOML."""
    return tomllib.loads(as_toml({"sources": chosen_sources(recipes)}))["sources"]


def watts_read_by_agent(sources, messages):
    """Play messages to an agent with these sources, and return the last watts for each meter and role."""
    bench = Bench(sources=sources)
    last_watts = {}
    agent_take = bench.agent.take

    def record_and_take(delivery):
        last_watts[delivery.meter, delivery.content.role] = delivery.content.watts[-1]
        agent_take(delivery)

    bench.agent.take = record_and_take
    for arrival in arrivals(messages):
        bench.send(arrival.topic, arrival.payload, after=arrival.time - bench.now, retained=arrival.retained)
    bench.wait(13)  # a reading may wait 12 s for its direction
    assert not bench.counters.refusals
    return last_watts


@each_case
def test_the_grid_meter_is_listed_first(case):
    watts = [recipe.candidate.watts for recipe in discovered_recipes(case["messages"])]
    expected = pytest.approx(case["expect_w"], abs=0.1)
    if case.get("ambiguous"):
        assert expected in watts
    else:
        assert watts[0] == expected
    if case.get("listed_once"):
        assert watts.count(expected) == 1


@each_case
def test_the_flags_and_the_toml_give_the_same_settings(case):
    sources = sources_through_toml(discovered_recipes(case["messages"]))
    flag_values = shlex.split(as_flags(sources))[1::2]  # every other word is `--source`
    from_flags = [SourceSettings(**parse_source(value)) for value in flag_values]
    assert from_flags == [SourceSettings(**source) for source in sources]


@each_case
def test_an_agent_with_the_suggested_settings_reads_the_listed_watts(case):
    recipes = discovered_recipes(case["messages"])
    listed_watts = {}
    for recipe in recipes:
        role = recipe.sources[0].get("role", "grid")
        listed_watts.setdefault((recipe.meter, role), pytest.approx(recipe.candidate.watts, abs=0.1))
    assert watts_read_by_agent(sources_through_toml(recipes), case["messages"]) == listed_watts


def test_each_meter_of_a_solar_home_gets_its_role():
    (case,) = [case for case in FIELD_CASES if case["name"] == "solarassistant"]
    roles_and_watts = [(row["role"], row["watts"]) for row in discovered_rows(case["messages"])]
    assert roles_and_watts == [("grid", 380), ("house", 1105), ("solar", 1260), ("battery", -490)]


def test_a_guessed_unit_is_reported():
    (row,) = discovered_rows(discovery_messages({"p1/sensor/grid_power/state": "0.742"}))
    assert "too small for W" in row["guess"]


def test_a_row_has_the_released_keys_in_order():
    (row,) = discovered_rows(discovery_messages({"m/grid/power": "412"}))
    assert " ".join(row) == "preset topic meter watts every_s unit advice role key why guess sources"


def test_values_that_are_not_power_are_not_listed():
    payloads = {
        "zigbee2mqtt/bulb": {"power_on_behavior": "on", "power_outage_count": 3, "linkquality": 90, "battery": 80},
        "stat/plug/POWER": "ON",
        "router/wifi": {"tx_power": 20, "current": 3, "energy": {"total": 5}},
        "homeassistant/sensor/x/config": {"stat_t": 5, "cmps": [], "val_tpl": "{% if %}"},
        "deep": json.loads("[" * 100 + "]" * 100),
    }
    assert discovered_recipes(discovery_messages(payloads)) == []


def test_house_counts_in_a_one_level_name_with_a_phase():
    (row,) = discovered_rows(discovery_messages({"house_power/l1": "412"}))
    assert row["role"] == "house"


@pytest.mark.parametrize(
    ("topic", "expected"),
    [
        ("a/power_mW", [(None, 5)]),
        ("a/power_mWh", []),
        ("Zähler/power", [("grid", 5000)]),
        ("Wärmepumpe/power", [("circuit", 5000)]),
    ],
)
def test_words_are_understood_in_their_usual_spelling(topic, expected):
    rows = discovered_rows(discovery_messages({topic: "5000"}))
    assert [(row["role"], row["watts"]) for row in rows] == expected


@pytest.mark.parametrize("key", ["Mains (now)", "Mains  now", "Mains|int"])
def test_a_quoted_key_in_a_template_is_taken_literally(key):
    config = {"stat_t": "box/state", "unit_of_meas": "kW", "val_tpl": "{{ value_json['" + key + "'] | default('0') }}"}
    (row,) = discovered_rows(discovery_messages({"homeassistant/sensor/box/config": config, "box/state": {key: 2}}))
    assert row["watts"] == 2000


@pytest.mark.parametrize(("grid_w", "battery_w", "expected"), [(800, 5, (-800, 5)), (5, 800, (5, -800))])
def test_an_idle_meter_is_not_inverted_along_with_another(grid_w, battery_w, expected):
    payload = {"grid_power": grid_w, "battery_power": battery_w, "pv_power": 1300, "load_power": 497}
    watts = {row["role"]: row["watts"] for row in discovered_rows(discovery_messages({"inv/now": payload}))}
    assert (watts["grid"], watts["battery"]) == expected


def test_a_victron_system_is_kept_awake_through_a_long_survey(monkeypatch):
    clock = SimpleNamespace(now=0)
    requests = []

    async def messages():
        for now in range(0, 100, 10):
            clock.now = now
            topic = "N/abc/grid/30/Ac/Power" if now else "N/abc/system/0/Serial"
            yield aiomqtt.Message(topic, b'{"value": 1}', qos=0, retain=False, mid=0, properties=None)

    async def publish(topic, payload=b""):
        requests.append((clock.now, topic))

    client = SimpleNamespace(messages=messages(), publish=publish)
    monkeypatch.setattr(listening, "time", SimpleNamespace(time=lambda: clock.now))
    monkeypatch.setattr(listening, "with_broker", lambda _, use_client: use_client(client))
    monkeypatch.setattr(listening, "subscribe", AsyncMock())
    asyncio.run(listening.survey_broker(None, "#", Survey(Topics()), seconds=None))
    assert requests == [(now, "R/abc/keepalive") for now in (0, 30, 60, 90)]


@pytest.mark.parametrize(
    ("topic", "role"),
    [
        ("home/garage/power", "circuit"),
        ("home/power", "house"),
        ("home/cellar/power", None),
        ("inverter/import_power", "solar"),
        ("inverter/ac/import_power", "grid"),
        ("grid/now/production_power", "solar"),
        ("cellar/power_in", "grid"),
    ],
)
def test_the_name_decides_the_role(topic, role):
    (row,) = discovered_rows(discovery_messages({topic: "412"}))
    assert row["role"] == role


@pytest.mark.parametrize(
    ("device", "value"),
    [
        ("cellar", "power"),
        ("cellar", "power/l1/import"),
        ("cellar", "actual_import"),
        ("cellar", "power/grid"),
        ("meter", "foo/grid"),
        ("cellar/meter", "grid"),
    ],
)
def test_a_name_is_divided_into_the_device_and_the_value(device, value):
    survey = Survey(Topics())
    survey.record(f"{device}/{value}", b"412", retained=False, now=0)
    name = name_of(survey.signal(f"{device}/{value}"), survey)
    assert name.value_levels == [words_of(level) for level in value.split("/")]


def test_a_preset_fits_every_key_of_its_topic_but_reads_only_the_power():
    survey = Survey(Topics())
    survey.record("tele/m/SENSOR", b'{"ENERGY": {"Power": 300, "Voltage": 230}}', retained=False, now=0)
    power, voltage = survey.signals_on("tele/m/SENSOR")
    assert power.preset == SignalPreset("tasmota", meter_name="m", reads_this_signal=True)
    assert voltage.preset == SignalPreset("tasmota", meter_name="m", reads_this_signal=False)


@pytest.mark.parametrize("other_topic", ["meters/m_l1/power", "meters/m_l1/power/state"])
def test_a_native_meter_is_never_added_to_one_with_a_similar_name(other_topic):
    survey = Survey(Topics())
    for second in range(3):
        survey.record(other_topic, b"300", retained=False, now=second)
        survey.record("meters/m_l2/power", b"500", retained=False, now=second)
    recipes = recipes_for(find_candidates(survey), survey)
    assert {recipe.topic: recipe.candidate.watts for recipe in recipes} == {other_topic: 300, "meters/m_l2/power": 500}
