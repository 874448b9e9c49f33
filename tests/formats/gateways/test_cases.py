import json
from datetime import datetime

import pytest

from edge_agent.formats.gateways import sources
from edge_agent.formats.gateways.settings import SourceSettings
from edge_agent.formats.packet import Packet
from edge_agent.model.errors import RefusedError
from tests.support.data import DATA

CASES = [json.loads(line) for line in (DATA / "gateway_cases.jsonl").read_text(encoding="utf-8").splitlines()]
# What a case's note says must be configured.
CONFIGURED = {
    "Prefix ends in two spaces": {"key": ["SML  ", "kW_L1+L2+L3"], "unit": "kW"},
    "configured as the time key": {"time_key": "last_seen"},
    "nit configured as kW": {"unit": "kW"},
    "Key path [SML, Power_curr]": {"key": "SML.Power_curr", "counter_key": "SML.Total_in"},
}


@pytest.mark.parametrize("case", CASES, ids=[f"{number} {case['gateway']}" for number, case in enumerate(CASES, 1)])
def test_case(case, monkeypatch):
    readings = []
    monkeypatch.setattr(sources.Combiner, "add", lambda _, arrival, **__: readings.append(arrival.reading) or [])
    extra = next((values for words, values in CONFIGURED.items() if words in case["note"]), {})
    zone = "Europe/Berlin" if case["gateway"].startswith("tasmota") else None
    settings = SourceSettings(preset=case["gateway"], topic="#", timezone=zone, **extra)
    router = sources.GatewayRouter([settings], 100)
    try:
        list(router.take(Packet(case["topic"], case["payload"].encode(), case["retained"]), 0))
    except RefusedError:
        readings = "reject"
    if isinstance(expected := case["expect"], dict):
        time = expected["time"] and pytest.approx(datetime.fromisoformat(expected["time"]).timestamp(), abs=1e-4)
        assert [(reading.watts, reading.time) for reading in readings] == [(pytest.approx(expected["watts"]), time)]
    else:
        assert (readings or "ignore") == expected
