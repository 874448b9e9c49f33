"""Schedules keep-alive requests for Victron's Venus OS, the only supported gateway that needs them.

A Victron device publishes on topics below `N/<id>`, but only for 60 s after each message on `R/<id>/keepalive`.
"""

import re
from collections.abc import Callable, Iterator

KEEPALIVE_EVERY_S = 30  # half of the device's timeout
MAX_DEVICES = 50_000  # limits the memory that a wildcard subscription can take

# This request makes the device publish all its values again.
FULL_REQUEST = b""
# This request only keeps the device publishing changes.
QUIET_REQUEST = b'{"keepalive-options":["suppress-republish"]}'


def victron_keepalive_topic(topic: str) -> str | None:
    """Return the topic for requests to the device that a topic or filter names, or None if it names no one device.

    `N/abc/grid/#` gives `R/abc/keepalive`, and so does `abc`, as a user may configure just the id as the topic.
    `N/+/grid/#` and `N` give None, because they select every device.
    """
    match = re.fullmatch(r"(?P<id>[^/+#]+)(/.*)?", topic.removeprefix("N/"))
    if match is None or match["id"] == "N":
        return None
    return f"R/{match['id']}/keepalive"


class KeepaliveSchedule:
    """The devices that need keep-alive requests, and when each was last sent one."""

    def __init__(self) -> None:
        self._last_sent: dict[str, float | None] = {}  # by request topic: epoch seconds, or None before the first

    def register(self, request_topic_for: Callable[[str], str | None] | None, topic: str) -> None:
        """Schedule requests for the device that a topic or filter names, unless it already has them.

        `request_topic_for` is `victron_keepalive_topic`, or None for a kind of gateway that needs no requests.
        """
        if request_topic_for is None or len(self._last_sent) >= MAX_DEVICES:
            return
        request_topic = request_topic_for(topic)
        if request_topic is not None:
            self._last_sent.setdefault(request_topic, None)

    def due(self, now: float) -> Iterator[tuple[str, bytes]]:
        """Yield the topic and payload of each request that is due, and record it as sent.

        All values are requested only at first and after a lapse, since republished values would look like new ones.
        """
        for topic, last_sent in self._last_sent.items():
            if last_sent is not None and 0 <= now - last_sent < KEEPALIVE_EVERY_S:
                continue  # a negative age means that the clock was set back, and then a request is due
            self._last_sent[topic] = now
            has_lapsed = last_sent is None or now - last_sent > 2 * KEEPALIVE_EVERY_S
            yield topic, FULL_REQUEST if has_lapsed else QUIET_REQUEST
