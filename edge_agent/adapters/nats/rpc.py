"""Forwards an HTTP API request about a meter to the worker that owns its partition, over NATS request-reply.

A request is the JSON array `[view, meter, query]`, where `view` names the API operation and `query` holds its
parameters. A reply is zlib-compressed JSON: `[null, result]`, or `[error name, message]`.
"""

import asyncio
import zlib
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any

import nats
from nats.aio.msg import Msg
from pydantic_core import from_json, to_json

from edge_agent.adapters.nats.connection import SUBJECT_ROOT, NatsConnection
from edge_agent.model.errors import InputError, NotFoundError
from edge_agent.runtime.interfaces import StoreUnavailableError

# A handler gets a request's view, meter and query, and returns the result.
RequestHandler = Callable[[str, str, Mapping[str, Any]], Awaitable[Any]]

REPLY_TIMEOUT_S = 10  # This limits both the caller's wait and the handler's work.
MAX_QUEUED_REQUESTS = 100  # The most requests that may wait for one partition. The client library drops any more.
COMPRESSION_LEVEL = 1  # zlib's fastest level.
# The exceptions that are passed back to the caller. A subclass must come before its base class.
ERRORS_BY_NAME: dict[str, type[Exception]] = {
    "not found": NotFoundError,
    "input": InputError,
    "unavailable": StoreUnavailableError,
}


async def call(connection: NatsConnection, partition: int, view: str, meter: str, query: Mapping[str, Any]) -> Any:
    """Send a request to a partition's owner, and return its result or raise its error."""
    try:
        reply = await connection.request(_subject(partition), to_json([view, meter, query]), timeout_s=REPLY_TIMEOUT_S)
    except StoreUnavailableError:
        raise StoreUnavailableError(f"no worker answers for partition {partition}; try again in a moment") from None
    error_name, content = from_json(zlib.decompress(reply))
    if error_name:
        raise ERRORS_BY_NAME[error_name](content)
    return content


@asynccontextmanager
async def serving(connection: NatsConnection, partition: int, handler: RequestHandler) -> AsyncIterator[None]:
    """Answer the requests for a partition with `handler`, for the duration of the context."""

    async def on_request(message: Msg) -> None:
        view, meter, query = from_json(message.data)
        try:
            reply = [None, await asyncio.wait_for(handler(view, meter, query), REPLY_TIMEOUT_S)]
        except tuple(ERRORS_BY_NAME.values()) as error:
            reply = [_name_of(error), str(error)]
        except Exception:  # With no reply, the caller would wait in vain, and then report that there is no worker.
            connection.log.warn("partition %d could not answer the request %r", partition, view, key="rpc", trace=True)
            reply = ["unavailable", f"the worker for partition {partition} failed to answer; see its log"]
        payload = zlib.compress(to_json(reply, inf_nan_mode="null"), COMPRESSION_LEVEL)
        await connection.publish(message.reply, payload)

    subscription = await connection.client.subscribe(
        _subject(partition), cb=on_request, pending_msgs_limit=MAX_QUEUED_REQUESTS
    )
    try:
        yield
    finally:
        with suppress(nats.errors.Error):
            await subscription.unsubscribe()


def _subject(partition: int) -> str:
    """Return the subject for a partition's requests. Workers of every release must agree on it."""
    return f"{SUBJECT_ROOT}.ask.{partition}"


def _name_of(error: Exception) -> str:
    return next(name for name, error_type in ERRORS_BY_NAME.items() if isinstance(error, error_type))
