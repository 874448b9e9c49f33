"""The native topics."""

from edge_agent.model.names import Level, Prefix
from edge_agent.model.readings import Role
from edge_agent.model.settings import Section

TOPIC_OF_ROLE: dict[Role, str] = {"grid": "power", "solar": "solar", "battery": "battery"}
ROLE_OF_TOPIC = {level: role for role, level in TOPIC_OF_ROLE.items()}


class Topics(Section):
    input_prefix: Prefix = "meters"
    output_prefix: Prefix = "edge-agent"
    only_meters: tuple[Level, ...] = ()

    def filters(self, source: str) -> list[str]:
        return [self.input(meter, source) for meter in sorted(set(self.only_meters)) or "+"]

    def supply_filters(self) -> list[str]:
        return [*self.filters("solar"), *self.filters("battery")]

    def question_filters(self, source: str) -> list[str]:
        return [self.question(meter, source) for meter in sorted(set(self.only_meters)) or "+"]

    def input(self, meter: str, source: str) -> str:
        return f"{self.input_prefix}/{meter}/{source}"

    @property
    def about_meters(self) -> str:
        """What every topic about a meter starts with."""
        return f"{self.output_prefix}/meters/"

    def output(self, meter: str, subtopic: str) -> str:
        return f"{self.about_meters}{meter}/{subtopic}"

    def outputs(self, meter: str = "+") -> str:
        return f"{self.about_meters}{meter}/#"

    def running(self, meter: str) -> str:
        return f"{self.output_prefix}/running/{meter}"

    def status(self, agent: str) -> str:
        return f"{self.output_prefix}/agents/{agent}/status"

    # Pacing has a tree of its own, so that subscribers to everything else never see it.
    def question(self, meter: str, source: str) -> str:
        return f"{self.output_prefix}-pacing/ask/{meter}/{source}"

    def answer(self, meter: str) -> str:
        return f"{self.output_prefix}-pacing/answer/{meter}"
