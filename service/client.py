"""A typed client of the HTTP API. Requests are as for `cmo_engine.solve`, with SymPy and NumPy values allowed."""

import os
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import quote

import httpx
import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError
from pydantic_core import to_json

from cmo_engine import Fault, Progress, Request, RequestError, Result, Trajectory, Validation
from cmo_engine.running.preparation import RequestLike
from cmo_engine.spec.body import read_json
from cmo_engine.spec.numbers import flatten
from cmo_engine.spec.schema_faults import schema_faults
from cmo_engine.spec.symbolic import to_text
from service.models import Batch, BatchReceipt, Deleted, ErrorDetails, Job, JobList, JobSummary, Status

__all__ = ["ApiError", "Batch", "Client", "Job", "JobError", "JobSummary", "Refused", "TrajectoryArrays"]

_LONG_POLL = 30.0
_RETRIED = (429, 502, 503, 504)
_ANSWER_SECONDS = 150.0  # longer than any wait, and than the reading of the largest request


class ApiError(Exception):
    """The server answered with an error; or, with `status` None, could not be reached."""

    def __init__(self, status: int | None, detail: str) -> None:
        Exception.__init__(self, detail)
        self.status, self.detail = status, detail

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.status, self.detail)


class Refused(ApiError, RequestError):
    """The request is at fault. It is a `RequestError`, as from the library, and `errors` lists the faults."""

    def __init__(self, status: int, detail: str, errors: list[Fault]) -> None:
        super().__init__(status, detail)
        self.errors = errors

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.status, self.detail, self.errors)


class JobError(Exception):
    """The job ended with no result."""

    def __init__(self, job: Job) -> None:
        super().__init__(f"Job {job.id} ended as {job.status} with no result. {job.error or ''}".strip())
        self.job = job

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.job,)


@dataclass(frozen=True)
class TrajectoryArrays:
    """The first axis of each array runs over the points. NaN stands for null; a ragged family is flattened."""

    t: NDArray[np.float64]
    step: NDArray[np.int64]
    objective: NDArray[np.float64]
    feasibility: NDArray[np.float64]
    stationarity: NDArray[np.float64]
    variables: dict[str, NDArray[np.float64]]
    multipliers: dict[str, NDArray[np.float64]]


def _array(column: list[Any]) -> NDArray[np.float64]:
    try:
        return np.array(column, float)
    except ValueError:
        return np.array([list(flatten(point)) for point in column], float)


def as_arrays(trajectory: Trajectory) -> TrajectoryArrays:
    return TrajectoryArrays(
        _array(trajectory.t),
        np.array(trajectory.step, np.int64),
        _array(trajectory.objective),
        _array(trajectory.feasibility),
        _array(trajectory.stationarity),
        {name: _array(column) for name, column in trajectory.variables.items()},
        {name: _array(column) for name, column in trajectory.multipliers.items()},
    )


def _plain(value: Any) -> Any:
    if isinstance(value, Request):
        return value.model_dump(mode="json", exclude_unset=True)
    if hasattr(value, "tolist"):
        return value.tolist()
    if (text := to_text(value)) is value:
        raise TypeError(f"{type(value).__name__} cannot be sent as JSON.")
    return float(value) if getattr(value, "is_number", False) else text


def _normalized(request: RequestLike) -> Any:
    """With SymPy and NumPy values made plain. A faulty one is left for the server, which finds all its faults."""
    if isinstance(request, str | bytes):
        request = read_json(request)
    try:
        return _plain(request if isinstance(request, Request) else Request.model_validate(request))
    except ValidationError as error:
        with suppress(ValueError):
            to_json(request)
            return request
        faults = schema_faults(error, Request)
        raise Refused(422, str(faults[0]), faults) from None


def _encoded(body: Any) -> bytes:
    return to_json(body, fallback=_plain, inf_nan_mode="strings")


