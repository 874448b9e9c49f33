"""Against a real server. `make cluster` adds three, and kills their leaders."""

import asyncio
import json
import signal
import subprocess
import time
from types import SimpleNamespace
from urllib.parse import quote

import pytest

from edge_agent.adapters.nats.claims import LeaseLostError
from edge_agent.adapters.nats.flow import ReorderBuffer
from edge_agent.adapters.nats.log import Item, Log
from edge_agent.adapters.nats.server import Server
from edge_agent.adapters.nats.settings import ClusterSettings
from edge_agent.adapters.nats.streams import STATE
from edge_agent.model.readings import Delivery, Readings
from tests.support.clients import OUTPUTS, Peer
from tests.support.cluster import NAMES, Fleet, NatsServer, Worker, await_even
from tests.support.homes import DAY, MIDNIGHT, family, send_home
from tests.support.processes import fetch, wait_for
from tests.support.signals import steps


@pytest.fixture
def server(tmp_path, enter):
    return enter(NatsServer(tmp_path))


@pytest.fixture
def start(tmp_path, enter, server):
    return lambda name, *arguments: enter(Worker(tmp_path, server, name, *arguments))


def test_a_worker_is_killed_and_others_join_and_leave(server, start, enter):
    workers, fleet = [start("w1"), start("w2")], Fleet(enter(Peer(server.port, OUTPUTS)))
    await_even(workers)
    fleet.send(15)
    workers.pop(0).kill()
    fleet.send(15)
    await_even(workers)
    workers += [start("w3"), start("w4")]
    fleet.send(15, 0.2)
    await_even(workers)
    assert workers.pop(0).stop(10) == 0
    fleet.send(15)
    fleet.check()
    await_even(workers)


def test_a_frozen_worker_wakes_and_can_add_nothing(server, start, enter):
    workers, fleet = [start("w1"), start("w2")], Fleet(enter(Peer(server.port, OUTPUTS)))
    await_even(workers)
    fleet.send(10)
    workers[0].process.send_signal(signal.SIGSTOP)
    fleet.send(30, 1)
    await_even(workers[1:])
    workers[0].process.send_signal(signal.SIGCONT)
    fleet.send(20, 0.1)
    fleet.check()
    await_even(workers)
    assert "another worker has" in workers[0].log and "Traceback" not in workers[0].log + workers[1].log


def test_partitions_take_turns_when_memory_is_short(server, start, enter):
    worker = start("w", "--set=cluster.meters_in_memory=12", "--set=cluster.partitions=4")
    fleet, most = Fleet(enter(Peer(server.port, OUTPUTS))), 0
    fleet.send(30)
    wait_for(lambda: worker.metric("readings_total") == 20 * 1440, 60, 0.2)
    fleet.send(30)
    fleet.check()
    for _ in range(30):
        most = max(most, worker.metric("active_meters"))
        time.sleep(0.1)
    assert 0 < most <= 12 and "take turns" in worker.health()[1]


def test_any_worker_answers_for_any_meter_and_names_outlive_their_worker(server, start, start_agent, simulated, enter):
    workers, alone = [start("w1"), start("w2")], start_agent(simulated.url)
    peer, name = enter(Peer(server.port, OUTPUTS)), "a.b"
    await_even(workers)
    for each in (peer, enter(Peer(simulated.port))):
        send_home(each, name, family(4))
    paths = [f"v1/meters/{name}/{view}" for view in ("appliances", "energy", "messages?rare=true")]
    wanted = [alone.view(path) for path in paths]
    assert [[worker.view(path) for path in paths] for worker in workers] == [wanted] * 2
    kettle = next(row["id"] for row in wanted[0] if row["kind"] == "kettle")
    for agent in (*workers, alone):
        assert agent.patch(f"{name}/appliances/{kettle}", {"name": "Tea"})[1]["name"] == "Tea"
        assert agent.patch("nobody/appliances/a1", {"name": "x"})[0] == 404
    for how in ("kill", "stop"):
        for worker in workers:
            getattr(worker, how)()
        workers = [start("w3")]
        await_even(workers)
        assert [workers[0].view(path) for path in paths] == [alone.view(path) for path in paths]
    send_home(peer, name, family(1, 1), start=MIDNIGHT + 4 * DAY)
    wait_for(lambda: "Tea" in {run["appliance_name"] for run in peer.messages("appliance_run")})
    for other in NAMES:
        peer.send_readings(other, [MIDNIGHT + 9 * DAY], [5])
    wait_for(lambda: workers[0].view("v1/meters")["total"] == len(NAMES))
    assert all(fetch(f"{workers[0].page}/api/v1/meters/{quote(other)}")[0] == 200 for other in NAMES[2:7])


