"""A worker on one NATS server, beside the single agent on Mosquitto. Each has one core. Linux only."""

import os
import signal
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from benchmarks import agent as single
from benchmarks.agent import ON_DISK, flood, readings
from benchmarks.common import cpu_seconds, run, sized, status
from tests.support.cluster import NatsServer, Worker, await_even
from tests.support.processes import wait_for

MEASURED, LEARNED_MINUTES = sized(300_000, 20_000), sized(20, 10)
FEW, MANY = sized((10_000, 100_000), (200, 2000))


@contextmanager
def site(*arguments):
    os.sched_setaffinity(0, single.OTHER_CORES or [single.OWN_CORE])
    with (
        tempfile.TemporaryDirectory(dir=ON_DISK) as folder,
        NatsServer(Path(folder).resolve()) as server,
        Worker(folder, server, "w", *arguments, preexec_fn=single.pin) as worker,
    ):
        await_even([worker])
        yield server, worker, Path(folder)


def await_readings(worker, count):
    wait_for(lambda: worker.metric("readings_total") >= count and not worker.metric("outbox_messages"), 1800, 0.5)


def work_off(server, worker, messages, count):
    """Wall and CPU seconds for a backlog, and the server's CPU seconds, with those for taking it in."""
    done, served = worker.metric("readings_total"), cpu_seconds(server.process.pid)
    worker.process.send_signal(signal.SIGSTOP)
    flood(server.port, messages, window=100)  # NATS copies a larger burst to our stream only slowly
    began, used = time.monotonic(), cpu_seconds(worker.process.pid)
    worker.process.send_signal(signal.SIGCONT)
    await_readings(worker, done + count)
    return time.monotonic() - began, cpu_seconds(worker.process.pid) - used, cpu_seconds(server.process.pid) - served


def disk(folder, stream):
    return sum(file.stat().st_size for file in folder.glob(f"*/jetstream/*/streams/{stream}/msgs/*"))


def one_size(meters, in_memory):
    with site(f"--set=cluster.meters_in_memory={in_memory}") as (server, worker, folder):
        work_off(server, worker, readings(meters, LEARNED_MINUTES, batch=LEARNED_MINUTES), meters * LEARNED_MINUTES)
        before, told = disk(folder, "EDGE_AGENT_INPUT"), worker.metric("published_total")
        wall, used, served = work_off(server, worker, readings(meters, MEASURED // meters, LEARNED_MINUTES), MEASURED)
        print(
            f"{meters:,} meters, {in_memory:,} in memory: {MEASURED / wall:,.0f} readings/s, "
            f"{1e6 * used / MEASURED:.0f} µs each and {1e6 * served / MEASURED:.0f} µs in the server; "
            f"{status(worker.process.pid, 'VmHWM'):,.0f} MB, "
            f"the server {status(server.process.pid, 'VmHWM'):,.0f} MB; "
            f"{(worker.metric('published_total') - told) / MEASURED:.2f} messages and "
            f"{(disk(folder, 'EDGE_AGENT_INPUT') - before) / MEASURED:.0f} B of input a reading; "
            f"{disk(folder, 'EDGE_AGENT_STATE') / meters / 1000:.1f} kB of state a meter"
        )


def ten_thousand(_):
    one_size(FEW, MANY)


def hundred_thousand(_):
    one_size(MANY, MANY)


def taking_turns(_):
    one_size(FEW, FEW // 5)


def single_agent(_, meters=FEW):
    with single.site() as (broker, agent):
        single.catch_up_on(broker, agent, readings(meters, LEARNED_MINUTES, batch=LEARNED_MINUTES))
        wall, used = single.catch_up_on(broker, agent, readings(meters, MEASURED // meters, LEARNED_MINUTES))
        print(f"{meters:,} meters: {MEASURED / wall:,.0f} readings/s, {1e6 * used / MEASURED:.0f} µs each")
        print(f"{status(agent.process.pid, 'VmHWM'):,.0f} MB")


def takeover(_):
    for meters in sized((100, 6000), (100,)):
        with site() as (server, first, folder), Worker(folder, server, "other") as other:
            await_even([first, other])
            flood(server.port, readings(meters, 120, batch=60), window=100)
            wait_for(lambda: first.metric("readings_total") + other.metric("readings_total") == 120 * meters, 900, 0.5)  # noqa: B023
            time.sleep(3)
            lost, began = first.metric("meters"), time.monotonic()
            first.kill()
            await_even([other], seconds=300)
            print(f"{lost:,.0f} meters are served again after {time.monotonic() - began:.1f} s")


if __name__ == "__main__":
    ON_DISK.mkdir(exist_ok=True)
    run(single_agent, ten_thousand, hundred_thousand, taking_turns, takeover)
