"""The classes in which a preset is written. A preset describes the MQTT messages of one kind of gateway."""

from dataclasses import dataclass
from typing import NamedTuple

from edge_agent.model.readings import Role

KeyPath = tuple[str, ...]
"""The keys that lead to a value in a payload. `*` in a key matches any text. The empty path is the whole payload."""


@dataclass(frozen=True)
class PowerField:
    """The location of the power in a payload, and of the values that are needed to interpret it."""

    power: KeyPath = ()
    export: KeyPath | None = None
    """Exported power, which is subtracted."""
    direction: KeyPath | None = None
    """Text that says whether the power is imported or exported."""
    counter: KeyPath | None = None
    """A lifetime energy counter. While both it and the power are 0, the gateway has not yet read the meter."""
    other_phases: tuple[KeyPath, ...] = ()
    """Values that are added to the power. All of them must be present."""
    identifying_keys: tuple[KeyPath, ...] = ()
    """If given, one of these must be present, because other devices use the power's key for something else."""
    export_is_optional: bool = False
    """Accept an import of 0 with no export field as a reading. Such a meter shows 0 while the site exports."""

    @property
    def summed_paths(self) -> tuple[KeyPath, ...]:
        """The paths of all the values that make up the net power."""
        paths = (self.power, *self.other_phases)
        return (*paths, self.export) if self.export else paths


@dataclass(frozen=True)
class MessageFormat:
    """One kind of message that carries power: its topic, and where the power is in its payload."""

    topic_pattern: str
    """A regular expression for the whole topic. These named groups have a meaning:

    - `device`: the base topic, from which the availability topics are built.
    - `name`: the device's name, from which the meter's name is built.
    - `channel`: one of several circuits, each of which is a meter of its own.
    - `part`: one of several topics that add up to one meter.
    - `export`: matches if the value is exported power, which is subtracted.
    - `kw`: matches, even with empty text, if the value is in kW.
    """
    fields: tuple[PowerField, ...] = (PowerField(),)
    """Alternatives, of which the first that has a value is used."""
    channel_key_index: int | None = None
    """For a message with several circuits: the position in the key path of a key such as `em1:0` that names one."""
    column: int | None = None
    """For a payload of comma-separated numbers: the column of the power, counting from 0."""
    role: Role = "grid"


class Keepalive(NamedTuple):
    """The request that a device needs regularly in order to keep publishing."""

    topic_pattern: str
    """A regular expression for the device's topics, whose first group is the device's id."""
    request_topic: str
    """The topic on which to publish the request, with `{}` for that id."""


@dataclass(frozen=True)
class Preset:
    """A description of what one kind of gateway publishes and how it behaves."""

    formats: tuple[MessageFormat, ...]
    """The first format whose pattern matches a topic is used."""
    speed_up_advice: str
    """Tells the user how to make the device report more often."""
    unit: str = "W"
    time_keys: tuple[KeyPath, ...] = ()
    """Where the timestamp may be. The first that is present is used."""
    forced_timezone: str | None = None
    """For timestamps that are marked as UTC but are local time in this zone."""
    on_change: bool = False
    """The device reports only when the value changes, so silence means a steady load."""
    repeats_cached_values: bool = False
    """Each message repeats the last value of every key, so an unchanged value is not a new measurement."""
    availability_topics: tuple[str, ...] = ()
    """Where the device reports going offline. `{device}` and `{name}` are groups of the topic pattern."""
    offline_payloads: tuple[bytes, ...] = ()
    """Payloads on the power topic that mean that the device is offline."""
    subscriptions: tuple[str, ...] = ("{}/#",)
    """Filters for a configured topic `{}` with no wildcard. A topic with several levels uses only the first filter."""
    keepalive: Keepalive | None = None
    aliases: tuple[str, ...] = ()
    """Other names that select this preset."""
    is_grid_meter: bool = False
    """The gateway is made to read the utility's meter, so the `discover` command ranks it higher."""
    key_meanings: tuple[tuple[str, str], ...] = ()
    """Corrections for `discover`, which guesses what a key measures from the words in its name.

    Each is a regular expression for a misleading key, and the words to read instead, which are empty if it is no power.
    """
