"""What every section of the settings is built on."""

from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from edge_agent.model.errors import InputError


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True, defer_build=True
    )


S = TypeVar("S", bound=BaseModel)


def validated(kind: type[S], values: dict[str, Any]) -> S:
    """Settings from plain values, or one error that names every key at fault."""
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        faults: dict[str, str] = {}
        for fault in error.errors():
            # pydantic adds the member of a union that it tried, such as "literal[1,-1]", to the path.
            key = ".".join(str(part) for part in fault["loc"] if "[" not in str(part))
            text = "no such setting" if fault["type"] == "extra_forbidden" else fault["msg"]
            faults.setdefault(key, text.removeprefix("Value error, "))
        raise InputError("; ".join(f"setting {key}: {text}" if key else text for key, text in faults.items())) from None
