"""A question about a meter, put to the worker that has its partition."""

import asyncio
import zlib
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any

import nats
from nats.aio.msg import Msg
from pydantic_core import from_json, to_json

from edge_agent.adapters.nats.server import OURS, Server
from edge_agent.model.errors import InputError, NotFoundError
from edge_agent.runtime.interfaces import StoreUnavailableError

Answer = Callable[[str, str, Mapping[str, Any]], Awaitable[Any]]
ANSWER_WITHIN_S, MAX_WAITING = 10, 100
FAULTS: dict[str, type[Exception]] = {
    "not found": NotFoundError,
    "input": InputError,
    "unavailable": StoreUnavailableError,
}


async def call(server: Server, partition: int, view: str, meter: str, query: Mapping[str, Any]) -> Any:
    try:
        reply = await server.ask(f"{OURS}.ask.{partition}", to_json([view, meter, query]), ANSWER_WITHIN_S)
    except StoreUnavailableError:
        raise StoreUnavailableError(f"no worker answers for partition {partition}; try again in a moment") from None
    fault, content = from_json(zlib.decompress(reply))
    if fault:
        raise FAULTS[fault](content)
    return content


@asynccontextmanager
async def answering(server: Server, partition: int, answer: Answer) -> AsyncIterator[None]:
    async def hear(message: Msg) -> None:
        reply: tuple[str | None, object]
        try:
            reply = None, await asyncio.wait_for(answer(*from_json(message.data)), ANSWER_WITHIN_S)
        except (InputError, StoreUnavailableError) as error:
            reply = next(name for name, kind in FAULTS.items() if isinstance(error, kind)), str(error)
        await server.send(message.reply, zlib.compress(to_json(reply, inf_nan_mode="null"), 1))

    subscription = await server.client.subscribe(f"{OURS}.ask.{partition}", cb=hear, pending_msgs_limit=MAX_WAITING)
    try:
        yield
    finally:
        with suppress(nats.errors.Error):
            await subscription.unsubscribe()
