"""The agent's speed, memory and disk writes, through Mosquitto at QoS 1, with state on and one core. Linux only."""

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
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.common import cpu_seconds, memory_mb, run, sized
from benchmarks.load import (
    TUNED_MOSQUITTO,
    broker_and_agent,
    flood,
    folder_on_disk,
    pin_to_agent_core,
    power_messages,
    process_backlog,
)
from edge_agent.app.simulation.demo.signals import kitchen
from edge_agent.formats.native.frames import pack_frame
from edge_agent.formats.native.power import encode_power
from edge_agent.model.readings import Frame, Readings
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import StoredMeter
from tests.support.clients import OUTPUTS, Peer
from tests.support.data import ROOT, make_scene, uci, uci_path
from tests.support.processes import AgentProcess, SimulatedBroker, fetch, wait_for
from tests.support.signals import T0, steps

METERS = 100
SAMPLE_RATE = 12_000
FRAMES_A_SECOND = 10
FRAME_SAMPLES = SAMPLE_RATE // FRAMES_A_SECOND
SCENE_S = 180

# The peer: a paho client that only acknowledges. It prints a line once subscribed, and its CPU seconds at the end.
BARE_SUBSCRIBER = """
import sys, time
from paho.mqtt.client import CallbackAPIVersion, Client

port, remaining = map(int, sys.argv[1:])

def acknowledge(client, _, message):
    global remaining
    client.ack(message.mid, 1)
    remaining -= 1
    if not remaining:
        client.disconnect()

client = Client(CallbackAPIVersion.VERSION2, clean_session=True, manual_ack=True)
client.on_message = acknowledge
client.on_subscribe = lambda *_: print(flush=True)
client.connect("127.0.0.1", port, 600)
client.subscribe("meters/+/power", 1)
began = time.process_time()
client.loop_forever()
print(time.process_time() - began, flush=True)
"""
# The simulated broker, with 20 messages in flight and room for a large backlog.
SMALL_WINDOW_BROKER = """
from edge_agent.app import cli
from edge_agent.app.simulation.broker import server, sessions

server.MAX_IN_FLIGHT = 20
sessions.MAX_QUEUED = 10**6
cli.main()
"""


def catching_up(_):
    """Print the readings a second of CPU time, as the best of three backlogs, beside a client that only acknowledges.

    A real home gives a message for every five readings, and a steady load gives none.
    """
    loads = {"real": None, "steady": 300 + np.random.default_rng(0).random(60_000).round(1)}
    configurations = {"tuned": TUNED_MOSQUITTO, "stock": ()}
    cases = [("tuned", "5", "real"), ("stock", "5", "real"), ("stock", "3.1.1", "real"), ("stock", "5", "steady")]
    minutes = sized(1000, 100)
    count = METERS * minutes
    for configuration, protocol, load in cases[:: sized(1, 3)]:
        setting = f"--set=broker.protocol={protocol}"
        agent_s = []
        peer_s = []
        with broker_and_agent(setting, mosquitto_lines=configurations[configuration]) as (broker, agent):
            for turn in range(3):
                messages = power_messages(METERS, minutes, start=turn * minutes, watts=loads[load])
                command = [sys.executable, "-c", BARE_SUBSCRIBER, str(broker.port), str(count)]
                with subprocess.Popen(command, stdout=subprocess.PIPE, preexec_fn=pin_to_agent_core) as peer:
                    peer.stdout.readline()
                    peer.send_signal(signal.SIGSTOP)
                    agent_s.append(process_backlog(broker, agent, messages).cpu_s)
                    peer.send_signal(signal.SIGCONT)
                    peer_s.append(float(peer.stdout.readline()))
        print(
            f"{configuration}, MQTT {protocol}, {load}: {count / min(agent_s):,.0f} messages/s; "
            f"bare paho {count / min(peer_s):,.0f}; {min(peer_s) / min(agent_s):.0%}"
        )


