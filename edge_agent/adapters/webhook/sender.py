"""Posts in the background, so that a dead address delays nothing."""

import asyncio
import time
from base64 import b64encode
from contextlib import suppress

import aiohttp

from edge_agent.adapters.webhook.settings import WebhookSettings
from edge_agent.model.alerts import Alert, AlertCleared
from edge_agent.model.messages import ApplianceRun, Message
from edge_agent.runtime.interfaces import MessageFeed
from edge_agent.runtime.logs import RateLimitedLog

MAX_WAITING, ANSWER_WITHIN_S, RETRY_AFTER_S = 200, 10, (2, 20)
OLDEST_RUN_S = 3600
UNEVENTFUL = ("fridge", "freezer", "heat_pump", "water_heater")  # they run by themselves, all day


class Webhook:
    def __init__(self, settings: WebhookSettings, agent: MessageFeed) -> None:
        self._settings, self._agent, self._log = settings, agent, RateLimitedLog()
        self._waiting: asyncio.Queue[Message] = asyncio.Queue(MAX_WAITING)
        agent.subscribe(self._note)

    async def run(self) -> None:
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(ANSWER_WITHIN_S)) as session:
            while True:
                message = await self._waiting.get()
                if await self._is_hidden(message):
                    continue
                for pause in (0, *RETRY_AFTER_S):
                    await asyncio.sleep(pause)
                    if (fault := await self._post(session, message)) is None:
                        break
                    self._log.warn("post", "the webhook fails: %s", fault)

    def _note(self, messages: list[Message]) -> None:
        for message in filter(self._is_wanted, messages):
            if self._waiting.full():
                self._waiting.get_nowait()
                self._log.warn("full", "the webhook is %d messages behind, so the oldest are dropped", MAX_WAITING)
            self._waiting.put_nowait(message)

    def _is_wanted(self, message: Message) -> bool:
        if not (isinstance(message, ApplianceRun) and self._settings.runs):
            return isinstance(message, Alert | AlertCleared)
        is_known = bool(message.appliance_name or message.kind) and message.kind not in UNEVENTFUL
        return is_known and time.time() - message.end_time.timestamp() < OLDEST_RUN_S

    async def _is_hidden(self, message: Message) -> bool:
        if not (isinstance(message, ApplianceRun) and (meter := await self._agent.overview(message.meter))):
            return False
        return any(each.id == message.appliance and each.is_hidden for each in meter.appliances)

    async def _post(self, session: aiohttp.ClientSession, message: Message) -> str | None:
        """What went wrong, without the address."""
        settings, is_json = self._settings, self._settings.format == "json"
        title = f"{message.meter}: {message.heading.label}"
        headers = {
            "Content-Type": "application/json" if is_json else "text/plain; charset=utf-8",
            "Title": title
            if title.isascii() and "=?" not in title
            else f"=?UTF-8?B?{b64encode(title.encode()).decode()}?=",
            "Priority": "high" if isinstance(message, Alert) else "default",
        }
        headers |= {"Authorization": f"Bearer {settings.token.get_secret_value()}"} if settings.token else {}
        url, body = (
            settings.url.get_secret_value() if settings.url else "",
            message.to_json() if is_json else message.summary,
        )
        with suppress(aiohttp.ClientError, OSError, ValueError):
            async with session.post(url, data=body.encode(), headers=headers, allow_redirects=False) as answer:
                return None if answer.status < 300 else f"it answers with status {answer.status}"
        return "it cannot be reached, or does not answer"
