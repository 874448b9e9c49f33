"""Health, metrics and the live page. Nothing here changes anything."""

import asyncio
import hmac
import ipaddress
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import generate_latest
from pydantic_core import to_json

from edge_agent.adapters.web import views
from edge_agent.adapters.web.metrics import make_registry
from edge_agent.adapters.web.pages import asset
from edge_agent.adapters.web.settings import HttpSettings, parse_listen_address
from edge_agent.model.errors import InputError, escaped
from edge_agent.runtime.logs import log
from edge_agent.runtime.seams import Control

ASSETS = {
    "/": ("live.html", "text/html"),
    "/style.css": ("style.css", "text/css"),
    "/chart.js": ("chart.js", "text/javascript"),
    "/live.js": ("live.js", "text/javascript"),
}
OPEN_PATHS = {"/healthz", *ASSETS} - {"/"}  # none of these says anything about the meters
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
PRIVATE_DOMAINS = (".local", ".lan", ".home.arpa", ".internal")
MOST_CONNECTIONS = 100
MOST_WAITING = 50
PAGE_SHARE = 0.1  # of the agent's time
IDLE_S = 30


class Site:
    def __init__(self, control: Control, settings: HttpSettings, host: str) -> None:
        self._control, self._registry = control, make_registry(control)
        token = settings.token
        self._token = token.get_secret_value().encode() if token else None
        self._is_local, self._hosts = _is_loopback(host), {name.lower() for name in settings.hosts}
        self._turn, self._waiting, self._rested_at = asyncio.Lock(), 0, 0.0
        self.app = web.Application(middlewares=[self._guard], client_max_size=1024)
        for path in ASSETS:
            self.app.router.add_get(path, self._asset)
        routes = {
            "/healthz": self._health,
            "/metrics": self._metrics,
            "/api/meters": self._meters,
            "/api/meter": self._meter,
        }
        self.app.add_routes([web.get(path, handler) for path, handler in routes.items()])

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path not in OPEN_PATHS and not self._is_allowed(request):
            if self._token:
                text = "add ?token=... to the address, or send it as a Bearer token\n"
                raise web.HTTPUnauthorized(text=text, headers={"WWW-Authenticate": "Bearer"})
            raise web.HTTPForbidden(text="open it as localhost, or add its name to http.hosts, or set http.token\n")
        response = await handler(request)
        response.headers.update(HEADERS)
        return response

    def _is_allowed(self, request: web.Request) -> bool:
        if self._token:
            offered = request.headers.get("Authorization", "").removeprefix("Bearer ") or request.query.get("token", "")
            return hmac.compare_digest(offered.encode(errors="replace"), self._token)
        # A web site can point its own name at 127.0.0.1, and would then read the page as its own.
        name = request.host.rpartition("]")[0].lstrip("[") or request.host.partition(":")[0]
        if _is_loopback(name) or name.lower() in self._hosts:
            return True
        return not self._is_local and _is_beyond_public_dns(name)

    async def _asset(self, request: web.Request) -> web.Response:
        name, kind = ASSETS[request.path]
        return web.Response(text=asset(name), content_type=kind)

    async def _health(self, request: web.Request) -> web.Response:
        status = self._control.status()
        lines = [*(status.problems or ["ok"]), *status.notices]
        text = "\n".join(map(escaped, lines)) if self._is_allowed(request) else "unhealthy" if status.problems else "ok"
        return web.Response(status=503 if status.problems else 200, text=f"{text}\n")

    async def _metrics(self, _: web.Request) -> web.Response:
        return web.Response(body=generate_latest(self._registry), headers={"Content-Type": "text/plain; version=0.0.4"})

    async def _meters(self, request: web.Request) -> web.Response:
        return await self._in_turn(lambda: views.overview(self._control, request.query.get("find", "")))

    async def _meter(self, request: web.Request) -> web.Response:
        query = request.query
        return await self._in_turn(
            lambda: views.meter_view(self._control, query.get("name", ""), query.get("span", ""))
        )

    async def _in_turn(self, view: Callable[[], Awaitable[object]]) -> web.Response:
        """However many browsers ask, they get a small share of the time, and otherwise wait."""
        if self._waiting >= MOST_WAITING:
            raise web.HTTPTooManyRequests(text="too many browsers")
        self._waiting += 1
        try:
            async with self._turn:
                await asyncio.sleep(max(self._rested_at - time.monotonic(), 0))
                began = time.monotonic()
                content = await view()
                body = to_json(content, inf_nan_mode="null")
                self._rested_at = began + (time.monotonic() - began) / PAGE_SHARE
        finally:
            self._waiting -= 1
        if content is None:
            raise web.HTTPNotFound(text="no such meter")
        return web.Response(body=body, content_type="application/json")


def _is_beyond_public_dns(name: str) -> bool:
    try:
        return bool(ipaddress.ip_address(name))
    except ValueError:
        return "." not in name or name.lower().endswith(PRIVATE_DOMAINS)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


async def _limit_connections(server: web.Server) -> None:
    """Idle or stalled browsers must not use up the file handles that the store and the broker link need."""
    while True:
        await asyncio.sleep(0.2)
        for connection in server.connections[:-MOST_CONNECTIONS]:
            if connection.transport:
                connection.transport.abort()


@asynccontextmanager
async def serving(control: Control, settings: HttpSettings) -> AsyncIterator[int]:
    """Gives the port."""
    host, port = parse_listen_address(settings.listen or "")
    runner = web.AppRunner(
        Site(control, settings, host).app, access_log=None, shutdown_timeout=0.1, keepalive_timeout=IDLE_S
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
        if not _is_loopback(host) and not settings.token:
            log.warning("anyone who can reach %s:%d can see when this building is empty; set http.token", host, port)
        yield port
    finally:
        limiter.cancel()
        await runner.cleanup()
