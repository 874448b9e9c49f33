"""Keep-alive requests for gateways that publish only while asked to. Victron's Venus OS stops after 60 s."""

import re
from collections.abc import Iterator

from edge_agent.formats.gateways.schema import Keepalive

KEEPALIVE_EVERY_S = 30  # half of the device's timeout
MAX_DEVICES = 50_000  # limits the memory that a wildcard subscription can take

# This request makes the device publish all its values again.
FULL_REQUEST = b""
# This request only keeps the device publishing changes.
QUIET_REQUEST = b'{"keepalive-options":["suppress-republish"]}'


class KeepaliveSchedule:
    """The devices that need keep-alive requests, and when each was last sent one."""

    def __init__(self) -> None:
        self._last_sent: dict[str, float | None] = {}  # epoch seconds, by the topic of the request

    def register(self, keepalive: Keepalive | None, topic: str) -> None:
        """Schedule requests for the device that a topic or filter names. `keepalive` is None if it needs none.

        For Victron, `N/abc/grid/#` and a bare `abc` both give the id `abc`, and so requests on `R/abc/keepalive`.
        """
        if keepalive is None or len(self._last_sent) >= MAX_DEVICES:
            return
        match = re.fullmatch(keepalive.topic_pattern, topic)
        if match is None:
            return
        device_id = match[1]
        # The prefix `N/` is optional and an id cannot be a wildcard, so in `N/+/grid/#` the pattern captures `N`.
        if device_id != "N":
            self._last_sent.setdefault(keepalive.request_topic.format(device_id), None)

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
