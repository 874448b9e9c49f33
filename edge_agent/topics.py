"""Topic names, and the rules that keep a user's text inside its own topic level."""

from dataclasses import dataclass

from edge_agent.errors import Refused, excerpt
from edge_agent.messages import ChangePoint, Message

LONGEST_LEVEL = 128


def check_level(name: str) -> str:
    if not 0 < len(name) <= LONGEST_LEVEL or not name.isprintable() or any(sign in name for sign in "/+#"):
        rule = f"1 to {LONGEST_LEVEL} printable characters, without / + or #"
        raise Refused("meter_id", f"the name {excerpt(name)} must be {rule}")
    return name


def check_prefix(prefix: str) -> str:
    for level in prefix.split("/"):
        check_level(level)
    return prefix


def matches(pattern: str, topic: str) -> bool:
    """Whether an MQTT topic filter covers a topic."""
    if topic.startswith("$") and pattern.startswith(("+", "#")):
        return False
    levels, wanted = topic.split("/"), pattern.split("/")
    if wanted[-1] == "#":
        wanted.pop()
        del levels[len(wanted) :]
    return len(levels) == len(wanted) and all(w in ("+", level) for w, level in zip(wanted, levels, strict=True))


def is_valid_filter(pattern: str) -> bool:
    *inner, last = pattern.split("/")
    levels = inner if last == "#" else [*inner, last]
    return bool(pattern) and all(level == "+" or not ("+" in level or "#" in level) for level in levels)


@dataclass(frozen=True)
class Topics:
    input_prefix: str
    output_prefix: str

    def input(self, meter: str, source: str) -> str:
        return f"{self.input_prefix}/{meter}/{source}"

    @property
    def about_meters(self) -> str:
        """What every topic about a meter starts with."""
        return f"{self.output_prefix}/meters/"

    def output(self, message: Message) -> str:
        topic = f"{self.about_meters}{message.meter}/{message.type}"
        return f"{topic}/{message.scale}" if isinstance(message, ChangePoint) else topic

    def outputs(self, meter: str = "+") -> str:
        return f"{self.about_meters}{meter}/#"

    def status(self, agent: str) -> str:
        return f"{self.output_prefix}/agents/{agent}/status"

    # Pacing has a tree of its own, so that subscribers to everything else never see it.
    def question(self, meter: str, source: str) -> str:
        return f"{self.output_prefix}-pacing/ask/{meter}/{source}"

    def answer(self, meter: str) -> str:
        return f"{self.output_prefix}-pacing/answer/{meter}"
