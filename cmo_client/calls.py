"""What each call of a client does, apart from waiting.

A call is a generator that yields what it waits for: a request to be sent, a pause, the next line of a stream. The
blocking client and the asynchronous one differ only in how they serve those.
"""

import os
import time
import uuid
from collections.abc import Generator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar
from urllib.parse import quote

import httpx
from pydantic import BaseModel

from cmo_client.encoding import checked, encoded, normalized
from cmo_client.errors import ApiError, JobError, Refused, error_of
from cmo_client.models import Batch, BatchReceipt, Deleted, Job, JobList, JobSummary, Status
from cmo_client.trajectory import TrajectoryArrays, as_arrays
from cmo_engine import Progress, Request, Result, Trajectory, Validation
from cmo_engine.spec.request import RequestLike

T = TypeVar("T")
Model = TypeVar("Model", bound=BaseModel)
Ending = TypeVar("Ending", Job, Batch)
_LONG_POLL = 30.0
_RETRIED = (429, 502, 503, 504)
_ANSWER_SECONDS = 150.0  # longer than any wait, and than the reading of the largest request


@dataclass
class Send:
    """Answered with the response. The body of a stream that succeeds is left to `NextLine`."""

    request: httpx.Request
    is_stream: bool


@dataclass
class Pause:
    seconds: float


class NextLine:
    """Answered with a line of the latest stream, or None at its end."""


@dataclass
class Emit(Generic[T]):
    """An item for the caller, who is iterating."""

    item: T


Headers: TypeAlias = Mapping[str, str] | None
JobId: TypeAlias = str | JobSummary
BatchId: TypeAlias = str | BatchReceipt | Batch
Statuses: TypeAlias = Status | Sequence[Status] | None
Need: TypeAlias = Send | Pause | NextLine
Steps: TypeAlias = Generator[Need, Any, T]
Items: TypeAlias = Generator[Need | Emit[T], Any, None]


