"""The MQTT client of the tools: replay, watch, discover and fleet."""

import asyncio
import logging
import socket
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import aiomqtt

from edge_agent.adapters.mqtt.settings import BrokerSettings, prepare_login
from edge_agent.model.errors import InputError, excerpt

T = TypeVar("T")
QUIET = logging.Logger("mqtt", logging.CRITICAL)  # its errors reach us as exceptions
ANSWER_WITHIN_S = 3600  # a broker may hold a publisher back for long; the keep-alive notices a dead one


async def with_broker(
    settings: BrokerSettings,
    work: Callable[[aiomqtt.Client], Awaitable[T]],
    say: Callable[[str], None] = lambda _: None,
    patience_s: float = 0,
) -> T:
    """Runs `work`, and runs it again if a connection that had been made is lost and comes back in time."""
    login = prepare_login(settings)
    address, lost_at = login.address, None
    while True:
        client = aiomqtt.Client(
            address.host,
            address.port,
            username=login.username,
            password=login.password,
            logger=QUIET,
            protocol=aiomqtt.ProtocolVersion.V5 if settings.protocol == "5" else aiomqtt.ProtocolVersion.V311,
            transport=address.transport,
            websocket_path=address.path,
            tls_context=login.tls,
            keepalive=settings.keepalive_s,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)] if address.transport == "tcp" else None,
        )
        was_connected = False
        try:
            async with client:
                was_connected = True
                return await work(client)
        except aiomqtt.MqttError as error:
            if was_connected and patience_s:
                lost_at = time.monotonic()
                say(f"lost the broker at {address}; trying again")
            if lost_at is None or time.monotonic() - lost_at > patience_s:
                hint = "check the login" if "code:13" in str(error) else "is it running? `edge-agent broker` starts one"
                raise InputError(f"cannot use the broker at {address}: {error}; {hint}") from None
        await asyncio.sleep(0.5)


async def subscribe(client: aiomqtt.Client, filters: Sequence[str]) -> None:
    granted = await client.subscribe([(pattern, 1) for pattern in filters])
    for pattern, code in zip(filters, granted, strict=False):
        if isinstance(value := getattr(code, "value", code), int) and value >= 0x80:
            raise InputError(f"the broker refuses a subscription to {excerpt(pattern)}; check its ACL")


def payload_of(message: aiomqtt.Message) -> bytes:
    return bytes(message.payload) if isinstance(message.payload, bytes | bytearray) else b""