class Client:
    """`url` and `api_key` default to CMO_URL and CMO_API_KEY.

    A call that fails for a passing reason is repeated for up to `retry_seconds`, as `Retry-After` asks. That is safe:
    each submission carries an idempotency key.
    """

    def __init__(self, url: str | None = None, api_key: str | None = None, *, retry_seconds: float = 60.0) -> None:
        url = url or os.environ.get("CMO_URL") or "http://127.0.0.1:8000"
        api_key = (api_key or os.environ.get("CMO_API_KEY", "")).strip()
        if not (api_key.isascii() and api_key.isprintable()):
            raise ApiError(401, "The API key has characters other than printable ASCII.")
        address = httpx.URL(url if "://" in url else f"http://{url}")
        self._retry_seconds = retry_seconds
        self._http = httpx.Client(
            base_url=address,
            headers={"Content-Type": "application/json"} | ({"Authorization": f"Bearer {api_key}"} if api_key else {}),
            timeout=httpx.Timeout(_ANSWER_SECONDS, connect=5.0),
            trust_env=address.host not in ("127.0.0.1", "localhost", "::1"),  # no proxy can reach this machine
        )

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _send(
        self, method: str, path: str, body: Any = None, key: str | None = None, stream: bool = False, **query: Any
    ) -> httpx.Response:
        request = self._http.build_request(
            method,
            path,
            content=None if body is None else _encoded(body),
            headers={"Idempotency-Key": key} if key else None,
            params={name: value for name, value in query.items() if value is not None},
        )
        give_up, pause = None, 0.1
        while True:
            try:
                response = self._http.send(request, stream=stream)
                if response.is_success:
                    return response
                error = _error_of(response)
                with suppress(KeyError, ValueError):
                    pause = max(float(response.headers["Retry-After"]), 0.1)
            except httpx.TransportError as cause:
                error = ApiError(None, f"Cannot reach the server at {self._http.base_url.netloc.decode()}: {cause}")
            give_up = give_up or time.monotonic() + self._retry_seconds
            if error.status not in (None, *_RETRIED) or time.monotonic() + pause > give_up:
                raise error
            time.sleep(pause)
            pause = min(2 * pause, 5.0)

    def solve(self, request: RequestLike) -> Result:
        """Submit, and wait for the result."""
        job = self._submit(request, None, _LONG_POLL)
        job = job if job.has_ended else self.wait(job.id)
        if job.result is None:
            raise JobError(job)
        return job.result

    def _submit(self, request: RequestLike, key: str | None, wait: float | None) -> Job:
        response = self._send("POST", "/v1/jobs", _normalized(request), key or uuid.uuid4().hex, wait=wait)
        return Job.model_validate_json(response.content)

    def submit(self, request: RequestLike, *, idempotency_key: str | None = None) -> Job:
        return self._submit(request, idempotency_key, None)

    def validate(self, request: RequestLike) -> Validation:
        return Validation.model_validate_json(self._send("POST", "/v1/validate", _normalized(request)).content)

    def job(self, id: str) -> Job:
        return Job.model_validate_json(self._send("GET", _path("jobs", id)).content)

    def jobs(self, *, status: Status | None = None) -> Iterator[JobSummary]:
        """Newest first, fetched a page at a time."""
        cursor = None
        while True:
            page = JobList.model_validate_json(self._send("GET", "/v1/jobs", status=status, cursor=cursor).content)
            yield from page.jobs
            if (cursor := page.next_cursor) is None:
                return

    def _polls(self, path: str, timeout: float | None) -> Iterator[bytes]:
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while True:
            yield self._send("GET", path, wait=round(min(max(deadline - time.monotonic(), 0), _LONG_POLL), 3)).content
            if time.monotonic() >= deadline:
                raise TimeoutError(f"{path} has not ended after {timeout:g} s. It goes on.")

    def wait(self, id: str, *, timeout: float | None = None) -> Job:
        """The job once it has ended. Raises TimeoutError after `timeout` seconds."""
        return next(
            job for job in map(Job.model_validate_json, self._polls(_path("jobs", id), timeout)) if job.has_ended
        )

    def progress(self, id: str) -> Iterator[Progress]:
        """Reports as they come, until the job ends."""
        while True:
            response, event = self._send("GET", _path("jobs", id) + "/events", stream=True), ""
            try:
                for line in response.iter_lines():
                    if line.startswith("event: ") and (event := line.removeprefix("event: ")) == "done":
                        return
                    if line.startswith("data: ") and event == "progress":
                        yield Progress.model_validate_json(line.removeprefix("data: "))
            except httpx.TransportError:
                pass  # connect again
            finally:
                response.close()
            time.sleep(0.1)

    def cancel(self, id: str) -> Job:
        return Job.model_validate_json(self._send("POST", _path("jobs", id) + "/cancel").content)

    def delete(self, id: str) -> None:
        self._send("DELETE", _path("jobs", id))

    def delete_ended(self, *, older_than: float, status: Status | None = None) -> int:
        """Delete the jobs that ended at least this many seconds ago, and tell how many they were."""
        response = self._send("DELETE", "/v1/jobs", older_than=older_than, status=status)
        return Deleted.model_validate_json(response.content).deleted

    def trajectory(self, id: str, *, max_points: int | None = None) -> TrajectoryArrays:
        response = self._send("GET", _path("jobs", id) + "/trajectory", max_points=max_points)
        return as_arrays(Trajectory.model_validate_json(response.content))

    def sweep(
        self,
        request: RequestLike,
        variations: Sequence[Mapping[str, Any]],
        *,
        timeout: float | None = None,
    ) -> Batch:
        """Run one job for each JSON merge patch on the request, and wait for the table."""
        body: dict[str, Any] = {"request": _normalized(request), "variations": list(variations)}
        receipt = BatchReceipt.model_validate_json(self._send("POST", "/v1/batches", body, uuid.uuid4().hex).content)
        batches = map(Batch.model_validate_json, self._polls(_path("batches", receipt.id), timeout))
        return next(batch for batch in batches if batch.has_ended)


def _path(kind: str, id: str) -> str:
    return f"/v1/{kind}/{quote(id, safe='') or '-'}"


def _error_of(response: httpx.Response) -> ApiError:
    try:
        details = ErrorDetails.model_validate_json(response.read())
    except ValidationError:
        return ApiError(response.status_code, f"HTTP {response.status_code} from what may not be a cmo server.")
    if details.errors:
        return Refused(response.status_code, details.detail, details.errors)
    return ApiError(response.status_code, details.detail)
