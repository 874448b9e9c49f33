"""A client for Home Assistant's WebSocket API. No error raised here contains the access token."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from itertools import count
from typing import Any

import aiohttp
from pydantic_core import from_json

from edge_agent.adapters.home_assistant.settings import HomeAssistantSettings
from edge_agent.model.errors import InputError, excerpt

LOGIN_TIMEOUT_S = 15  # The time allowed for opening the WebSocket and logging in.
COMMAND_TIMEOUT_S = 120  # The time allowed for the response to a command, such as a query of the history.
MAX_MESSAGE_BYTES = 32 << 20  # This bounds the memory that one response can take.


class UnusableConnectionError(InputError):
    """The connection to Home Assistant could not be opened, broke, carried malformed data, or had to be abandoned."""


class TokenRefusedError(InputError):
    """Home Assistant refused the access token."""


class CommandFailedError(InputError):
    """Home Assistant responded to a command with an error."""


class HomeAssistantConnection:
    """A logged-in WebSocket, which matches responses to commands and passes subscribed events to `on_event`."""

    def __init__(self, socket: aiohttp.ClientWebSocketResponse, token: str, on_event: Callable[[Any], None]) -> None:
        self._on_event = on_event
        self._socket = socket
        self._token = token
        self._command_ids = count(1)
        self._responses: dict[int, asyncio.Future[dict[str, Any]]] = {}  # by command id
        self._reader = asyncio.create_task(self._read())

    async def send_command(self, command: str, timeout_s: float = COMMAND_TIMEOUT_S, **arguments: object) -> Any:
        """Send a command, and return the `result` of its response."""
        command_id = next(self._command_ids)
        response = asyncio.get_running_loop().create_future()
        self._responses[command_id] = response
        try:
            await self._socket.send_json({"id": command_id, "type": command, **arguments})
            awaited: list[asyncio.Future[Any]] = [response, self._reader]
            await asyncio.wait(awaited, timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED)
        finally:
            del self._responses[command_id]
        if response.done():
            return self._result_of(command, response.result())
        if self._reader.done():
            self._reader.result()  # raises the reader's own error, if it had one
            raise UnusableConnectionError("the connection was lost")
        raise UnusableConnectionError("no response")

    async def stop_reading(self) -> None:
        """End the background task that reads the socket."""
        self._reader.cancel()
        await asyncio.gather(self._reader, return_exceptions=True)

    def _result_of(self, command: str, response: dict[str, Any]) -> Any:
        if response.get("success") is False:
            cause = str(response.get("error")).replace(self._token, "…")
            raise CommandFailedError(f"the command {command} failed: {excerpt(cause, 160)}")
        return response.get("result")

    async def _read(self) -> None:
        async for frame in self._socket:
            if frame.type is not aiohttp.WSMsgType.TEXT:
                continue
            message = from_json(frame.data)
            if message.get("type") == "event":
                self._on_event(message.get("event"))
                continue
            response = self._responses.get(message.get("id", 0))
            if response is not None and not response.done():
                response.set_result(message)


@asynccontextmanager
async def connect(
    settings: HomeAssistantSettings, on_event: Callable[[Any], None] = lambda event: None
) -> AsyncIterator[HomeAssistantConnection]:
    """Connect to Home Assistant and log in, for the duration of a `with` block.

    Errors inside the block are blamed on Home Assistant, and become `UnusableConnectionError`. An `OSError` is taken
    for a network failure, so the block must do no other I/O. An error such as `KeyError` is taken for a malformed
    response, so callers need not check the shape of responses.
    """
    token = settings.read_token()
    try:
        async with aiohttp.ClientSession() as session:
            socket = await _log_in(session, settings.socket_url, token)
            connection = HomeAssistantConnection(socket, token, on_event)
            try:
                yield connection
            finally:
                await connection.stop_reading()
    except InputError:
        raise  # `InputError` is a subclass of `ValueError`, so the last clause below would otherwise replace it.
    except aiohttp.WSServerHandshakeError as error:
        raise UnusableConnectionError(f"HTTP status {error.status} instead of a WebSocket; check the address") from None
    except (aiohttp.ClientError, OSError) as error:
        cause = getattr(error, "strerror", None) or str(error) or "timed out"
        raise UnusableConnectionError(f"cannot connect: {excerpt(cause.replace(token, '…'), 200)}") from None
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
        raise UnusableConnectionError(
            f"a response is not in Home Assistant's format ({type(error).__name__})"
        ) from None


async def _log_in(session: aiohttp.ClientSession, url: str, token: str) -> aiohttp.ClientWebSocketResponse:
    async with asyncio.timeout(LOGIN_TIMEOUT_S):
        socket = await session.ws_connect(url, max_msg_size=MAX_MESSAGE_BYTES)
        await socket.receive_json()  # the greeting, `auth_required`
        await socket.send_json({"type": "auth", "access_token": token})
        response = await socket.receive_json()
    if response.get("type") != "auth_ok":
        raise TokenRefusedError(
            "the token was refused; create a long-lived access token on the Security tab of your Home Assistant profile"
        )
    return socket
