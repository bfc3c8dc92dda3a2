"""Where tasks run: small ones on the spot, and the others in helper processes, so that none holds up other clients."""

import asyncio
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from time import monotonic
from typing import Any

from cmo_engine import Fault, RequestError
from cmo_engine.spec.faults import refusal
from service.api import tasks
from service.api.errors import unavailable
from service.settings import ServiceSettings
from worker.channel import ChannelClosed, Child, Message

_HELPERS = 4
_TASK_SECONDS = 120
# A task this small takes a few milliseconds at most. A short request can expand to any size, so it is tried
# under these limits, and handed to a helper if it meets one.
_SMALL_BYTES = {
    "admit": 16_000,
    "validate": 4000,
    "trajectory": 100_000,
    "multipliers": 200_000,
    "brief": 16_000,
    "batch_ids": 200_000,
    "batch_table": 50_000,
}
_SMALL_LIMITS = {"variables": 2000, "constraints": 2000, "terms": 10_000, "nonzeros": 50_000}


class Helpers:
    def __init__(self, settings: ServiceSettings) -> None:
        self._settings = settings
        self._limits = settings.limits.model_dump()
        self._small_limits = {name: min(limit, _SMALL_LIMITS.get(name, limit)) for name, limit in self._limits.items()}
        self._caps = settings.model_dump(
            include={"max_time_limit", "max_batch", "max_body_bytes", "memory_megabytes", "webhook_urls"}
        )
        self._caps["max_queued"] = min(settings.max_queued, settings.max_queued_per_key)
        self._caps["solver_nonzeros"] = settings.limits.nonzeros
        self._own, self._children = threading.local(), set[Child]()
        self._threads = ThreadPoolExecutor(_HELPERS, "helper")  # each thread owns one process
        share = _HELPERS // 2 if len(settings.api_keys) > 1 else _HELPERS  # no key can occupy them all
        self._shares = defaultdict[str, asyncio.Semaphore](lambda: asyncio.Semaphore(share))
        self._threads.submit(self._child)  # the others start when they are needed

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for child in list(self._children):
            child.process.kill()

    async def run(
        self, owner: str, task: str, *payloads: bytes, until: float | None = None, **arguments: Any
    ) -> Message:
        """Raises RequestError for a request at fault; and a 503 if the monotonic clock passes `until`."""
        header = {"task": task, **self._caps, **arguments}
        answer = None
        if sum(map(len, payloads)) <= _SMALL_BYTES.get(task, -1) and not arguments.get("is_batch"):
            answer = tasks.run(Message(header | {"limits": self._small_limits, "check_until": None}, list(payloads)))
        if answer is None or any("limit" in fault["message"] for fault in answer.header.get("faults", ())):
            message = Message(header | {"limits": self._limits}, list(payloads))
            try:
                async with asyncio.timeout(until and until - monotonic()), self._shares[owner]:
                    answer = await asyncio.get_running_loop().run_in_executor(self._threads, self._in_helper, message)
            except TimeoutError:
                raise unavailable(
                    "The server is too busy to read this in time. No job was made. Try again.", 5
                ) from None
        if "faults" in answer.header:
            raise RequestError(Fault(**fault) for fault in answer.header["faults"])
        return answer

    def _child(self) -> Child:
        child: Child | None = getattr(self._own, "child", None)
        if child is None or not child.is_alive:
            self._children.discard(child)
            child = self._own.child = Child("service.api.tasks", self._settings.memory_megabytes)
            self._children.add(child)
        return child

    def _in_helper(self, message: Message) -> Message:
        child = self._child()
        try:
            child.send(message.header, *message.payloads)
            answer = child.receive(_TASK_SECONDS)
        except ChannelClosed:
            child.kill()
            raise unavailable("The process that reads requests died. Try again.") from None
        if answer is None or "out_of_memory" in answer.header:
            child.kill()
            limit = f"{_TASK_SECONDS} s" if answer is None else f"{self._settings.memory_megabytes:,} MB of memory"
            raise refusal("", f"Reading this takes more than the limit of {limit}. Make it smaller.")
        return answer
