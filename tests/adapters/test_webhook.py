"""Tests the webhook of a running agent, against an HTTP server on loopback."""

import json
import socket
import threading
import time
from email.header import decode_header, make_header
from email.message import Message
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import NamedTuple

import pytest

from tests.support.clients import OUTPUTS, Peer
from tests.support.homes import HOUR, Home, send_home
from tests.support.processes import wait_for


class ReceivedPost(NamedTuple):
    """A request that the test server received."""

    path: str
    headers: Message
    body: bytes


@pytest.fixture
def server():
    """An HTTP server that collects each POST in `posts`. It redirects those to `/moved`, and accepts all others."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            self.server.posts.append(ReceivedPost(self.path, self.headers, body))
            self.send_response(307 if self.path == "/moved" else 200)
            self.send_header("Location", "/elsewhere")
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.posts = []
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.05}, daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def boil_kettle(simulated, start_agent, enter):
    """Starts an agent with a webhook URL, and sends it four kettle runs. Returns the agent and its run messages."""

    def boil(url, *arguments):
        names = json.dumps({"Küche": {"appliances": {"a1": "kettle"}}})
        agent = start_agent(simulated.url, f"--set=webhook.url={url}", f"--set=meters={names}", *arguments)
        peer = enter(Peer(simulated.port, OUTPUTS))
        home = Home(3 * HOUR)
        for start_s in (600, 1800, 3000, 9000):  # only the last run is recent enough to be posted
            home.add("kettle", start_s, (180, 2800))
        send_home(peer, "Küche", home, start=time.time() - 3 * HOUR)
        return agent, peer.messages("appliance_run")

    return boil


def test_a_finished_run_is_posted_as_ntfy_expects(server, boil_kettle):
    _, runs = boil_kettle(f"{server.url}/topic", "--set=webhook.token=tk")
    (post,) = wait_for(lambda: server.posts)
    assert post.path == "/topic"
    assert post.body.decode() == runs[-1]["summary"]
    assert post.headers["Authorization"] == "Bearer tk"
    title = str(make_header(decode_header(post.headers["Title"])))
    assert title.startswith("Küche: ")


def test_a_redirect_is_not_followed_and_the_url_is_not_logged(server, boil_kettle):
    agent, runs = boil_kettle(f"{server.url}/moved", "--set=webhook.format=json")
    agent.wait_for_log("status 307")
    assert {post.path for post in server.posts} == {"/moved"}
    assert "moved" not in agent.log
    assert json.loads(server.posts[0].body) == runs[-1]


def test_a_server_that_never_responds_delays_nothing(boil_kettle, enter):
    silent_server = enter(socket.create_server(("127.0.0.1", 0)))
    agent, runs = boil_kettle(f"http://127.0.0.1:{silent_server.getsockname()[1]}/")
    silent_server.settimeout(30)
    connection, _ = silent_server.accept()
    enter(connection)
    assert runs
    assert agent.health()[0] == 200
    assert agent.stop() == 0
