"""An owner's manual overrides, made in the web page or the API. They take precedence over what the agent detected."""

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
    """A change to one appliance. A null name or kind removes that override.

    Only the fields that were given (pydantic's `model_fields_set`) are applied. The others stay as they are.
    """

    name: ApplianceName | None = None
    kind: Annotated[str, Field(pattern="^[a-z][a-z_]{0,29}$")] | None = None
    """What it is, such as `fridge` or `kettle`."""
    hidden: StrictBool = False
    """Leave it out of the page's lists and Home Assistant. Its energy is then attributed to no appliance."""
    merge_into: Annotated[str, Field(max_length=20)] | None = None
    """The id of the appliance that takes over this one's recorded uses and energy. Null merges nothing."""


class MeterOverride(Section):
    """A change to a meter itself: whether it appears as a device in Home Assistant."""

    in_home_assistant: StrictBool
