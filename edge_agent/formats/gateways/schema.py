"""The classes in which a preset is written. A preset describes the MQTT messages of one kind of gateway.

For example, this format reads 500 W for the meter `cellar` from `{"P": 700, "PO": 200}` on the topic `ams/cellar`:

    MessageFormat(r"(?P<device>ams/(?P<name>[^/]+))", fields=(PowerField(("P",), export_path=("PO",)),))
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from edge_agent.model.readings import Role

KeyPath = tuple[str, ...]
"""The keys that lead to a value in a payload. `*` in a key matches any text. The empty path is the whole payload."""


@dataclass(frozen=True)
class PowerField:
    """The location of the power in a payload, and of the values that are needed to interpret it."""

    power_path: KeyPath = ()
    export_path: KeyPath | None = None
    """Exported power, which is subtracted."""
    direction_path: KeyPath | None = None
    """Text that says whether the power is imported or exported."""
    energy_counter_path: KeyPath | None = None
    """A lifetime energy counter. While both it and the power are 0, the gateway has not yet read the meter."""
    other_phase_paths: tuple[KeyPath, ...] = ()
    """Values that are added to the power. All of them must be present."""
    identifying_keys: tuple[KeyPath, ...] = ()
    """If given, one of these must be present, because other devices use the power's key for something else."""
    export_is_optional: bool = False
    """Whether an import of 0 counts as a reading when the export is missing. By default it is skipped, as the site may
    be exporting any amount. Set this for meters that may never report export. Any other import always counts."""

    @property
    def summed_paths(self) -> tuple[KeyPath, ...]:
        """The paths of all the values that make up the net power."""
        paths = (self.power_path, *self.other_phase_paths)
        return (*paths, self.export_path) if self.export_path else paths


@dataclass(frozen=True)
class MessageFormat:
    """One kind of message that carries power: its topic, and where the power is in its payload."""

    topic_pattern: str
    """A regular expression for the whole topic. These named groups have a meaning:

    - `device`: the base topic, from which the availability topics are built.
    - `name`: the device's name, from which the meter's name is built.
    - `channel`: one of several circuits, each of which is a meter of its own.
    - `part`: one of several topics that add up to one meter.
    - `export`: if it captures any text, the value is exported power, which is subtracted.
    - `kw`: if it takes part in the match, the value is in kW. So the empty group `(?P<kw>)` marks a whole pattern.
    """
    fields: tuple[PowerField, ...] = (PowerField(),)
    """Alternatives, of which the first that has a value is used."""
    channel_key_index: int | None = None
    """For a message with several circuits: which key of the power's path names the circuit after a colon. It is 1 for
    `("params", "em1:*", "act_power")`, where the key `em1:0` gives the circuit "0"."""
    column: int | None = None
    """For a payload of comma-separated numbers: the column of the power, counting from 0."""
    role: Role = "grid"
    """What the power measures: the grid, solar panels or a battery."""


class KeyRewrite(NamedTuple):
    """The words that `discover` should read in place of a misleading key, such as "solar power" for `0.activePower`."""

    key_pattern: str
    """A regular expression for the whole key path, joined by dots."""
    read_as: str | None
    """The words, which may refer to the pattern's groups. None says that the key is not power."""


@dataclass(frozen=True)
class Preset:
    """A description of what one kind of gateway publishes and how it behaves."""

    formats: tuple[MessageFormat, ...]
    """The first format whose pattern matches a topic is used."""
    speed_up_advice: str
    """Tells the user how to make the device report more often."""
    unit: str = "W"
    timestamp_paths: tuple[KeyPath, ...] = ()
    """Where the timestamp may be. The first that is present is used."""
    forced_timezone: str | None = None
    """For timestamps that are marked as UTC but are local time in this zone."""
    on_change: bool = False
    """The device reports only when the value changes, so silence means a steady load."""
    repeats_cached_values: bool = False
    """Each message repeats the last value of every key, so an unchanged value is not a new measurement."""
    availability_topics: tuple[str, ...] = ()
    """Where the device reports going offline. `{device}` and `{name}` are groups of the topic pattern."""
    offline_payloads_on_power_topic: tuple[bytes, ...] = ()
    """What the device sends in place of a value when it is offline."""
    subscription: str = "{topic}/#"
    """The filter to subscribe to, where `{topic}` is the source's topic. A topic with a wildcard is used as it is."""
    bare_name_subscription: str | None = None
    """A second filter, which adds the gateway's usual prefix to a source's topic that has only one level.

    For Tasmota, `plug` gives `plug/#` and `tele/plug/#`, but `tele/plug` gives only `tele/plug/#`.
    """
    keepalive_topic_for: Callable[[str], str | None] | None = None
    """For a gateway that publishes only while asked to: a function that takes one of a device's topics, and returns the
    topic on which to ask it, or None if the device cannot be told from the topic."""
    aliases: tuple[str, ...] = ()
    """Other names that select this preset."""
    is_grid_meter: bool = False
    """The gateway is made to read the utility's meter, so the `discover` command ranks it higher."""
    key_rewrites: tuple[KeyRewrite, ...] = ()
    """Corrections for `discover`, which guesses what a key measures from its name. The first that matches is used."""
