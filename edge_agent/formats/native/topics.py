"""The names of the agent's own MQTT topics. A level is one of the parts of a topic between its slashes."""

from edge_agent.model.names import Level, Prefix
from edge_agent.model.readings import Role
from edge_agent.model.settings import Section

# The last level of the input topic for each kind of power reading.
TOPIC_OF_ROLE: dict[Role, str] = {"grid": "power", "solar": "solar", "battery": "battery"}
ROLE_OF_TOPIC = {level: role for role, level in TOPIC_OF_ROLE.items()}


class Topics(Section):
    """The `[topics]` settings, and the topic names and subscription filters that follow from them.

    In the methods, `source` is the last level of an input topic: `power`, `solar`, `battery` or `waveform`.
    """

    input_prefix: Prefix = "meters"
    output_prefix: Prefix = "edge-agent"
    only_meters: tuple[Level, ...] = ()
    """The meters to subscribe to. Empty means all."""

    def input(self, meter: str, source: str) -> str:
        """Return the topic on which a meter publishes its readings."""
        return f"{self.input_prefix}/{meter}/{source}"

    def filters(self, source: str) -> list[str]:
        """Return the filters that subscribe to one kind of input from all accepted meters."""
        return [self.input(meter, source) for meter in self._meter_levels()]

    def solar_and_battery_filters(self) -> list[str]:
        """Return the filters that subscribe to solar and battery readings."""
        return [*self.filters("solar"), *self.filters("battery")]

    @property
    def meter_output_prefix(self) -> str:
        """The prefix of every topic on which the agent publishes a meter's events."""
        return f"{self.output_prefix}/meters/"

    def output(self, meter: str, subtopic: str) -> str:
        """Return the topic for one type of message about a meter."""
        return f"{self.meter_output_prefix}{meter}/{subtopic}"

    def outputs(self, meter: str = "+") -> str:
        """Return the filter that matches every `output` topic of one meter, or by default of all meters."""
        return f"{self.meter_output_prefix}{meter}/#"

    def running(self, meter: str) -> str:
        """Return the topic of the retained list of a meter's running appliances."""
        return f"{self.output_prefix}/running/{meter}"

    def status(self, agent: str) -> str:
        """Return the topic on which an agent reports `online` or `offline`."""
        return f"{self.output_prefix}/agents/{agent}/status"

    # `edge-agent replay` publishes flow-control markers between its readings. The agent publishes each one back (echoes
    # it) once it has stored those readings. The topics are outside the output prefix, so that subscribers to the
    # agent's output never receive them. Earlier releases use the levels `ask` and `answer`, so those must stay.

    @property
    def marker_prefix(self) -> str:
        """The prefix of the topics on which a replay publishes flow-control markers."""
        return f"{self.output_prefix}-pacing/ask/"

    @property
    def echo_prefix(self) -> str:
        """The prefix of the topics on which the agent echoes flow-control markers."""
        return f"{self.output_prefix}-pacing/answer/"

    def marker(self, meter: str, source: str) -> str:
        """Return the topic for the flow-control markers of one replayed meter."""
        return f"{self.marker_prefix}{meter}/{source}"

    def marker_filters(self, source: str) -> list[str]:
        """Return the filters that subscribe to the flow-control markers of all accepted meters."""
        return [self.marker(meter, source) for meter in self._meter_levels()]

    def echo(self, meter: str) -> str:
        """Return the topic on which the agent echoes a meter's flow-control markers."""
        return f"{self.echo_prefix}{meter}"

    def _meter_levels(self) -> list[str]:
        """Return the names in `only_meters`, or the wildcard if all meters are accepted."""
        return sorted(set(self.only_meters)) if self.only_meters else ["+"]
