"""The presets, which describe the MQTT topics and payloads of each supported gateway.

A user configures a preset's name and a topic. The agent subscribes to that topic and all below it, unless the preset
gives another `subscription`, in which `{topic}` stands for it. A topic of one level, such as `plug`, also gets the
`bare_name_subscription`.

A message is read by the first `MessageFormat` whose regular expression matches its topic, and then by the first of that
format's `PowerField`s that has a value. A path is a tuple of nested keys in the payload, in which `*` matches any text.
So the `tasmota` preset reads 40 W from `{"Time": "2026-07-04T12:00:00", "ENERGY": {"Power": 40}}`, and dates it by the
first of its `timestamp_paths` that is present. With no fields, or an empty `PowerField()`, the payload is just a value.
A value is the home's grid power in W, unless the format has another `role` or the preset another `unit`.

The named groups of the topic pattern say what the value belongs to:

    shellies/x/emeter/1/power                     device `shellies/x`, name `x`, part `1`: a phase of the meter `x`
    shellies/x/relay/1/power                      channel `1`: a circuit, which becomes the meter `x-1`
    dsmr/reading/electricity_currently_returned   both part and export `returned`: subtracted from the meter `dsmr`

They also fill in the `availability_topics`, on which a device reports going offline: here, `shellies/x/online`.
`on_change` marks a device that reports only changes, so that its silence means a steady load.

Two attributes serve only the `discover` command, which searches a broker for the grid meter. It ranks a gateway higher
if it `is_grid_meter`. It also guesses what each key measures from the words in its name, so `key_rewrites` replace
misleading names with plain English, such as `0.activePower` with "solar power". The first rewrite that matches is used.
"""

from dataclasses import replace

from edge_agent.formats.gateways.keepalive import victron_keepalive_topic
from edge_agent.formats.gateways.schema import KeyPath, KeyRewrite, MessageFormat, PowerField, Preset
from edge_agent.model.readings import Role

# A base topic of any depth, whose last level is the device's name.
DEVICE = r"(?P<device>(.*/)?(?P<name>[^/]+))"
ANY_TOPIC = r"(?P<device>(?P<name>.+))"
# The state topic of a sensor whose name says power. `{group}` becomes the group that captures the sensor's name.
# A topic that the user configures in full is read even if it does not match.
POWER_SENSOR = r"/sensor/(?!\w*(factor|reactive|apparent|energy|battery))(?P<{group}>[^/]*(power|watt)[^/]*)/state"

# A Tasmota script for a smart meter (SML is Smart Message Language) chooses its own keys. These are the ones in
# Tasmota's documentation. While the power and the energy counter `Total_in` are both 0, it has not yet read the meter.
SML_KEYS = ("Power_curr", "Power_cur", "curr_w", "power", "Power", "16_7_0", "16-7-0")
SML_FIELDS = tuple(PowerField(("*", key), energy_counter_path=("*", "Total_in")) for key in SML_KEYS)
SHELLY_NOTIFICATION_FIELDS = (
    PowerField(("params", "em:*", "total_act_power")),
    PowerField(("params", "em1:*", "act_power")),
    PowerField(("params", "switch:*", "apower")),
    PowerField(("params", "pm1:*", "apower")),
)
DSMR_PREFIX = "electricity_currently_"  # DSMR is the standard of Dutch smart meters
# ESPHome's `dsmr` component has one sensor for import and one for export, both in kW, which the empty group `kw`
# marks. In `p1/sensor/power_returned/state`, the groups `part` and `export` both capture `power_returned`.
ESPHOME_DSMR_FORMAT = MessageFormat(
    rf"{DEVICE}/sensor/(\w+_)?(?P<kw>)(?P<part>power_(delivered|consumed)|(?P<export>power_(returned|produced)))/state"
)
# Other Zigbee devices also have `apparent_power`, so a ZLinky is recognised by one of these keys.
ZLINKY_KEYS = (("*tarif*",), ("meter_serial_number",), ("*_v_a*",))
NO_OTHER_KEY_IS_POWER = KeyRewrite(".*", read_as=None)


def _fields(*dotted_paths: str) -> tuple[PowerField, ...]:
    """Return a plain power field for each path, which is written as `a.b`."""
    return tuple(PowerField(tuple(path.split("."))) for path in dotted_paths)


def _linky_field(imported: KeyPath, exported: KeyPath, identifying_keys: tuple[KeyPath, ...] = ()) -> PowerField:
    """Return the power field of a French Linky meter, which does not always report export.

    Its data output is called TIC. SINSTS is the import and SINSTI the export, or in the older mode PAPP is the import.
    All are apparent power. The export is subtracted, and counts as 0 if it is missing.
    """
    return PowerField(imported, export_path=exported, identifying_keys=identifying_keys, export_is_optional=True)


