"""State that release 47d25f8 stored in mid-run opens whole, and the agent carries on as that release did."""

import asyncio
import shutil

import pytest

from tests.support import release_47d25f8 as release
from tests.support.clients import OUTPUTS, Peer
from tests.support.cluster import NatsServer, WorkerProcess, await_even
from tests.support.data import DATA
from tests.support.released import assert_same_change_points
from tests.support.surface import api_keys

FIXTURES = DATA / "released_47d25f8"
# A later release may reword these, and may add keys of its own.
WORDING = ("summary", "text", "label", "plural", "too_slow")


def as_released(found, released):
    """Return the part of `found` that the released answer has too, with the released wording."""
    if isinstance(found, dict) and isinstance(released, dict):
        shared_keys = released.keys() & found.keys()
        return {key: released[key] if key in WORDING else as_released(found[key], released[key]) for key in shared_keys}
    if isinstance(found, list) and isinstance(released, list) and len(found) == len(released):
        return list(map(as_released, found, released))
    return found


def check_continuation(fixture, agent, peer):
    expected_views = release.read_json(fixture / "views.json.gz")
    assert as_released(release.views(agent), expected_views) == expected_views

    release.send_the_rest(peer)
    # Messages whose delivery had not been committed yet are sent again, under the same ids.
    published = set(release.read_json(fixture / "published_ids.json.gz"))
    continued = {message["id"]: message for message in peer.messages() if message["id"] not in published}
    expected = {message["id"]: message for message in release.read_json(fixture / "continued.json.gz")}
    assert_same_change_points(continued.values(), expected.values())
    continued, expected = (
        {key: message for key, message in messages.items() if message["type"] != "change_point"}
        for messages in (continued, expected)
    )
    assert continued.keys() == expected.keys()
    assert as_released(continued, expected) == expected
    assert "damaged" not in agent.log


@pytest.mark.parametrize("ending", ["stopped", "killed"])
def test_a_state_folder_opens_whole(tmp_path, simulated, start_agent, enter, ending):
    shutil.copytree(FIXTURES / ending / "state", tmp_path / "state")
    peer = enter(Peer(simulated.port, OUTPUTS))
    agent = start_agent(simulated.url, *release.AGENT_OPTIONS)
    assert {row["name"] for row in agent.view("v1/meters")["meters"]} == {*release.METERS, "once", "gateway"}
    check_continuation(FIXTURES / ending, agent, peer)


def test_a_clusters_records_open_whole(tmp_path, enter):
    server = enter(NatsServer(tmp_path))
    peer = enter(Peer(server.port, OUTPUTS))
    asyncio.run(release.load_streams(server.nats, release.read_json(FIXTURES / "cluster/streams.json.gz")))
    worker = enter(WorkerProcess(tmp_path, server, "w", *release.WORKER_OPTIONS))
    await_even([worker], release.PARTITIONS)
    assert {row["name"] for row in worker.view("v1/meters")["meters"]} == {*release.METERS, "once"}
    check_continuation(FIXTURES / "cluster", worker, peer)


def test_the_api_keeps_every_released_key(tmp_path, simulated, start_agent):
    shutil.copytree(FIXTURES / "killed/state", tmp_path / "state")
    agent = start_agent(simulated.url, *release.AGENT_OPTIONS)
    pinned = (FIXTURES / "api_keys.txt").read_text().splitlines()
    assert sorted(set(pinned) - set(api_keys(agent, release.METERS))) == []
