"""`cmo solve`, `convert`, `jobs`, `status` and `cancel`."""

import logging
import sys
import warnings
from argparse import Namespace
from itertools import islice
from pathlib import Path
from typing import Any

import httpx
from pydantic_core import to_json

from cmo_client import ApiError, Client, JobError
from cmo_engine import RequestError, Result
from cmo_engine.spec.faults import printable
from service.cli import display
from service.cli.ampl import solve_stub
from service.cli.inputs import InputError, request_from
from service.cli.solving import RETRY_SECONDS, solved
from worker.settings import SetupError, WorkerSettings


def run(options: Namespace) -> int:
    request: Any = None
    warnings.filterwarnings("ignore", module="scipy")  # the result says what went wrong
    try:
        _check_where_to_save(options)
        if options.command == "ampl":
            return solve_stub(options)
        if options.command not in ("solve", "convert"):
            return _ask_server(options)
        if getattr(options, "verbose", False):
            _show_trace(options)
        request, data = request_from(options)
        return _solve(request, data, options) if options.command == "solve" else _print_json(request)
    except RequestError as error:
        display.show_faults(error.errors, request)
        return 2
    except (InputError, SetupError, httpx.InvalidURL, ApiError, JobError) as error:
        print(f"cmo: {printable(str(error))}", file=sys.stderr)
        return 3 if isinstance(error, ApiError | JobError) else 2


def _check_where_to_save(options: Namespace) -> None:
    """Before the solve, whose answer would else be lost."""
    if not (name := getattr(options, "save", None)):
        return
    if (path := Path(name)).suffix.lower() not in (".xlsx", ".csv"):
        raise InputError(f"Cannot write {name}: end its name with .xlsx or .csv.")
    if not path.resolve().parent.is_dir():
        raise InputError(f"Cannot write {name}: its folder does not exist.")
    if path.resolve() in (Path(each).resolve() for each in getattr(options, "data", ())):
        raise InputError(f"Saving to {name} would overwrite the data. Give another name.")


def _save(result: Result | None, options: Namespace) -> None:
    if name := getattr(options, "save", None):
        if result is None:
            raise InputError(f"Cannot write {name}: the job has no result.")
        try:
            result.save(name)
        except OSError as error:
            raise InputError(f"Cannot write {name}: {error.strerror}.") from None


def _show_trace(options: Namespace) -> None:
    if options.url:
        raise InputError("--verbose shows a solve that runs here. Leave out --url, or --verbose.")
    logger = logging.getLogger("cmo_engine")
    logger.addHandler(logging.StreamHandler())
    logger.setLevel(logging.DEBUG)


def _print_json(value: Any, indent: int | None = 2) -> int:
    """With escapes, unless the output is UTF-8, which is what readers of JSON expect."""
    is_utf8 = sys.stdout.encoding.lower().replace("-", "") == "utf8"
    print(to_json(value, indent=indent, ensure_ascii=not is_utf8, inf_nan_mode="strings").decode())
    return 0


def _ask_server(options: Namespace) -> int:
    with Client(options.url, options.api_key, retry_seconds=RETRY_SECONDS) as client:
        if options.command == "jobs" and options.delete_older_than is not None:
            count = client.delete_ended(older_than=options.delete_older_than, status=options.status, name=options.name)
            if options.json:
                return _print_json({"deleted": count}, None)
            print(f"Deleted {count:,} job{'s' * (count != 1)}.")
            return 0
        if options.command == "jobs":
            answer: Any = list(islice(client.jobs(status=options.status, name=options.name), max(options.limit, 0)))
        else:
            answer = client.job(options.id) if options.command == "status" else client.cancel(options.id)
    (_print_json if options.json else display.show_jobs if options.command == "jobs" else display.show_job)(answer)
    _save(getattr(answer, "result", None), options)
    return 0


def _solve(request: Any, data: dict[str, list[float]], options: Namespace) -> int:
    if options.plot:
        from service.cli import plot  # Matplotlib is slow to load
        from service.fit import fit_of

        plot.check_path(Path(options.plot))
    result, trajectory = solved(request, options.url, options.api_key, bool(options.plot))
    (_print_json if options.json else display.show_result)(result)
    _save(result, options)
    if trajectory:
        fit = None if result.mesh else fit_of(request, data, result, WorkerSettings.from_environment().limits)
        if data and not (fit or result.mesh):
            print("cmo: To have the data drawn too, name the fitted values: --output 'fitted = ...'", file=sys.stderr)
        plot.draw(trajectory, result, fit, Path(options.plot))
    return 0 if result.outcome == "optimal" else 1
