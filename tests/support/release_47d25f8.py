"""Makes the fixtures of release 47d25f8 by driving that build through its public interface.

    python -m tests.support.release_47d25f8 PATH/TO/edge-agent NEW_FOLDER

Each agent is interrupted in mid-run, with appliances running, a washing programme under way, an alert open and the
owner's overrides in place. Its folder then holds:

- `state/` or `streams.json.gz`: what the build had stored;
- `views.json.gz`: what its HTTP API answered after it was started again on that state;
- `published_ids.json.gz`: the ids of the messages that it had published until then;
- `continued.json.gz`: what it then published for the rest of the readings.
"""

import asyncio
import gzip
import json
import shutil
import sys
import tempfile
from base64 import b64decode, b64encode
from pathlib import Path

import nats
import numpy as np
from nats.js.errors import NotFoundError

from tests.support import processes
from tests.support.clients import OUTPUTS, Peer
from tests.support.cluster import NatsServer, WorkerProcess, await_even
from tests.support.data import APRIL_WEEK, uci
from tests.support.homes import DAY, HOUR, MIDNIGHT, MINUTE, Home, family
from tests.support.released import send_frames
from tests.support.surface import api_keys

PRICES = ["--set=price.per_kwh=0.25", "--set=timezone=Europe/Berlin"]
AGENT_OPTIONS = [*PRICES, "--source=tasmota:tele/gateway/SENSOR"]
PARTITIONS = 2
WORKER_OPTIONS = [*PRICES, f"--set=cluster.partitions={PARTITIONS}"]
METERS = ("home", "left_on", "solar", "week", "heater")
STATE_STREAM = "EDGE_AGENT_STATE"
INPUT_STREAM = "EDGE_AGENT_INPUT"

# Seconds after MIDNIGHT. The washer of `family` starts soon after 10:00, so it is running at the interruption.
SNAPSHOT_S = 9 * DAY + 7 * HOUR
INTERRUPTION_S = 9 * DAY + 10 * HOUR + 40 * MINUTE
END_S = 10 * DAY + 3 * HOUR


