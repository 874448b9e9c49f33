"""The base class of all published messages: their common fields, their id and their JSON form."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from hashlib import blake2b
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

from pydantic import ConfigDict, TypeAdapter, computed_field

MessageT = TypeVar("MessageT", bound="Message")

COMMON_IDENTITY = "schema type meter time detected_at offset_s"  # Every message's id covers these fields.
ID_BYTES = 12  # The length of the hash in a message's id. It is frozen for compatibility.

_ADAPTERS: dict[type, TypeAdapter[Any]] = {}


class JsonRecord:
    """The base of dataclasses that pydantic validates and serialises. They are much faster to create than models."""

    __slots__ = ()
    __pydantic_config__ = ConfigDict(
        allow_inf_nan=False, json_schema_serialization_defaults_required=True, use_attribute_docstrings=True
    )


def type_adapter(kind: type[MessageT]) -> TypeAdapter[MessageT]:
    """Return the pydantic adapter of a message type, which is built on first use."""
    if kind not in _ADAPTERS:
        _ADAPTERS[kind] = TypeAdapter(kind)
    return _ADAPTERS[kind]


def build(kind: type[MessageT], fields: Mapping[str, object]) -> MessageT:
    """Validate the fields and return them as a message. Times may be given in epoch seconds."""
    message: MessageT = type_adapter(kind).validator.validate_python(fields)
    return message


def identity(names: str = "", **nested: str) -> Any:
    """Return a message type's `IDENTITY`: the common fields, the given names, and those of any nested records.

    Names are separated by spaces. `identity("scale jsd", before="mean_w")` adds `scale`, `jsd` and `before.mean_w` to
    the common fields. The result is an `include` argument for pydantic's serialiser.
    """
    top_level = f"{COMMON_IDENTITY} {names}".split()
    if not nested:
        return set(top_level)
    return dict.fromkeys(top_level, True) | {field: set(inner.split()) for field, inner in nested.items()}


class Heading(NamedTuple):
    """Where a message is published, and what pages and tables call it."""

    subtopic: str
    """The topic levels after `edge-agent/meters/<meter>/`."""
    label: str
    """A short word for a table's column, which also selects the marker in charts."""
    plural: str
    """What a count of such messages is called."""
    is_rare: bool = False
    """It is infrequent, like an alert. Its history is stored apart, so that frequent messages do not push it out."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Message(JsonRecord):
    """Something that the agent publishes about a meter."""

    # A meter sends power readings or waveform samples. Its "first sample" is the first of either kind.

    IDENTITY: ClassVar[Any]
    """The fields that `id` is computed from. They never change once released, whatever fields the type gains."""

    schema: Literal[1] = 1
    type: str
    meter: str
    time: datetime
    """When it happened, in UTC."""
    detected_at: datetime
    """The time of the reading or sample that confirmed it."""
    offset_s: float
    """`time` in seconds since the meter's first sample."""

    @computed_field  # type: ignore[prop-decorator]
    @property
    def id(self) -> str:
        """A hash of the content, so a message that is sent again has the same id."""
        content = type_adapter(type(self)).serializer.to_json(self, include=self.IDENTITY)
        return blake2b(content, digest_size=ID_BYTES).hexdigest()

    @computed_field  # type: ignore[prop-decorator]
    @property
    def summary(self) -> str:
        """The message in plain words. The wording may change between releases."""
        return self._describe()

    @property
    def heading(self) -> Heading:
        """Where the message is published, and what pages and tables call it."""
        raise NotImplementedError

    @property
    def still_holds(self) -> bool:
        """Whether it describes a lasting condition, rather than something that happened once.

        Of the messages found in history from before the agent's first start, only these are published.
        """
        return False

    def to_json(self) -> str:
        """Return the payload as it is published."""
        return type_adapter(type(self)).serializer.to_json(self).decode()

    def _describe(self) -> str:
        """Return the text of `summary`."""
        raise NotImplementedError
