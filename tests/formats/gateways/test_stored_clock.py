"""The state that the gateway router stores for a meter keeps its released keys."""

import pytest

from edge_agent.formats.gateways.settings import SourceSettings
from edge_agent.formats.gateways.sources import GatewayRouter
from edge_agent.formats.packet import Packet

NOW = 1_800_000_000.0
STORED = {
    "offset": -3600.0,
    "stamp": NOW + 3600,
    "step": 10.0,
    "time": NOW,
    "arrival": NOW,
    "stood_s": 0.75,
    "behind_s": 0.5,
}


@pytest.fixture
def router():
    return GatewayRouter([SourceSettings(topic="m", time_key="time")], 10)


def test_stored_keys_keep_their_meaning_and_order(router):
    # The device's clock is an hour ahead, and then stops.
    for stamp, arrival in [(NOW + 3590, NOW - 10), (NOW + 3600, NOW), (NOW + 3600, NOW + 1.5)]:
        packet = Packet("m", b'{"time": %d, "watts": 5}' % stamp)
        list(router.take(packet, arrival))
    expected = STORED | {"offset": -3598.5, "time": NOW + 1.5, "arrival": NOW + 1.5, "stood_s": 1.5, "behind_s": 0}
    assert list(router.save("m").items()) == list(expected.items())


def test_the_state_of_another_input_in_the_same_record_is_ignored(router):
    router.restore("m", STORED | {"home_assistant": {"through": NOW, "is_learning": False}})
    assert router.save("m") == STORED


def test_a_value_of_the_wrong_type_is_rejected(router):
    with pytest.raises(ValueError, match="offset"):
        router.restore("m", STORED | {"offset": "late"})
