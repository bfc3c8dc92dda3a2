"""Upkeep that every worker and every API process does about once a second, so that none of them is special.

It has a thread of its own, so a worker's lease is renewed however long a transfer takes.
"""

import traceback
from collections.abc import Callable
from threading import Event, Thread
from time import monotonic

from redis import RedisError, ResponseError

from worker import logs
from worker.records import Hold
from worker.store import Store

_INTERVAL, _LEAST_INTERVAL = 1.0, 0.05  # seconds
_THOROUGH_EVERY, _WARN_EVERY = 60.0, 600.0  # seconds
_FILLING = 0.75  # of the store's limit


class Upkeep:
    def __init__(self, store: Store, lease_seconds: float, worker: str | None = None) -> None:
        self.hold: Hold | None = None  # the job that this worker has, or is claiming
        self.chore: Callable[[], None] = lambda: None
        self.failures = 0
        self._store, self._worker, self._interval = store, worker, min(_INTERVAL, lease_seconds / 4)
        self._next_thorough = self._next_warning = 0.0
        self._is_away, self._is_stopping, self._woken = False, False, Event()
        self._thread = Thread(target=self._run, name="upkeep", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._is_stopping = True
        self._woken.set()
        self._thread.join(1.0)

    def expect(self, deadline: float) -> None:
        """A job has been queued with a deadline of so many seconds. Sweeps that follow know of it."""
        if deadline < self._interval:
            self._woken.set()

    def _run(self) -> None:
        while not self._is_stopping:
            pause = self._interval
            try:
                pause = min(max(self._do(), _LEAST_INTERVAL), pause)
                if self._is_away:
                    logs.info("redis is back")
                self._is_away = False
            except RedisError as error:
                if not (self._is_away or isinstance(error, ResponseError)):  # the connection has logged those
                    logs.warning("redis is away", cause=str(error))
                self._is_away, self._next_thorough, self.failures = True, 0.0, self.failures + 1
            except Exception:  # without this thread, leases would lapse under a living worker
                logs.warning("upkeep failed", traceback=traceback.format_exc())
            self._woken.wait(pause)
            self._woken.clear()

    def _do(self) -> float:
        """Returns the seconds until the next deadline of a queued job."""
        if self._worker:
            self._store.be_present(self._worker, self.hold)
        is_thorough = (now := monotonic()) >= self._next_thorough
        taken, repaired, next_deadline = self._store.sweep(is_thorough)
        if is_thorough:
            self._next_thorough = now + _THOROUGH_EVERY
        for id in taken:
            logs.warning("job taken back from a silent worker", **self._store.log_fields(id))
        for id in repaired:
            logs.warning("job was neither queued nor leased, and is repaired", **self._store.log_fields(id))
        if not self._worker and now >= self._next_warning:
            self._warn_if_filling(now)
        self.chore()
        return next_deadline

    def _warn_if_filling(self, now: float) -> None:
        counts = self._store.counts()
        if (share := 1 - counts.free_bytes / max(counts.limit_bytes, 1)) >= _FILLING:
            advice = "Delete old jobs with `cmo jobs --delete-older-than`, or raise CMO_STORE_MEGABYTES."
            logs.warning("the store is filling up", percent=round(100 * share), advice=advice)
            self._next_warning = now + _WARN_EVERY
