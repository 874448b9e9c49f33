"""Single messages from each gateway give the expected reading, are ignored, or are refused."""

from datetime import datetime

import pytest

from edge_agent.formats.gateways.decoder import GatewayDecoder
from edge_agent.formats.gateways.settings import SourceSettings
from edge_agent.formats.gateways.sources import GatewayRouter
from edge_agent.formats.packet import Packet
from edge_agent.model.errors import RefusedError
from tests.support.gateway_cases import CASES
from tests.support.signals import T0

TRANSIT_S = 5  # from a message's timestamp to its arrival, so that a test can tell which of the two was used
SETTLE_S = 30  # long enough for a deferred reading to be released, and for a held value to be repeated
# The settings that a case needs, by a phrase in its note.
EXTRA_SETTINGS = {
    "Prefix ends in two spaces": {"key": ["SML  ", "kW_L1+L2+L3"], "unit": "kW"},
    "configured as the time key": {"time_key": "last_seen"},
    "nit configured as kW": {"unit": "kW"},
    "Key path [SML, Power_curr]": {"key": "SML.Power_curr", "counter_key": "SML.Total_in"},
}


def cases_expecting(outcome):
    """Parametrise a test with the cases that expect "reading", "ignore" or "reject"."""
    selected = []
    for line_number, case in enumerate(CASES, start=1):
        expected = "reading" if isinstance(case["expect"], dict) else case["expect"]
        assert expected in ("reading", "ignore", "reject")
        if expected == outcome:
            selected.append(pytest.param(case, id=f"{line_number} {case['gateway']}"))
    return pytest.mark.parametrize("case", selected)


def settings_for(case):
    extra = next((values for phrase, values in EXTRA_SETTINGS.items() if phrase in case["note"]), {})
    timezone = "Europe/Berlin" if case["gateway"].startswith("tasmota") else None
    return SourceSettings(preset=case["gateway"], topic="#", timezone=timezone, **extra)


def expected_timestamp(case):
    text = case["expect"]["time"]
    return None if text is None else datetime.fromisoformat(text).timestamp()


def deliveries_for(case, arrival):
    """Send a case through the router and its combiner, and then let the combiner's timeouts pass."""
    router = GatewayRouter([settings_for(case)], 100)
    packet = Packet(case["topic"], case["payload"].encode(), retained=case["retained"])
    return [*router.take(packet, arrival), *router.tick(arrival + SETTLE_S)]


@cases_expecting("reading")
def test_the_decoder_finds_the_watts_and_the_timestamp(case):
    decoder = GatewayDecoder(settings_for(case))
    (reading,) = decoder.decode(decoder.route(case["topic"]), case["payload"].encode())
    assert reading.watts == pytest.approx(case["expect"]["watts"])
    assert reading.time == pytest.approx(expected_timestamp(case), abs=1e-4)


@cases_expecting("reading")
def test_the_meter_gets_the_reading_at_its_timestamp_or_else_at_its_arrival(case):
    timestamp = expected_timestamp(case)
    arrival = T0 if timestamp is None else timestamp + TRANSIT_S
    first, *repeats = deliveries_for(case, arrival)
    assert first.content.watts == [pytest.approx(case["expect"]["watts"])]
    assert first.content.times == [pytest.approx(timestamp or arrival, abs=1e-4)]

    # Only the value of a device that reports changes is held.
    assert bool(repeats) == GatewayDecoder(settings_for(case)).on_change
    for repeat in repeats:
        assert repeat.meter == first.meter
        assert repeat.content.watts == first.content.watts


@cases_expecting("ignore")
def test_a_message_without_a_reading_delivers_nothing(case):
    assert deliveries_for(case, T0) == []


@cases_expecting("reject")
def test_a_bad_message_is_refused(case):
    with pytest.raises(RefusedError):
        deliveries_for(case, T0)


@pytest.mark.parametrize(
    "text",
    ["0" * 398 + "1e2", "0" * 400 + "100", " " * 400 + "100", r"\u001c100"],
    ids=["exponent", "zeros", "spaces", "control character"],
)
def test_a_padded_number_is_read_whole(text):
    decoder = GatewayDecoder(SourceSettings(topic="m"))
    (reading,) = decoder.decode(decoder.route("m"), f'{{"power": "{text}"}}'.encode())
    assert reading.watts == 100
