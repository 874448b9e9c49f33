"""Errors that the user can correct, and helpers for quoting their input. Any other exception is a bug."""

import reprlib


class InputError(ValueError):
    """A setting, file or address is wrong. The text names the cause and the fix."""


class RefusedError(InputError):
    """An incoming payload cannot be used, and is skipped.

    `reason` comes from a small fixed set of words, because it labels the `refusals_total` metric.
    """

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class NotFoundError(InputError):
    """A request names a meter or an appliance that does not exist."""


def excerpt(value: object, length: int = 60) -> str:
    """Quote untrusted input for a log or an error, in at most `length` characters and without control characters."""
    text = repr(value[: 2 * length]) if isinstance(value, str | bytes) else reprlib.repr(value)
    return text if len(text) <= length else text[: length - 1] + "…"


def escaped(text: str) -> str:
    """Return the text with its control characters escaped, so that it stays on one line and cannot steer a terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)
