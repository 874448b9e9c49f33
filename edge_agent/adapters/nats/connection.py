"""The connection to NATS, and JetStream's requests."""

import asyncio
import json
import time
from base64 import b64decode
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

import nats
from nats.aio.client import Client

from edge_agent.adapters.nats.settings import ClusterSettings
from edge_agent.model.errors import InputError, excerpt
from edge_agent.runtime.interfaces import StoreUnavailableError
from edge_agent.runtime.logs import RateLimitedLog

T = TypeVar("T")
OURS = "$EDGE"  # an MQTT subscription to # gets no subject that starts with $
ANSWER_WITHIN_S, RETRY_AFTER_S, DENIAL_LASTS_S = 3, 0.5, 60
NO_MESSAGE, NO_STREAM = 10037, 10059


class Declined(StoreUnavailableError):
    def __init__(self, error: dict[str, Any]) -> None:
        super().__init__(error.get("description"))
        self.code: int = error.get("err_code", 0)


class Server:
    def __init__(self, settings: ClusterSettings, name: str) -> None:
        self._settings, self._name, self.place = settings, name, settings.place
        self.client, self.log = Client(), RateLimitedLog()
        self._fault, self._denied_at = "not connected yet", -float(DENIAL_LASTS_S)

    @property
    def problem(self) -> str | None:
        is_well = self.client.is_connected and time.monotonic() - self._denied_at > DENIAL_LASTS_S
        return None if is_well else f"cluster {self.place}: {self._fault}"

    async def connect(self) -> None:
        """It then reconnects for ever, to any server of the cluster."""
        settings = self._settings
        options: dict[str, Any] = {"user": settings.username, "password": settings.read_password("cluster")}
        if wants_tls := self.place.startswith("tls"):
            options["tls"] = settings.tls("cluster")
        options |= {"name": self._name, "inbox_prefix": f"{OURS}.inbox", "error_cb": self._note}
        options |= {"max_reconnect_attempts": -1, "reconnect_time_wait": 0.5, "ping_interval": 3}
        await self.client.connect(settings.servers, **options)
        if wants_tls and not self.client._server_info.get("tls_required"):  # noqa: SLF001
            await self.close()
            raise InputError(f"cluster {self.place}: the server does not require TLS; give it a tls block")

    async def close(self) -> None:
        with suppress(nats.errors.Error, OSError, TimeoutError):
            await asyncio.wait_for(self.client.close(), 1)

    async def send(self, subject: str, payload: bytes = b"", reply: str = "", **more: Any) -> None:
        try:
            await self.client.publish(subject, payload, reply, **more)
        except (nats.errors.Error, OSError) as error:
            raise StoreUnavailableError(f"cluster {self.place}: {error}") from None

    async def ask(self, subject: str, payload: bytes = b"", seconds: float = ANSWER_WITHIN_S, **more: Any) -> bytes:
        try:
            return (await self.client.request(subject, payload, seconds, **more)).data
        except (nats.errors.Error, OSError) as error:
            raise StoreUnavailableError(f"cluster {self.place}: {error or 'it does not answer'}") from None

    async def api(self, action: str, **request: Any) -> dict[str, Any]:
        return checked(await self.ask(f"$JS.API.{action}", json.dumps(request).encode() if request else b""))

    async def last(self, stream: str, subject: str) -> tuple[int, bytes]:
        """From the leader, as a replica may be behind. Its number is 0 if there is none."""
        try:
            found = (await self.api(f"STREAM.MSG.GET.{stream}", last_by_subj=subject))["message"]
        except Declined as error:
            if error.code == NO_MESSAGE:
                return 0, b""
            raise
        return found["seq"], b64decode(found.get("data", ""))

    async def patiently(self, work: Callable[[], Awaitable[T]]) -> T:
        """Through an election or an outage."""
        while True:
            try:
                return await work()
            except StoreUnavailableError as error:
                self.log.warn("retry", "%s; trying again", error)
                await asyncio.sleep(RETRY_AFTER_S)

    async def _note(self, error: Exception) -> None:
        if "Authorization" in self._fault and isinstance(error, BrokenPipeError | ConnectionResetError):
            return  # the same refusal, seen from a write
        self._fault = excerpt(str(error) or type(error).__name__, 200).strip("'\"")
        if "permissions violation" in self._fault.lower():
            self._denied_at = time.monotonic()
        self.log.warn("link", "cluster %s: %s", self.place, self._fault)


def checked(answer: bytes) -> dict[str, Any]:
    content: dict[str, Any] = json.loads(answer)
    if "error" in content:
        raise Declined(content["error"])
    return content
