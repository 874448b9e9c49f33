"""Tries what the agent would do at its start, under another client id and without writing state."""

import asyncio
import os
import sqlite3
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from paho.mqtt.reasoncodes import ReasonCode

from edge_agent.config.agent import Settings
from edge_agent.errors import InputError
from edge_agent.gateways.decoder import Decoder
from edge_agent.service.database import check_version, open_read_only
from edge_agent.service.folder import DATABASE, new_client_id
from edge_agent.service.link import Link, Role

PATIENCE_S = 20


async def check_all(settings: Settings, tell: Callable[[str], None]) -> None:
    tell("settings: ok")
    if settings.state:
        _check_folder(settings.state)
        tell(f"state: ok, {settings.state}")
    topics = settings.topics.names
    meters = settings.topics.only_meters or ("+",)
    filters = [topics.input(meter, source) for meter in meters for source in ("power", "waveform")]
    filters += [pattern for source in settings.sources for pattern in Decoder(source).filters]
    changed = asyncio.Event()
    link = Link(settings.broker, Role(new_client_id(), filters, lambda _: None, on_change=changed.set))
    task = asyncio.create_task(link.run())
    try:
        async with asyncio.timeout(PATIENCE_S):
            while not link.ready:
                await changed.wait()
                changed.clear()
                if not link.ready and (link.failures or "refused" in (link.trouble or "")):
                    raise InputError(f"broker {link.address}: {link.trouble}")
            await _check_publishing(link, f"{topics.status(settings.name)}-check")
        await link.say_goodbye()
    except TimeoutError:
        raise InputError(f"broker {link.address}: it does not answer") from None
    finally:
        task.cancel()
    tell(f"broker: ok, {link.address}, MQTT {'5' if link.is_mqtt5 else '3.1.1'}, {len(filters)} subscriptions accepted")


async def _check_publishing(link: Link, topic: str) -> None:
    verdict: asyncio.Future[ReasonCode] = asyncio.get_running_loop().create_future()
    link.on_published = lambda _, reason: verdict.set_result(reason)
    if link.connection:
        link.connection.client.publish(topic, b"", 1)
    if (await verdict).is_failure:
        raise InputError(
            f"broker {link.address}: publish to {topic} refused: {str(verdict.result()).lower()}; check its ACL"
        )


def _check_folder(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.resolve().parents) if os.access(path, os.F_OK))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot use {folder} as the state folder: {nearest} is no folder that this user may write to")
    if (folder / DATABASE).exists():
        try:
            with closing(open_read_only(folder / DATABASE)) as database:
                check_version(database, folder)
        except sqlite3.Error as error:
            raise InputError(f"cannot read the state in {folder} ({error}); the agent would set it aside") from None
