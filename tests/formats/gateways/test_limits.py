"""Gateway sources keep working when they reach the limits on their memory."""

import pytest

from edge_agent.formats.gateways.parts import MAX_PARTS
from edge_agent.formats.gateways.settings import SourceSettings
from edge_agent.formats.gateways.sources import GatewayRouter
from edge_agent.formats.packet import Packet
from edge_agent.model.errors import RefusedError
from tests.support.signals import T0


def send(router, topic, watts, now):
    return list(router.take(Packet(topic, str(watts).encode()), now))


def test_the_last_queued_value_of_each_part_counts_when_there_are_as_many_as_allowed():
    router = GatewayRouter([SourceSettings(topic="plug/+", meter="m", on_change=True)], max_meters=1)
    for payload in (b"1", b"2"):
        for plug in range(MAX_PARTS):
            with pytest.raises(RefusedError, match="no timestamp"):
                list(router.take(Packet(f"plug/{plug}", payload, is_backlog=True), T0))
    (delivery,) = [*router.tick(T0), *router.tick(T0 + 1)]
    assert delivery.content.watts == [2 * MAX_PARTS]


def test_a_first_solar_reading_does_not_get_an_established_meter_evicted():
    sources = [SourceSettings(topic="grid/+"), SourceSettings(topic="roof", role="solar")]
    router = GatewayRouter(sources, max_meters=2)
    send(router, "grid/home", 100, T0)
    send(router, "grid/home", 101, T0 + 5)
    send(router, "roof", 900, T0 + 6)
    with pytest.raises(RefusedError, match="at most 2"):
        send(router, "grid/stray", 1, T0 + 7)


def test_a_device_that_is_forgotten_and_returns_is_subscribed_to_once():
    router = GatewayRouter([SourceSettings(preset="shelly-gen1", topic="+/relay/0/power")], max_meters=1)
    for second in range(3):
        send(router, "plug/relay/0/power", 100, T0 + second)
        router.forget("plug")
    assert router.filters == ["+/relay/0/power", "plug/online"]
