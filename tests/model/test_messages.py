"""Messages keep their released ids, and a damaged payload is not mistaken for one."""

import json
from dataclasses import field, fields, make_dataclass

import pytest

from edge_agent.model.catalogue import parse_message
from tests.support.data import RELEASED

PAYLOADS = (RELEASED / "messages.jsonl").read_text().splitlines()


@pytest.mark.parametrize("payload", PAYLOADS, ids=range(len(PAYLOADS)))
def test_a_released_message_keeps_its_id_when_its_type_gains_a_field(payload):
    message = parse_message(payload)
    new_fields = [("added", int, field(default=7))]
    wider_type = make_dataclass("Wider", new_fields, bases=(type(message),), frozen=True, kw_only=True)
    wider = wider_type(**{each.name: getattr(message, each.name) for each in fields(message)})
    assert json.loads(wider.to_json())["added"] == 7
    assert wider.id == message.id == json.loads(payload)["id"]


def test_a_released_change_point_has_no_adjusted_confidence_and_is_not_called_uncertain():
    message = parse_message(PAYLOADS[0])
    assert (message.adjusted_confidence, message.is_uncertain) == (None, False)
    assert message.summary == json.loads(PAYLOADS[0])["summary"]


def test_the_fixture_has_every_type_of_the_first_release():
    types = {json.loads(payload)["type"] for payload in PAYLOADS}
    assert types == {"change_point", "appliance_event", "active_section", "gap", "warning"}


@pytest.mark.parametrize("payload", [b"", b"[]", b'{"type": "later"}', b'{"type": "gap"}', b'{"type": []}'])
def test_a_payload_that_is_not_a_message_parses_to_none(payload):
    assert parse_message(payload) is None
