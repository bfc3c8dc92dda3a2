"""`cmo solve`, `jobs`, `status` and `cancel`."""

import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from threading import Event
from typing import Any

import httpx
from pydantic_core import to_json

import cmo_engine
from cmo_engine import Progress, RequestError, Result
from cmo_engine.spec.faults import printable
from service.cli import display
from service.cli.inputs import InputError, request_from
from service.client import ApiError, Client, JobError, TrajectoryArrays, as_arrays
from worker.settings import SetupError, WorkerSettings

_RETRY_SECONDS = 3.0  # someone is waiting at the terminal


def run(options: Namespace) -> int:
    request: Any = None
    warnings.filterwarnings("ignore", module="scipy")  # the result says what went wrong
    try:
        if options.command != "solve":
            return _ask_server(options)
        request = request_from(options)
        return _solve(request, options)
    except RequestError as error:
        display.show_faults(error.errors, request)
        return 2
    except (InputError, SetupError, httpx.InvalidURL, ApiError, JobError) as error:
        print(f"cmo: {printable(str(error))}", file=sys.stderr)
        return 3 if isinstance(error, ApiError | JobError) else 2


def _ask_server(options: Namespace) -> int:
    with Client(options.url, options.api_key, retry_seconds=_RETRY_SECONDS) as client:
        if options.command == "jobs" and options.delete_older_than is not None:
            count = client.delete_ended(older_than=options.delete_older_than, status=options.status)
            print(
                to_json({"deleted": count}).decode() if options.json else f"Deleted {count:,} job{'s' * (count != 1)}."
            )
            return 0
        if options.command == "jobs":
            answer: Any = list(islice(client.jobs(status=options.status), max(options.limit, 0)))
        else:
            answer = client.job(options.id) if options.command == "status" else client.cancel(options.id)
    if options.json:
        print(to_json(answer, indent=2).decode())
    else:
        (display.show_jobs if options.command == "jobs" else display.show_job)(answer)
    return 0


def _solve(request: Any, options: Namespace) -> int:
    if options.plot:
        from service.cli import plot  # Matplotlib is slow to load

        plot.check_path(Path(options.plot))
    with display.progress_line() as show, _interrupt_as_cancel() as interrupted:
        if options.url:
            result, trajectory = _solve_remotely(request, options, show)
        else:
            result = cmo_engine.solve(
                request,
                on_progress=lambda progress: show(progress) or interrupted.is_set(),
                limits=WorkerSettings.from_environment().limits,
            )
            trajectory = as_arrays(result.trajectory()) if options.plot else None
    if options.json:
        print(result.model_dump_json(indent=2))
    else:
        display.show_result(result)
    if trajectory:
        plot.draw(trajectory, result, Path(options.plot))
    return 0 if result.outcome == "optimal" else 1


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


def _solve_remotely(
    request: Any, options: Namespace, show: Callable[[Progress], None]
) -> tuple[Result, TrajectoryArrays | None]:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a queued job sends nothing that would wake us
    with Client(options.url, options.api_key, retry_seconds=_RETRY_SECONDS) as client:
        id = client.submit(request).id
    with Client(options.url, options.api_key) as client:  # once the job is in, a restart of the server is waited out
        try:
            for progress in client.progress(id):
                show(progress)
        except KeyboardInterrupt:
            client.cancel(id)
        job = client.wait(id)
        if job.result is None:
            raise JobError(job)
        return job.result, client.trajectory(id) if options.plot else None
