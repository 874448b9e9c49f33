"""The agent through Mosquitto, at QoS 1, with state on and one core. Linux only."""

import asyncio
import compileall
import ctypes
import gc
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.common import cpu_seconds, run, sized, status
from edge_agent.app.simulation.broker import packets
from edge_agent.app.simulation.demo.signals import kitchen
from edge_agent.formats.native.frames import pack_frame
from edge_agent.formats.native.power import encode_power
from edge_agent.model.readings import Frame, Readings
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import StoredMeter
from tests.support.clients import OUTPUTS, Peer
from tests.support.data import APRIL_WEEK, ROOT, make_scene, uci, uci_path
from tests.support.processes import AgentProcess, Mosquitto, SimulatedBroker, fetch, wait_for
from tests.support.signals import T0, steps

OWN_CORE, *OTHER_CORES = sorted(os.sched_getaffinity(0))
ON_DISK = ROOT / "build"  # /tmp may be memory, where a commit costs nothing
STRICT_COUNT, REAL_TIME_S = sized((50_000, 40), (5000, 3))
TUNED = ("max_inflight_messages 1000", "set_tcp_nodelay true")
BARE_SUBSCRIBER = """
import sys, time
from paho.mqtt.client import CallbackAPIVersion, Client
client, left = Client(CallbackAPIVersion.VERSION2, clean_session=True, manual_ack=True), int(sys.argv[2])
def acknowledge(client, _, message):
    global left
    client.ack(message.mid, 1)
    if not (left := left - 1):
        client.disconnect()
client.on_message, client.on_subscribe = acknowledge, lambda *_: print(flush=True)
client.connect("127.0.0.1", int(sys.argv[1]), 600)
client.subscribe("meters/+/power", 1)
began = time.process_time()
client.loop_forever()
print(time.process_time() - began, flush=True)
"""
STRICT_BROKER = [
    sys.executable,
    "-c",
    "from edge_agent.app import cli; from edge_agent.app.simulation.broker import server, sessions; "
    "server.WINDOW, sessions.MAX_QUEUED = 20, 10**6; cli.main()",
]


def pin():
    os.sched_setaffinity(0, [OWN_CORE])


@contextmanager
def site(*arguments, lines=TUNED, **options):
    os.sched_setaffinity(0, OTHER_CORES or [OWN_CORE])
    with (
        tempfile.TemporaryDirectory(dir=ON_DISK) as folder,
        Mosquitto(Path(folder).resolve(), "max_queued_messages 0", *lines) as broker,
        AgentProcess(
            folder, broker.url, "--set=broker.keepalive_s=600", *arguments, **{"http": False} | options, preexec_fn=pin
        ) as agent,
    ):
        yield broker, agent


def flood(port, messages, per_second=None, window=5000):
    """Publishes far faster than a client library would, and returns when the broker has it all."""

    async def send():
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(packets.packet(packets.Kind.CONNECT, b"\x00\x04MQTT\x04\x02\x00\x00\x00\x00"))
        await reader.readexactly(4)
        began, unanswered = time.monotonic(), 0
        for count, (topic, payload) in enumerate(messages):
            writer.write(
                packets.write_publish(packets.Publication(topic, payload, 1, False), count % 60_000 + 1, False, False)
            )
            if (unanswered := unanswered + 1) == (100 if per_second else window):
                await reader.readexactly(4 * unanswered)
                unanswered = 0
                await asyncio.sleep(began + count / per_second - time.monotonic() if per_second else 0)
        await reader.readexactly(4 * unanswered)
        writer.close()

    asyncio.run(send())


