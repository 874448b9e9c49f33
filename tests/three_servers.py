"""Three NATS servers, of which a leader is killed under load. `make cluster` runs this."""

import asyncio
import time

import nats
import pytest

from edge_agent.adapters.nats import streams
from tests.support.clients import OUTPUTS, Peer
from tests.support.cluster import Fleet, Worker, await_even, three_servers
from tests.support.processes import wait_for


def leader_of(stream, servers):
    async def ask():
        async with await nats.connect(servers[0].nats) as client:
            return (await client.jetstream().stream_info(stream)).cluster.leader

    name = asyncio.run(ask())
    return next(server for server in servers if server.name == name)


@pytest.mark.timeout(600)
@pytest.mark.parametrize("stream", [streams.MQTT_STREAM, streams.INPUT, streams.STATE, streams.CLAIMS])
def test_the_leader_is_killed(tmp_path, enter, stream):
    servers = list(map(enter, three_servers(tmp_path)))
    workers = [enter(Worker(tmp_path, server, f"w{k}", wait=False)) for k, server in enumerate(servers)]
    await_even(workers, seconds=120)
    victim = leader_of(stream, servers)
    other = next(server for server in servers if server is not victim)
    fleet = Fleet(enter(Peer(other.port, OUTPUTS)))
    fleet.send(20, 0.3)
    victim.kill()
    began = time.monotonic()
    fleet.send(40, 0.3)
    fleet.check(240)
    print(f"{stream}: all {len(fleet.wanted):,} ids, {time.monotonic() - began:.0f} s after the kill")
    await_even(workers)
    wait_for(lambda: all(worker.health()[0] == 200 for worker in workers), 60)
    assert not any("Traceback" in worker.log for worker in workers)
