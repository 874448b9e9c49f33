"""A cluster of three NATS servers loses no message when a stream's leader is killed. `make cluster` runs this."""

import asyncio
import time

import nats
import pytest

from edge_agent.adapters.nats.streams import CLAIMS_STREAM, INPUT_STREAM, MQTT_STREAM, STATE_STREAM
from tests.support.clients import OUTPUTS, Peer
from tests.support.cluster import SimulatedFleet, WorkerProcess, await_even, three_servers
from tests.support.processes import wait_for


def leader_of(stream, servers):
    """Return the server that leads a stream."""

    async def leader_name():
        async with await nats.connect(servers[0].nats) as client:
            info = await client.jetstream().stream_info(stream)
            return info.cluster.leader

    name = asyncio.run(leader_name())
    return next(server for server in servers if server.name == name)


@pytest.mark.realtime
@pytest.mark.timeout(600)
@pytest.mark.parametrize("stream", [MQTT_STREAM, INPUT_STREAM, STATE_STREAM, CLAIMS_STREAM])
def test_killing_a_streams_leader_under_load_loses_nothing(tmp_path, enter, stream):
    servers = [enter(server) for server in three_servers(tmp_path)]
    workers = [
        enter(WorkerProcess(tmp_path, server, f"w{number}", wait=False)) for number, server in enumerate(servers)
    ]
    await_even(workers, seconds=120)
    leader = leader_of(stream, servers)
    survivor = next(server for server in servers if server is not leader)
    fleet = SimulatedFleet(enter(Peer(survivor.port, OUTPUTS)))

    fleet.send(20, pause_s=0.3)
    leader.kill()
    killed_at = time.monotonic()
    fleet.send(40, pause_s=0.3)

    fleet.check_received(seconds=240)
    print(f"{stream}: all {len(fleet.expected_ids):,} ids, {time.monotonic() - killed_at:.0f} s after the kill")
    await_even(workers)
    wait_for(lambda: all(worker.health()[0] == 200 for worker in workers), 60)
    for worker in workers:
        assert "Traceback" not in worker.log
