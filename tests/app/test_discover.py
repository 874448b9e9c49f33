import json
import shlex
import time
import tomllib

import pytest

from edge_agent.app.onboarding.discover.findings import findings_in
from edge_agent.app.onboarding.discover.recipes import as_flags, as_toml, chosen_sources, recipes_for
from edge_agent.app.onboarding.discover.survey import Survey
from edge_agent.formats.gateways.settings import SourceSettings, parse_source
from edge_agent.formats.native.topics import Topics
from tests.support.bench import Bench
from tests.support.data import DATA
from tests.support.signals import T0

FIELD = [json.loads(line) for line in (DATA / "field_cases.jsonl").read_text(encoding="utf-8").splitlines()]


def case(name, expect_w, messages, **more):
    """A tuple has a payload for each round."""

    def text(payload):
        if isinstance(payload, tuple):
            return list(map(text, payload))
        return payload if isinstance(payload, str) else json.dumps(payload)

    rows = [{"topic": topic, "payload": text(payload)} for topic, payload in messages.items()]
    rows = [row | {"retain": True, "once": True} if row["topic"].endswith("config") else row for row in rows]
    return {"name": name, "expect_w": expect_w, "messages": rows, **more}


PLUG = {"zigbee2mqtt/Aquarium": {"power": 55, "state": "ON"}, "tele/desk/SENSOR": {"ENERGY": {"Power": 61}}}
DSMR = "dsmr/reading/electricity_currently_"
OWN = [
    case("letters", 900, {"zigbee2mqtt/m": {"power_a": 100, "power_b": 300, "power_c": 500, "power_factor_a": 90}}),
    case("l2-l3", 900, {"zigbee2mqtt/m": {"power": 100, "power_l2": 300, "power_l3": 500}, **PLUG}),
    case(
        "xyz", 900, {"zigbee2mqtt/m": {"power_X": 100, "power_Y": 300, "power_Z": 500, "power": 900}}, listed_once=True
    ),
    case("ph-b", 900, {"zigbee2mqtt/m": {"active_power": 100, "active_power_ph_b": 300, "active_power_ph_c": 500}}),
    case("three-em1", 900, {f"pro/status/em1:{k}": {"act_power": 100 + 200 * k, "aprt_power": 999} for k in range(3)}),
    case("two-em1", 300, {f"pro/status/em1:{k}": {"act_power": 100 + 200 * k} for k in range(2)}, ambiguous=True),
    case("one-flow", -640, {"zigbee2mqtt/m": {"power": 640, "energy_flow": "producing"}}),
    case(
        "flow-a", -640, {"zigbee2mqtt/m": {"power_a": 640, "energy_flow_a": "producing", "power_b": 0, "power_ab": 1}}
    ),
    case("dsmr-export", -1200, {f"{DSMR}delivered": "0.000", f"{DSMR}returned": "1.200", **PLUG}),
    case(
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
    case("esphome-watts", 742, {"p1/sensor/power_consumed/state": "742", "p1/sensor/power_produced/state": "0"}),
    case("bare-kilowatts", 742, {"p1/sensor/grid_power/state": "0.742"}),
    case("statestream", 1500, {"ha/sensor/demand/state": "1.5", "ha/sensor/demand/unit_of_measurement": '"kW"'}),
    case(
        "p1-monitor", -310, {"p1monitor/smartmeter/consumption_kw": "0", "p1monitor/smartmeter/production_kw": "0.31"}
    ),
    case(
        "esp8266",
        -95,
        {
            "sensors/power/p1meter/actual_consumption": "0",
            "sensors/power/p1meter/actual_returndelivery": "95",
            "sensors/power/p1meter/consumption_low_tarif": "2209397",
            "sensors/power/p1meter/l1_instant_power_current": "2",
        },
    ),
    case(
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
    case(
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
    case("vz-no-ids", 530, {"vzlogger/chn0/raw": ("7314.1", "7314.2", "7314.3", "7314.4"), "vzlogger/chn1/raw": "530"}),
    case("sml-obis", -88, {"tele/z/SENSOR": {"MT175": {"1_8_0": 5000.1, "16_7_0": -88, "36_7_0": 12}}, **PLUG}),
    case("sml-words", 388, {"tele/z/SENSOR": {"": {"Zaehlerstand": 5000.1, "aktuelle Wirkleistung": 388}}, **PLUG}),
    case("sml-pair", -700, {"tele/z/SENSOR": {"AMIS": {"Total_in": 500.1, "Power_in": 0, "Power_out": 700}}}),
    case("sml-dots", 1204, {"tele/z/SENSOR": {"SML  ": {"kW_L1+L2+L3": 1.204, "kW_L1": 0.2, "1.8.0": 99}}}),
    case("linky-injects", -900, {"tele/l/SENSOR": {"TIC": {"SINSTS": 0, "SINSTI": 900, "SMAXSN": 4000}}}),
    case("zlinky-injects", -900, {"zigbee2mqtt/l": {"apparent_power": 0, "injected_v_a": 900, "active_power": 5}}),
    case("register-end", 412, {"m/grid/power": ("410", "411", "412", "65535")}),
    case("fronius", -2200, {"fronius/flow": {"Site": {"P_Akku": None, "P_Grid": -2200, "P_Load": -800, "P_PV": 3000}}}),
    case(
        "powerwall",
        20,
        {
            "pw/aggregates": {
                role: {"instant_power": w, "instant_reactive_power": 5}
                for role, w in (("battery", -900), ("load", 1100), ("site", 20), ("solar", 1980))
            }
        },
    ),
    case("sma", -1500, {"SMA-EM/1": {"pconsume": 0, "psupply": 1500, "pconsumecounter": 812.1, "p1consume": 0}}),
    case(
        "givenergy",
        -800,
        {f"Giv/Power/{key}_Power": str(w) for key, w in (("Grid", 800), ("Export", 800), ("Import", 0), ("PV", 990))},
    ),
    case("feed-in", -800, {"sonnen/status": {"GridFeedIn_W": 800, "Production_W": 1300, "Consumption_W": 500}}),
    case("by-balance", -800, {"inv/now": {"grid_power": 800, "pv_power": 1300, "load_power": 500}}),
    case(
        "openwb",
        350,
        {"openWB/evu/W": "350", "openWB/pv/W": "-900", "openWB/lp/1/W": "0", "openWB/evu/WhImported": "5"},
    ),
    case(
        "victron",
        640,
        {
            "N/a/grid/30/Ac/Power": {"value": 640},
            "N/a/pvinverter/20/Ac/Power": {"value": 99},
            "N/a/battery/1/Dc/0/Power": {"value": 7},
        },
    ),
    case("in-text", 1200, {"cellar/meter/power": "1.2 kW", "cellar/meter/total": "812 kWh"}),
]


def played(messages):
    """As the rounds of a case arrive: the time, topic, payload, and whether it was retained."""
    for turn, at in [(0, None), *((turn, T0 + 1 + turn) for turn in range(4))]:
        for each in (each for each in messages if (each.get("retain") if at is None else not each.get("once"))):
            payload = each["payload"][turn] if isinstance(each["payload"], list) else each["payload"]
            stamp = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(at or T0))
            payload = payload.replace("$TIME", stamp).replace("$EPOCH", str(int(at or T0)))
            yield at or T0, each["topic"], payload.encode(), at is None


def discovered(messages):
    survey = Survey(Topics())
    for at, topic, payload, retained in played(messages):
        survey.take(topic, payload, retained, at)
    return recipes_for(findings_in(survey), survey)


@pytest.mark.parametrize("case", FIELD + OWN, ids=lambda case: case["name"])
def test_the_grid_comes_first_and_its_settings_give_the_same_watts(case):
    recipes = discovered(case["messages"])
    fits = [each.finding.watts == pytest.approx(case["expect_w"], abs=0.1) for each in recipes]
    assert any(fits if case.get("ambiguous") else fits[:1])
    assert sum(fits) == 1 or not case.get("listed_once")

    sources = tomllib.loads(as_toml({"sources": chosen_sources(recipes)}))["sources"]
    flags = [SourceSettings(**parse_source(text)) for text in shlex.split(as_flags(sources))[1::2]]
    assert flags == [SourceSettings(**source) for source in sources]
    bench, heard = Bench(sources=sources), {}
    take = bench.agent.take

    def note(delivery):
        heard[delivery.meter, delivery.content.role] = delivery.content.watts[-1]
        take(delivery)

    bench.agent.take = note
    for at, topic, payload, retained in played(case["messages"]):
        bench.send(topic, payload, after=at - bench.now, retained=retained)
    bench.wait(13)
    listed = {}
    for each in reversed(recipes):
        listed[each.meter, each.sources[0].get("role", "grid")] = pytest.approx(each.finding.watts, abs=0.1)
    assert heard == listed and not bench.counters.refusals


def test_roles_and_guesses_are_said():
    rows = [
        each.row(4) for each in discovered(next(each for each in FIELD if each["name"] == "solarassistant")["messages"])
    ]
    assert [(row["role"], row["watts"]) for row in rows] == [
        ("grid", 380),
        ("house", 1105),
        ("solar", 1260),
        ("battery", -490),
    ]
    (row,) = [each.row(4) for each in discovered(case("", 0, {"p1/sensor/grid_power/state": "0.742"})["messages"])]
    assert "too small for W" in row["guess"]


def test_what_is_no_power_is_not_listed():
    messages = {
        "zigbee2mqtt/bulb": {"power_on_behavior": "on", "power_outage_count": 3, "linkquality": 90, "battery": 80},
        "stat/plug/POWER": "ON",
        "router/wifi": {"tx_power": 20, "current": 3, "energy": {"total": 5}},
        "homeassistant/sensor/x/config": {"stat_t": 5, "cmps": [], "val_tpl": "{% if %}"},
        "deep": json.loads("[" * 100 + "]" * 100),
    }
    assert discovered(case("", 0, messages)["messages"]) == []