def recordings():
    """Return the times and watts of each input topic, keyed by meter and last topic level."""
    home = family(11).readings(30)
    left_on = Home(11 * DAY, seed=1).fridge().add("heater", 9 * DAY + HOUR, (12 * HOUR, 2500)).readings(60)

    times, load = (column[-3 * DAY // 30 :] for column in family(11, seed=2).readings(30))
    solar = np.maximum(3000 * np.sin((times - MIDNIGHT - 6 * HOUR) * 2 * np.pi / DAY), 0)

    week_times, week_watts = uci(APRIL_WEEK)
    return {
        ("home", "power"): home,
        ("left_on", "power"): left_on,
        ("solar", "solar"): (times, solar),
        ("solar", "power"): (times, load - solar),
        ("week", "power"): (week_times - week_times[0] + MIDNIGHT + 4 * DAY, week_watts),
    }


def send_span(peer, start_s, end_s, message_s=HOUR):
    """Publish every recording between two offsets, in time order, and wait for the agent to store it all."""
    series = recordings()
    for offset in range(start_s, end_s, message_s):
        for (meter, level), (times, watts) in series.items():
            chosen = (times >= MIDNIGHT + offset) & (times < MIDNIGHT + min(offset + message_s, end_s))
            pairs = zip(times[chosen].tolist(), watts[chosen].round(1).tolist(), strict=True)
            if readings := [{"time": time, "watts": power} for time, power in pairs]:
                peer.publish(f"meters/{meter}/{level}", readings)
        if offset % DAY == 0:  # The broker queues only so many messages.
            peer.sync("home")
    for meter in METERS[:-1]:
        peer.sync(meter)


def send_the_rest(peer):
    """Publish what follows the interruption."""
    send_frames(peer, range(7, 12))
    send_span(peer, INTERRUPTION_S, END_S)


def override(agent):
    """Make one override of each kind, as an owner would on the page."""
    ids = {row["kind"]: row["id"] for row in agent.view("v1/meters/home/appliances")}
    first, second, third = [row["id"] for row in agent.view("v1/meters/week/appliances")][:3]
    changes = {
        f"home/appliances/{ids['kettle']}": {"name": "Tea"},
        f"home/appliances/{ids['fridge']}": {"kind": "freezer"},
        f"week/appliances/{second}": {"merge_into": first},
        f"week/appliances/{third}": {"hidden": True},
        "solar": {"in_home_assistant": False},
    }
    for path, change in changes.items():
        assert agent.patch(path, change)[0] == 200


def views(agent):
    """Return the API's answers about every meter, without the parts that follow the wall clock."""
    answers = {}
    for meter in METERS:
        for view in ("", "/appliances", "/energy", "/timeline", "/messages?rare=true"):
            answers[meter + view] = agent.view(f"v1/meters/{meter}{view}")
        del answers[meter]["silent_s"]
        if answers[meter]["time"] is None:
            del answers[meter]["date"]
    return answers


def run_until_interruption(agent, peer, restart):
    """Leave a snapshot of each meter, followed by a journal of several small commits."""
    send_span(peer, 0, SNAPSHOT_S)
    peer.send_readings("once", [MIDNIGHT], [55])
    peer.sync("once")
    restart()
    override(agent)
    send_frames(peer, range(6))
    send_span(peer, SNAPSHOT_S, INTERRUPTION_S - 8 * MINUTE)
    for offset in range(INTERRUPTION_S - 8 * MINUTE, INTERRUPTION_S, 2 * MINUTE):
        send_span(peer, offset, offset + 2 * MINUTE)


def record_continuation(folder, agent, peer):
    """Store what the restarted agent shows, and what it publishes for the rest of the readings."""
    write_json(folder / "views.json.gz", views(agent))
    before = {message["id"] for message in peer.messages()}
    send_the_rest(peer)
    continued = {message["id"]: message for message in peer.messages() if message["id"] not in before}
    write_json(folder / "continued.json.gz", list(continued.values()))
    write_json(folder / "published_ids.json.gz", sorted(before))


def make_state_folder(folder, ending):
    """Make the fixture of a single agent that is ended with `stop` or `kill`."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        processes.Mosquitto(scratch) as broker,
        processes.AgentProcess(scratch, broker.url, *AGENT_OPTIONS) as agent,
        Peer(broker.port, OUTPUTS) as peer,
    ):

        def restart():
            agent.stop()
            agent.start()

        for _ in range(2):  # This clock stays far behind, so the agent learns its offset.
            peer.publish("tele/gateway/SENSOR", {"Time": "2020-01-01T00:00:00", "ENERGY": {"Power": 55}})
        run_until_interruption(agent, peer, restart)
        getattr(agent, ending)()
        shutil.copytree(agent.state, folder / "state", ignore=shutil.ignore_patterns("*-shm"))
        agent.start()
        (folder.parent / "api_keys.txt").write_text("\n".join(api_keys(agent, METERS)) + "\n")
        record_continuation(folder, agent, peer)


def make_cluster(folder):
    """Make the fixture of a cluster whose only worker is killed."""
    folder.mkdir()
    with (
        tempfile.TemporaryDirectory() as scratch,
        NatsServer(scratch) as server,
        WorkerProcess(scratch, server, "w", *WORKER_OPTIONS) as worker,
        Peer(server.port, OUTPUTS) as peer,
    ):

        def start():
            worker.start()
            await_even([worker], PARTITIONS)

        def restart():
            worker.stop(10)
            start()

        await_even([worker], PARTITIONS)
        run_until_interruption(worker, peer, restart)
        worker.kill()
        write_json(folder / "streams.json.gz", asyncio.run(dump_streams(server.nats)))
        start()
        record_continuation(folder, worker, peer)


async def dump_streams(url):
    """Return a cluster's stream configurations and the records of its state stream.

    A copy of the server's own folder would not do, because its records expire with age.
    """
    client = await nats.connect(url)
    infos = {}
    for name in (STATE_STREAM, INPUT_STREAM):
        infos[name] = json.loads((await client.request(f"$JS.API.STREAM.INFO.{name}")).data)
    records = []
    for sequence in range(1, infos[STATE_STREAM]["state"]["last_seq"] + 1):
        try:
            message = await client.jetstream().get_msg(STATE_STREAM, sequence)
        except NotFoundError:  # It was replaced or purged.
            continue
        records.append([message.subject, b64encode(message.data or b"").decode()])
    await client.close()
    # The readings were all processed, so only their count matters: the state refers to positions among them.
    infos[INPUT_STREAM]["config"]["first_seq"] = infos[INPUT_STREAM]["state"]["last_seq"] + 1
    return {"configs": [info["config"] for info in infos.values()], "records": records}


async def load_streams(url, dump):
    """Recreate the streams that `dump_streams` returned, on a server that has had an MQTT client."""
    client = await nats.connect(url)
    for config in dump["configs"]:
        answer = await client.request(f"$JS.API.STREAM.CREATE.{config['name']}", json.dumps(config).encode(), 10)
        assert "error" not in json.loads(answer.data)
    for subject, payload in dump["records"]:
        await client.jetstream().publish(subject, b64decode(payload))
    await client.close()


def write_json(path, content):
    """Write compressed JSON."""
    path.write_bytes(gzip.compress(json.dumps(content).encode(), mtime=0))


def read_json(path):
    """Read compressed JSON."""
    return json.loads(gzip.decompress(path.read_bytes()))


if __name__ == "__main__":
    processes.COMMAND[:] = [sys.argv[1]]
    make_state_folder(Path(sys.argv[2]) / "stopped", "stop")
    make_state_folder(Path(sys.argv[2]) / "killed", "kill")
    make_cluster(Path(sys.argv[2]) / "cluster")
