"""What an owner says of a meter and its appliances, and what they pay."""

from typing import Annotated

from pydantic import AfterValidator, Field, StrictBool, StringConstraints

from edge_agent.model.settings import Section


def _printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("it must be one line of printable text")
    return text


Name = Annotated[
    str, StringConstraints(strip_whitespace=True, min_length=1, max_length=100), AfterValidator(_printable)
]


class ApplianceOverride(Section):
    """Only what is given changes. A name or kind of null takes the owner's word back."""

    name: Name | None = None
    kind: Annotated[str, Field(pattern="^[a-z][a-z_]{0,29}$")] | None = None
    hidden: StrictBool = False
    merge_into: Annotated[str, Field(max_length=20)] | None = None


class MeterOverride(Section):
    in_home_assistant: StrictBool
