"""Home Assistant's WebSocket. No error from here holds the token."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from itertools import count
from typing import Any

import aiohttp
from pydantic_core import from_json

from edge_agent.adapters.home_assistant.settings import HomeAssistantSettings
from edge_agent.model.errors import InputError, excerpt

ANSWER_WITHIN_S, LOGIN_WITHIN_S = 120, 15
LARGEST_MESSAGE = 32 << 20


class Unreachable(InputError):
    pass


class TokenRefused(InputError):
    pass


class Declined(InputError):
    """It answered a command with an error."""


class Connection:
    def __init__(self, socket: aiohttp.ClientWebSocketResponse, token: str) -> None:
        self._socket, self._token, self._numbers = socket, token, count(1)
        self._answers: dict[int, asyncio.Future[dict[str, Any]]] = {}
        self.on_event: Callable[[Any], None] = lambda _: None
        self.reader: asyncio.Task[None] = asyncio.create_task(self._read())

    async def ask(self, command: str, within_s: float = ANSWER_WITHIN_S, **arguments: object) -> Any:
        number = next(self._numbers)
        answer = self._answers[number] = asyncio.get_running_loop().create_future()
        try:
            await self._socket.send_json({"id": number, "type": command, **arguments})
            awaited: list[asyncio.Future[Any]] = [answer, self.reader]
            await asyncio.wait(awaited, timeout=within_s, return_when=asyncio.FIRST_COMPLETED)
        finally:
            del self._answers[number]
        if not answer.done():
            if self.reader.done():
                self.reader.result()
            raise Unreachable("the connection was lost" if self.reader.done() else "it does not answer")
        if answer.result().get("success") is False:
            cause = str(answer.result().get("error")).replace(self._token, "…")
            raise Declined(f"it declines {command}: {excerpt(cause, 160)}")
        return answer.result().get("result")

    async def _read(self) -> None:
        async for frame in self._socket:
            message = from_json(frame.data) if frame.type is aiohttp.WSMsgType.TEXT else {}
            if message.get("type") == "event":
                self.on_event(message.get("event"))
            elif (answer := self._answers.get(message.get("id", 0))) and not answer.done():
                answer.set_result(message)


@asynccontextmanager
async def connect(settings: HomeAssistantSettings) -> AsyncIterator[Connection]:
    token = settings.read_token()
    try:
        async with aiohttp.ClientSession() as session:
            async with asyncio.timeout(LOGIN_WITHIN_S):
                socket = await session.ws_connect(settings.socket_url, max_msg_size=LARGEST_MESSAGE)
                await socket.receive_json()
                await socket.send_json({"type": "auth", "access_token": token})
                verdict = (await socket.receive_json()).get("type")
            if verdict != "auth_ok":
                raise TokenRefused("it refuses the token; make a long-lived one under Profile, Security")
            connection = Connection(socket, token)
            try:
                yield connection
            finally:
                connection.reader.cancel()
                await asyncio.gather(connection.reader, return_exceptions=True)
    except InputError:
        raise
    except aiohttp.WSServerHandshakeError as error:
        raise Unreachable(f"it answers with status {error.status}, and no WebSocket; check the address") from None
    except (aiohttp.ClientError, OSError) as error:
        cause = getattr(error, "strerror", None) or str(error) or "timed out"
        raise Unreachable(f"cannot connect: {excerpt(cause.replace(token, '…'), 200)}") from None
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
        raise Unreachable(f"its answers are not as Home Assistant's are ({type(error).__name__})") from None
