"""Manual overrides that an owner makes through the page or the API. They take precedence over what was learned.

They derive from the settings' `Section` only for its validation, which rejects unknown keys.
"""

from typing import Annotated

from pydantic import AfterValidator, Field, StrictBool, StringConstraints

from edge_agent.model.settings import Section


def _check_printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("it must be one line of printable text")
    return text


ApplianceName = Annotated[
    str, StringConstraints(strip_whitespace=True, min_length=1, max_length=100), AfterValidator(_check_printable)
]


class ApplianceOverride(Section):
    """A change to one appliance. Only the fields that are given change, and a null name or kind removes an override."""

    name: ApplianceName | None = None
    kind: Annotated[str, Field(pattern="^[a-z][a-z_]{0,29}$")] | None = None
    hidden: StrictBool = False
    merge_into: Annotated[str, Field(max_length=20)] | None = None
    """The id of the appliance that takes over this one's runs and totals."""


class MeterOverride(Section):
    """A change to a meter itself: whether it appears as a device in Home Assistant."""

    in_home_assistant: StrictBool
