"""A worker process, as `cmo serve` starts it."""

from worker.queue_worker import work
from worker.settings import WorkerSettings

work(WorkerSettings.from_environment())
