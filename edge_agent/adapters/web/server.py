"""The routes: health, metrics, the page and its interface."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic_core import from_json, to_json

from edge_agent.adapters.web import views
from edge_agent.adapters.web.access import Access, is_loopback
from edge_agent.adapters.web.api import VIEWS, Answer
from edge_agent.adapters.web.pages import asset
from edge_agent.adapters.web.settings import HttpSettings, parse_listen_address
from edge_agent.model.errors import InputError, NotFoundError, escaped
from edge_agent.runtime.interfaces import MessageFeed, StoreUnavailableError
from edge_agent.runtime.logs import log

SCRIPTS = ("plot.js", "live.js", "now.js", "energy.js", "appliances.js", "timeline.js")
ASSETS = {"/": "live.html", "/chart.js": "uPlot.iife.js"} | {
    f"/{name}": name for name in (*SCRIPTS, "style.css", "uPlot.min.css")
}
TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
OPEN_PATHS = {"/healthz", "/login", *ASSETS} - {"/"}  # none of these says anything about the meters
METER = "/api/v1/meters/{meter:[^/]+}"
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'self'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
MAX_CONNECTIONS = 100
MAX_WAITING = 50
PAGE_SHARE, BURST_S = 0.1, 0.5  # of the agent's time, and how much of that may be saved up
STORED_WITHIN_S, WRONG_TOKEN_S = 20, 1
IDLE_S = 30


class WebServer:
    def __init__(self, agent: MessageFeed, settings: HttpSettings, host: str, answer: Answer) -> None:
        self._agent, self._access, self._answer = agent, Access(settings, host), answer
        self._turn, self._waiting, self._rested_at = asyncio.Lock(), 0, 0.0
        self.app = web.Application(middlewares=[self._guard], client_max_size=4096)
        reads = {"/api/meters": "meters", "/api/v1/meters": "meters", "/api/meter": "plain_meter"}
        reads |= {METER + path: view for path, view in VIEWS.items()}
        routes = [web.get(path, self._asset) for path in ASSETS]
        routes += [web.get(path, partial(self._read, view)) for path, view in reads.items()]
        routes += [web.patch(path, self._write) for path in (METER, f"{METER}/appliances/{{id}}")]
        routes += [
            web.get("/healthz", self._health),
            web.get("/metrics", self._metrics),
            web.post("/login", self._login),
        ]
        self.app.add_routes(routes)

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        response: web.StreamResponse
        try:
            if request.path in OPEN_PATHS or self._access.may_read(request):
                response = await handler(request)
            elif not self._access.has_token:
                response = _error(403, "open it as localhost, or add its name to http.hosts, or set http.token")
            elif request.path == "/":
                response = _login_page()
            else:
                response = _error(401, "log in, or send the token as a Bearer token")
                response.headers["WWW-Authenticate"] = "Bearer"
        except InputError as error:
            response = _error(404 if isinstance(error, NotFoundError) else 400, str(error).replace("setting ", ""))
        except (StoreUnavailableError, TimeoutError) as error:
            response = _error(503, str(error) or "it is not stored yet; see /healthz")
        response.headers.update(HEADERS)
        return response

    async def _asset(self, request: web.Request) -> web.Response:
        name = ASSETS[request.path]
        response = web.Response(text=asset(name), content_type=TYPES[name.rpartition(".")[2]])
        if self._access.is_token(request.query.get("token", "")):
            self._access.remember(response)
        return response

    async def _login(self, request: web.Request) -> web.Response:
        if not self._access.is_token(str((await request.post()).get("token", ""))):
            await asyncio.sleep(WRONG_TOKEN_S)
            return _login_page("That is not the token.")
        self._access.remember(response := web.Response(status=303, headers={"Location": "./"}))
        return response

    async def _health(self, request: web.Request) -> web.Response:
        status = self._agent.status()
        lines = [*(status.problems or ["ok"]), *status.notices]
        text = (
            "\n".join(map(escaped, lines))
            if self._access.may_read(request)
            else "unhealthy"
            if status.problems
            else "ok"
        )
        return web.Response(status=503 if status.problems else 200, text=f"{text}\n")

    async def _metrics(self, _: web.Request) -> web.Response:
        from edge_agent.adapters.web.metrics import exposition  # a megabyte that most homes never need

        return web.Response(body=exposition(self._agent), headers={"Content-Type": "text/plain; version=0.0.4"})

    async def _write(self, request: web.Request) -> web.Response:
        if refusal := self._access.why_not_write(request):
            return _error(403, refusal)
        try:
            body = from_json(await request.read())
        except ValueError:
            body = None
        async with asyncio.timeout(STORED_WITHIN_S):
            return _json(await self._answer("amend", request.match_info["meter"], {**request.match_info, "body": body}))

    async def _read(self, view: str, request: web.Request) -> web.Response:
        """However many browsers ask, they get a small share of the time, and otherwise wait."""
        if self._waiting >= MAX_WAITING:
            return _error(429, "too many browsers")
        self._waiting += 1
        try:
            async with self._turn:
                await asyncio.sleep(max(self._rested_at - BURST_S / PAGE_SHARE - time.monotonic(), 0))
                began = time.monotonic()
                query = {**request.query, **request.match_info}
                content = await self._answer(view, request.match_info.get("meter", query.get("name", "")), query)
                self._rested_at = max(self._rested_at, began) + (time.monotonic() - began) / PAGE_SHARE
        finally:
            self._waiting -= 1
        if view == "meters":
            content |= views.health(self._agent.status())
        if isinstance(content, str):
            saved = {"Content-Disposition": 'attachment; filename="energy.csv"'}
            return web.Response(text=content, content_type="text/csv", headers=saved)
        return _error(404, "no such meter") if content is None else _json(content)


def _json(content: object, status: int = 200) -> web.Response:
    return web.Response(status=status, body=to_json(content, inf_nan_mode="null"), content_type="application/json")


def _error(status: int, text: str) -> web.Response:
    return _json({"error": text}, status)


def _login_page(problem: str = "") -> web.Response:
    return web.Response(status=401, text=asset("login.html").replace("{problem}", problem), content_type="text/html")


async def _limit_connections(server: web.Server) -> None:
    """Idle or stalled browsers must not use up the file handles that the store and the broker link need."""
    while True:
        await asyncio.sleep(0.2)
        for connection in server.connections[:-MAX_CONNECTIONS]:
            if connection.transport:
                connection.transport.abort()


@asynccontextmanager
async def serving(agent: MessageFeed, settings: HttpSettings, answer: Answer) -> AsyncIterator[int]:
    """Gives the port."""
    host, port = parse_listen_address(settings.listen or "")
    runner = web.AppRunner(
        WebServer(agent, settings, host, answer).app, access_log=None, shutdown_timeout=0.1, keepalive_timeout=IDLE_S
    )
    await runner.setup()
    assert runner.server
    limiter = asyncio.create_task(_limit_connections(runner.server))
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise InputError(
                f"cannot serve HTTP on {host}:{port}: {error.strerror}; choose another with --http"
            ) from None
        port = runner.addresses[0][1]
        log.info("the live page is at http://%s:%d/", host, port)
        if not (is_loopback(host) or settings.token or settings.trusted_proxy):
            log.warning("anyone who can reach %s:%d can see when this building is empty; set http.token", host, port)
        yield port
    finally:
        limiter.cancel()
        await runner.cleanup()