def _formats_by_role(base_pattern: str, subtopic_patterns: dict[Role, str]) -> tuple[MessageFormat, ...]:
    """Return the formats of a device that publishes a bare number for each role (grid, solar or battery)."""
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
        timestamp_paths=(("Epoch",), ("Time",)),
        availability_topics=("{device}/LWT",),
        bare_name_subscription="tele/{topic}/#",
        is_grid_meter=is_grid_meter,
    )


def _zigbee2mqtt(fields: tuple[PowerField, ...], other_formats: tuple[MessageFormat, ...] = ()) -> Preset:
    """Return a preset for a device whose state Zigbee2MQTT publishes as one JSON object."""
    # It matches `zigbee2mqtt/Meter`, but not the bridge's own topics or `zigbee2mqtt/Meter/set`.
    state_topic = r"(?P<device>zigbee2mqtt[^/]*)/(?!bridge/)(?!.*/(set|get|availability)$)(?P<name>.+)"
    return Preset(
        formats=(*other_formats, MessageFormat(state_topic, fields)),
        speed_up_advice="lower the reporting interval and minimum change of activePower on its Reporting page",
        on_change=True,
        repeats_cached_values=True,  # a message about the voltage also carries the last power
        availability_topics=("{device}/bridge/state", "{device}/{name}/availability"),
        bare_name_subscription="zigbee2mqtt/{topic}/#",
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
        bare_name_subscription="shellies/{topic}/#",
        aliases=("shelly1",),
    ),
    "shelly-gen2": Preset(
        formats=(
            MessageFormat(
                rf"{DEVICE}/status/(em|em1|switch|pm1):(?P<channel>\d+)",
                _fields("total_act_power", "act_power", "apower"),
            ),
            # The key at index 1 of each path, such as `em1:0`, names the circuit.
            MessageFormat(rf"{DEVICE}/events/rpc", SHELLY_NOTIFICATION_FIELDS, channel_key_index=1),
        ),
        speed_up_advice="turn on status notifications over MQTT",
        timestamp_paths=(("params", "ts"),),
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
        key_rewrites=(
            KeyRewrite("apparent_power", read_as="power import"),
            KeyRewrite("total_apparent_power", read_as="total power import"),
            KeyRewrite("injected_v_a", read_as="total power export"),
            NO_OTHER_KEY_IS_POWER,
        ),
    ),
    "zigbee2mqtt": replace(
        _zigbee2mqtt(
            (
                PowerField(("total_power",)),
                # The sum of three phases. It needs all three, so a single-phase device is read by the next field.
                PowerField(("power",), other_phase_paths=(("power_phase_b",), ("power_phase_c",))),
                PowerField(("power",)),
                # `power_a` has no sign. It is negated if `energy_flow_a` holds a word for export, such as "producing".
                PowerField(("power_a",), direction_path=("energy_flow_a",)),
            ),
            # With `output: attribute`, each key has a topic of its own.
            other_formats=(MessageFormat(r"(?P<device>zigbee2mqtt[^/]*)/(?!bridge/)(?P<name>.+)/power"),),
        ),
        aliases=("z2m",),
    ),
    "esphome": Preset(
        formats=(ESPHOME_DSMR_FORMAT, MessageFormat(DEVICE + POWER_SENSOR.format(group="channel"))),
        speed_up_advice="set the sensor's update_interval to 5s",
        availability_topics=("{device}/status",),
    ),
    "dsmr-reader": Preset(
        formats=(
            MessageFormat(
                rf"{DEVICE}/json", (PowerField((f"{DSMR_PREFIX}delivered",), export_path=(f"{DSMR_PREFIX}returned",)),)
            ),
            MessageFormat(rf"{DEVICE}/reading/{DSMR_PREFIX}(?P<part>delivered|(?P<export>returned))"),
        ),
        speed_up_advice="lower the datalogger's sleep time, and turn off the MQTT message cache",
        unit="kW",
        timestamp_paths=(("timestamp",),),
        aliases=("dsmr",),
        is_grid_meter=True,
    ),
    "emonhub": Preset(
        formats=(
            MessageFormat(r"(?P<device>emon/(?P<name>[^/]+))/(power|P)1?"),
            MessageFormat(r"(?P<device>emon/(?P<name>[^/]+))", _fields("power1", "P1", "power")),
            # The payload is comma-separated, as in `518,-74,0`.
            MessageFormat(r"(?P<device>emonhub/rx/(?P<name>[^/]+))/values", column=0),
        ),
        speed_up_advice="shorten the node's data log period",
        timestamp_paths=(("time",),),
    ),
    "amsreader": Preset(
        formats=(
            MessageFormat(rf"{DEVICE}/meter/(?P<part>import|(?P<export>export))/active"),
            # `ams`, `ams/list1` and `ams/power` all give the device `ams`.
            MessageFormat(
                r"(?P<device>(.*?/)??(?P<name>[^/]+))(/list\d|/power)?",
                (PowerField(("data", "P"), export_path=("data", "PO")), PowerField(("P",), export_path=("PO",))),
            ),
        ),
        speed_up_advice="set its MQTT update method to real time",
        timestamp_paths=(("t",),),
        availability_topics=("{device}/status",),
        aliases=("ams", "ams-reader"),
        key_rewrites=(KeyRewrite(r"(data\.)?t[PQ][IO]", read_as=None),),  # energy totals, such as `tPI`, not power
        is_grid_meter=True,
    ),
    "vzlogger": Preset(
        formats=(
            # `vzlogger/data/chn1/raw` gives the channel `chn1`.
            MessageFormat(
                r"(?P<device>(?P<name>vzlogger)[^/]*(/.*)?)/(?P<channel>[^/]+)/(raw|agg)",
                (PowerField(), PowerField(("value",))),
            ),
        ),
        speed_up_advice="lower the meter's aggtime and interval",
        timestamp_paths=(("timestamp",),),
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
        offline_payloads_on_power_topic=(b"",),
        bare_name_subscription="N/{topic}/grid/#",
        # It publishes only while it is sent regular requests. For the topics below `N/abc`, on `R/abc/keepalive`.
        keepalive_topic_for=victron_keepalive_topic,
    ),
    "ha-statestream": Preset(
        formats=(MessageFormat(r"(?P<device>.+)" + POWER_SENSOR.format(group="name")),),
        speed_up_advice="shorten the update interval of the integration behind the entity",
        on_change=True,
        availability_topics=("homeassistant/status",),
        offline_payloads_on_power_topic=(b"unavailable", b"unknown"),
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
        timestamp_paths=(("DATE", "timestamp", "date"),),
        forced_timezone="Europe/Paris",  # its timestamps end in `Z`, but are read as French local time
        aliases=("teleinfo",),
        is_grid_meter=True,
    ),
    # OBIS codes: 16.7.0 is net power, 1.7.0 is import, 2.7.0 is export, and 15.7.0 is power without a sign.
    # The payload is a meter's raw text, in which a line such as `1-0:1.7.0(00.412*kW)` gives a key and its value.
    "obis": Preset(
        formats=(
            MessageFormat(
                ANY_TOPIC,
                (
                    PowerField(("16.7.0",)),
                    PowerField(("1.7.0",), export_path=("2.7.0",), export_is_optional=True),
                    PowerField(("15.7.0",)),
                ),
            ),
        ),
        speed_up_advice="it reports as often as the meter does, unless its bridge holds telegrams back",
        subscription="{topic}",
        aliases=("p1", "tibber-pulse"),
        is_grid_meter=True,
    ),
    # `power_w` is read only from a payload that also has one of the `identifying_keys`.
    "homewizard": Preset(
        formats=(
            MessageFormat(
                ANY_TOPIC,
                (PowerField(("active_power_w",)), PowerField(("power_w",), identifying_keys=(("energy_import*",),))),
            ),
        ),
        speed_up_advice="make its bridge ask every second",
        subscription="{topic}",
    ),
    # The payload is a JSON array, in which item 0 is the solar power and item 1 is the grid's.
    "enphase": Preset(
        formats=(MessageFormat(ANY_TOPIC, (PowerField(("1", "activePower"), identifying_keys=(("1", "eid"),)),)),),
        speed_up_advice="shorten its bridge's polling interval",
        timestamp_paths=(("1", "timestamp"),),
        subscription="{topic}",
        key_rewrites=(
            KeyRewrite(r"0\.activePower", read_as="solar power"),
            KeyRewrite(r"1\.activePower", read_as="meter power"),
            NO_OTHER_KEY_IS_POWER,
        ),
    ),
    "glow": Preset(
        formats=(MessageFormat(rf"{DEVICE}/SENSOR/electricitymeter", _fields("electricitymeter.power.value")),),
        speed_up_advice="it cannot report more often than every 10 s",
        unit="kW",
        timestamp_paths=(("electricitymeter", "timestamp"),),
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
        subscription="{topic}",
    ),
}
# The preset that each name or alias selects.
PRESET_NAMES = {alias: name for name, preset in PRESETS.items() for alias in (name, *preset.aliases)}
