"""The routes of jobs. Stored JSON goes out as it is, without being parsed again."""

import json
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import islice
from math import inf
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import StreamingResponse
from redis import RedisError

import cmo_engine
from cmo_client.models import Deleted, Job, JobList, Status
from cmo_engine import Result, Trajectory, Validation
from cmo_engine.spec.faults import refusal
from cmo_engine.spec.result import Multipliers
from service.api.admission import admit
from service.api.context import LONGEST_WAIT, Context, Format, IdempotencyKey, Owner, Shared, Wait, not_found
from service.api.errors import ApiError, documented
from service.api.filters import Names, known_parameters
from service.api.notices import Waiter
from service.api.openapi import CSV, REQUEST_BODY, TABLES, XLSX
from service.api.proxy import location
from worker import logs
from worker.records import FINAL, Record, log_fields, new_id
from worker.store import NewerFormat

router = APIRouter(prefix="/v1", tags=["jobs"], responses=documented(401, 403, 422, 503))
_SUMMARY = ("name", "status", "created_at", "started_at", "ended_at", "attempts", "progress", "summary", "error")
_WHOLE = (*_SUMMARY, "result")
CANCEL_WAIT = 1.0
_NO_TRAJECTORY = json.dumps(
    {name: {} if name in ("variables", "multipliers") else [] for name in Trajectory.model_fields}
)


def json_response(body: bytes, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(body, status, headers, "application/json")


def file_response(body: bytes, name: str, format: str = "csv") -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}.{format}"'}
    return Response(body, 200, headers, "text/csv" if format == "csv" else XLSX)


