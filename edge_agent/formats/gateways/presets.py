"""The presets, which describe the MQTT topics and payloads of each supported gateway.

A `Preset` has one or more `MessageFormat`s. Each of those pairs a regular expression for the topic with the
`PowerField`s that locate the power in the payload. With no fields given, the payload is a bare number.
In a topic pattern, the group `name` names the meter, `channel` separates circuits that are meters of their own,
`part` marks topics that are added up, and `export` marks one that is subtracted. `kw` marks values in kW, and `device`
is the base topic, which fills `{device}` in the availability topics. In `subscriptions`, `{}` is the user's topic.

A key path is a tuple of nested payload keys, in which `*` matches any text. The first format that matches the topic is
used, and then its first field that has a value. `on_change` marks a device whose silence means a steady load.
`key_meanings` is for the `discover` command, which guesses what a key measures from its name. Each pair is a regular
expression for a misleading key and the words to read instead, which are empty if it is not power.
schema.py documents the other attributes.

docs/gateways.md lists the presets for users.
"""

from dataclasses import replace

from edge_agent.formats.gateways.schema import Keepalive, KeyPath, MessageFormat, PowerField, Preset
from edge_agent.model.readings import Role

# A base topic of any depth, whose last level is the device's name.
DEVICE = r"(?P<device>(.*/)?(?P<name>[^/]+))"
ANY_TOPIC = r"(?P<device>(?P<name>.+))"
# The state topic of a sensor whose name says power. `{}` is the name of the group that captures the sensor's name.
# A topic that the user configures in full is read even if it does not match.
POWER_SENSOR = r"/sensor/(?!\w*(factor|reactive|apparent|energy|battery))(?P<{}>[^/]*(power|watt)[^/]*)/state"

# A Tasmota script for a smart meter chooses its own keys. These are the ones in Tasmota's documentation.
SML_KEYS = ("Power_curr", "Power_cur", "curr_w", "power", "Power", "16_7_0", "16-7-0")
SML_FIELDS = tuple(PowerField(("*", key), counter=("*", "Total_in")) for key in SML_KEYS)
SHELLY_NOTIFICATION_FIELDS = (
    PowerField(("params", "em:*", "total_act_power")),
    PowerField(("params", "em1:*", "act_power")),
    PowerField(("params", "switch:*", "apower")),
    PowerField(("params", "pm1:*", "apower")),
)
DSMR_PREFIX = "electricity_currently_"  # DSMR is the standard of Dutch smart meters
# ESPHome's `dsmr` component has one sensor for import and one for export, both in kW.
ESPHOME_DSMR_FORMAT = MessageFormat(
    rf"{DEVICE}/sensor/(\w+_)?(?P<kw>)(?P<part>power_(delivered|consumed)|(?P<export>power_(returned|produced)))/state"
)
# Other Zigbee devices also have `apparent_power`, so a ZLinky is recognised by one of these keys.
ZLINKY_KEYS = (("*tarif*",), ("meter_serial_number",), ("*_v_a*",))


def _fields(*dotted_paths: str) -> tuple[PowerField, ...]:
    """Return a plain power field for each path, which is written as `a.b`."""
    return tuple(PowerField(tuple(path.split("."))) for path in dotted_paths)


def _linky_field(imported: KeyPath, exported: KeyPath, identifying_keys: tuple[KeyPath, ...] = ()) -> PowerField:
    """Return the power field of a French Linky meter, which does not always report export."""
    return PowerField(imported, export=exported, identifying_keys=identifying_keys, export_is_optional=True)


def _formats_by_role(base_pattern: str, subtopic_patterns: dict[Role, str]) -> tuple[MessageFormat, ...]:
    """Return the formats of a device that publishes a bare number on one subtopic for each role."""
    return tuple(MessageFormat(f"{base_pattern}/({pattern})", role=role) for role, pattern in subtopic_patterns.items())


