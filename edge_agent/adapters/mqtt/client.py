"""A simple MQTT client, built on aiomqtt, for commands such as `replay`, `watch`, `discover` and `capture`."""

import asyncio
import logging
import socket
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import aiomqtt

from edge_agent.adapters.mqtt.packets import FIRST_FAILURE_CODE, LOGIN_FAILURES
from edge_agent.adapters.mqtt.settings import BrokerLogin, BrokerSettings, prepare_login
from edge_agent.model.errors import InputError, excerpt

T = TypeVar("T")

# The timeout that commands pass to `aiomqtt.Client.publish`. It is long because a broker may hold a publisher back for
# a long time, and the keep-alive detects a dead broker anyway.
PUBLISH_TIMEOUT_S = 3600
RECONNECT_EVERY_S = 0.5  # The wait between attempts to reconnect.
# This silences aiomqtt, whose errors reach us as exceptions anyway.
SILENT_LOGGER = logging.Logger("mqtt", logging.CRITICAL)


class LoginRefusedError(InputError):
    """The broker refused the connection because the login is missing or wrong."""


async def with_broker(
    settings: BrokerSettings,
    work: Callable[[aiomqtt.Client], Awaitable[T]],
    report: Callable[[str], None] = lambda text: None,
    reconnect_for_s: float = 0,
) -> T:
    """Connect to the broker, call `work` with the client, and return its result.

    If an established connection is lost, pass a notice to `report`, try to reconnect for `reconnect_for_s`, and
    call `work` again. Raise `InputError` if the first connection fails, or that time runs out.
    """
    login = prepare_login(settings)
    lost_at = None
    while True:
        client = _create_client(settings, login)
        was_connected = False
        try:
            async with client:
                was_connected = True
                return await work(client)
        except aiomqtt.MqttError as error:
            if was_connected and reconnect_for_s:
                lost_at = time.monotonic()
                report(f"lost the connection to the broker at {login.address}; trying again")
            if lost_at is None or time.monotonic() - lost_at > reconnect_for_s:
                problem = f"cannot use the broker at {login.address}: {error}"
                if isinstance(error, aiomqtt.MqttCodeError) and error.rc in LOGIN_FAILURES:
                    raise LoginRefusedError(f"{problem}; check the login") from None
                raise InputError(f"{problem}; check the address, and that the broker is running") from None
        await asyncio.sleep(RECONNECT_EVERY_S)


async def subscribe(client: aiomqtt.Client, filters: Sequence[str]) -> None:
    """Subscribe to these topic filters at QoS 1. Raise `InputError` if the broker refuses one."""
    results = await client.subscribe([(pattern, 1) for pattern in filters])
    for pattern, result in zip(filters, results, strict=False):
        code = getattr(result, "value", result)  # a result is either a reason code object or a plain number
        if isinstance(code, int) and code >= FIRST_FAILURE_CODE:
            raise InputError(f"the broker refused the subscription to {excerpt(pattern)}; check its ACL")


def payload_of(message: aiomqtt.Message) -> bytes:
    """Return a received message's payload as bytes."""
    return bytes(message.payload) if isinstance(message.payload, bytes | bytearray) else b""


def _create_client(settings: BrokerSettings, login: BrokerLogin) -> aiomqtt.Client:
    address = login.address
    return aiomqtt.Client(
        address.host,
        address.port,
        username=login.username,
        password=login.password,
        logger=SILENT_LOGGER,
        protocol=aiomqtt.ProtocolVersion.V5 if settings.protocol == "5" else aiomqtt.ProtocolVersion.V311,
        transport=address.transport,
        websocket_path=address.path,
        tls_context=login.tls,
        keepalive=settings.keepalive_s,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)] if address.transport == "tcp" else None,
    )
