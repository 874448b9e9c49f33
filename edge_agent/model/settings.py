"""The base class of every section of the settings, and validation with readable errors."""

from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from edge_agent.model.errors import InputError


class Section(BaseModel):
    """An immutable group of settings that rejects unknown keys. Its errors omit values, which may be secrets."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True, defer_build=True
    )


ModelT = TypeVar("ModelT", bound=BaseModel)


def validated(kind: type[ModelT], values: dict[str, Any]) -> ModelT:
    """Build a settings model from plain values, or raise one `InputError` that names every invalid key."""
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        problems: dict[str, str] = {}
        for detail in error.errors():
            # pydantic adds the member of a union that it tried, such as "literal[1,-1]", to the path.
            key = ".".join(str(part) for part in detail["loc"] if "[" not in str(part))
            text = "no such setting" if detail["type"] == "extra_forbidden" else detail["msg"]
            problems.setdefault(key, text.removeprefix("Value error, "))
        sentences = [f"setting {key}: {text}" if key else text for key, text in problems.items()]
        raise InputError("; ".join(sentences)) from None