def _tasmota(fields: tuple[PowerField, ...], speed_up_advice: str, *, is_grid_meter: bool = True) -> Preset:
    """Return a preset for Tasmota, whose `tele` level may come before the device's name, after it, or not at all."""
    return Preset(
        formats=(
            MessageFormat(r"(?P<device>(.*/)?tele/(.*/)?(?P<name>[^/]+))/SENSOR", fields),
            MessageFormat(r"(?P<device>(.*/)?(?P<name>[^/]+)/tele)/SENSOR", fields),
            MessageFormat(rf"{DEVICE}/SENSOR", fields),
        ),
        speed_up_advice=speed_up_advice,
        time_keys=(("Epoch",), ("Time",)),
        availability_topics=("{device}/LWT",),
        subscriptions=("{}/#", "tele/{}/#"),
        is_grid_meter=is_grid_meter,
    )


def _zigbee2mqtt(fields: tuple[PowerField, ...], other_formats: tuple[MessageFormat, ...] = ()) -> Preset:
    """Return a preset for a device whose state Zigbee2MQTT publishes as one JSON object."""
    state_topic = r"(?P<device>zigbee2mqtt[^/]*)/(?!bridge/)(?!.*/(set|get|availability)$)(?P<name>.+)"
    return Preset(
        formats=(*other_formats, MessageFormat(state_topic, fields)),
        speed_up_advice="lower the reporting interval and minimum change of activePower on its Reporting page",
        on_change=True,
        repeats_cached_values=True,
        availability_topics=("{device}/bridge/state", "{device}/{name}/availability"),
        subscriptions=("{}/#", "zigbee2mqtt/{}/#"),
    )


