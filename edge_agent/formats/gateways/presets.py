"""What each gateway publishes. docs/gateways.md lists them for users."""

from dataclasses import dataclass, field, replace
from typing import get_args

from edge_agent.model.readings import Role

KeyPath = tuple[str, ...]  # "*" in a key stands for any text


@dataclass(frozen=True)
class Value:
    """Where the power is in a payload. The empty path is the payload itself."""

    power: KeyPath = ()
    export: KeyPath | None = None
    direction: KeyPath | None = None
    counter: KeyPath | None = None
    """A lifetime counter, which is 0 until the gateway has read the meter."""
    more: tuple[KeyPath, ...] = ()
    """Other phases, all of which must be there."""
    marks: tuple[KeyPath, ...] = ()
    """One of these must be there, as other devices use the same key for something else."""
    may_lack_export: bool = False
    """It then shows 0 while the site exports, which is still a reading."""

    @property
    def paths(self) -> tuple[KeyPath, ...]:
        """Of all that adds up."""
        return self.power, *self.more, *filter(None, [self.export])


@dataclass(frozen=True)
class Shape:
    """One kind of message.

    `topic` is a regular expression with these groups: `device`, from which other topics are made;
    `name`, of the meter; `channel`, for one of several circuits; `part`, for one of several topics
    that add up; `export`, present if the value counts against the rest; and `kw`, if it is in kW.
    """

    topic: str
    values: tuple[Value, ...] = (Value(),)
    channel_key: int | None = None
    """The place in the path of a key that names the circuit, where a message may hold several."""
    column: int | None = None
    """For a payload of comma-separated numbers."""
    role: Role = "grid"


@dataclass(frozen=True)
class Preset:
    shapes: tuple[Shape, ...]
    speed_up: str
    """The device's setting that makes it report more often."""
    unit: str = "W"
    times: tuple[KeyPath, ...] = ()
    wall_zone: str | None = None
    """For stamps that say UTC but hold this zone's time."""
    on_change: bool = False
    availability: tuple[str, ...] = ()
    gone: tuple[bytes, ...] = ()
    """Payloads on the power topic that mean the device is away."""
    roots: tuple[str, ...] = ("{}/#",)
    """What to subscribe to, given a topic with no wildcard."""
    keepalive: tuple[str, str] | None = None
    """A pattern for the topic, and the topic to poke so that the device goes on publishing."""
    aliases: tuple[str, ...] = field(default=())
    caches: bool = False
    """Each message repeats the last value of every key, so a repeat is no new measurement."""
    is_meter: bool = False
    """It is made to read the grid's meter."""
    meanings: tuple[tuple[str, str], ...] = ()
    """For `discover`: patterns for keys whose names mislead, and what they should say. "" is no power."""


def keys(*dotted: str) -> tuple[Value, ...]:
    return tuple(Value(tuple(path.split("."))) for path in dotted)


def tasmota(values: tuple[Value, ...], speed_up: str, *, is_meter: bool = True) -> Preset:
    return Preset(
        (
            Shape(r"(?P<device>(.*/)?tele/(.*/)?(?P<name>[^/]+))/SENSOR", values),
            Shape(r"(?P<device>(.*/)?(?P<name>[^/]+)/tele)/SENSOR", values),
            Shape(rf"{DEVICE}/SENSOR", values),
        ),
        speed_up,
        times=(("Epoch",), ("Time",)),
        availability=("{device}/LWT",),
        roots=("{}/#", "tele/{}/#"),
        is_meter=is_meter,
    )


def zigbee(values: tuple[Value, ...], *shapes: Shape) -> Preset:
    return Preset(
        (*shapes, Shape(r"(?P<device>zigbee2mqtt[^/]*)/(?!bridge/)(?!.*/(set|get|availability)$)(?P<name>.+)", values)),
        "lower the reporting interval and least change of activePower on its Reporting page",
        on_change=True,
        availability=("{device}/bridge/state", "{device}/{name}/availability"),
        roots=("{}/#", "zigbee2mqtt/{}/#"),
        caches=True,
    )


def site(device: str, **topics: str) -> tuple[Shape, ...]:
    """A topic with a bare number for each role."""
    return tuple(Shape(f"{device}/({topics[role]})", role=role) for role in get_args(Role) if role in topics)


def linky(drawn: KeyPath, injected: KeyPath, *marks: KeyPath) -> Value:
    return Value(drawn, injected, marks=marks, may_lack_export=True)


