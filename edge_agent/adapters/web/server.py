"""The HTTP server: its routes, its error responses, and the limits that keep browsers from slowing detection down."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic_core import from_json, to_json

from edge_agent.adapters.web.access import AccessControl, is_loopback
from edge_agent.adapters.web.api import AnswerFunction
from edge_agent.adapters.web.meter_list import describe_status
from edge_agent.adapters.web.pages import asset
from edge_agent.adapters.web.settings import HttpSettings, parse_listen_address
from edge_agent.model.errors import InputError, NotFoundError, escaped
from edge_agent.runtime.interfaces import MessageFeed, StoreUnavailableError
from edge_agent.runtime.logs import log

# The file that is served for each static path.
ASSETS = {
    "/": "live.html",
    "/style.css": "style.css",
    "/uPlot.min.css": "uPlot.min.css",
    "/chart.js": "uPlot.iife.js",
    "/plot.js": "plot.js",
    "/live.js": "live.js",
    "/now.js": "now.js",
    "/energy.js": "energy.js",
    "/appliances.js": "appliances.js",
    "/timeline.js": "timeline.js",
}
CONTENT_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
PUBLIC_PATHS = {"/healthz", "/login", *ASSETS} - {"/"}  # They need no login, since they reveal nothing of the meters.

METER = "/api/v1/meters/{meter:[^/]+}"
APPLIANCE = METER + "/appliances/{id}"
# The view of `Api.answer` that each GET route returns.
API_VIEWS = {
    "/api/meters": "meters",
    "/api/meter": "plain_meter",
    "/api/v1/meters": "meters",
    METER: "meter",
    METER + "/appliances": "appliances",
    APPLIANCE: "appliance",
    METER + "/energy": "energy",
    METER + "/energy.csv": "energy_csv",
    METER + "/timeline": "timeline",
    METER + "/messages": "messages",
}
SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'self'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}

MAX_CONNECTIONS = 100  # More could use up the file descriptors that the store and the broker connection need.
CONNECTION_CHECK_S = 0.2
KEEP_ALIVE_S = 30
MAX_BODY_BYTES = 4096  # The largest real body is a token or an appliance's name.
MAX_QUEUED_READS = 50  # Further requests get 429.
READ_TIME_SHARE = 0.1  # Of the agent's time. However many browsers ask, detection keeps the rest.
READ_BURST_S = 0.5  # This much unused reading time is saved up, so that opening a view is not delayed.
WRITE_TIMEOUT_S = 20  # A change that is not stored by then gets 503.
WRONG_TOKEN_DELAY_S = 1  # It slows down guessing.


class ReadThrottle:
    """Lets API reads run one at a time, and spaces them so that they take at most `READ_TIME_SHARE` of the time."""

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._queued = 0
        self._paid_off_at = 0.0  # The monotonic time by which the reads so far will be within their share.

    @property
    def is_full(self) -> bool:
        return self._queued >= MAX_QUEUED_READS

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """Wait until a read may run, and count the time that the body takes against the share."""
        self._queued += 1
        try:
            async with self._lock:
                earliest_start = self._paid_off_at - READ_BURST_S / READ_TIME_SHARE
                await asyncio.sleep(max(earliest_start - time.monotonic(), 0))
                began = time.monotonic()
                yield
                self._paid_off_at = max(self._paid_off_at, began) + (time.monotonic() - began) / READ_TIME_SHARE
        finally:
            self._queued -= 1


class WebServer:
    """The aiohttp application. It gets the content of API answers from the function `answer`."""

    def __init__(self, agent: MessageFeed, settings: HttpSettings, host: str, answer: AnswerFunction) -> None:
        self._agent = agent
        self._answer = answer
        self._access = AccessControl(settings, host)
        self._throttle = ReadThrottle()
        self.app = web.Application(middlewares=[self._middleware], client_max_size=MAX_BODY_BYTES)
        self.app.add_routes(
            [
                *(web.get(path, self._asset) for path in ASSETS),
                *(web.get(path, partial(self._read, view)) for path, view in API_VIEWS.items()),
                web.patch(METER, self._write),
                web.patch(APPLIANCE, self._write),
                web.get("/healthz", self._health),
                web.get("/metrics", self._metrics),
                web.post("/login", self._login),
            ]
        )

    @web.middleware
    async def _middleware(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Check access, turn known errors into JSON answers, and add the security headers."""
        response: web.StreamResponse
        try:
            if request.path in PUBLIC_PATHS or self._access.may_read(request):
                response = await handler(request)
            else:
                response = self._refusal(request)
        except InputError as error:
            status = 404 if isinstance(error, NotFoundError) else 400
            # Request bodies are validated by the same code as settings, whose errors say "setting".
            response = _error(status, str(error).replace("setting ", ""))
        except (StoreUnavailableError, TimeoutError) as error:
            response = _error(503, str(error) or "the change has not been stored yet; see /healthz")
        response.headers.update(SECURITY_HEADERS)
        return response

    def _refusal(self, request: web.Request) -> web.Response:
        if not self._access.has_token:
            return _error(403, "open it as localhost, or add its name to http.hosts, or set http.token")
        if request.path == "/":
            return _login_page()
        response = _error(401, "log in, or send the token as a Bearer token")
        response.headers["WWW-Authenticate"] = "Bearer"
        return response

    async def _asset(self, request: web.Request) -> web.Response:
        name = ASSETS[request.path]
        response = web.Response(text=asset(name), content_type=CONTENT_TYPES[name.rpartition(".")[2]])
        if self._access.is_token(request.query.get("token", "")):
            self._access.set_login_cookie(response)
        return response

    async def _login(self, request: web.Request) -> web.Response:
        form = await request.post()
        if not self._access.is_token(str(form.get("token", ""))):
            await asyncio.sleep(WRONG_TOKEN_DELAY_S)
            return _login_page("That is not the token.")
        response = web.Response(status=303, headers={"Location": "./"})
        self._access.set_login_cookie(response)
        return response

    async def _health(self, request: web.Request) -> web.Response:
        """Answer 200 or 503. The causes can name meters, so only a request that may read gets them."""
        status = self._agent.status()
        if self._access.may_read(request):
            lines = [*(status.problems or ["ok"]), *status.notices]
        else:
            lines = ["unhealthy" if status.problems else "ok"]
        text = "".join(f"{escaped(line)}\n" for line in lines)
        return web.Response(status=503 if status.problems else 200, text=text)

    async def _metrics(self, _: web.Request) -> web.Response:
        # The Prometheus library takes a megabyte, so it is loaded only if someone asks for metrics.
        from edge_agent.adapters.web.metrics import exposition

        return web.Response(body=exposition(self._agent), headers={"Content-Type": "text/plain; version=0.0.4"})

    async def _write(self, request: web.Request) -> web.Response:
        if reason := self._access.why_not_write(request):
            return _error(403, reason)
        try:
            body = from_json(await request.read())
        except ValueError:
            body = None
        async with asyncio.timeout(WRITE_TIMEOUT_S):
            content = await self._answer("amend", request.match_info["meter"], {**request.match_info, "body": body})
        return _json(content)

    async def _read(self, view: str, request: web.Request) -> web.Response:
        if self._throttle.is_full:
            return _error(429, "too many browsers")
        query = {**request.query, **request.match_info}
        meter = request.match_info.get("meter", query.get("name", ""))  # The old route takes it as `?name=`.
        async with self._throttle.turn():
            content = await self._answer(view, meter, query)
        if content is None:
            return _error(404, "no such meter")
        if view == "energy_csv":
            download = {"Content-Disposition": 'attachment; filename="energy.csv"'}
            return web.Response(text=content, content_type="text/csv", headers=download)
        if view == "meters":
            content |= describe_status(self._agent.status())
        return _json(content)