def connection_settings(url: str | None, api_key: str | None) -> dict[str, Any]:
    url = url or os.environ.get("CMO_URL") or "http://127.0.0.1:8000"
    api_key = (api_key or os.environ.get("CMO_API_KEY", "")).strip()
    if not (api_key.isascii() and api_key.isprintable()):
        raise ApiError(401, "The API key has characters other than printable ASCII.")
    address = httpx.URL(url if "://" in url else f"http://{url}")
    return {
        "base_url": address,
        "headers": {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {api_key}"} if api_key else {}),
        "timeout": httpx.Timeout(_ANSWER_SECONDS, connect=5.0),
        "trust_env": address.host not in ("127.0.0.1", "localhost", "::1"),  # no proxy can reach this machine
    }


def _path(kind: str, given: JobId | BatchId) -> str:
    return f"/v1/{kind}/{quote(given if isinstance(given, str) else given.id, safe='') or '-'}"


def _keyed(headers: Headers, key: str | None = None) -> httpx.Headers:
    """With an idempotency key, which makes a POST safe to repeat."""
    keyed = httpx.Headers(headers)
    keyed["Idempotency-Key"] = key or keyed.get("Idempotency-Key") or uuid.uuid4().hex
    return keyed


def _filters(status: Statuses, name: str | None) -> dict[str, Any]:
    if status is not None and not status:
        raise ValueError("An empty status would choose every job. Leave it out if that is meant.")
    return {"status": status if status is None or isinstance(status, str) else list(status), "name": name}


class Calls:
    def __init__(self, http: httpx.Client | httpx.AsyncClient, retry_seconds: float) -> None:
        self._http, self._retry_seconds = http, retry_seconds

    def _send(
        self, method: str, path: str, body: Any = None, headers: Headers = None, is_stream: bool = False, **query: Any
    ) -> Steps[bytes]:
        request = self._http.build_request(
            method,
            path,
            content=None if body is None else encoded(body),
            headers=headers,
            params={name: value for name, value in query.items() if value is not None},
        )
        give_up, pause = None, 0.1
        while True:
            try:
                response: httpx.Response = yield Send(request, is_stream)
                if response.is_success:
                    return b"" if is_stream else response.content
                error = error_of(response)
                with suppress(KeyError, ValueError):
                    pause = max(float(response.headers["Retry-After"]), 0.1)
            except httpx.TransportError as cause:
                error = ApiError(None, f"Cannot reach the server at {self._http.base_url.netloc.decode()}: {cause}")
            give_up = give_up or time.monotonic() + self._retry_seconds
            if error.status not in (None, *_RETRIED) or time.monotonic() + pause > give_up:
                raise error
            yield Pause(pause)
            pause = min(2 * pause, 5.0)

    def _ask(self, model: type[Model], *request: Any, **query: Any) -> Steps[Model]:
        return model.model_validate_json((yield from self._send(*request, **query)))

    def _ended(self, model: type[Ending], path: str, timeout: float | None) -> Steps[Ending]:
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while True:
            wait = round(min(max(deadline - time.monotonic(), 0), _LONG_POLL), 3)
            if (found := (yield from self._ask(model, "GET", path, wait=wait))).has_ended:
                return found
            if time.monotonic() >= deadline:
                raise TimeoutError(f"{path} has not ended after {timeout:g} s. It goes on.")

    def solve(self, request: RequestLike, *, timeout: float | None = None, headers: Headers = None) -> Steps[Result]:
        """Submit, and wait for the result. After `timeout` seconds the job is cancelled, and TimeoutError raised."""
        request = checked(request)
        began, wait = time.monotonic(), _LONG_POLL if timeout is None else round(min(max(timeout, 0), _LONG_POLL), 3)
        job = yield from self._ask(Job, "POST", "/v1/jobs", normalized(request), _keyed(headers), wait=wait)
        if not job.has_ended:
            try:
                job = yield from self.wait(job, timeout=None if timeout is None else began + timeout - time.monotonic())
            except TimeoutError:
                if (job := (yield from self.cancel(job))).status != "finished":
                    raise TimeoutError(f"Job {job.id} had not ended after {timeout:g} s, and was cancelled.") from None
        if job.result is None:
            raise JobError(job)
        if isinstance(request, Request):
            job.result._indexes = request.problem._indexes
        return job.result

    def submit(
        self, request: RequestLike, *, idempotency_key: str | None = None, headers: Headers = None
    ) -> Steps[Job]:
        """`headers` may hold X-Request-ID and traceparent, for the server's log."""
        return self._ask(Job, "POST", "/v1/jobs", normalized(request), _keyed(headers, idempotency_key))

    def validate(self, request: RequestLike) -> Steps[Validation]:
        return self._ask(Validation, "POST", "/v1/validate", normalized(request))

    def job(self, id: JobId) -> Steps[Job]:
        return self._ask(Job, "GET", _path("jobs", id))

    def jobs(self, *, status: Statuses = None, name: str | None = None) -> Items[JobSummary]:
        """Newest first, fetched a page at a time. A name that ends in * matches by prefix."""
        cursor = None
        while True:
            page: JobList = yield from self._ask(JobList, "GET", "/v1/jobs", **_filters(status, name), cursor=cursor)
            for job in page.jobs:
                yield Emit(job)
            if (cursor := page.next_cursor) is None:
                return

    def wait(self, id: JobId, *, timeout: float | None = None) -> Steps[Job]:
        """The job once it has ended. Raises TimeoutError after `timeout` seconds."""
        return self._ended(Job, _path("jobs", id), timeout)

    def progress(self, id: JobId) -> Items[Progress]:
        """Reports as they come, until the job ends."""
        while True:
            yield from self._send("GET", _path("jobs", id) + "/events", is_stream=True)
            event = ""
            with suppress(httpx.TransportError):  # connect again
                while (line := (yield NextLine())) is not None:
                    if line.startswith("event: ") and (event := line.removeprefix("event: ")) == "done":
                        return
                    if line.startswith("data: ") and event == "progress":
                        yield Emit(Progress.model_validate_json(line.removeprefix("data: ")))
            yield Pause(0.1)

    def cancel(self, id: JobId) -> Steps[Job]:
        return self._ask(Job, "POST", _path("jobs", id) + "/cancel")

    def delete(self, id: JobId) -> Steps[None]:
        yield from self._send("DELETE", _path("jobs", id))

    def delete_ended(
        self, *, older_than: float | None = None, status: Statuses = None, name: str | None = None
    ) -> Steps[int]:
        """Delete the jobs that ended at least this many seconds ago, and tell how many they were."""
        query = _filters(status, name) | {"older_than": older_than}
        if name is not None:
            with suppress(Refused):  # by a server that knows of names
                yield from self._send("GET", "/v1/jobs", name="", limit=1)
                raise ApiError(None, "This server would ignore the name, and delete other jobs too. Upgrade it.")
        return (yield from self._ask(Deleted, "DELETE", "/v1/jobs", **query)).deleted

    def trajectory(self, id: JobId, *, max_points: int | None = None) -> Steps[TrajectoryArrays]:
        path = _path("jobs", id) + "/trajectory"
        return as_arrays((yield from self._ask(Trajectory, "GET", path, max_points=max_points)))

    def submit_batch(
        self,
        request: RequestLike,
        variations: Sequence[Mapping[str, Any]],
        *,
        webhook: str | None = None,
        headers: Headers = None,
    ) -> Steps[BatchReceipt]:
        """Queue one job for each JSON merge patch on the request."""
        body = {"request": normalized(request), "variations": list(variations)} | (
            {"webhook": webhook} if webhook else {}
        )
        return self._ask(BatchReceipt, "POST", "/v1/batches", body, _keyed(headers))

    def wait_for_batch(self, id: BatchId, *, timeout: float | None = None) -> Steps[Batch]:
        return self._ended(Batch, _path("batches", id), timeout)

    def batch_results(self, id: BatchId) -> Items[Job]:
        """Each job with its result, in the order of the variations. Deleted ones are passed over."""
        yield from self._send("GET", _path("batches", id) + "/results", is_stream=True)
        while (line := (yield NextLine())) is not None:
            yield Emit(Job.model_validate_json(line))

    def cancel_batch(self, id: BatchId) -> Steps[Batch]:
        return self._ask(Batch, "POST", _path("batches", id) + "/cancel")

    def delete_batch(self, id: BatchId) -> Steps[None]:
        yield from self._send("DELETE", _path("batches", id))

    def sweep(
        self, request: RequestLike, variations: Sequence[Mapping[str, Any]], *, timeout: float | None = None
    ) -> Steps[Batch]:
        """Submit a batch, and wait for its table."""
        receipt = yield from self.submit_batch(request, variations)
        return (yield from self.wait_for_batch(receipt, timeout=timeout))
