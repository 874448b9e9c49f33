"""The connection to the NATS servers, with helpers for the JetStream API."""

import asyncio
import json
import time
from base64 import b64decode
from collections.abc import Awaitable, Callable
from contextlib import suppress
from math import inf
from typing import Any, NamedTuple, TypeVar

import nats
from nats.aio.client import Client

from edge_agent.adapters.nats.settings import ClusterSettings
from edge_agent.model.errors import InputError, excerpt
from edge_agent.runtime.interfaces import StoreUnavailableError
from edge_agent.runtime.logs import RateLimitedLog

T = TypeVar("T")

# Every NATS subject of the agent starts with this. The servers are also the MQTT broker, and the $ hides these
# subjects from MQTT clients that subscribe to the wildcard #.
SUBJECT_ROOT = "$EDGE"
NS_PER_S = 10**9  # JetStream gives and takes times in nanoseconds.
REQUEST_TIMEOUT_S = 3  # The default wait for a reply.
RETRY_AFTER_S = 0.5  # The wait between attempts at a request that failed.
RECONNECT_AFTER_S = 0.5  # The wait between attempts to connect to one server.
PING_INTERVAL_S = 3  # The time between the pings that detect a dead connection.
CLOSE_TIMEOUT_S = 1  # The longest wait for a clean disconnection.
UNHEALTHY_AFTER_DENIAL_S = 60  # A permissions violation fails the health check for this long.
MAX_ERROR_LENGTH = 200  # A client error is cut to this many characters when it is reported.
MESSAGE_NOT_FOUND = 10037  # JetStream's error code for a message that does not exist.


class JetStreamError(StoreUnavailableError):
    """JetStream answered a request with an error. `code` is its `err_code`."""

    def __init__(self, error: dict[str, Any]) -> None:
        super().__init__(error.get("description"))
        self.code: int = error.get("err_code", 0)


class StreamMessage(NamedTuple):
    """A stored message and its position, which is its sequence number in its stream."""

    position: int
    payload: bytes


def parse_reply(reply: bytes) -> dict[str, Any]:
    """Parse a JSON reply from JetStream, and raise `JetStreamError` if it reports an error."""
    content: dict[str, Any] = json.loads(reply)
    if "error" in content:
        raise JetStreamError(content["error"])
    return content


class NatsConnection:
    """A NATS client whose requests raise `StoreUnavailableError` when the cluster cannot be reached."""

    def __init__(self, settings: ClusterSettings, client_name: str) -> None:
        self.client = Client()
        self.address = settings.address
        self.log = RateLimitedLog()
        self._settings = settings
        self._client_name = client_name
        self._last_error = "not connected yet"
        self._denied_at = -inf  # The monotonic time of the last permissions violation.

    @property
    def problem(self) -> str | None:
        """The fault to report in the health check, if any."""
        if self.client.is_connected and time.monotonic() - self._denied_at > UNHEALTHY_AFTER_DENIAL_S:
            return None
        return f"cluster {self.address}: {self._last_error}"

    async def connect(self) -> None:
        """Connect to any of the cluster's servers. The client then reconnects by itself, for ever."""
        settings = self._settings
        settings.check_tls_files(section="cluster")
        options: dict[str, Any] = {
            "name": self._client_name,
            "user": settings.username,
            "password": settings.read_password(section="cluster"),
            "inbox_prefix": f"{SUBJECT_ROOT}.inbox",
            "error_cb": self._on_error,
            "max_reconnect_attempts": -1,
            "reconnect_time_wait": RECONNECT_AFTER_S,
            "ping_interval": PING_INTERVAL_S,
        }
        wants_tls = self.address.startswith("tls")
        if wants_tls:
            options["tls"] = settings.create_tls_context(section="cluster")
        await self.client.connect(settings.servers, **options)
        # With `tls` set, nats-py encrypts every connection before it logs in, or fails. But a server that merely offers
        # TLS also accepts unencrypted clients, so it is refused. nats-py has no public way to read that setting.
        if wants_tls and not self.client._server_info.get("tls_required"):  # noqa: SLF001
            await self.close()
            raise InputError(f"cluster {self.address}: the server does not require TLS; add a tls block to its config")

    async def close(self) -> None:
        with suppress(nats.errors.Error, OSError, TimeoutError):
            await asyncio.wait_for(self.client.close(), CLOSE_TIMEOUT_S)

    async def publish(
        self, subject: str, payload: bytes = b"", *, reply_to: str = "", headers: dict[str, str] | None = None
    ) -> None:
        """Send a message without waiting for a reply."""
        try:
            await self.client.publish(subject, payload, reply_to, headers=headers)
        except (nats.errors.Error, OSError) as error:
            raise StoreUnavailableError(f"cluster {self.address}: {error}") from None

    async def request(
        self,
        subject: str,
        payload: bytes = b"",
        *,
        timeout_s: float = REQUEST_TIMEOUT_S,
        headers: dict[str, str] | None = None,
    ) -> bytes:
        """Send a message and return the payload of its reply."""
        try:
            reply = await self.client.request(subject, payload, timeout_s, headers=headers)
        except (nats.errors.Error, OSError) as error:
            raise StoreUnavailableError(f"cluster {self.address}: {error}") from None
        return reply.data

    async def api(self, action: str, **body: Any) -> dict[str, Any]:
        """Call the JetStream API at `$JS.API.<action>`, and return its reply."""
        payload = json.dumps(body).encode() if body else b""
        return parse_reply(await self.request(f"$JS.API.{action}", payload))

    async def last_message(self, stream: str, subject: str) -> StreamMessage:
        """Return a subject's last message, or an empty one. The stream's leader replies, as a replica may lag."""
        try:
            reply = await self.api(f"STREAM.MSG.GET.{stream}", last_by_subj=subject)
        except JetStreamError as error:
            if error.code == MESSAGE_NOT_FOUND:
                return StreamMessage(0, b"")
            raise
        message = reply["message"]
        return StreamMessage(message["seq"], b64decode(message.get("data", "")))

    async def with_retries(self, operation: Callable[[], Awaitable[T]]) -> T:
        """Repeat an operation until it succeeds, so that it outlasts a leader election or an outage."""
        while True:
            try:
                return await operation()
            except StoreUnavailableError as error:
                self.log.warn("%s; trying again", error, key="retry")
                await asyncio.sleep(RETRY_AFTER_S)

    async def _on_error(self, error: Exception) -> None:
        was_login_refused = "Authorization" in self._last_error
        if was_login_refused and isinstance(error, BrokenPipeError | ConnectionResetError):
            return  # The server closes the connection after it refuses a login. Keep reporting the refused login.
        self._last_error = excerpt(str(error) or type(error).__name__, MAX_ERROR_LENGTH).strip("'\"")
        if "permissions violation" in self._last_error.lower():
            self._denied_at = time.monotonic()
        self.log.warn("cluster %s: %s", self.address, self._last_error, key="link")
