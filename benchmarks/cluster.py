"""A cluster worker on one NATS server, beside the single agent on Mosquitto. Each has one core. Linux only."""

import signal
import time
from contextlib import contextmanager

from benchmarks.common import cpu_seconds, memory_mb, run, sized
from benchmarks.load import (
    BacklogCost,
    broker_and_agent,
    flood,
    folder_on_disk,
    pin_to_agent_core,
    power_messages,
    process_backlog,
)
from tests.support.cluster import NatsServer, WorkerProcess, await_even
from tests.support.processes import wait_for

WARM_UP_MINUTES = sized(20, 10)  # Every meter gets these before the measurement.
MEASURED_READINGS = sized(300_000, 20_000)
FEW_METERS = sized(10_000, 200)
MANY_METERS = sized(100_000, 2000)
NATS_WINDOW = 100  # NATS copies a larger burst of MQTT messages into the input stream only slowly.


@contextmanager
def _server_and_worker(*arguments):
    with (
        folder_on_disk() as folder,
        NatsServer(folder) as server,
        WorkerProcess(folder, server, "w", *arguments, preexec_fn=pin_to_agent_core) as worker,
    ):
        await_even([worker])
        yield server, worker, folder


def _wait_for_readings(workers, count):
    def is_done():
        has_all = sum(worker.metric("readings_total") for worker in workers) >= count
        return has_all and not any(worker.metric("outbox_messages") for worker in workers)

    wait_for(is_done, seconds=1800, every=0.5)


def _process_backlog(server, worker, messages, readings):
    """Queue the messages while the worker is paused, and return the `BacklogCost` of catching up."""
    readings_before = worker.metric("readings_total")
    worker.process.send_signal(signal.SIGSTOP)
    flood(server.port, messages, window=NATS_WINDOW)
    began = time.monotonic()
    cpu_before = cpu_seconds(worker.process.pid)
    worker.process.send_signal(signal.SIGCONT)
    _wait_for_readings([worker], readings_before + readings)
    return BacklogCost(time.monotonic() - began, cpu_seconds(worker.process.pid) - cpu_before)


def _warm_up_messages(meters):
    return power_messages(meters, WARM_UP_MINUTES, batch=WARM_UP_MINUTES)


def _measured_messages(meters):
    return power_messages(meters, MEASURED_READINGS // meters, start=WARM_UP_MINUTES)


def _describe_rate(cost):
    return f"{MEASURED_READINGS / cost.wall_s:,.0f} readings/s, {1e6 * cost.cpu_s / MEASURED_READINGS:.0f} µs each"


def _stream_bytes(folder, stream):
    return sum(file.stat().st_size for file in folder.glob(f"*/jetstream/*/streams/{stream}/msgs/*"))


def _measure_worker(meters, in_memory):
    with _server_and_worker(f"--set=cluster.meters_in_memory={in_memory}") as (server, worker, folder):
        _process_backlog(server, worker, _warm_up_messages(meters), meters * WARM_UP_MINUTES)
        input_before = _stream_bytes(folder, "EDGE_AGENT_INPUT")
        published_before = worker.metric("published_total")
        server_cpu_before = cpu_seconds(server.process.pid)

        cost = _process_backlog(server, worker, _measured_messages(meters), MEASURED_READINGS)

        server_cpu_s = cpu_seconds(server.process.pid) - server_cpu_before
        published = worker.metric("published_total") - published_before
        input_bytes = _stream_bytes(folder, "EDGE_AGENT_INPUT") - input_before
        print(
            f"{meters:,} meters, {in_memory:,} in memory: {_describe_rate(cost)} "
            f"and {1e6 * server_cpu_s / MEASURED_READINGS:.0f} µs in the server; "
            f"{memory_mb(worker.process.pid, 'VmHWM'):,.0f} MB, "
            f"the server {memory_mb(server.process.pid, 'VmHWM'):,.0f} MB; "
            f"{published / MEASURED_READINGS:.2f} messages and "
            f"{input_bytes / MEASURED_READINGS:.0f} B of input a reading; "
            f"{_stream_bytes(folder, 'EDGE_AGENT_STATE') / meters / 1000:.1f} kB of state a meter"
        )


def single_agent(_):
    """Measure the single agent with 10,000 meters, for comparison."""
    with broker_and_agent() as (broker, agent):
        process_backlog(broker, agent, _warm_up_messages(FEW_METERS))
        cost = process_backlog(broker, agent, _measured_messages(FEW_METERS))
        print(f"{FEW_METERS:,} meters: {_describe_rate(cost)}; {memory_mb(agent.process.pid, 'VmHWM'):,.0f} MB")


def ten_thousand(_):
    """Measure a worker with 10,000 meters."""
    _measure_worker(FEW_METERS, in_memory=MANY_METERS)


def hundred_thousand(_):
    """Measure a worker with 100,000 meters."""
    _measure_worker(MANY_METERS, in_memory=MANY_METERS)


def with_eviction(_):
    """Measure a worker with 10,000 meters, of which only a fifth fit in memory."""
    _measure_worker(FEW_METERS, in_memory=FEW_METERS // 5)


def takeover(_):
    """Print how long after one of two workers is killed the other serves its meters."""
    for meters in sized((100, 6000), (100,)):
        with _server_and_worker() as (server, first, folder), WorkerProcess(folder, server, "other") as other:
            await_even([first, other])
            flood(server.port, power_messages(meters, 120, batch=60), window=NATS_WINDOW)
            _wait_for_readings([first, other], 120 * meters)
            time.sleep(3)
            orphaned = first.metric("meters")
            began = time.monotonic()
            first.kill()
            await_even([other], seconds=300)
            print(f"{orphaned:,.0f} meters are served again after {time.monotonic() - began:.1f} s")


if __name__ == "__main__":
    run(single_agent, ten_thousand, hundred_thousand, with_eviction, takeover)
