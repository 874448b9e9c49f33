"""The HTTP server: its routes, its error responses, and the limits that keep browsers from slowing detection down.

The content of API responses comes from a function `answer(operation, meter, parameters)`, which is `Api.answer` or a
cluster's forwarder to it. It takes an operation's name, a meter's name, and the URL's parameters and path variables. It
returns data for JSON, or CSV text. For an unknown meter it raises `NotFoundError`, but "plain_meter" returns None.
"""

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
from edge_agent.adapters.web.settings import HttpSettings, page_url, parse_listen_address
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

METER_ROUTE = "/api/v1/meters/{meter:[^/]+}"
APPLIANCE_ROUTE = METER_ROUTE + "/appliances/{id}"
# The operation of each GET route. The names pass between a cluster's workers, so they are frozen for compatibility.
GET_OPERATIONS = {
    "/api/meters": "meters",
    "/api/meter": "plain_meter",  # The first release's route, which returns everything about one meter.
    "/api/v1/meters": "meters",
    METER_ROUTE: "meter",
    METER_ROUTE + "/appliances": "appliances",
    APPLIANCE_ROUTE: "appliance",
    METER_ROUTE + "/energy": "energy",
    METER_ROUTE + "/energy.csv": "energy_csv",
    METER_ROUTE + "/timeline": "timeline",
    METER_ROUTE + "/messages": "messages",
}
OVERRIDE_OPERATION = "amend"  # The operation of both PATCH routes, which applies an owner's override.
SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'self'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}

MAX_CONNECTIONS = 100  # More could use up the file descriptors that the store and the broker connection need.
CONNECTION_CHECK_S = 0.2  # Excess connections are closed this often.
KEEP_ALIVE_S = 30
MAX_BODY_BYTES = 4096  # The largest real request body is a token or an appliance's name.
MAX_QUEUED_READS = 50  # Further requests get 429.
READ_TIME_SHARE = 0.1  # API reads may take this share of the agent's time, so detection keeps the rest.
READ_BURST_S = 0.5  # Reads may run for this long beyond their share, so that opening a page is not delayed.
WRITE_TIMEOUT_S = 20  # A change that is not stored by then gets 503.
WRONG_TOKEN_DELAY_S = 1  # The login form waits this long before it refuses a token. Other routes do not wait.


class ReadThrottle:
    """Lets API reads run one at a time, and spaces them so that they take at most `READ_TIME_SHARE` of the time.

    It is a leaky bucket. At a share of 0.1, a read that takes 20 ms adds 200 ms to the bucket, which drains in real
    time. With a burst of 0.5 s, the next read waits for as long as the bucket holds more than 5 s.
    """

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._queued = 0
        self._empty_at = 0.0  # The monotonic time at which the bucket will have drained.

    @property
    def is_full(self) -> bool:
        return self._queued >= MAX_QUEUED_READS

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """Wait until a read may run, and count the time spent inside the `async with` block against the share."""
        self._queued += 1
        try:
            async with self._lock:
                capacity_s = READ_BURST_S / READ_TIME_SHARE
                earliest_start = self._empty_at - capacity_s
                await asyncio.sleep(max(earliest_start - time.monotonic(), 0))
                began = time.monotonic()
                try:
                    yield
                finally:  # A read that ends in an error has taken time too.
                    charge_s = (time.monotonic() - began) / READ_TIME_SHARE
                    self._empty_at = max(self._empty_at, began) + charge_s
        finally:
            self._queued -= 1


class WebServer:
    """The aiohttp application. API content comes from `answer`, and `agent` is asked only for its `status()`."""

    def __init__(self, agent: MessageFeed, settings: HttpSettings, host: str, answer: AnswerFunction) -> None:
        self._agent = agent
        self._answer = answer
        self._access = AccessControl(settings, host)
        self._throttle = ReadThrottle()
        self.app = web.Application(middlewares=[self._middleware], client_max_size=MAX_BODY_BYTES)
        self.app.add_routes(
            [
                *(web.get(path, self._serve_asset) for path in ASSETS),
                *(web.get(path, partial(self._read, operation)) for path, operation in GET_OPERATIONS.items()),
                web.patch(METER_ROUTE, self._write),
                web.patch(APPLIANCE_ROUTE, self._write),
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
        """Return the response to a request that may not read the meters' data."""
        if not self._access.is_token_configured:
            return _error(403, "connect to localhost, or add this host name to http.hosts, or set http.token")
        if request.path == "/":
            return _login_page()
        response = _error(401, "log in, or send the token as a Bearer token")
        response.headers["WWW-Authenticate"] = "Bearer"
        return response

    async def _serve_asset(self, request: web.Request) -> web.Response:
        """Serve a static file. If the URL has the right `?token=`, also log the browser in with a cookie."""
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
            parameters = {**request.match_info, "body": body}
            content = await self._answer(OVERRIDE_OPERATION, request.match_info["meter"], parameters)
        return _json(content)

    async def _read(self, operation: str, request: web.Request) -> web.Response:
        if self._throttle.is_full:
            return _error(429, "too many browsers")
        query = {**request.query, **request.match_info}
        meter = request.match_info.get("meter", query.get("name", ""))  # `/api/meter` takes it as `?name=`.
        async with self._throttle.turn():
            content = await self._answer(operation, meter, query)
        if content is None:
            return _error(404, "no such meter")
        if operation == "energy_csv":
            download = {"Content-Disposition": 'attachment; filename="energy.csv"'}
            return web.Response(text=content, content_type="text/csv", headers=download)
        if operation == "meters":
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
        log.info("the live page is at %s", page_url(host, port))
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
