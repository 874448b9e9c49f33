"""Cluster workers and the NATS adapters, against one real server. `make cluster` tests three servers."""

import asyncio
import json
import signal
import subprocess
import time
from base64 import b64decode
from types import SimpleNamespace
from unittest.mock import AsyncMock
from urllib.parse import quote

import pytest

from edge_agent.adapters.nats import codec, rpc
from edge_agent.adapters.nats.claims import LeaseLostError
from edge_agent.adapters.nats.connection import NatsConnection
from edge_agent.adapters.nats.partition_log import TAG_BYTES, PartitionLog, StreamWrite
from edge_agent.adapters.nats.records import HistoryCache, NatsRecords
from edge_agent.adapters.nats.reorder import ReorderBuffer
from edge_agent.adapters.nats.settings import ClusterSettings
from edge_agent.adapters.nats.streams import STATE_STREAM
from edge_agent.adapters.sqlite.store import SqliteStore
from edge_agent.app.settings import Settings
from edge_agent.model.readings import Delivery, HalfHour, Readings
from edge_agent.runtime.codec import LENGTH_PREFIX, CorruptDataError, inflate, pack, unpack, unpack_entries
from edge_agent.runtime.interfaces import StoreUnavailableError
from tests.support.clients import OUTPUTS, Peer
from tests.support.cluster import METER_NAMES, NatsServer, SimulatedFleet, WorkerProcess, await_even
from tests.support.data import DATA
from tests.support.homes import DAY, MIDNIGHT, family, send_home
from tests.support.processes import fetch, wait_for
from tests.support.release_47d25f8 import read_json
from tests.support.signals import steps


@pytest.fixture
def server(tmp_path, enter):
    """A running NATS server."""
    return enter(NatsServer(tmp_path))


@pytest.fixture
def start_worker(tmp_path, enter, server):
    """A function that starts a worker with a name and further arguments."""
    return lambda name, *arguments: enter(WorkerProcess(tmp_path, server, name, *arguments))


@pytest.fixture
def run_connected(server, start_worker):
    """A function that runs a coroutine function with a connection to a cluster that has streams but no workers."""
    worker = start_worker("w", "--set=cluster.partitions=1")
    await_even([worker], 1)
    worker.stop()

    async def with_connection(scenario):
        connection = NatsConnection(ClusterSettings(url=server.nats), "test")
        await connection.connect()
        try:
            await scenario(connection)
        finally:
            await connection.close()

    return lambda scenario: asyncio.run(with_connection(scenario))


@pytest.mark.realtime
def test_nothing_is_lost_when_workers_are_killed_join_and_leave(server, start_worker, enter):
    workers = [start_worker("w1"), start_worker("w2")]
    fleet = SimulatedFleet(enter(Peer(server.port, OUTPUTS)))
    await_even(workers)
    fleet.send(15)

    workers.pop(0).kill()
    fleet.send(15)
    await_even(workers)

    workers += [start_worker("w3"), start_worker("w4")]
    fleet.send(15, pause_s=0.2)
    await_even(workers)

    assert workers.pop(0).stop(10) == 0
    fleet.send(15)
    fleet.check_received()
    await_even(workers)


@pytest.mark.realtime
def test_a_frozen_worker_that_resumes_adds_no_messages(server, start_worker, enter):
    frozen = start_worker("w1")
    other = start_worker("w2")
    fleet = SimulatedFleet(enter(Peer(server.port, OUTPUTS)))
    await_even([frozen, other])
    fleet.send(10)

    frozen.process.send_signal(signal.SIGSTOP)
    fleet.send(30, pause_s=1)
    await_even([other])
    frozen.process.send_signal(signal.SIGCONT)
    fleet.send(20, pause_s=0.1)

    fleet.check_received()
    await_even([frozen, other])
    assert "another worker has" in frozen.log
    assert "Traceback" not in frozen.log + other.log


@pytest.mark.realtime
def test_partitions_take_turns_when_memory_is_short(server, start_worker, enter):
    worker = start_worker("w", "--set=cluster.meters_in_memory=12", "--set=cluster.partitions=4")
    fleet = SimulatedFleet(enter(Peer(server.port, OUTPUTS)))
    fleet.send(30)
    one_day_of_readings = len(METER_NAMES) * 1440
    wait_for(lambda: worker.metric("readings_total") == one_day_of_readings, 60, 0.2)
    fleet.send(30)
    fleet.check_received()

    active_counts = []
    for _ in range(30):
        active_counts.append(worker.metric("active_meters"))
        time.sleep(0.1)
    assert 0 < max(active_counts) <= 12
    assert "take turns" in worker.health()[1]


