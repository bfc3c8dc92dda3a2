"""The quick jobs of a batch, solved back to back while the results of the last few are stored in one write.

A prefetched job stays queued until its result is stored. So whatever goes wrong with one, there is one cure: it goes
back to the queue, and is claimed in the usual way.
"""

from collections import deque
from contextlib import suppress
from typing import Any

from redis import RedisError

from worker import logs
from worker.channel import ChannelClosed, Child
from worker.records import Claim, Parts, Solved
from worker.server import ValueTooLarge
from worker.shutdown import Shutdown
from worker.store import Store

QUICK = 0.05  # seconds for a job: beside a longer one, its two writes to disk do not count
_AHEAD, _MOST_AHEAD = 0.1, 24  # seconds of work, and jobs: what another key's job may have to wait for
_MOST_BYTES = 2**16  # on their way to the compute process: its socket holds these, so sending never blocks
_PATIENCE = 1.0  # seconds for a job that has turned out slow to say so


class Prefetch:
    def __init__(self, store: Store, child: Child, order: dict[str, Any], shutdown: Shutdown) -> None:
        self._store, self._child, self._order, self._shutdown = store, child, order, shutdown
        self._sent: deque[Claim] = deque()
        self._solved: list[Solved] = []
        self._is_going = self._is_answering = self.is_child_fit = True

    def run(self, batches: list[str], seconds_each: float, most_megabytes: float) -> None:
        """Until the queue's front has no job of these batches, or one is slow."""
        ahead = min(round(_AHEAD / seconds_each), _MOST_AHEAD)
        try:
            while self._is_going and not self._shutdown.has_begun:
                self._exchange(batches, ahead - len(self._sent))
                if not self._sent:
                    return
                self._collect(len(self._sent) // 2, most_megabytes)
            self._collect(0, most_megabytes)
        except (ChannelClosed, RedisError, ValueTooLarge):
            self.is_child_fit = False
        with suppress(RedisError, ValueTooLarge):  # the sweep returns them in the end
            self._exchange([], 0, [claim.id for claim in self._sent])

    def _exchange(self, batches: list[str], count: int, returned: list[str] | None = None) -> None:
        room = _MOST_BYTES - sum(len(claim.request) + len(claim.warm_start) for claim in self._sent)
        solved, self._solved = self._solved, []
        stored, taken = self._store.exchange(solved, returned or [], batches, count, room)
        self._is_going &= len(stored) == len(solved)  # the store may be full
        self._sent += taken
        for claim in taken:
            order = self._order | {"deadline": None, "warnings": claim.warnings, "most_seconds": 2 * QUICK}
            self._child.send(order, claim.request, claim.warm_start)
        for job in stored:
            logs.info("job started", **job.claim.log_fields, attempt=1)
            logs.info("job left the worker", **job.claim.log_fields, status="finished", seconds=round(job.seconds, 4))

    def _collect(self, left: int, most_megabytes: float) -> None:
        """After a slow job, the compute process skips the others."""
        while len(self._sent) > left and self._is_answering:
            message = self._child.receive(_PATIENCE)
            header: dict[str, Any] = message.header if message else {"kind": "silent"}
            if not (message and header["kind"] == "result"):
                self._is_going = self._is_answering = False
                self.is_child_fit &= header["kind"] == "slow"
                return
            began, claim = header["began"], self._sent.popleft()
            self._solved.append(Solved(claim, Parts(*message.payloads), header["outcome"], began, header["seconds"]))
            if header["grown_megabytes"] > most_megabytes:
                self._is_going = self.is_child_fit = False
