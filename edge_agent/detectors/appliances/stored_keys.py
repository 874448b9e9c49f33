"""Gives the stored fields of the appliance tracker explicit keys, so that renaming a field cannot lose its value."""

from pydantic import ConfigDict


def stored_as(**keys: str) -> ConfigDict:
    """Return the pydantic configuration that stores each field of a dataclass under the key given for its name.

    A field without a key fails at import, and a stored key without a field is refused as damage. Released keys never
    change.
    """
    return ConfigDict(alias_generator=keys.__getitem__, serialize_by_alias=True, extra="forbid", allow_inf_nan=False)
