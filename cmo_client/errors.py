"""What a client raises."""

from typing import Any

import httpx
from pydantic import ValidationError

from cmo_client.models import ErrorDetails, Job
from cmo_engine import Fault, RequestError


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


def error_of(response: httpx.Response) -> ApiError:
    try:
        details = ErrorDetails.model_validate_json(response.content)
    except ValidationError:
        return ApiError(response.status_code, f"HTTP {response.status_code} from what may not be a cmo server.")
    if details.errors:
        return Refused(response.status_code, details.detail, details.errors)
    return ApiError(response.status_code, details.detail)
