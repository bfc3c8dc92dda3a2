"""Telling a receiver that a job or a batch has ended, as Standard Webhooks specifies.

The store keeps what is due, so deliveries outlive a restart, and any API process may make them. No job waits on one.
"""

import asyncio
import base64
import hmac
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import httpx
from redis import RedisError

from service.api.context import Context
from service.api.errors import ApiError
from service.receivers import is_allowed, signing_key
from worker import logs
from worker.store import Delivery

Summary = Callable[[Context, str, str], Awaitable[bytes]]  # takes the owner and the id
_PAUSES = (2, 5, 20, 60, 300, 1800, 7200, 18_000, 36_000)  # seconds, before each further attempt
_LOOK_EVERY, _TIMEOUT = 0.25, 10.0  # seconds
_MOST_AT_ONCE = 100
_GONE = 410


class Webhooks:
    def __init__(self, context: Context, summaries: dict[str, Summary]) -> None:
        """`summaries` has the body for a job and for a batch."""
        self._context, self._summaries = context, summaries
        self._key, self._pending = signing_key(context.settings.webhook_secret), set[asyncio.Task[None]]()

    async def run(self) -> None:
        context = self._context
        async with httpx.AsyncClient(trust_env=False, follow_redirects=False, timeout=_TIMEOUT) as http:
            while True:
                with suppress(RedisError):
                    room = _MOST_AT_ONCE - len(self._pending)
                    for delivery in await context.call(context.store.take_deliveries, room, 1.5 * _TIMEOUT):
                        self._pending.add(task := asyncio.create_task(self._deliver(http, delivery)))
                        task.add_done_callback(self._pending.discard)
                await asyncio.sleep(_LOOK_EVERY)

    async def _deliver(self, http: httpx.AsyncClient, delivery: Delivery) -> None:
        context = self._context
        with suppress(RedisError):  # then it falls due again
            try:
                cause = await self._post(http, delivery)
            except ApiError:  # the job is gone, or its table cannot be made just now
                cause = "its summary could not be read"
            pause = _PAUSES[delivery.attempt - 1] if cause and delivery.attempt <= len(_PAUSES) else None
            if cause:
                logs.warning("webhook failed", id=delivery.id, cause=cause, attempt=delivery.attempt, retry_in=pause)
            await context.call(context.store.settle_delivery, delivery, pause)

    async def _post(self, http: httpx.AsyncClient, delivery: Delivery) -> str | None:
        """Why it should be tried again, if it should."""
        if not is_allowed(delivery.url, self._context.settings.webhook_urls):
            return "its URL is no longer under CMO_WEBHOOK_URLS"
        body = await self._summaries[delivery.kind](self._context, delivery.owner, delivery.id)
        id, timestamp = f"{delivery.kind}_{delivery.id}", str(int(time.time()))
        signature = base64.b64encode(hmac.digest(self._key, f"{id}.{timestamp}.".encode() + body, "sha256")).decode()
        headers = {"webhook-id": id, "webhook-timestamp": timestamp, "webhook-signature": f"v1,{signature}"}
        headers["content-type"] = "application/json"
        try:  # its answer's body is not read
            async with (
                asyncio.timeout(_TIMEOUT),
                http.stream("POST", delivery.url, content=body, headers=headers) as answer,
            ):
                return None if answer.is_success or answer.status_code == _GONE else f"HTTP {answer.status_code}"
        except (httpx.HTTPError, TimeoutError) as error:
            return type(error).__name__