def readings(meters, each, start=0, batch=1, watts=None):
    watts = np.tile(uci(APRIL_WEEK)[1], 5) if watts is None else watts
    spread = max((len(watts) - 50_000) // meters, 1)
    for minute in range(start, start + each, batch):
        times = (T0 + 60 * np.arange(minute, minute + batch)).tolist()
        for meter in range(meters):
            yield (
                f"meters/m{meter}/power",
                encode_power(times, watts[minute + meter * spread % (len(watts) - 50_000) :][:batch].tolist()),
            )


def catch_up_on(broker, agent, messages):
    """Wall and CPU seconds to work off a backlog."""
    agent.process.send_signal(signal.SIGSTOP)
    flood(broker.port, messages)
    with Peer(broker.port) as peer:
        began, used = time.monotonic(), cpu_seconds(agent.process.pid)
        agent.process.send_signal(signal.SIGCONT)
        peer.sync(seconds=900)
        return time.monotonic() - began, cpu_seconds(agent.process.pid) - used


def catching_up(_, count=100_000):
    """In CPU time, the best of three. A real home gives a message for every five minutes; a steady load none."""
    steady = 300 + np.random.default_rng(0).random(60_000).round(1)
    cases = [
        ("tuned", TUNED, "5", True),
        ("stock", (), "5", True),
        ("stock", (), "3.1.1", True),
        ("stock", (), "5", False),
    ]
    for name, lines, protocol, is_real in cases[:: sized(1, 3)]:
        with site(f"--set=broker.protocol={protocol}", lines=lines) as (broker, agent):
            own, peer, each = [], [], sized(count, count // 10) // 100
            for turn in range(3):
                command = [sys.executable, "-c", BARE_SUBSCRIBER, str(broker.port), str(100 * each)]
                with subprocess.Popen(command, stdout=subprocess.PIPE, preexec_fn=pin) as bare:
                    bare.stdout.readline()
                    bare.send_signal(signal.SIGSTOP)
                    own.append(
                        catch_up_on(broker, agent, readings(100, each, turn * each, watts=None if is_real else steady))[
                            1
                        ]
                    )
                    bare.send_signal(signal.SIGCONT)
                    peer.append(float(bare.stdout.readline()))
            print(
                f"{name}, MQTT {protocol}, {'real' if is_real else 'steady'}: {100 * each / min(own):,.0f} messages/s; "
                f"bare paho {100 * each / min(peer):,.0f}; {min(peer) / min(own):.0%}"
            )


def strict_window(_, count=STRICT_COUNT):
    """Mosquitto 2.0.11 overruns its window of 20, so this uses the simulated broker, held to it."""
    with (
        tempfile.TemporaryDirectory(dir=ON_DISK) as folder,
        SimulatedBroker(STRICT_BROKER) as broker,
        AgentProcess(folder, broker.url, "--set=broker.protocol=3.1.1", http=False, preexec_fn=pin) as agent,
    ):
        print(
            "never over 20 in flight: "
            f"{count / catch_up_on(broker, agent, readings(100, count // 100))[0]:,.0f} messages/s"
        )


def month_old_meter(shared):
    """Each has another stretch of the UCI home."""
    watts, settings = uci(uci_path(shared))[1], DetectionSettings()
    watts = watts[np.isfinite(watts)]

    def fed(number):
        meter = StoredMeter(f"m{number}", settings)
        for day in np.split(np.arange(30 * 1440), 30):
            meter.process(Readings(T0 + 60.0 * day, watts[day + 19_997 * number]))
            meter.take_journal()
            meter.recorder.half_hours, meter.recorder.days = [], []
        return meter

    # Counted and not read from the resident size, which would hide what fits into memory that was freed.
    kept = [fed(number) for number in range(3)]
    before = allocated()
    kept += [fed(number) for number in range(3, sized(63, 8))]
    print(f"{(allocated() - before) / 1000 / (len(kept) - 3):.0f} kB a one-minute meter after a month")


def allocated():
    """Bytes in use, by glibc and by Python's own allocator."""
    gc.collect()
    (usage := ctypes.CDLL(None).mallinfo2).restype = type(
        "Usage", (ctypes.Structure,), {"_fields_": [("each", ctypes.c_size_t * 10)]}
    )
    with tempfile.TemporaryFile("w+") as report:
        saved = os.dup(2)
        os.dup2(report.fileno(), 2)
        sys._debugmallocstats()  # noqa: SLF001
        os.dup2(saved, 2)
        os.close(saved)
        report.seek(0)
        small = re.search(r"bytes in allocated blocks += +([\d,]+)", report.read())[1]
    return usage().each[7] + int(small.replace(",", ""))


def one_meter(shared):
    for http in (False, True):
        with site(http=http) as (broker, agent), Peer(broker.port) as peer:
            agent.stop()
            began = time.monotonic()
            agent.start()
            ready, sizes, watts = time.monotonic() - began, [], np.nan_to_num(uci(uci_path(shared))[1])
            for part in np.split(np.arange(525_600), 12)[: sized(12, 1)]:
                for day in np.array_split(part, 30):
                    peer.send_readings("m", T0 + 60 * day, watts[day], batch=60)
                    peer.sync()
                sizes.append(round(status(agent.process.pid), 1))
            used = cpu_seconds(agent.process.pid)
            time.sleep(rest := sized(20, 2))
            idle = (cpu_seconds(agent.process.pid) - used) / rest
            print(f"http {http}: ready in {ready:.2f} s; idle {idle:.2%} of a core; MB after each month: {sizes}")
            print(f"  of which its own, and not files': {status(agent.process.pid, 'RssAnon'):.1f}")


def latency(_):
    with site() as (broker, _), Peer(broker.port, OUTPUTS) as peer:
        sent = {}
        for stamp, watts in zip(*steps([100, 2100] * sized(250, 30), 4), strict=True):
            sent[stamp] = time.monotonic()
            peer.send_readings("m", [stamp], [watts])
            time.sleep(0.01)
        peer.sync()
        pairs = zip(peer.on("edge-agent/meters/m/appliance_event"), peer.messages("appliance_event"), strict=True)
        delays = [
            1000 * (got.timestamp - sent[np.datetime64(m["detected_at"][:-1], "s").astype(float)]) for got, m in pairs
        ]
        print(
            f"{len(delays)} events, publisher to subscriber: median {np.median(delays):.1f} ms, "
            f"99% {np.quantile(delays, 0.99):.1f} ms"
        )


def scene_frames(shared, seconds):
    with tempfile.TemporaryDirectory() as folder:
        samples = soundfile.read(make_scene(shared, folder, "busy", 100, minutes=3)[0], dtype="float32")[0].T
    whole = Frame(time.time(), 0, 12_000, samples[:1], samples[1:])
    return [whole.part(start, start + 1200) for start in range(0, seconds * 12_000, 1200)]


def waveform_meters(shared, meters=100, seconds=REAL_TIME_S):
    frames = [pack_frame(frame) for frame in scene_frames(shared, seconds)]
    with site(http=True) as (broker, agent):
        used = cpu_seconds(agent.process.pid)
        flood(broker.port, ((f"meters/w{m}/waveform", frame) for frame in frames for m in range(meters)), 10 * meters)
        ended = time.monotonic()
        wait_for(lambda: agent.metric("frames_total") == meters * len(frames))
        share = (cpu_seconds(agent.process.pid) - used) / seconds
        print(
            f"{meters} meters in real time: {share:.0%} of a core, "
            f"{time.monotonic() - ended:.2f} s behind at the end, {agent.metric('gaps_total'):.0f} gaps"
        )


def bytes_written(shared):
    """What the kernel sends to the disk. A replay's question stands in for a commit that the clock would bring."""

    def written(agent):
        return int(Path(f"/proc/{agent.process.pid}/io").read_text().split("\nwrite_bytes: ")[1].split()[0])

    with site() as (broker, agent), Peer(broker.port) as peer:
        before, days = written(agent), sized(3, 1)
        for topic, payload in readings(1, days * 1440):
            peer.publish(topic, payload)
            peer.sync()  # a commit for each, as when they come a minute apart
        print(f"one-minute meter: {(written(agent) - before) / days / 1e6:.0f} MB a day")
    frames = scene_frames(shared, 180)
    seconds = [
        round(float(np.mean([(f.volts * f.amps).mean() for f in frames[k : k + 10]])), 1) for k in range(0, 1800, 10)
    ]
    hours = sized(6, 0.5)
    with site() as (broker, agent), Peer(broker.port) as peer:
        before = written(agent)
        for second in range(int(3600 * hours)):
            peer.send_readings("m", [T0 + second], [seconds[second % 180]])
            time.sleep(0.003)
        peer.sync()
        print(f"1 s means of a busy scene, for {hours} h: {(written(agent) - before) * 24 / hours / 1e6:.0f} MB a day")
    with site() as (broker, agent), Peer(broker.port) as peer:
        before, count = written(agent), sized(36_000, 3000)
        for index in range(count):
            frame = replace(frames[index % 1800], time=T0 + index / 10, index=1200 * index)
            peer.publish("meters/m/waveform", pack_frame(frame), qos=0)
            time.sleep(0.0003)
            if index % 100 == 99:
                peer.sync(source="waveform")
        print(
            f"its waveform, for {count / 600:.0f} min: {(written(agent) - before) * 864_000 / count / 1e6:.0f} MB a day"
        )


def large_payloads(shared):
    """The longest that another meter's page request waits while the agent takes a payload at the size limit."""
    count, frame = 30_000, next(kitchen(T0))
    volts, amps = (np.tile(each, 430) for each in (frame.volts, frame.amps))
    payloads = {
        "30,000 gaps": ("power", encode_power((int(T0) + 7200 * np.arange(count)).tolist(), [1] * count)),
        "30,000 steps": (
            "power",
            encode_power((int(T0) + 60 * np.arange(count)).tolist(), [1, 2000, 900] * (count // 3)),
        ),
        "half a million numbers": ("power", b"[" + b"1," * 500_000 + b"1]"),
        "43 s of samples": ("waveform", pack_frame(replace(frame, volts=volts, amps=amps))),
    }
    for label, (kind, payload) in payloads.items():
        with watched() as (agent, peer):
            page, before, waits = agent.page, status(agent.process.pid, "VmHWM"), []
            peer.publish(f"meters/m/{kind}", payload)
            for _ in range(sized(1500, 200)):
                began = time.monotonic()
                fetch(f"{page}/healthz")
                waits.append(time.monotonic() - began)
                time.sleep(0.002)
            grown = status(agent.process.pid, "VmHWM") - before
            print(f"{label}, {len(payload) >> 10} kB: longest wait {1000 * max(waits):.0f} ms, peak +{grown:.0f} MB")


def page_views(shared):
    """The slowest of five rounds of each view's requests, with a year of a real home and a price by the hour."""
    price = '{"per_kwh": 0.3, "periods": [{"start": "23:00", "end": "07:00", "per_kwh": 0.1}]}'
    times, watts = (each[-sized(525_600, 44_640) :] for each in uci(uci_path(shared)))
    with site(f"--set=price={price}", http=True) as (broker, agent), Peer(broker.port) as peer:
        for part in np.array_split(np.flatnonzero(np.isfinite(watts)), sized(200, 15)):
            peer.send_readings("m", times[part], watts[part], batch=500)
            peer.sync()
        busiest = max(agent.view("v1/meters/m/appliances"), key=lambda row: row["runs"])["id"]
        views = {"now": ["/timeline"], "appliance": [f"/appliances/{busiest}", "/appliances"], "teach": ["/messages"]}
        views |= {f"energy by {by}": [f"/energy?by={by}"] for by in ("day", "week", "month")}
        views |= {f"timeline of {days} days": [f"/timeline?seconds={86_400 * days}"] for days in (30, 365)}
        for label, paths in (views | {"a year's CSV": ["/energy.csv?by=month"]}).items():
            taken = []
            for _ in range(sized(5, 1)):
                time.sleep(sized(2, 0.3))
                began = time.monotonic()
                assert all(
                    fetch(f"{agent.page}/api/v1/meters{path}")[0] == 200
                    for path in ("", "/m", *(f"/m{each}" for each in paths))
                )
                taken.append(time.monotonic() - began)
            print(f"{label}: {1000 * max(taken):.0f} ms; {status(agent.process.pid):.0f} MB")


def junk_names(shared):
    with watched() as (agent, peer):
        before = status(agent.process.pid)
        for number in range(10_000):
            peer.publish(f"meters/junk{number}/power", "1")
        peer.sync()
        print(f"{(status(agent.process.pid) - before) / 10:.1f} kB for each of 10,000 names heard once")


@contextmanager
def watched():
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(folder, "max_queued_messages 0") as broker,
        AgentProcess(folder, broker.url) as agent,
        Peer(broker.port) as peer,
    ):
        peer.sync()
        yield agent, peer


if __name__ == "__main__":
    ON_DISK.mkdir(exist_ok=True)
    compileall.compile_dir(ROOT / "edge_agent", quiet=1)  # as pip does
    run(
        catching_up,
        strict_window,
        month_old_meter,
        one_meter,
        latency,
        waveform_meters,
        bytes_written,
        large_payloads,
        page_views,
        junk_names,
    )