def strict_window(_):
    """Print the rate with at most 20 messages in flight. Mosquitto 2.0.11 exceeds that limit, so it is not used."""
    minutes = sized(500, 50)
    protocol = "--set=broker.protocol=3.1.1"
    with (
        folder_on_disk() as folder,
        SimulatedBroker([sys.executable, "-c", SMALL_WINDOW_BROKER]) as broker,
        AgentProcess(folder, broker.url, protocol, http=False, preexec_fn=pin_to_agent_core) as agent,
    ):
        cost = process_backlog(broker, agent, power_messages(METERS, minutes))
    print(f"never over 20 in flight: {METERS * minutes / cost.wall_s:,.0f} messages/s")


def month_old_meter(shared):
    """Print the memory of a one-minute meter after a month. Each meter gets another stretch of the UCI home."""
    _, watts = uci(uci_path(shared))
    watts = watts[np.isfinite(watts)]
    settings = DetectionSettings()

    def meter_after_a_month(number):
        meter = StoredMeter(f"m{number}", settings)
        for day in np.split(np.arange(30 * 1440), 30):
            meter.process(Readings(T0 + 60.0 * day, watts[day + 19_997 * number]))
            meter.take_journal()
            meter.take_totals()
        return meter

    meters = [meter_after_a_month(number) for number in range(3)]  # These load whatever is loaded only once.
    before = _allocated_bytes()
    count = sized(60, 5)
    meters += [meter_after_a_month(3 + number) for number in range(count)]
    print(f"{(_allocated_bytes() - before) / 1000 / count:.0f} kB a one-minute meter after a month")


class _MallocInfo(ctypes.Structure):
    """glibc's `struct mallinfo2`. `uordblks` is the number of bytes in use."""

    _fields_ = (("_before", ctypes.c_size_t * 7), ("uordblks", ctypes.c_size_t), ("_after", ctypes.c_size_t * 2))


def _allocated_bytes():
    """Return the bytes in use by glibc's and Python's allocators. The resident size would hide reused memory."""
    gc.collect()
    mallinfo = ctypes.CDLL(None).mallinfo2
    mallinfo.restype = _MallocInfo
    with tempfile.TemporaryFile("w+") as report:
        stderr = os.dup(2)
        os.dup2(report.fileno(), 2)
        sys._debugmallocstats()  # noqa: SLF001  (It writes to file descriptor 2.)
        os.dup2(stderr, 2)
        os.close(stderr)
        report.seek(0)
        small_objects = re.search(r"bytes in allocated blocks += +([\d,]+)", report.read())[1]
    return mallinfo().uordblks + int(small_objects.replace(",", ""))


def one_meter(shared):
    """Print the start-up time, the idle CPU, and the resident size after each month of one meter's readings."""
    watts = np.nan_to_num(uci(uci_path(shared))[1])
    months = np.split(np.arange(525_600), 12)[: sized(12, 1)]
    idle_s = sized(20, 2)
    for http in (False, True):
        with broker_and_agent(http=http) as (broker, agent), Peer(broker.port) as peer:
            agent.stop()
            began = time.monotonic()
            agent.start()
            ready_s = time.monotonic() - began

            sizes_mb = []
            for month in months:
                for day in np.array_split(month, 30):
                    peer.send_readings("m", T0 + 60 * day, watts[day], batch=60)
                    peer.sync()
                sizes_mb.append(round(memory_mb(agent.process.pid), 1))

            cpu_before = cpu_seconds(agent.process.pid)
            time.sleep(idle_s)
            idle = (cpu_seconds(agent.process.pid) - cpu_before) / idle_s
            print(f"http {http}: ready in {ready_s:.2f} s; idle {idle:.2%} of a core; MB after each month: {sizes_mb}")
            print(f"  of which not mapped from files: {memory_mb(agent.process.pid, 'RssAnon'):.1f}")


def latency(_):
    """Print the delay from publishing the reading that decides an event to receiving that event."""
    times, watts = steps([100, 2100] * sized(250, 30), 4)
    sent_at = {}
    with broker_and_agent() as (broker, _), Peer(broker.port, OUTPUTS) as peer:
        for reading_time, reading_watts in zip(times, watts, strict=True):
            sent_at[reading_time] = time.monotonic()
            peer.send_readings("m", [reading_time], [reading_watts])
            time.sleep(0.01)
        peer.sync()
        deliveries = peer.on("edge-agent/meters/m/appliance_event")
        events = peer.messages("appliance_event")
    delays_ms = []
    for delivery, event in zip(deliveries, events, strict=True):
        deciding_time = datetime.fromisoformat(event["detected_at"]).timestamp()
        delays_ms.append(1000 * (delivery.timestamp - sent_at[deciding_time]))
    print(
        f"{len(delays_ms)} events, publisher to subscriber: median {np.median(delays_ms):.1f} ms, "
        f"99% {np.quantile(delays_ms, 0.99):.1f} ms"
    )


