"""What each gateway publishes. docs/gateways.md lists them for users."""

from dataclasses import dataclass, field

KeyPath = tuple[str, ...]  # "*" in a key stands for any text


@dataclass(frozen=True)
class Value:
    """Where the power is in a payload. The empty path is the payload itself."""

    power: KeyPath = ()
    export: KeyPath | None = None
    direction: KeyPath | None = None
    counter: KeyPath | None = None
    """A lifetime counter, which is 0 until the gateway has read the meter."""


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


def keys(*dotted: str) -> tuple[Value, ...]:
    return tuple(Value(tuple(path.split("."))) for path in dotted)


def tasmota(values: tuple[Value, ...], speed_up: str) -> Preset:
    return Preset(
        (
            Shape(r"(?P<device>(.*/)?tele/(.*/)?(?P<name>[^/]+))/SENSOR", values),
            Shape(r"(?P<device>(.*/)?(?P<name>[^/]+)/tele)/SENSOR", values),
        ),
        speed_up,
        times=(("Epoch",), ("Time",)),
        availability=("{device}/LWT",),
        roots=("{}/#", "tele/{}/#"),
    )


DEVICE = r"(?P<device>(.*/)?(?P<name>[^/]+))"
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
    "tasmota": tasmota(keys("ENERGY.Power"), "run TelePeriod 10 in its console"),
    "tasmota-sml": tasmota(SML, "run TelePeriod 10 in its console, or add 16 to the power's precision in the script"),
    "tasmota-teleinfo": tasmota(
        (Value(("TIC", "SINSTS"), ("TIC", "SINSTI")), Value(("TIC", "PAPP"))), "run EnergyConfig Full in its console"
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
    "zigbee2mqtt": Preset(
        (
            Shape(r"(?P<device>zigbee2mqtt[^/]*)/(?!bridge/)(?P<name>.+)/power"),
            Shape(
                r"(?P<device>zigbee2mqtt[^/]*)/(?!bridge/)(?!.*/(set|get|availability)$)(?P<name>.+)",
                (Value(("power",)), Value(("power_a",), direction=("energy_flow_a",))),
            ),
        ),
        "lower the reporting interval and least change of activePower on its Reporting page",
        on_change=True,
        availability=("{device}/bridge/state", "{device}/{name}/availability"),
        roots=("{}/#", "zigbee2mqtt/{}/#"),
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
    ),
    "vzlogger": Preset(
        (
            Shape(
                r"(?P<device>(?P<name>vzlogger)[^/]*(/.*)?)/(?P<channel>[^/]+)/(raw|agg)", (Value(), Value(("value",)))
            ),
        ),
        "lower the meter's aggtime and interval",
        times=(("timestamp",),),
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
                (Value(("SINSTS", "value"), ("SINSTI", "value")), Value(("PAPP", "value"))),
            ),
        ),
        "set EMIT_INTERVAL to 5",
        times=(("DATE", "timestamp", "date"),),
        wall_zone="Europe/Paris",
        aliases=("teleinfo",),
    ),
    "generic": Preset(
        (Shape(r"(?P<device>(?P<name>.+))", (Value(), *keys("watts", "power", "value"))),),
        "make it publish every 10 s or faster",
        roots=("{}",),
    ),
}
PRESET_NAMES = {alias: name for name, preset in PRESETS.items() for alias in (name, *preset.aliases)}
