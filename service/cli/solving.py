"""Solving from the terminal, here or on a server: with live progress, and Ctrl-C as a cancel."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event
from typing import Any

import cmo_engine
from cmo_client import Client, JobError, TrajectoryArrays
from cmo_client.trajectory import as_arrays
from cmo_engine import Progress, Result
from service.cli import display
from worker.settings import WorkerSettings

RETRY_SECONDS = 3.0  # someone is waiting at the terminal


def solved(
    request: Any, url: str | None, api_key: str | None, with_trajectory: bool
) -> tuple[Result, TrajectoryArrays | None]:
    with display.progress_line() as show, _interrupt_as_cancel() as interrupted:
        if url:
            return _solved_remotely(request, url, api_key, with_trajectory, show)
        result = cmo_engine.solve(
            request,
            on_progress=lambda progress: show(progress) or interrupted.is_set(),
            limits=WorkerSettings.from_environment().limits,
        )
        return result, as_arrays(result.trajectory()) if with_trajectory else None


@contextmanager
def _interrupt_as_cancel() -> Iterator[Event]:
    """The first Ctrl-C stops the run and shows its best point; the second ends the command."""
    interrupted = Event()

    def interrupt(*_: object) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    usual = signal.signal(signal.SIGINT, interrupt)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, usual)


def _solved_remotely(
    request: Any, url: str, api_key: str | None, with_trajectory: bool, show: Callable[[Progress], None]
) -> tuple[Result, TrajectoryArrays | None]:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a queued job sends nothing that would wake us
    with Client(url, api_key, retry_seconds=RETRY_SECONDS) as client:
        id = client.submit(request).id
    with Client(url, api_key) as client:  # once the job is in, a restart of the server is waited out
        try:
            for progress in client.progress(id):
                show(progress)
        except KeyboardInterrupt:
            client.cancel(id)
        job = client.wait(id)
        if job.result is None:
            raise JobError(job)
        return job.result, client.trajectory(id) if with_trajectory else None