DEVICE = r"(?P<device>(.*/)?(?P<name>[^/]+))"
ANY_TOPIC = r"(?P<device>(?P<name>.+))"
SML_KEYS = ("Power_curr", "Power_cur", "curr_w", "power", "Power", "16_7_0", "16-7-0")
SML = tuple(Value(("*", key), counter=("*", "Total_in")) for key in SML_KEYS)
SHELLY_KEYS = (("em:*", "total_act_power"), ("em1:*", "act_power"), ("switch:*", "apower"), ("pm1:*", "apower"))
DSMR = "electricity_currently_"
SENSOR_PAIR = Shape(
    rf"{DEVICE}/sensor/(\w+_)?(?P<kw>)(?P<part>power_(delivered|consumed)|(?P<export>power_(returned|produced)))/state"
)
# A wildcard covers every sensor of a node; one that is named in full need not say "power".
POWER_SENSOR = r"/sensor/(?!\w*(factor|reactive|apparent|energy|battery))(?P<{}>[^/]*(power|watt)[^/]*)/state"

PRESETS = {
    "tasmota": tasmota(keys("ENERGY.Power"), "run TelePeriod 10 in its console", is_meter=False),
    "tasmota-sml": tasmota(SML, "run TelePeriod 10 in its console, or add 16 to the power's precision in the script"),
    "tasmota-teleinfo": tasmota(
        (linky(("TIC", "SINSTS"), ("TIC", "SINSTI")), Value(("TIC", "PAPP"))), "run EnergyConfig Full in its console"
    ),
    "shelly-gen1": Preset(
        (
            Shape(r"(?P<device>(.*/)?(?P<name>shellyem-[^/]+))/emeter/(?P<channel>\d)/power"),
            Shape(rf"{DEVICE}/emeter/(?P<part>\d)/power"),
            Shape(rf"{DEVICE}/relay/(?P<channel>\d)/power"),
        ),
        "set mqtt_update_period to 10 or less",
        availability=("{device}/online",),
        roots=("{}/#", "shellies/{}/#"),
        aliases=("shelly1",),
    ),
    "shelly-gen2": Preset(
        (
            Shape(
                rf"{DEVICE}/status/(em|em1|switch|pm1):(?P<channel>\d+)", keys("total_act_power", "act_power", "apower")
            ),
            Shape(rf"{DEVICE}/events/rpc", tuple(Value(("params", *path)) for path in SHELLY_KEYS), channel_key=1),
        ),
        "turn on status notifications over MQTT",
        times=(("params", "ts"),),
        on_change=True,
        availability=("{device}/online",),
        aliases=("shelly", "shelly2"),
    ),
    "zlinky": replace(
        zigbee(
            tuple(
                linky((key,), ("injected_v_a",), ("*tarif*",), ("meter_serial_number",), ("*_v_a*",))
                for key in ("total_apparent_power", "apparent_power")
            )
        ),
        speed_up="lower the reporting interval of apparentPower on its Reporting page",
        is_meter=True,
        meanings=(("(total_)?apparent_power", r"\1 power import"), ("injected_v_a", "total power export"), (".*", "")),
    ),
    "zigbee2mqtt": replace(
        zigbee(
            (
                Value(("total_power",)),
                Value(("power",), more=(("power_phase_b",), ("power_phase_c",))),
                Value(("power",)),
                Value(("power_a",), direction=("energy_flow_a",)),
            ),
            Shape(r"(?P<device>zigbee2mqtt[^/]*)/(?!bridge/)(?P<name>.+)/power"),
        ),
        aliases=("z2m",),
    ),
    "esphome": Preset(
        (SENSOR_PAIR, Shape(DEVICE + POWER_SENSOR.format("channel"))),
        "set the sensor's update_interval to 5s",
        availability=("{device}/status",),
    ),
    "dsmr-reader": Preset(
        (
            Shape(rf"{DEVICE}/json", (Value((f"{DSMR}delivered",), (f"{DSMR}returned",)),)),
            Shape(rf"{DEVICE}/reading/{DSMR}(?P<part>delivered|(?P<export>returned))"),
        ),
        "lower the datalogger's sleep time, and turn off the MQTT message cache",
        unit="kW",
        times=(("timestamp",),),
        aliases=("dsmr",),
        is_meter=True,
    ),
    "emonhub": Preset(
        (
            Shape(r"(?P<device>emon/(?P<name>[^/]+))/(power|P)1?"),
            Shape(r"(?P<device>emon/(?P<name>[^/]+))", keys("power1", "P1", "power")),
            Shape(r"(?P<device>emonhub/rx/(?P<name>[^/]+))/values", column=0),
        ),
        "shorten the node's data log period",
        times=(("time",),),
    ),
    "amsreader": Preset(
        (
            Shape(rf"{DEVICE}/meter/(?P<part>import|(?P<export>export))/active"),
            Shape(
                r"(?P<device>(.*?/)??(?P<name>[^/]+))(/list\d|/power)?",
                (Value(("data", "P"), ("data", "PO")), Value(("P",), ("PO",))),
            ),
        ),
        "set its MQTT update method to real time",
        times=(("t",),),
        availability=("{device}/status",),
        aliases=("ams", "ams-reader"),
        meanings=((r"(data\.)?t[PQ][IO]", ""),),
        is_meter=True,
    ),
    "vzlogger": Preset(
        (
            Shape(
                r"(?P<device>(?P<name>vzlogger)[^/]*(/.*)?)/(?P<channel>[^/]+)/(raw|agg)", (Value(), Value(("value",)))
            ),
        ),
        "lower the meter's aggtime and interval",
        times=(("timestamp",),),
        is_meter=True,
    ),
    "victron": Preset(
        (
            Shape(r"(?P<device>N/(?P<name>[^/]+))/(?P<channel>grid)/\d+/Ac/Power", keys("value")),
            Shape(
                r"(?P<device>N/(?P<name>[^/]+))/(?P<channel>system/0/Ac/(Grid|Consumption))/(?P<part>L\d)/Power",
                keys("value"),
            ),
        ),
        "it reports every change while kept alive, so check the grid meter's own rate",
        on_change=True,
        gone=(b"",),
        roots=("{}/#", "N/{}/grid/#"),
        keepalive=(r"(?:N/)?([^/+#]+)(/.*)?", "R/{}/keepalive"),
    ),
    "ha-statestream": Preset(
        (Shape(r"(?P<device>.+)" + POWER_SENSOR.format("name")),),
        "shorten the update interval of the integration behind the entity",
        on_change=True,
        availability=("homeassistant/status",),
        gone=(b"unavailable", b"unknown"),
        aliases=("home-assistant", "homeassistant", "statestream"),
    ),
    "teleinfo2mqtt": Preset(
        (
            Shape(
                r"(?P<device>teleinfo[^/]*/(?!status$|tempo$)(?P<name>[^/]+))",
                (linky(("SINSTS", "value"), ("SINSTI", "value")), Value(("PAPP", "value"))),
            ),
        ),
        "set EMIT_INTERVAL to 5",
        times=(("DATE", "timestamp", "date"),),
        wall_zone="Europe/Paris",
        aliases=("teleinfo",),
        is_meter=True,
    ),
    "obis": Preset(
        (
            Shape(
                ANY_TOPIC,
                (Value(("16.7.0",)), Value(("1.7.0",), ("2.7.0",), may_lack_export=True), Value(("15.7.0",))),
            ),
        ),
        "it reports as often as the meter does, unless its bridge holds telegrams back",
        roots=("{}",),
        aliases=("p1", "tibber-pulse"),
        is_meter=True,
    ),
    "homewizard": Preset(
        (Shape(ANY_TOPIC, (Value(("active_power_w",)), Value(("power_w",), marks=(("energy_import*",),)))),),
        "make its bridge ask every second",
        roots=("{}",),
    ),
    "enphase": Preset(
        (Shape(ANY_TOPIC, (Value(("1", "activePower"), marks=(("1", "eid"),)),)),),
        "shorten its bridge's polling interval",
        times=(("1", "timestamp"),),
        roots=("{}",),
        meanings=((r"0\.activePower", "solar power"), (r"1\.activePower", "meter power"), (".*", "")),
    ),
    "glow": Preset(
        (Shape(rf"{DEVICE}/SENSOR/electricitymeter", keys("electricitymeter.power.value")),),
        "it cannot report more often than every 10 s",
        unit="kW",
        times=(("electricitymeter", "timestamp"),),
        is_meter=True,
    ),
    "evcc": Preset(
        site(f"{DEVICE}/site", grid="grid/power|gridPower", solar="pvPower", battery="battery/power|batteryPower"),
        "lower interval in evcc.yaml",
        on_change=True,
        availability=("{device}/status",),
    ),
    "opendtu": Preset(
        site(DEVICE, grid="powermeter/power[tT]otal", solar="ac/power"),
        "lower the publish interval in its MQTT settings, and its power meter's polling interval",
        availability=("{device}/dtu/status",),
    ),
    "solar-assistant": Preset(
        site(
            r"(?P<device>(.*/)?(?P<name>solar_assistant[^/]*))/(?P<part>inverter_\d+)",
            grid="grid_power/state",
            solar="pv_power/state",
        ),
        "it reports as often as it can read the inverter",
    ),
    "rtl_433": Preset(
        (Shape(r"(?P<device>rtl_433/.*/(?P<name>[^/]+/[^/]+))/power(?P<part>\d)_W"),),
        "the transmitter sets its own pace",
    ),
    "generic": Preset(
        (Shape(ANY_TOPIC, (Value(), *keys("watts", "power", "value"))),),
        "make it publish every 10 s or faster",
        roots=("{}",),
    ),
}
PRESET_NAMES = {alias: name for name, preset in PRESETS.items() for alias in (name, *preset.aliases)}
