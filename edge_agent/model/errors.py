"""Errors that the user can mend. Anything else that is raised is our own fault."""

import reprlib


class InputError(ValueError):
    """A setting, file or address is wrong. The text names the cause and the fix."""


class RefusedError(InputError):
    """A message cannot be used. `reason` is one of a few fixed words, so it can label a counter."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class NotFoundError(InputError):
    """A request names a meter or an appliance that does not exist."""


def excerpt(value: object, length: int = 60) -> str:
    """Outside text made safe to quote in a log or an error: short, and with no control characters."""
    text = repr(value[: 2 * length]) if isinstance(value, str | bytes) else reprlib.repr(value)
    return text if len(text) <= length else text[: length - 1] + "…"


def escaped(text: str) -> str:
    """One line that cannot steer a terminal."""
    return "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in text)