def _time(milliseconds: bytes | None) -> str | None:
    if milliseconds is None:
        return None
    return (
        datetime.fromtimestamp(int(milliseconds) / 1000, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    )


def _summary(id: str, record: Record) -> dict[str, Any]:
    return {
        "id": id,
        "name": record["name"].decode() if "name" in record else None,
        "status": record["status"].decode(),
        **{name: _time(record.get(name)) for name in ("created_at", "started_at", "ended_at")},
        "attempts": int(record["attempts"]),
        "progress": json.loads(record.get("progress", "null")),
        "outcome": json.loads(record.get("summary", "{}")).get("outcome"),
        "error": record["error"].decode() if "error" in record else None,
    }


def _job(id: str, record: Record) -> bytes:
    summary = json.dumps(_summary(id, record), separators=(",", ":")).encode()
    return b'%s,"result":%s}' % (summary[:-1], record.get("result", b"null"))


async def whole_jobs(context: Context, owner: str, ids: Sequence[str]) -> list[bytes]:
    """Those that still exist."""
    records = await context.call(context.store.read, owner, ids, _WHOLE)
    return [_job(id, record) for id, record in zip(ids, records, strict=True) if record]


async def job_summary(context: Context, owner: str, id: str) -> bytes:
    return json.dumps(_summary(id, await context.record(owner, id, _SUMMARY))).encode()


def _has_ended(record: Record) -> bool:
    return record["status"].decode() in FINAL


async def ended(context: Context, owner: str, id: str, seconds: float, fields: tuple[str, ...] = _WHOLE) -> Record:
    """The job's record once it has ended, or when the time is up."""
    with context.notices.watching(id, min(seconds, LONGEST_WAIT)) as waiter:
        return await _until_ended(context, owner, id, waiter, fields)


async def _until_ended(context: Context, owner: str, id: str, waiter: Waiter, fields: tuple[str, ...]) -> Record:
    while not _has_ended(record := await context.record(owner, id, fields)) and await waiter.wait():
        pass
    return record


@router.post(
    "/jobs",
    status_code=202,
    response_model=Job,
    response_description="The job was accepted. `Location` is its address.",
    responses={200: {"model": Job, "description": "The job ended within `wait`."}, **documented(413, 415, 429)},
    openapi_extra=REQUEST_BODY,
)
async def submit_job(
    request: Request, context: Shared, owner: Owner, wait: Wait = 0, idempotency_key: IdempotencyKey = None
) -> Response:
    """Check a request and queue it. Once accepted, the job reaches a final status whatever dies in between."""
    body, id = await context.body(request), new_id()
    with context.notices.watching(id, min(wait, LONGEST_WAIT)) as waiter:
        admission, name = await admit(context, owner, body, idempotency_key, id)
        record = {"status": b"queued", "created_at": b"%d" % admission.created_at, "attempts": b"0"}
        record |= {"name": name.encode()} if name else {}
        if admission.verdict == "repeated":
            record = await ended(context, owner, admission.id, wait)
        elif wait:
            with suppress(RedisError, ApiError):  # an error now would hide the accepted job's id from the client
                await waiter.wait()
                record = await _until_ended(context, owner, id, waiter, _WHOLE)
    status = 200 if wait and _has_ended(record) else 202
    return json_response(_job(admission.id, record), status, location(request, f"/v1/jobs/{admission.id}"))


@router.get("/jobs", response_model=JobList, dependencies=[Depends(known_parameters)])
async def list_jobs(
    context: Shared,
    owner: Owner,
    status: Annotated[tuple[Status, ...], Query(description="Only jobs with one of these statuses.")] = (),
    name: Names = (),
    limit: Annotated[int, Query(ge=1, le=1000, description="Most jobs on the page.")] = 50,
    cursor: Annotated[str | None, Query(pattern="^[0-9]{1,15}$", description="The last page's `next_cursor`.")] = None,
) -> Response:
    """List this key's jobs, newest first, without their results."""
    found = context.store.find(owner, status, name, int(cursor) if cursor else None, limit + 1)
    page = await context.call(lambda: list(islice(found, limit + 1)))
    ids = list(dict.fromkeys(id for _, id in page[:limit]))  # one that changes its status may be found twice
    records = await context.call(context.store.read, owner, ids, _SUMMARY)
    jobs = [_summary(id, record) for id, record in zip(ids, records, strict=True) if record]
    jobs = [job for job in jobs if not status or job["status"] in status]
    next_cursor = str(page[limit - 1][0]) if len(page) > limit else None
    return json_response(json.dumps({"jobs": jobs, "next_cursor": next_cursor}).encode())


@router.delete("/jobs", dependencies=[Depends(known_parameters)])
async def delete_ended_jobs(
    context: Shared,
    owner: Owner,
    older_than: Annotated[
        float | None, Query(ge=0, le=1e12, description="Seconds since a job ended; 0 for all. Needed without `name`.")
    ] = None,
    status: Annotated[
        tuple[Literal["finished", "failed", "cancelled"], ...], Query(description="Only jobs with one of these.")
    ] = (),
    name: Names = (),
) -> Deleted:
    """Delete this key's jobs that ended at least so long ago. Queued and running jobs are left alone."""
    if older_than is None and not name:
        raise refusal("/query/older_than", "Say which jobs to delete, by 'older_than' (0 for all) or by 'name'.")
    deleted = await context.call(context.store.delete_ended, owner, status, name, older_than or 0)
    logs.info("ended jobs deleted", count=deleted)
    return Deleted(deleted=deleted)


@router.get("/jobs/{id}", response_model=Job, responses=documented(404))
async def get_job(id: str, context: Shared, owner: Owner, wait: Wait = 0) -> Response:
    """Get a job, with its result once it has one."""
    return json_response(_job(id, await ended(context, owner, id, wait)))


async def _result(context: Context, owner: str, id: str) -> bytes:
    record = await context.record(owner, id, ["status", "result"])
    if "result" in record:
        return record["result"]
    advice = "and it will get none" if _has_ended(record) else f"so far. Wait with GET /v1/jobs/{id}?wait=60"
    raise ApiError(409, f"The job's status is '{record['status'].decode()}'. It has no result {advice}.")


@router.get("/jobs/{id}/result", response_model=Result, responses={200: TABLES, **documented(404, 409)})
async def get_result(
    id: str,
    context: Shared,
    owner: Owner,
    format: Annotated[
        Literal["json", "csv", "xlsx"], Query(description="`csv` and `xlsx` give it as tables.")
    ] = "json",
) -> Response:
    """Get the result alone."""
    body = await _result(context, owner, id)
    if format == "json":
        return json_response(body)
    [body] = (await context.helpers.run(owner, "answer_tables", body, format=format)).payloads
    return file_response(body, f"answer-{id}", format)


@router.get("/jobs/{id}/multipliers", response_model=Multipliers, responses=documented(404, 409))
async def get_multipliers(id: str, context: Shared, owner: Owner) -> Response:
    """Get the final multipliers of the constraints and the bounds."""
    answer = await context.helpers.run(owner, "multipliers", await _result(context, owner, id))
    return json_response(answer.payloads[0])


@router.get("/jobs/{id}/trajectory", response_model=Trajectory, responses={200: CSV, **documented(404)})
async def get_trajectory(
    id: str,
    context: Shared,
    owner: Owner,
    format: Format = "json",
    max_points: Annotated[int | None, Query(ge=2, description="Thin it to at most this many points.")] = None,
) -> Response:
    """Get the run as columns. While the job runs this is the run so far, which is empty at first."""
    body = (await context.record(owner, id, ["trajectory"])).get("trajectory", _NO_TRAJECTORY.encode())
    if format == "csv" or max_points:
        [body] = (await context.helpers.run(owner, "trajectory", body, format=format, max_points=max_points)).payloads
    return file_response(body, f"trajectory-{id}") if format == "csv" else json_response(body)


@router.get("/jobs/{id}/request", responses={200: {"model": cmo_engine.Request}, **documented(404)})
async def get_request(id: str, context: Shared, owner: Owner) -> Response:
    """Get the request, ready to be posted again."""
    return json_response((await context.record(owner, id, ["request"]))["request"])


@router.get(
    "/jobs/{id}/events",
    response_class=StreamingResponse,
    responses={200: {"description": "The events.", "content": {"text/event-stream": {}}}, **documented(404)},
)
async def stream_events(id: str, context: Shared, owner: Owner) -> Response:
    """Follow a job as server-sent events: `progress` several times a second, then `done` with the whole job."""
    await context.record(owner, id, [])
    headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
    return StreamingResponse(_events(context, owner, id), 200, headers, "text/event-stream")


async def _events(context: Context, owner: str, id: str) -> AsyncIterator[bytes]:
    sent = None
    with context.notices.watching(id, inf, progress=True) as waiter:
        while True:
            try:
                record = await context.record(owner, id, _WHOLE)
            except ApiError:  # deleted
                return
            except RedisError:
                yield b": the store is away\n\n"
            else:
                progress = record.get("progress")
                yield b"event: progress\ndata: %s\n\n" % progress if progress not in (sent, None) else b": alive\n\n"
                sent = progress
                if _has_ended(record):
                    yield b"event: done\ndata: %s\n\n" % _job(id, record)
                    return
            if not await waiter.wait():
                return


async def _name_of(context: Context, owner: str, id: str) -> dict[str, str]:
    with suppress(ApiError, NewerFormat):
        return log_fields(await context.record(owner, id, ["name"]))
    return {}


@router.post("/jobs/{id}/cancel", response_model=Job, responses=documented(404))
async def cancel_job(id: str, context: Shared, owner: Owner) -> Response:
    """Stop a job. One that was running keeps its best point and its trajectory; one that has ended is left as it is."""
    if await context.call(context.store.cancel, owner, id) is None:
        raise not_found("job", id)
    logs.info("cancel asked for", job_id=id, **await _name_of(context, owner, id))
    return json_response(_job(id, await ended(context, owner, id, CANCEL_WAIT)))


@router.delete("/jobs/{id}", status_code=204, response_description="The job is gone.", responses=documented(404))
async def delete_job(id: str, context: Shared, owner: Owner) -> Response:
    """Stop a job and remove all its data."""
    name = await _name_of(context, owner, id)
    if not await context.call(context.store.delete, owner, id):
        raise not_found("job", id)
    logs.info("job deleted", job_id=id, **name)
    return Response(status_code=204)


@router.post("/validate", response_model=Validation, responses=documented(413, 415), openapi_extra=REQUEST_BODY)
async def validate_request(request: Request, context: Shared, owner: Owner) -> Response:
    """Read a request without solving it: its sizes and names, its LaTeX, and the methods that apply."""
    return json_response((await context.helpers.run(owner, "validate", await context.body(request))).payloads[0])
