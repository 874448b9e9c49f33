"""Makes the state fixtures of release 168e691 with that build, through its public interface alone.

    python -m tests.support.released PATH/TO/edge-agent NEW_FOLDER

`published.jsonl` is what that build sent before it was stopped or killed, and `continued.jsonl` what it
sent when it was started again and given `afterwards`.
"""

import json
import shutil
import sys
import tempfile
from datetime import UTC, datetime
from pathlib import Path

from edge_agent import encode_frame
from tests.support import processes
from tests.support.clients import OUTPUTS, Peer
from tests.support.data import APRIL_WEEK, uci
from tests.support.signals import T0, Mains, steps

OPTIONS = ["--set=meters.plug.appliances.a2=kettle", "--source=tasmota:tele/gateway/SENSOR"]
# Loads of 30, 2,000, 800 and 350 W. The last two are first seen after the only snapshot, and are left on.
PLUG = steps([100, 130, 100, 2100, 100, 900, 100, 2100, 100, 900, 1250, 450, 100, 2100, 100, 130, 100], 30)
SNAPSHOT_AT = 140  # The plug's reading at which the agent is restarted, which takes a snapshot.
ENDS_AT = 320  # The plug's reading at which the fixture is copied.
WEEK_ENDS_AT = 4000  # The same for the UCI week.
HEATER = Mains(12, 4000).add(100).add(1500, on=3, off=9)


def send_frames(peer, seconds):
    """Publish these seconds of the heater's waveform."""
    for second in seconds:
        volts, amps = (samples[4000 * second :][:4000] for samples in HEATER.samples)
        time = datetime.fromtimestamp(T0 + second, UTC)
        frame = encode_frame(volts, amps, time=time, first_index=4000 * second, sample_rate=4000)
        peer.publish("meters/heater/waveform", frame)
    peer.sync("heater", "waveform")


def send(peer, plug, week):
    """Publish a slice of the plug's readings, and a slice of the UCI week."""
    peer.send_readings("plug", *(part[plug] for part in PLUG), batch=7)
    peer.send_readings("week", *(part[week] for part in uci(APRIL_WEEK)), batch=100)
    peer.sync()


def afterwards(peer):
    """Publish the data that follows the fixture."""
    send_frames(peer, range(7, 12))
    send(peer, slice(ENDS_AT, None), slice(WEEK_ENDS_AT, 7000))


def make(folder, ending):
    """Make one fixture. `ending` is the method that ends the agent: `stop` or `kill`."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        processes.Mosquitto(scratch) as broker,
        processes.AgentProcess(scratch, broker.url, *OPTIONS) as agent,
        Peer(broker.port, OUTPUTS) as peer,
    ):
        send(peer, slice(SNAPSHOT_AT), slice(2000))
        for _ in range(2):  # This gateway's clock stays far behind, so the agent learns its offset.
            peer.publish("tele/gateway/SENSOR", {"Time": "2020-01-01T00:00:00", "ENERGY": {"Power": 55}})
        processes.wait_for(lambda: agent.view("meters")["total"] == 3 and agent.metric("readings_total") > 2140)
        agent.stop()
        agent.start()
        send_frames(peer, range(6))
        send(peer, slice(SNAPSHOT_AT, ENDS_AT), slice(2000, WEEK_ENDS_AT))
        getattr(agent, ending)()
        shutil.copytree(agent.state, folder / "state", ignore=shutil.ignore_patterns("*-shm"))
        before = {message["id"]: message for message in peer.messages()}
        agent.start()
        afterwards(peer)
        after = {message["id"]: message for message in peer.messages() if message["id"] not in before}
    for name, messages in (("published", before), ("continued", after)):
        (folder / f"{name}.jsonl").write_text("".join(json.dumps(message) + "\n" for message in messages.values()))


def assert_same_change_points(found, released):
    """Check that two lists of payloads have the same change points, with none added, repeated or lost.

    The bins are finer than a released build's, so a change point may lie a little elsewhere, and has another id.
    """

    def change_points(messages):
        rows = [each for each in messages if each["type"] == "change_point"]
        return sorted(rows, key=lambda each: (each["meter"], each["scale"], each["time"]))

    assert change_points(released)
    for new, old in zip(change_points(found), change_points(released), strict=True):
        assert (new["meter"], new["scale"], new["pattern"]) == (old["meter"], old["scale"], old["pattern"])
        assert abs(new["offset_s"] - old["offset_s"]) <= 2 * 3600


if __name__ == "__main__":
    processes.COMMAND[:] = [sys.argv[1]]
    for name, ending in (("stopped", "stop"), ("killed", "kill")):
        make(Path(sys.argv[2]) / name, ending)
