"""Flow-control markers, which keep `edge-agent replay` from overflowing the broker's queue.

The replay publishes a marker between its readings, and the agent publishes it back (echoes it) once it has stored
everything before it.

A marker is the text `<run id> <messages sent> more`, or `<run id> <messages sent> end` for the last one.
"""

MAX_MARKER_BYTES = 100  # limits what a publisher can make the agent echo


def encode_marker(run: str, sent: int, *, last: bool) -> bytes:
    """Encode the marker that follows `sent` messages of the replay with the id `run`.

    `last` says that the recording has ended, so the agent can report pending events without waiting for a timeout.
    """
    ending = "end" if last else "more"
    return f"{run} {sent} {ending}".encode()


def is_last_marker(payload: bytes) -> bool:
    """Return whether a marker says that the recording has ended."""
    return payload.endswith(b" end")


def acknowledged_count(payload: bytes, run: str) -> int | None:
    """Return how many messages an echoed marker acknowledges, or None if it is no marker of the replay `run`."""
    words = payload.decode(errors="replace").split()
    if len(words) != 3:
        return None
    echoed_run, count, _ = words
    if echoed_run != run or not count.isdecimal():
        return None
    return int(count)
