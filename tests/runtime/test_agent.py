"""The agent as a whole: its tasks, its shutdown, its history and what it imports."""

import asyncio
import subprocess
import sys

import numpy as np
import pytest

from edge_agent.model.readings import Delivery, Readings
from tests.support.bench import Bench, finished
from tests.support.signals import T0


def test_the_runtime_imports_no_transport_or_database():
    code = "import sys, edge_agent.runtime.agent; print(*sys.modules)"
    modules = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "edge_agent.runtime.committer" in modules
    assert not modules & {"paho", "sqlite3", "aiohttp"}


def test_a_failing_background_job_ends_the_agent():
    async def fail():
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        asyncio.run(Bench().agent.run(asyncio.Event(), fail()))


def test_without_a_state_folder_a_shutdown_publishes_the_open_step():
    bench = Bench()
    for watts in [100] * 10 + [900]:
        bench.send("meters/m/power", watts, after=1)
    stop = asyncio.Event()
    stop.set()
    asyncio.run(bench.agent.run(stop))
    assert [message.delta_w for message in bench.published] == [800]
    assert not bench.agent.has_room


def test_one_meters_flood_does_not_displace_anothers_history():
    bench = Bench(record={"history_messages": 200})
    interval_s = 7200.0  # So long that each reading after the first causes a gap message.
    for name, gaps in [("quiet", 20), ("flood", 3000)]:
        readings = Readings(T0 + interval_s * np.arange(gaps + 1), np.ones(gaps + 1))
        bench.agent.take(Delivery(name, readings, T0))
        bench.wait(15)
        bench.commit()

    assert len(finished(bench.agent.history("quiet", 999))) == 20
    flood = finished(bench.agent.history("flood", 999))
    assert 170 <= len(flood) <= 180
    assert flood[0].offset_s > 2990 * interval_s