def test_a_timer_and_a_subscriber_at_qos_0(server, start, enter):
    worker, peer = start("w"), enter(Peer(server.port, "edge-agent/running/#"))
    peer.client.subscribe(OUTPUTS, 0)
    await_even([worker])
    times, watts = steps([100, 2100])
    peer.send_readings("m", times[:21] - times[20] + time.time(), watts[:21])
    assert [round(each["delta_w"], -1) for each in wait_for(peer.messages)] == [2000]
    assert len(json.loads(wait_for(lambda: peer.on("edge-agent/running/m"))[0].payload)) == 1
    wait_for(lambda: worker.health()[0] == 200)
    server.kill()
    wait_for(lambda: worker.health()[0] == 503)
    server.start()
    wait_for(lambda: worker.health()[0] == 200, 60)


def test_a_login_and_tls(tmp_path, enter, program, cli):
    key, certificate = tmp_path / "key.pem", tmp_path / "cert.pem"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=IP:127.0.0.1".split()  # noqa: SIM905
    subprocess.run([program("openssl"), *request, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    tls = f'tls {{cert_file: "{certificate}", key_file: "{key}"}}'
    server = enter(NatsServer(tmp_path, "n", tls, "authorization {user: edge, password: s3cret}"))
    server.url, server.nats = server.url.replace("//", "//edge:s3cret@"), server.nats.replace("nats", "tls")
    trust, login = (
        f"--set=cluster.ca_file={certificate}",
        ["--set=cluster.username=edge", "--set=cluster.password=s3cret"],
    )
    assert "CERTIFICATE" in cli("check", "--cluster", server.nats, *login).code
    assert "Authorization" in cli("check", "--cluster", server.nats, trust).code
    worker = enter(Worker(tmp_path, server, "w", trust, *login))
    await_even([worker])
    assert "s3cret" not in worker.log + worker.health()[1]
    assert "cannot change" in cli("check", "--cluster", server.nats, trust, *login, "--set=cluster.partitions=8").code


@pytest.mark.parametrize(
    "option", ["--state=s", "--source=tasmota:tele/x/SENSOR", "--home-assistant", "--set=name=a b"]
)
def test_settings_that_cannot_work_are_refused(cli, option):
    assert "worker cannot have" in cli("run", "--cluster", "nats://127.0.0.1:1", option).error


def test_only_the_latest_owner_of_a_partition_can_store(server, start):
    worker = start("w", "--set=cluster.partitions=1")
    await_even([worker], 1)
    worker.stop()

    async def contend():
        link = Server(ClusterSettings(url=server.nats), "test")
        await link.connect()
        old, new, subject = Log(link, 7), Log(link, 7), "$EDGE.state.7.meter.x"
        await old.take_over()
        await old.append(b"kept", [Item(subject, b"kept", True)])
        await new.take_over()
        for attempt in (old.check(), old.append(b"stale", []), old.append(b"stale", [Item(subject, b"stale", True)])):
            with pytest.raises(LeaseLostError):
                await attempt
        await new.append(b"next", [])
        found = [record for _, record in await Log(link, 7).take_over()], (await link.last(STATE, subject))[1]
        await link.close()
        return found

    assert asyncio.run(contend()) == ([b"kept", b"next"], b"kept")


def test_readings_that_an_election_shuffled_are_put_in_order():
    taken, owed = [], []
    sorter = ReorderBuffer(
        SimpleNamespace(counters=None, take=taken.append, ack_after_commit=lambda receipt, **_: owed.append(receipt))
    )
    for position, stamp in enumerate([1, 4, 5, 2, 3, 4]):
        sorter.take(Delivery("m", Readings([stamp], [100]), 0))
        sorter.ack_after_commit(position)
    assert not taken and not owed
    sorter.release()
    assert [each.content.times[0] for each in taken] == [1, 2, 3, 4, 4, 5] and owed == list(range(6))
