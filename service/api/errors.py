"""Every error as application/problem+json."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from redis import RedisError
from redis.exceptions import AuthenticationError, NoPermissionError, OutOfMemoryError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import Match, Mount

from cmo_client.models import ErrorDetails
from cmo_engine import Fault, RequestError
from cmo_engine.spec.faults import pointer, printable
from service.api.tracing import REQUEST_ID
from worker import logs
from worker.server import ValueTooLarge
from worker.store import NewerFormat

PROBLEM_JSON = "application/problem+json"
_MEANINGS = {
    401: "The API key is missing or unknown.",
    403: "The request came from a web page of another origin, or under an unknown host name.",
    404: "It does not exist, has expired, or belongs to another key.",
    409: "The job has no result.",
    413: "The body is past the size limit.",
    415: "The body has a `Content-Encoding` other than gzip.",
    422: "The request is at fault. `errors` gives the place, the cause and the fix of each fault.",
    429: "This key has too many queued jobs. Wait for `Retry-After` seconds.",
    503: "The store is away or full, or the server is busy. Wait for `Retry-After` seconds.",
}


class ApiError(Exception):
    def __init__(
        self, status: int, detail: str, headers: Mapping[str, str] | None = None, errors: list[Fault] | None = None
    ):
        self.status, self.detail, self.headers, self.errors = status, detail, headers, errors

    def response(self) -> Response:
        body = ErrorDetails(
            title=HTTPStatus(self.status).phrase, status=self.status, detail=self.detail, errors=self.errors
        )
        return Response(body.model_dump_json(), self.status, self.headers, PROBLEM_JSON)


def unavailable(detail: str, retry_after: int = 1) -> ApiError:
    return ApiError(503, detail, {"Retry-After": str(retry_after)})


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """The OpenAPI entries for these errors."""
    content = {PROBLEM_JSON: {"schema": {"$ref": "#/components/schemas/ErrorDetails"}}}
    return {status: {"description": _MEANINGS[status], "content": content} for status in statuses}


def _refused(faults: list[Fault]) -> ApiError:
    more = f" (and {len(faults) - 1} more in 'errors')" * (len(faults) > 1)
    return ApiError(422, f"{faults[0]}{more}", errors=faults)


def _as_api_error(error: Exception) -> ApiError:
    match error:
        case ApiError():
            return error
        case RequestError():
            return _refused(error.errors)
        case RequestValidationError():
            return _refused(
                [Fault(pointer=pointer(*e["loc"]), message=printable(e["msg"]) + ".") for e in error.errors()]
            )
        case HTTPException():
            return ApiError(error.status_code, f"{error.detail}. The routes are listed at /docs.", error.headers)
        case ClientDisconnect():
            return ApiError(400, "The body was cut short.")
        case ValueTooLarge():
            detail = f"The store cannot take this: {error}. Make it smaller, or have that raised."
            return ApiError(413, detail, errors=[Fault(pointer="", message=detail)])
        case OutOfMemoryError():
            return unavailable("The store is at its memory limit. Delete jobs, or wait for them to expire.", 30)
        case NoPermissionError() | AuthenticationError():
            return unavailable(
                "The store refuses this server's credentials. The server's log says what is lacking.", 30
            )
        case RedisError():
            return unavailable(
                "The store is away. Accepted jobs are safe. Try again; repeat a POST with its Idempotency-Key."
            )
        case NewerFormat():
            return unavailable("This was stored by a newer release of cmo. Upgrade the server.", 60)
    return ApiError(500, "The server failed. Its log has the details.")


def _allowed(request: Request) -> str:
    """Starlette names only the methods of the first route with this path."""
    if "route" not in request.scope or isinstance(request.scope["route"], Mount):
        return ""
    routes = request.app.router.routes
    scopes = ({**request.scope, "method": method} for method in ("DELETE", "GET", "HEAD", "POST"))
    return ", ".join(each["method"] for each in scopes if any(route.matches(each)[0] == Match.FULL for route in routes))


def install(app: FastAPI) -> None:
    async def answer(request: Request, error: Exception) -> Response:
        response = _as_api_error(error).response()
        response.headers[REQUEST_ID] = logs.CALL.get()["request_id"]  # a 500 passes no middleware
        if response.status_code == HTTPStatus.METHOD_NOT_ALLOWED:
            response.headers["Allow"] = _allowed(request) or response.headers.get("Allow", "GET, HEAD")
        return response

    expected = (
        ApiError,
        RequestError,
        RequestValidationError,
        HTTPException,
        ClientDisconnect,
        RedisError,
        NewerFormat,
        ValueTooLarge,
    )
    for kind in (*expected, Exception):
        app.add_exception_handler(kind, answer)
