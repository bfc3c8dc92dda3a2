"""An RQ worker that takes job ids from the queue, and leaves all else to the store's own leases.

RQ's registries take a minute or more to notice a dead worker, and its work horse costs a fork for each job. So RQ
delivers, and never runs a function that a stored record names.
"""

import logging
import os
import socket
from contextlib import suppress
from time import monotonic, sleep
from typing import Any

from redis import RedisError
from rq import Queue, SimpleWorker
from rq.exceptions import StopRequested
from rq.job import Job
from rq.serializers import JSONSerializer
from rq.utils import now
from rq.worker_registration import register

from worker import logs
from worker.execution import Executor, Stopping
from worker.records import new_id
from worker.recovery import Upkeep
from worker.settings import WorkerSettings
from worker.shutdown import Shutdown
from worker.store import Store

_RQ_HEARTBEAT, _RQ_RECORD_SECONDS = 5.0, 60  # only `rq info` reads that record


class _Ticket(Job):
    """Its id is all that is needed, and the claim tells whether the job still exists."""

    def refresh(self) -> None:
        """Not fetched: that would put a round trip before each job."""


class _QueueWorker(SimpleWorker):
    dequeue_timeout = 1  # seconds, so that a stop is never far away
    connection_timeout = 5
    should_run_maintenance_tasks = False
    max_connection_wait_time = 1.0

    def __init__(self, store: Store, executor: Executor, shutdown: Shutdown) -> None:
        # Its preparation only asks Redis for this machine's address, by commands that it would need rights to.
        super().__init__(
            [store.queue], connection=store.redis, serializer=JSONSerializer, job_class=_Ticket, prepare_for_work=False
        )
        self.hostname, self.pid = socket.gethostname(), os.getpid()
        self._executor, self._told_to_stop, self._next_registration = executor, shutdown, 0.0

    def stay_registered(self) -> None:
        """The whole record is written, as it expires in a long pause."""
        if monotonic() >= self._next_registration:
            self.last_heartbeat = now()
            self.birth_date = self.birth_date or self.last_heartbeat
            with self.connection.pipeline() as pipeline:
                pipeline.hset(self.key, mapping=self.serialize() | {"state": "started"})
                pipeline.expire(self.key, _RQ_RECORD_SECONDS)
                register(self, pipeline)
                pipeline.execute()
            self._next_registration = monotonic() + _RQ_HEARTBEAT

    def bootstrap(self, *_: Any, **__: Any) -> None:
        """Without RQ's log handlers, or its command thread, which can hang a shutdown."""

    def teardown(self) -> None:
        """The loop is entered again after an error, as the same worker."""

    def _install_signal_handlers(self) -> None:
        """Those of `work` stay in force."""

    def check_for_suspension(self, burst: bool) -> None:
        """There is no suspending; this saves a round trip a job."""

    def set_state(self, state: str, pipeline: Any = None) -> None:
        """Not stored: the write would put a flush to disk between each job's end and the read of its result."""
        self._state = state

    def heartbeat(self, timeout: int | None = None, pipeline: Any = None) -> None:
        if self._told_to_stop.has_begun:
            raise StopRequested
        self._executor.keep_child_alive()

    def execute_job(self, job: Job, queue: Queue) -> None:
        try:
            self._executor.execute(job.id)
        except Stopping:
            raise StopRequested from None


def work(settings: WorkerSettings) -> None:
    """Run jobs until SIGTERM or SIGINT."""
    logs.configure("worker", settings.log_level)
    # RQ reports each failed attempt; Redis's errors, and that it is away, are logged once elsewhere.
    logging.getLogger("rq.worker").addFilter(
        lambda record: bool(record.exc_info and not isinstance(record.exc_info[1], RedisError))
    )
    shutdown, name = Shutdown(settings.drain_seconds), f"{socket.gethostname()}:{new_id()}"
    store = Store(settings)
    upkeep = Upkeep(store, settings.lease_seconds, name)
    executor = Executor(store, upkeep, settings, shutdown)
    worker = _QueueWorker(store, executor, shutdown)
    upkeep.chore = worker.stay_registered
    logs.info("worker started")
    try:
        while not shutdown.has_begun:
            worker.work()
            sleep(0.3 * (not shutdown.has_begun))
    finally:
        executor.close()
        upkeep.stop()
        with suppress(RedisError):
            store.be_present(name, leaving=True)
            worker.register_death()  # type: ignore[no-untyped-call]
        logs.info("worker stopped")
