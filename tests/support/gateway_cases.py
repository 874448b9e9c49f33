"""Sample messages from gateways, with the results that are expected of them.

A message case is one message. It has the preset (`gateway`), `topic`, `payload`, `retained`, a `note`, and `expect`,
which is "ignore", "reject", or the reading's `watts` and `time`.

A discovery case is everything on one broker. It has a `name`, its `messages`, and the grid's power as `expect_w`.
With `ambiguous`, the messages cannot show which circuit is the grid. With `listed_once`, only one row may show it.
"""

import json
import time
from typing import NamedTuple

from tests.support.data import DATA
from tests.support.signals import T0

ROUNDS = 4  # how often the messages of a discovery case are published, one second apart


def _read_cases(name):
    return [json.loads(line) for line in (DATA / name).read_text(encoding="utf-8").splitlines()]


CASES = _read_cases("gateway_cases.jsonl")
FIELD_CASES = _read_cases("field_cases.jsonl")


class Arrival(NamedTuple):
    """One message as a subscriber receives it."""

    time: float
    topic: str
    payload: bytes
    retained: bool


def discovery_case(name, expect_w, payloads, **flags):
    """Build a discovery case from a payload for each topic. A tuple has one payload for each round."""
    return {"name": name, "expect_w": expect_w, "messages": discovery_messages(payloads), **flags}


def discovery_messages(payloads):
    """Build the messages of a discovery case. Home Assistant's configs are retained, and not published again."""
    messages = []
    for topic, payload in payloads.items():
        message = {"topic": topic, "payload": _as_text(payload)}
        if topic.endswith("config"):
            message |= {"retain": True, "once": True}
        messages.append(message)
    return messages


def arrivals(messages):
    """Yield the messages of a discovery case as they arrive: the retained ones first, and then each round."""
    for message in messages:
        if message.get("retain"):
            yield Arrival(T0, message["topic"], _payload(message, 0, T0), retained=True)
    for round_number in range(ROUNDS):
        now = T0 + 1 + round_number
        for message in messages:
            if not message.get("once"):
                yield Arrival(now, message["topic"], _payload(message, round_number, now), retained=False)


def _as_text(payload):
    if isinstance(payload, tuple):
        return [_as_text(each) for each in payload]
    return payload if isinstance(payload, str) else json.dumps(payload)


def _payload(message, round_number, now):
    """Return a message's payload for one round, with `$TIME` and `$EPOCH` set to the present."""
    payload = message["payload"]
    if isinstance(payload, list):
        payload = payload[round_number]
    iso_time = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(now))
    return payload.replace("$TIME", iso_time).replace("$EPOCH", str(int(now))).encode()
