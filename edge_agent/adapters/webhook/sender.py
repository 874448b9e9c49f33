"""Posts alerts and finished appliance runs to a webhook, in the background, so that a dead URL delays nothing.

A run is one use of an appliance, such as a whole washing programme.
"""

import asyncio
import time
from base64 import b64encode

import aiohttp

from edge_agent.adapters.webhook.settings import WebhookSettings
from edge_agent.model.alerts import Alert, AlertCleared
from edge_agent.model.message_base import Message
from edge_agent.model.messages import ApplianceRun
from edge_agent.runtime.interfaces import MessageFeed
from edge_agent.runtime.logs import RateLimitedLog

MAX_QUEUED = 200  # When more messages than this are waiting, the oldest are dropped.
REQUEST_TIMEOUT_S = 10  # The time allowed for one attempt to post.
ATTEMPT_DELAYS_S = (0, 2, 20)  # The wait before each attempt. After the last attempt, the message is dropped.
MAX_RUN_AGE_S = 3600  # A run that ended longer ago, as in a backlog, is not worth a notification.
# These kinds of appliance run by themselves all day, so their runs are not posted.
AUTOMATIC_KINDS = ("fridge", "freezer", "heat_pump", "water_heater")


class Webhook:
    """Subscribes to the agent's messages, and posts those that a person would want as a notification.

    Delivery is best effort: the queue is in memory, and a message gets only a few attempts.
    """

    def __init__(self, settings: WebhookSettings, agent: MessageFeed) -> None:
        self._settings = settings
        self._agent = agent
        self._log = RateLimitedLog()
        self._queue: asyncio.Queue[Message] = asyncio.Queue(MAX_QUEUED)
        agent.subscribe(self._enqueue)

    async def run(self) -> None:
        """Post the queued messages one at a time, until cancelled."""
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(REQUEST_TIMEOUT_S)) as session:
            while True:
                message = await self._queue.get()
                if not await self._is_run_of_hidden_appliance(message):
                    await self._post_with_retries(session, message)

    def _enqueue(self, messages: list[Message]) -> None:
        for message in filter(self._is_wanted, messages):
            if self._queue.full():
                self._queue.get_nowait()
                self._log.warn("the webhook is %d messages behind, so the oldest are dropped", MAX_QUEUED, key="full")
            self._queue.put_nowait(message)

    def _is_wanted(self, message: Message) -> bool:
        """Return whether this is an alert, the end of one, or a recent run of an identified appliance."""
        if isinstance(message, Alert | AlertCleared):
            return True
        if not isinstance(message, ApplianceRun) or not self._settings.runs:
            return False
        is_identified = bool(message.appliance_name or message.kind)
        is_recent = time.time() - message.end_time.timestamp() < MAX_RUN_AGE_S
        return is_identified and is_recent and message.kind not in AUTOMATIC_KINDS

    async def _is_run_of_hidden_appliance(self, message: Message) -> bool:
        if not isinstance(message, ApplianceRun):
            return False
        overview = await self._agent.overview(message.meter)
        if overview is None:
            return False
        return any(appliance.id == message.appliance and appliance.is_hidden for appliance in overview.appliances)

    async def _post_with_retries(self, session: aiohttp.ClientSession, message: Message) -> None:
        for delay_s in ATTEMPT_DELAYS_S:
            await asyncio.sleep(delay_s)
            failure = await self._post(session, message)
            if failure is None:
                return
            self._log.warn("cannot post to the webhook: %s", failure, key="post")

    async def _post(self, session: aiohttp.ClientSession, message: Message) -> str | None:
        """Post a message once. Return None on success, or else the cause, which never includes the secret URL."""
        url = self._settings.url.get_secret_value() if self._settings.url else ""
        body = message.to_json() if self._settings.format == "json" else message.summary
        headers = self._headers(message)
        try:
            async with session.post(url, data=body.encode(), headers=headers, allow_redirects=False) as response:
                return None if response.status < 300 else f"the server responded with status {response.status}"
        except (aiohttp.ClientError, OSError, ValueError):
            return "the server cannot be reached, or does not respond"

    def _headers(self, message: Message) -> dict[str, str]:
        """Return the request's headers. The notification service ntfy uses `Title` and `Priority`."""
        headers = {
            "Content-Type": "application/json" if self._settings.format == "json" else "text/plain; charset=utf-8",
            "Title": _encode_header(f"{message.meter}: {message.heading.label}"),
            "Priority": "high" if isinstance(message, Alert) else "default",
        }
        if self._settings.token:
            headers["Authorization"] = f"Bearer {self._settings.token.get_secret_value()}"
        return headers


def _encode_header(text: str) -> str:
    """Encode text as in RFC 2047 if it is not ASCII, or could be mistaken for encoded text."""
    if text.isascii() and "=?" not in text:
        return text
    return f"=?UTF-8?B?{b64encode(text.encode()).decode()}?="
