"""Upkeep that every worker and every API process does about once a second, so that none of them is special."""

from time import monotonic

from redis import RedisError

from worker import logs
from worker.store import Store

_INTERVAL = 1.0


class Upkeep:
    def __init__(self, store: Store, lease_seconds: float, worker: str | None = None) -> None:
        self._store, self._worker = store, worker
        self._interval = min(_INTERVAL, lease_seconds / 4)
        self._truce = min(2.0, lease_seconds / 2)
        self._next = 0.0
        self._connected_since: float | None = None
        self._is_away = False

    def do_if_due(self) -> None:
        if (now := monotonic()) < self._next:
            return
        self._next = now + self._interval
        try:
            if self._worker:
                self._store.be_present(self._worker)
            elif self._connected_since is None or now - self._connected_since < self._truce:
                self._store.redis.ping()
            if self._connected_since is None:
                self._connected_since = now
            # While Redis was away nobody could renew a lease, so living workers get a moment to do that first.
            if now - self._connected_since >= self._truce:
                for id in self._store.sweep():
                    logs.warning("job taken back from a silent worker", job_id=id)
            if self._is_away:
                logs.info("redis is back")
            self._is_away = False
        except RedisError as error:
            if not self._is_away:
                logs.warning("redis is away", cause=str(error))
            self._is_away, self._connected_since = True, None