def _scene_frames(shared, seconds):
    with tempfile.TemporaryDirectory() as folder:
        recording, _ = make_scene(shared, folder, "busy", 100, minutes=SCENE_S // 60)
        volts, amps = soundfile.read(recording, dtype="float32")[0].T
    whole = Frame(time.time(), 0, SAMPLE_RATE, volts[None], amps[None])
    return [whole.part(start, start + FRAME_SAMPLES) for start in range(0, seconds * SAMPLE_RATE, FRAME_SAMPLES)]


def waveform_meters(shared):
    """Print the share of a core that a hundred waveform meters take in real time."""
    seconds = sized(40, 3)
    frames = [pack_frame(frame) for frame in _scene_frames(shared, seconds)]
    messages = ((f"meters/w{meter}/waveform", frame) for frame in frames for meter in range(METERS))
    with broker_and_agent(http=True) as (broker, agent):
        cpu_before = cpu_seconds(agent.process.pid)
        flood(broker.port, messages, per_second=FRAMES_A_SECOND * METERS, window=METERS)
        ended = time.monotonic()
        wait_for(lambda: agent.metric("frames_total") == METERS * len(frames))
        share = (cpu_seconds(agent.process.pid) - cpu_before) / seconds
        print(
            f"{METERS} meters in real time: {share:.0%} of a core, "
            f"{time.monotonic() - ended:.2f} s behind at the end, {agent.metric('gaps_total'):.0f} gaps"
        )


def bytes_written(shared):
    """Print the megabytes a day that the agent sends to the disk, for three kinds of meter."""
    frames = _scene_frames(shared, SCENE_S)
    frame_watts = np.array([(frame.volts * frame.amps).mean() for frame in frames])
    second_watts = frame_watts.reshape(-1, FRAMES_A_SECOND).mean(axis=1, dtype=float).round(1).tolist()

    def send_minutes(peer, seconds):
        for topic, payload in power_messages(1, seconds // 60):
            peer.publish(topic, payload)
            peer.sync()  # This forces the commit that the clock would bring if they came a minute apart.

    def send_seconds(peer, seconds):
        for second in range(seconds):
            peer.send_readings("m", [T0 + second], [second_watts[second % SCENE_S]])
            time.sleep(0.003)
        peer.sync()

    def send_frames(peer, seconds):
        for index in range(seconds * FRAMES_A_SECOND):
            frame = replace(frames[index % len(frames)], time=T0 + index / FRAMES_A_SECOND, index=FRAME_SAMPLES * index)
            peer.publish("meters/m/waveform", pack_frame(frame), qos=0)
            time.sleep(0.0003)
            if index % 100 == 99:
                peer.sync(source="waveform")

    cases = [
        ("a one-minute meter", send_minutes, sized(3, 1) * 86_400),
        ("1 s means of a busy scene", send_seconds, sized(6 * 3600, 1800)),
        ("its waveform", send_frames, sized(3600, 300)),
    ]
    for label, send, seconds in cases:
        with broker_and_agent() as (broker, agent), Peer(broker.port) as peer:
            before = _written_mb(agent)
            send(peer, seconds)
            mb_a_day = (_written_mb(agent) - before) * 86_400 / seconds
        print(f"{label}, over {seconds / 3600:.1f} h: {mb_a_day:.0f} MB a day")


def _written_mb(agent):
    counters = Path(f"/proc/{agent.process.pid}/io").read_text()
    return int(re.search(r"^write_bytes: (\d+)", counters, re.MULTILINE)[1]) / 1e6


def large_payloads(_):
    """Print the longest that a request to /healthz waits while the agent processes a payload at the size limit."""
    readings = np.arange(30_000)
    frame = next(kitchen(T0))
    long_frame = replace(frame, volts=np.tile(frame.volts, 430), amps=np.tile(frame.amps, 430))
    payloads = {
        "30,000 gaps": ("power", encode_power((int(T0) + 7200 * readings).tolist(), [1] * 30_000)),
        "30,000 steps": ("power", encode_power((int(T0) + 60 * readings).tolist(), [1, 2000, 900] * 10_000)),
        "half a million numbers": ("power", b"[" + b"1," * 500_000 + b"1]"),
        "43 s of samples": ("waveform", pack_frame(long_frame)),
    }
    for label, (source, payload) in payloads.items():
        with broker_and_agent(http=True, mosquitto_lines=()) as (broker, agent), Peer(broker.port) as peer:
            peer.sync()
            url = f"{agent.page}/healthz"
            peak_before_mb = memory_mb(agent.process.pid, "VmHWM")
            peer.publish(f"meters/m/{source}", payload)
            longest_s = 0
            for _ in range(sized(1500, 200)):
                began = time.monotonic()
                fetch(url)
                longest_s = max(longest_s, time.monotonic() - began)
                time.sleep(0.002)
            growth_mb = memory_mb(agent.process.pid, "VmHWM") - peak_before_mb
        print(f"{label}, {len(payload) >> 10} kB: longest wait {1000 * longest_s:.0f} ms, peak +{growth_mb:.0f} MB")


def page_views(shared):
    """Print the slowest of five loads of each view of the page, with a year of a real home and a time-of-use price."""
    price = '{"per_kwh": 0.3, "periods": [{"start": "23:00", "end": "07:00", "per_kwh": 0.1}]}'
    minutes = sized(525_600, 44_640)
    times, watts = (series[-minutes:] for series in uci(uci_path(shared)))
    with broker_and_agent(f"--set=price={price}", http=True) as (broker, agent), Peer(broker.port) as peer:
        for part in np.array_split(np.flatnonzero(np.isfinite(watts)), sized(200, 15)):
            peer.send_readings("m", times[part], watts[part], batch=500)
            peer.sync()
        busiest = max(agent.view("v1/meters/m/appliances"), key=lambda row: row["runs"])["id"]
        views = {
            "now": ["/m/timeline"],
            "appliance": [f"/m/appliances/{busiest}", "/m/appliances"],
            "teach": ["/m/messages"],
            "energy by day": ["/m/energy?by=day"],
            "energy by week": ["/m/energy?by=week"],
            "energy by month": ["/m/energy?by=month"],
            "timeline of 30 days": [f"/m/timeline?seconds={30 * 86_400}"],
            "timeline of 365 days": [f"/m/timeline?seconds={365 * 86_400}"],
            "a year's CSV": ["/m/energy.csv?by=month"],
        }
        for label, paths in views.items():
            longest_s = 0
            for _ in range(sized(5, 1)):
                time.sleep(sized(2, 0.3))  # The agent limits the share of its time that the page gets.
                began = time.monotonic()
                for path in ("", "/m", *paths):  # Every view also asks for the list of meters and this one's state.
                    http_status, _ = fetch(f"{agent.page}/api/v1/meters{path}")
                    assert http_status == 200
                longest_s = max(longest_s, time.monotonic() - began)
            print(f"{label}: {1000 * longest_s:.0f} ms; {memory_mb(agent.process.pid):.0f} MB")


def junk_names(_):
    """Print the memory that is taken by a meter name which sends only one reading."""
    count = 10_000
    with broker_and_agent(http=True, mosquitto_lines=()) as (broker, agent), Peer(broker.port) as peer:
        peer.sync()
        before_mb = memory_mb(agent.process.pid)
        for number in range(count):
            peer.publish(f"meters/junk{number}/power", "1")
        peer.sync()
        growth_mb = memory_mb(agent.process.pid) - before_mb
    print(f"{1000 * growth_mb / count:.1f} kB for each of {count:,} names that were seen once")


if __name__ == "__main__":
    compileall.compile_dir(ROOT / "edge_agent", quiet=1)  # pip does this when it installs.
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
