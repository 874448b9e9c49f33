import json
import socket
import threading
import time
from email.header import decode_header, make_header
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from tests.support.clients import OUTPUTS, Peer
from tests.support.homes import HOUR, Home, send_home
from tests.support.processes import wait_for


@pytest.fixture
def receiver():
    """Takes posts as ntfy does, but for a redirect from `/moved`."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.posts.append((self.path, self.headers, self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(307 if self.path == "/moved" else 200)
            self.send_header("Location", "/elsewhere")
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.posts, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def boil(simulated, start_agent, enter):
    def start(url, *more):
        names = json.dumps({"Küche": {"appliances": {"a1": "kettle"}}})
        agent = start_agent(simulated.url, f"--set=webhook.url={url}", f"--set=meters={names}", *more)
        peer, home = enter(Peer(simulated.port, OUTPUTS)), Home(3 * HOUR)
        for start in (600, 1800, 3000, 9000):  # only the last is news
            home.add("kettle", start, (180, 2800))
        send_home(peer, "Küche", home, start=time.time() - 3 * HOUR)
        return agent, peer.messages("appliance_run")

    return start


def test_a_finished_run_reaches_ntfy(receiver, boil):
    _, runs = boil(f"{receiver.url}/topic", "--set=webhook.token=tk")
    ((path, headers, body),) = wait_for(lambda: receiver.posts)
    assert (path, body.decode(), headers["Authorization"]) == ("/topic", runs[-1]["summary"], "Bearer tk")
    assert str(make_header(decode_header(headers["Title"]))).startswith("Küche: ")


def test_a_redirect_is_not_followed_and_the_address_is_not_logged(receiver, boil):
    agent, runs = boil(f"{receiver.url}/moved", "--set=webhook.format=json")
    agent.wait_for_log("status 307")
    assert {path for path, _, _ in receiver.posts} == {"/moved"} and "moved" not in agent.log
    assert json.loads(receiver.posts[0][2]) == runs[-1]


def test_an_address_that_never_answers_holds_nothing_up(boil, enter):
    deaf = enter(socket.create_server(("127.0.0.1", 0)))
    agent, runs = boil(f"http://127.0.0.1:{deaf.getsockname()[1]}/")
    deaf.settimeout(30)
    enter(deaf.accept()[0])
    assert runs and agent.health()[0] == 200 and agent.stop() == 0
