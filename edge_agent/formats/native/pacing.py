"""A replay's question, which the agent sends back once it has committed everything before it."""

MAX_QUESTION_BYTES = 100


def question(run: str, sent: int, *, last: bool) -> bytes:
    """`last` says that the recording has ended, so an open step need not wait for its timer."""
    return f"{run} {sent} {'end' if last else 'more'}".encode()


def is_last(payload: bytes) -> bool:
    return payload.endswith(b" end")


def answered(payload: bytes, run: str) -> int | None:
    """How many messages of this run the agent has taken."""
    parts = payload.decode(errors="replace").split()
    return int(parts[1]) if len(parts) == 3 and parts[0] == run and parts[1].isdecimal() else None
