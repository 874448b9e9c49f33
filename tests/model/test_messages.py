import json
from dataclasses import field, fields, make_dataclass

import pytest

from edge_agent.model.catalogue import MESSAGE_TYPES, parse_message
from tests.support.data import RELEASED

PAYLOADS = (RELEASED / "messages.jsonl").read_text().splitlines()


@pytest.mark.parametrize("payload", PAYLOADS, ids=range(len(PAYLOADS)))
def test_a_released_message_keeps_its_id_when_its_type_gains_a_field(payload):
    message = parse_message(payload)
    later = [("added", int, field(default=7))]
    wider = make_dataclass("Wider", later, bases=(type(message),), frozen=True, kw_only=True)
    widened = wider(**{each.name: getattr(message, each.name) for each in fields(message)})
    assert json.loads(widened.to_json())["added"] == 7 and widened.id == message.id == json.loads(payload)["id"]


def test_the_released_messages_cover_their_types():
    assert {json.loads(payload)["type"] for payload in PAYLOADS} == set(list(MESSAGE_TYPES)[:5])


@pytest.mark.parametrize("payload", [b"", b"[]", b'{"type": "later"}', b'{"type": "gap"}', b'{"type": []}'])
def test_what_is_no_message_parses_to_none(payload):
    assert parse_message(payload) is None