PRESETS = {
    "tasmota": _tasmota(_fields("ENERGY.Power"), "run TelePeriod 10 in its console", is_grid_meter=False),
    "tasmota-sml": _tasmota(
        SML_FIELDS, "run TelePeriod 10 in its console, or add 16 to the power's precision in the script"
    ),
    "tasmota-teleinfo": _tasmota(
        (_linky_field(("TIC", "SINSTS"), ("TIC", "SINSTI")), PowerField(("TIC", "PAPP"))),
        "run EnergyConfig Full in its console",
    ),
    "shelly-gen1": Preset(
        formats=(
            MessageFormat(r"(?P<device>(.*/)?(?P<name>shellyem-[^/]+))/emeter/(?P<channel>\d)/power"),
            MessageFormat(rf"{DEVICE}/emeter/(?P<part>\d)/power"),
            MessageFormat(rf"{DEVICE}/relay/(?P<channel>\d)/power"),
        ),
        speed_up_advice="set mqtt_update_period to 10 or less",
        availability_topics=("{device}/online",),
        subscriptions=("{}/#", "shellies/{}/#"),
        aliases=("shelly1",),
    ),
    "shelly-gen2": Preset(
        formats=(
            MessageFormat(
                rf"{DEVICE}/status/(em|em1|switch|pm1):(?P<channel>\d+)",
                _fields("total_act_power", "act_power", "apower"),
            ),
            MessageFormat(rf"{DEVICE}/events/rpc", SHELLY_NOTIFICATION_FIELDS, channel_key_index=1),
        ),
        speed_up_advice="turn on status notifications over MQTT",
        time_keys=(("params", "ts"),),
        on_change=True,
        availability_topics=("{device}/online",),
        aliases=("shelly", "shelly2"),
    ),
    "zlinky": replace(
        _zigbee2mqtt(
            (
                _linky_field(("total_apparent_power",), ("injected_v_a",), ZLINKY_KEYS),
                _linky_field(("apparent_power",), ("injected_v_a",), ZLINKY_KEYS),
            )
        ),
        speed_up_advice="lower the reporting interval of apparentPower on its Reporting page",
        is_grid_meter=True,
        key_meanings=(
            ("(total_)?apparent_power", r"\1 power import"),
            ("injected_v_a", "total power export"),
            (".*", ""),
        ),
    ),
    "zigbee2mqtt": replace(
        _zigbee2mqtt(
            (
                PowerField(("total_power",)),
                PowerField(("power",), other_phases=(("power_phase_b",), ("power_phase_c",))),
                PowerField(("power",)),
                PowerField(("power_a",), direction=("energy_flow_a",)),
            ),
            # With `output: attribute`, each key has a topic of its own.
            other_formats=(MessageFormat(r"(?P<device>zigbee2mqtt[^/]*)/(?!bridge/)(?P<name>.+)/power"),),
        ),
        aliases=("z2m",),
    ),
    "esphome": Preset(
        formats=(ESPHOME_DSMR_FORMAT, MessageFormat(DEVICE + POWER_SENSOR.format("channel"))),
        speed_up_advice="set the sensor's update_interval to 5s",
        availability_topics=("{device}/status",),
    ),
    "dsmr-reader": Preset(
        formats=(
            MessageFormat(
                rf"{DEVICE}/json", (PowerField((f"{DSMR_PREFIX}delivered",), export=(f"{DSMR_PREFIX}returned",)),)
            ),
            MessageFormat(rf"{DEVICE}/reading/{DSMR_PREFIX}(?P<part>delivered|(?P<export>returned))"),
        ),
        speed_up_advice="lower the datalogger's sleep time, and turn off the MQTT message cache",
        unit="kW",
        time_keys=(("timestamp",),),
        aliases=("dsmr",),
        is_grid_meter=True,
    ),
    "emonhub": Preset(
        formats=(
            MessageFormat(r"(?P<device>emon/(?P<name>[^/]+))/(power|P)1?"),
            MessageFormat(r"(?P<device>emon/(?P<name>[^/]+))", _fields("power1", "P1", "power")),
            MessageFormat(r"(?P<device>emonhub/rx/(?P<name>[^/]+))/values", column=0),
        ),
        speed_up_advice="shorten the node's data log period",
        time_keys=(("time",),),
    ),
    "amsreader": Preset(
        formats=(
            MessageFormat(rf"{DEVICE}/meter/(?P<part>import|(?P<export>export))/active"),
            MessageFormat(
                r"(?P<device>(.*?/)??(?P<name>[^/]+))(/list\d|/power)?",
                (PowerField(("data", "P"), export=("data", "PO")), PowerField(("P",), export=("PO",))),
            ),
        ),
        speed_up_advice="set its MQTT update method to real time",
        time_keys=(("t",),),
        availability_topics=("{device}/status",),
        aliases=("ams", "ams-reader"),
        key_meanings=((r"(data\.)?t[PQ][IO]", ""),),
        is_grid_meter=True,
    ),
    "vzlogger": Preset(
        formats=(
            MessageFormat(
                r"(?P<device>(?P<name>vzlogger)[^/]*(/.*)?)/(?P<channel>[^/]+)/(raw|agg)",
                (PowerField(), PowerField(("value",))),
            ),
        ),
        speed_up_advice="lower the meter's aggtime and interval",
        time_keys=(("timestamp",),),
        is_grid_meter=True,
    ),
    "victron": Preset(
        formats=(
            MessageFormat(r"(?P<device>N/(?P<name>[^/]+))/(?P<channel>grid)/\d+/Ac/Power", _fields("value")),
            MessageFormat(
                r"(?P<device>N/(?P<name>[^/]+))/(?P<channel>system/0/Ac/(Grid|Consumption))/(?P<part>L\d)/Power",
                _fields("value"),
            ),
        ),
        speed_up_advice="it reports every change while kept alive, so check the grid meter's own rate",
        on_change=True,
        offline_payloads=(b"",),
        subscriptions=("{}/#", "N/{}/grid/#"),
        keepalive=Keepalive(topic_pattern=r"(?:N/)?([^/+#]+)(/.*)?", request_topic="R/{}/keepalive"),
    ),
    "ha-statestream": Preset(
        formats=(MessageFormat(r"(?P<device>.+)" + POWER_SENSOR.format("name")),),
        speed_up_advice="shorten the update interval of the integration behind the entity",
        on_change=True,
        availability_topics=("homeassistant/status",),
        offline_payloads=(b"unavailable", b"unknown"),
        aliases=("home-assistant", "homeassistant", "statestream"),
    ),
    "teleinfo2mqtt": Preset(
        formats=(
            MessageFormat(
                r"(?P<device>teleinfo[^/]*/(?!status$|tempo$)(?P<name>[^/]+))",
                (_linky_field(("SINSTS", "value"), ("SINSTI", "value")), PowerField(("PAPP", "value"))),
            ),
        ),
        speed_up_advice="set EMIT_INTERVAL to 5",
        time_keys=(("DATE", "timestamp", "date"),),
        forced_timezone="Europe/Paris",
        aliases=("teleinfo",),
        is_grid_meter=True,
    ),
    # OBIS codes: 16.7.0 is net power, 1.7.0 is import, 2.7.0 is export, and 15.7.0 is power without a sign.
    "obis": Preset(
        formats=(
            MessageFormat(
                ANY_TOPIC,
                (
                    PowerField(("16.7.0",)),
                    PowerField(("1.7.0",), export=("2.7.0",), export_is_optional=True),
                    PowerField(("15.7.0",)),
                ),
            ),
        ),
        speed_up_advice="it reports as often as the meter does, unless its bridge holds telegrams back",
        subscriptions=("{}",),
        aliases=("p1", "tibber-pulse"),
        is_grid_meter=True,
    ),
    "homewizard": Preset(
        formats=(
            MessageFormat(
                ANY_TOPIC,
                (PowerField(("active_power_w",)), PowerField(("power_w",), identifying_keys=(("energy_import*",),))),
            ),
        ),
        speed_up_advice="make its bridge ask every second",
        subscriptions=("{}",),
    ),
    "enphase": Preset(
        formats=(MessageFormat(ANY_TOPIC, (PowerField(("1", "activePower"), identifying_keys=(("1", "eid"),)),)),),
        speed_up_advice="shorten its bridge's polling interval",
        time_keys=(("1", "timestamp"),),
        subscriptions=("{}",),
        key_meanings=((r"0\.activePower", "solar power"), (r"1\.activePower", "meter power"), (".*", "")),
    ),
    "glow": Preset(
        formats=(MessageFormat(rf"{DEVICE}/SENSOR/electricitymeter", _fields("electricitymeter.power.value")),),
        speed_up_advice="it cannot report more often than every 10 s",
        unit="kW",
        time_keys=(("electricitymeter", "timestamp"),),
        is_grid_meter=True,
    ),
    "evcc": Preset(
        formats=_formats_by_role(
            f"{DEVICE}/site",
            {"grid": "grid/power|gridPower", "solar": "pvPower", "battery": "battery/power|batteryPower"},
        ),
        speed_up_advice="lower interval in evcc.yaml",
        on_change=True,
        availability_topics=("{device}/status",),
    ),
    "opendtu": Preset(
        formats=_formats_by_role(DEVICE, {"grid": "powermeter/power[tT]otal", "solar": "ac/power"}),
        speed_up_advice="lower the publish interval in its MQTT settings, and its power meter's polling interval",
        availability_topics=("{device}/dtu/status",),
    ),
    "solar-assistant": Preset(
        formats=_formats_by_role(
            r"(?P<device>(.*/)?(?P<name>solar_assistant[^/]*))/(?P<part>inverter_\d+)",
            {"grid": "grid_power/state", "solar": "pv_power/state"},
        ),
        speed_up_advice="it reports as often as it can read the inverter",
    ),
    "rtl_433": Preset(
        formats=(MessageFormat(r"(?P<device>rtl_433/.*/(?P<name>[^/]+/[^/]+))/power(?P<part>\d)_W"),),
        speed_up_advice="the transmitter's interval is fixed",
    ),
    "generic": Preset(
        formats=(MessageFormat(ANY_TOPIC, (PowerField(), *_fields("watts", "power", "value"))),),
        speed_up_advice="make it publish every 10 s or faster",
        subscriptions=("{}",),
    ),
}
# The preset that each name or alias selects.
PRESET_NAMES = {alias: name for name, preset in PRESETS.items() for alias in (name, *preset.aliases)}
