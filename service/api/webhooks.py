"""Telling a receiver that a job or a batch has ended, as Standard Webhooks specifies.

The store keeps what is due, so deliveries outlive a restart, and any API process may make them. No job waits on one.
"""

import asyncio
import base64
import hmac
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from email.utils import parsedate_to_datetime
from http.cookiejar import CookieJar, DefaultCookiePolicy
from typing import NamedTuple

import httpx
from redis import RedisError

from service.api.context import Context
from service.api.errors import ApiError
from service.receivers import is_allowed, signing_key
from worker import logs
from worker.records import Delivery

Summary = Callable[[Context, str, str], Awaitable[bytes]]  # takes the owner and the id
_PAUSES = (2, 5, 20, 60, 300, 1800, 7200, 18_000, 36_000)  # seconds, before each further attempt
_LOOK_EVERY, _TIMEOUT, _LONGEST_PAUSE = 0.25, 25.0, 86_400  # seconds
_MOST_AT_ONCE = 100
_GONE = 410


class _Failure(NamedTuple):
    cause: str
    retry_after: float = 0.0


def _seconds_of(retry_after: str) -> float:
    """That header has seconds or a date."""
    with suppress(ValueError, OverflowError):
        seconds = (
            int(retry_after) if retry_after.isdigit() else parsedate_to_datetime(retry_after).timestamp() - time.time()
        )
        return min(seconds, _LONGEST_PAUSE)
    return 0.0


class Webhooks:
    def __init__(self, context: Context, summaries: dict[str, Summary]) -> None:
        """`summaries` has the body for a job and for a batch."""
        self._context, self._summaries = context, summaries
        self._key, self._pending = signing_key(context.settings.webhook_secret), set[asyncio.Task[None]]()

    async def run(self) -> None:
        context, no_cookies = self._context, CookieJar(DefaultCookiePolicy(allowed_domains=()))
        async with httpx.AsyncClient(cookies=no_cookies, trust_env=False, timeout=_TIMEOUT) as http:
            while True:
                with suppress(RedisError):
                    room = _MOST_AT_ONCE - len(self._pending)
                    for delivery in await context.call(context.store.take_deliveries, room, _TIMEOUT + 5):
                        self._pending.add(task := asyncio.create_task(self._deliver(http, delivery)))
                        task.add_done_callback(self._pending.discard)
                await asyncio.sleep(_LOOK_EVERY)

    async def _deliver(self, http: httpx.AsyncClient, delivery: Delivery) -> None:
        context = self._context
        with suppress(RedisError):  # then it falls due again
            try:
                failure = await self._post(http, delivery)
            except ApiError:  # the job is gone, or its table cannot be made just now
                failure = _Failure("its summary could not be read")
            pause = None
            if failure:
                if delivery.attempt <= len(_PAUSES):
                    pause = max(_PAUSES[delivery.attempt - 1], failure.retry_after)
                job = await context.call(context.store.log_fields, delivery.id) if delivery.kind == "job" else {}
                failed = {"id": delivery.id, "cause": failure.cause, "attempt": delivery.attempt, "retry_in": pause}
                logs.warning("webhook failed", **failed, **job)
            await context.call(context.store.settle_delivery, delivery, pause)

    async def _post(self, http: httpx.AsyncClient, delivery: Delivery) -> _Failure | None:
        """Why it should be tried again, if it should."""
        if not is_allowed(delivery.url, self._context.settings.webhook_urls):
            return _Failure("its URL is no longer under CMO_WEBHOOK_URLS")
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
                if answer.is_success or answer.status_code == _GONE:
                    return None
                return _Failure(f"HTTP {answer.status_code}", _seconds_of(answer.headers.get("retry-after", "")))
        except (httpx.HTTPError, TimeoutError) as error:
            return _Failure(type(error).__name__)