@asynccontextmanager
async def serving(agent: MessageFeed, settings: HttpSettings, answer: AnswerFunction) -> AsyncIterator[int]:
    """Serve HTTP for as long as the context lasts, and give the port."""
    host, port = parse_listen_address(settings.listen or "")
    app = WebServer(agent, settings, host, answer).app
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1, keepalive_timeout=KEEP_ALIVE_S)
    await runner.setup()
    assert runner.server
    limiter = asyncio.create_task(_close_excess_connections(runner.server))
    try:
        port = await _listen(runner, host, port)
        log.info("the live page is at http://%s:%d/", host, port)
        if not (is_loopback(host) or settings.token or settings.trusted_proxy):
            log.warning("anyone who can reach %s:%d can see when this building is empty; set http.token", host, port)
        yield port
    finally:
        limiter.cancel()
        await runner.cleanup()


async def _listen(runner: web.AppRunner, host: str, port: int) -> int:
    """Start listening, and return the port, which the system chooses if 0 was given."""
    try:
        await web.TCPSite(runner, host, port).start()
    except OSError as error:
        raise InputError(f"cannot serve HTTP on {host}:{port}: {error.strerror}; choose another with --http") from None
    return int(runner.addresses[0][1])


async def _close_excess_connections(server: web.Server) -> None:
    """Keep closing the oldest connections beyond `MAX_CONNECTIONS`, which are likely to be idle or stalled."""
    while True:
        await asyncio.sleep(CONNECTION_CHECK_S)
        for connection in server.connections[:-MAX_CONNECTIONS]:
            if connection.transport:
                connection.transport.abort()


def _json(content: object, status: int = 200) -> web.Response:
    return web.Response(status=status, body=to_json(content, inf_nan_mode="null"), content_type="application/json")


def _error(status: int, text: str) -> web.Response:
    return _json({"error": text}, status)


def _login_page(problem: str = "") -> web.Response:
    return web.Response(status=401, text=asset("login.html").replace("{problem}", problem), content_type="text/html")