@pytest.mark.realtime
def test_any_worker_answers_for_any_meter_and_overrides_survive_a_takeover(
    server, start_worker, start_agent, simulated, enter
):
    def views(agent):
        return [agent.view(f"v1/meters/{meter}/{view}") for view in ("appliances", "energy", "messages?rare=true")]

    meter = "a.b"
    workers = [start_worker("w1"), start_worker("w2")]
    standalone = start_agent(simulated.url)
    peer = enter(Peer(server.port, OUTPUTS))
    await_even(workers)
    send_home(peer, meter, family(4))
    send_home(enter(Peer(simulated.port)), meter, family(4))
    expected = views(standalone)
    for worker in workers:
        assert views(worker) == expected

    appliances = expected[0]
    kettle = next(row["id"] for row in appliances if row["kind"] == "kettle")
    for agent in (*workers, standalone):
        _, renamed = agent.patch(f"{meter}/appliances/{kettle}", {"name": "Tea"})
        assert renamed["name"] == "Tea"
        status, _ = agent.patch("nobody/appliances/a1", {"name": "x"})
        assert status == 404

    for end in (WorkerProcess.kill, WorkerProcess.stop):
        for worker in workers:
            end(worker)
        successor = start_worker("w3")
        workers = [successor]
        await_even(workers)
        assert views(successor) == views(standalone)
    send_home(peer, meter, family(1, 1), start=MIDNIGHT + 4 * DAY)
    wait_for(lambda: "Tea" in {run["appliance_name"] for run in peer.messages("appliance_run")})

    for name in METER_NAMES:
        peer.send_readings(name, [MIDNIGHT + 9 * DAY], [5])
    wait_for(lambda: successor.view("v1/meters")["total"] == len(METER_NAMES))
    for name in ("*", "x>y", "süd", "$x", "{{wildcard(1)}}"):
        status, _ = fetch(f"{successor.page}/api/v1/meters/{quote(name)}")
        assert status == 200


@pytest.mark.realtime
def test_a_timers_event_reaches_a_qos_0_subscriber_and_health_follows_the_server(server, start_worker, enter):
    worker = start_worker("w")
    peer = enter(Peer(server.port, "edge-agent/running/#"))
    peer.client.subscribe(OUTPUTS, 0)
    await_even([worker])

    # The last reading is the first of the step, so only the silence timer can report it.
    times, watts = steps([100, 2100])
    peer.send_readings("m", times[:21] - times[20] + time.time(), watts[:21])
    assert [round(event["delta_w"], -1) for event in wait_for(peer.messages)] == [2000]
    running_lists = wait_for(lambda: peer.on("edge-agent/running/m"))
    assert len(json.loads(running_lists[0].payload)) == 1

    wait_for(lambda: worker.health()[0] == 200)
    server.kill()
    wait_for(lambda: worker.health()[0] == 503)
    server.start()
    wait_for(lambda: worker.health()[0] == 200, 60)


