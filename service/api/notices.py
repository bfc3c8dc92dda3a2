"""Waking the requests that wait on a job. One subscription serves them all, so a waiting client costs no connection."""

import asyncio
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from redis import RedisError, ResponseError

from worker.connection import DEMOTED
from worker.recovery import Upkeep
from worker.store import EVENTS, Store

_RECHECK = 5.0  # seconds after which a waiter looks for itself, should a notice have been lost


class Waiter:
    def __init__(self, notices: "Notices", seconds: float) -> None:
        self._notices, self.event = notices, asyncio.Event()
        self._deadline = asyncio.get_running_loop().time() + seconds

    async def wait(self) -> bool:
        """Until something may have changed. False if the time is already up."""
        remaining = self._deadline - asyncio.get_running_loop().time()
        if remaining <= 0 or self._notices.is_closing:
            return False
        with suppress(TimeoutError):
            async with asyncio.timeout(min(remaining, _RECHECK)):
                await self.event.wait()
        self.event.clear()
        return True


class Notices:
    def __init__(self, store: Store, upkeep: Upkeep) -> None:
        self._store, self._upkeep, self._loop = store, upkeep, asyncio.get_running_loop()
        self._waiters: defaultdict[str, set[Waiter]] = defaultdict(set)
        self._closing = threading.Event()
        threading.Thread(target=self._listen, name="notices", daemon=True).start()

    @property
    def is_closing(self) -> bool:
        return self._closing.is_set()

    def close(self) -> None:
        """Every waiting request is answered with what is known."""
        self._closing.set()
        self._wake(None)

    @contextmanager
    def watching(self, id: str, seconds: float, progress: bool = False) -> Iterator[Waiter]:
        """Enter this before reading the job, so that no change can fall between the two."""
        waiter, topics = Waiter(self, seconds), [f"ended {id}", *[f"progress {id}"] * progress]
        for topic in topics:
            self._waiters[topic].add(waiter)
        try:
            yield waiter
        finally:
            for topic in topics:
                self._waiters[topic].discard(waiter)
                if not self._waiters[topic]:
                    del self._waiters[topic]

    def _wake(self, topic: str | None) -> None:
        def wake() -> None:
            for waiters in self._waiters.values() if topic is None else [self._waiters.get(topic, set())]:
                for waiter in waiters:
                    waiter.event.set()

        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(wake)

    def _listen(self) -> None:
        while not self.is_closing:
            with suppress(RedisError), self._store.redis.pubsub() as subscription:
                failures = self._upkeep.failures  # after one, this connection may be dead
                DEMOTED.clear()
                # Just after a failover, the address may still lead to the demoted primary.
                subscription.execute_command("INFO", "replication")
                is_primary = True
                with suppress(ResponseError):  # INFO is not allowed
                    is_primary = "role:slave" not in str(subscription.connection.read_response())
                subscription.subscribe(EVENTS)
                while is_primary and not (self.is_closing or DEMOTED.is_set()) and self._upkeep.failures == failures:
                    if message := subscription.get_message(timeout=0.25):
                        # After a fresh subscription, anything may have been missed.
                        self._wake(message["data"].decode() if message["type"] == "message" else None)
            self._closing.wait(0.2)