@pytest.mark.realtime
def test_a_login_and_tls_are_checked_and_the_password_is_not_shown(tmp_path, enter, program, cli):
    key = tmp_path / "key.pem"
    certificate = tmp_path / "cert.pem"
    openssl = [program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=localhost"]
    openssl += ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run(openssl, check=True, capture_output=True)
    tls = f'tls {{cert_file: "{certificate}", key_file: "{key}"}}'
    server = enter(NatsServer(tmp_path, "n", tls, "authorization {user: edge, password: s3cret}"))
    server.url = server.url.replace("//", "//edge:s3cret@")
    server.nats = server.nats.replace("nats", "tls")
    trust = f"--set=cluster.ca_file={certificate}"
    login = ["--set=cluster.username=edge", "--set=cluster.password=s3cret"]

    assert "CERTIFICATE" in cli("check", "--cluster", server.nats, *login).code
    assert "Authorization" in cli("check", "--cluster", server.nats, trust).code
    worker = enter(WorkerProcess(tmp_path, server, "w", trust, *login))
    await_even([worker])
    assert "s3cret" not in worker.log + worker.health()[1]
    assert "cannot change" in cli("check", "--cluster", server.nats, trust, *login, "--set=cluster.partitions=8").code


@pytest.mark.parametrize(
    "option", ["--state=s", "--source=tasmota:tele/x/SENSOR", "--home-assistant", "--set=name=a b"]
)
def test_settings_that_cannot_work_in_a_cluster_are_refused(cli, option):
    assert "worker cannot have" in cli("run", "--cluster", "nats://127.0.0.1:1", option).error


@pytest.mark.realtime
def test_only_the_latest_owner_of_a_partition_can_write(run_connected):
    subject = "$EDGE.state.7.meter.x"

    async def scenario(connection):
        old_owner = PartitionLog(connection, 7)
        await old_owner.take_over()
        await old_owner.append(b"kept", [StreamWrite(subject, b"kept", replaces=True)])
        new_owner = PartitionLog(connection, 7)
        await new_owner.take_over()

        with pytest.raises(LeaseLostError):
            await old_owner.raise_if_taken_over()
        with pytest.raises(LeaseLostError):
            await old_owner.append(b"stale", [])
        with pytest.raises(LeaseLostError):
            await old_owner.append(b"stale", [StreamWrite(subject, b"stale", replaces=True)])
        await new_owner.append(b"next", [])

        records = await PartitionLog(connection, 7).take_over()
        assert [record.payload for record in records] == [b"kept", b"next"]
        snapshot = await connection.last_message(STATE_STREAM, subject)
        assert snapshot.payload == b"kept"

    run_connected(scenario)


@pytest.mark.realtime
def test_a_record_that_is_larger_than_a_message_is_read_back_whole(run_connected):
    async def scenario(connection):
        large = bytes(range(256)) * (connection.client.max_payload // 100)
        log = PartitionLog(connection, 7)
        await log.take_over()
        position = await log.append(large, [])
        assert await PartitionLog(connection, 7).take_over() == [(position, large)]

    run_connected(scenario)


def test_a_cancelled_query_leaves_the_cached_history_complete():
    settings = Settings()
    half_hour = HalfHour(number=int(time.time() // 1800), wh=50)
    source = SimpleNamespace(read_history=AsyncMock(return_value=codec.MeterHistory(half_hours=[half_hour])))
    cache = HistoryCache(lambda: SqliteStore(None, settings.record, settings, keeps_all=True))
    records = NatsRecords(cache, source)

    def query():
        return records.half_hours("m", half_hour.number * 1800, (half_hour.number + 1) * 1800)

    async def scenario():
        cancelled = asyncio.create_task(query())
        await asyncio.sleep(0)  # It has now read the history, and has yet to write it to the in-memory store.
        cancelled.cancel()
        return await query()

    assert list(asyncio.run(scenario()).watts) == [100]


def test_a_request_whose_handler_fails_gets_an_error_that_says_so(server):
    async def scenario():
        connection = NatsConnection(ClusterSettings(url=server.nats), "test")
        await connection.connect()
        try:
            async with rpc.serving(connection, 7, AsyncMock(side_effect=KeyError("a fault"))):
                await rpc.call(connection, 7, "meter", "m", {})
        finally:
            await connection.close()

    with pytest.raises(StoreUnavailableError, match="partition 7 failed to answer"):
        asyncio.run(scenario())


def test_readings_that_an_election_shuffled_are_put_in_order():
    deliveries = []
    acks = []
    receiver = SimpleNamespace(
        counters=None, take=deliveries.append, ack_after_commit=lambda ack, **_: acks.append(ack)
    )
    buffer = ReorderBuffer(receiver)
    for position, timestamp in enumerate([1, 4, 5, 2, 3, 4]):
        buffer.take(Delivery("m", Readings([timestamp], [100]), 0))
        buffer.ack_after_commit(position)
    assert deliveries == []
    assert acks == []

    buffer.release()
    assert [delivery.content.times[0] for delivery in deliveries] == [1, 2, 3, 4, 4, 5]
    assert acks == list(range(6))


def released_payloads(*kinds):
    """Return the messages that release 47d25f8 stored on subjects of the given kinds, such as "log"."""
    records = read_json(DATA / "released_47d25f8/cluster/streams.json.gz")["records"]
    return [b64decode(payload) for subject, payload in records if subject.split(".")[3] in kinds]


def uncompressed_parts(record):
    """Return a log record's header and journal entries decompressed, since zlib's output varies between builds."""
    (header_length,) = LENGTH_PREFIX.unpack_from(record)
    body = record[LENGTH_PREFIX.size :]
    return [inflate(part) for part in (body[:header_length], body[header_length:]) if part]


def test_released_log_records_are_written_again_byte_for_byte():
    records = [payload[TAG_BYTES + 1 :] for payload in released_payloads("log")]
    commits = [record for record in records if record]  # A takeover writes an empty record.
    assert commits
    for record in commits:
        header, packed_entries = codec.unpack_record(record)
        entries = unpack_entries(packed_entries) if packed_entries else []
        assert uncompressed_parts(codec.pack_record(header, entries)) == uncompressed_parts(record)


def test_released_history_segments_are_written_again_byte_for_byte():
    segments = [payload for payload in released_payloads("piece", "tail") if payload]
    assert segments
    for segment in segments:
        assert inflate(codec.pack_history(codec.unpack_history(segment))) == inflate(segment)


def test_a_history_segment_with_an_unknown_key_is_rejected():
    stored = unpack(codec.pack_history(codec.MeterHistory()))
    with pytest.raises(CorruptDataError, match="renamed"):
        codec.unpack_history(pack(stored | {"renamed": []}))


def test_a_log_record_with_an_unknown_key_is_rejected():
    header = pack({"renamed": 1})
    with pytest.raises(CorruptDataError, match="renamed"):
        codec.unpack_record(LENGTH_PREFIX.pack(len(header)) + header)
