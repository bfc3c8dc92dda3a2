"""The routes of batches."""

import json
import re
from collections.abc import AsyncIterator
from contextlib import suppress
from time import monotonic

from fastapi import APIRouter, Request, Response
from fastapi.responses import StreamingResponse
from redis import RedisError

from cmo_client.models import Batch, BatchReceipt
from service.api.admission import admit
from service.api.context import LONGEST_WAIT, Context, Format, IdempotencyKey, Owner, Shared, Wait
from service.api.errors import ApiError, documented
from service.api.jobs import CANCEL_WAIT, ended, file_response, json_response, whole_jobs
from service.api.openapi import BATCH_BODY, CSV
from service.api.proxy import location
from worker import logs

router = APIRouter(prefix="/v1", tags=["batches"], responses=documented(401, 403, 422, 503))
_LINES, _AT_A_TIME = "application/x-ndjson", 20
_LINE_BREAKS = re.compile("\u0085|\u2028|\u2029".encode())


@router.post(
    "/batches",
    status_code=202,
    response_model=BatchReceipt,
    response_description="All the jobs were accepted. `Location` is the batch's address.",
    responses={200: {"model": Batch, "description": "All ended within `wait`."}, **documented(413, 415, 429)},
    openapi_extra=BATCH_BODY,
)
async def submit_batch(
    request: Request, context: Shared, owner: Owner, wait: Wait = 0, idempotency_key: IdempotencyKey = None
) -> Response:
    """Queue one job for each variation of a request: all of them, or none."""
    id = (await admit(context, owner, await context.body(request), idempotency_key, job_id=None))[0].id
    _, ids = await _members(context, owner, id)
    headers = location(request, f"/v1/batches/{id}")
    with suppress(RedisError, ApiError):  # an error now would hide the accepted batch's id from the client
        if wait and await _has_ended(context, owner, id, ids, wait):
            return json_response(await batch_table(context, owner, id), 200, headers)
    return json_response(BatchReceipt(id=id, jobs=ids).model_dump_json().encode(), 202, headers)


@router.get("/batches/{id}", response_model=Batch, responses={200: CSV, **documented(404)})
async def get_batch(id: str, context: Shared, owner: Owner, wait: Wait = 0, format: Format = "json") -> Response:
    """Get a batch as a table with a row for each job. `wait` holds the answer until all of them have ended."""
    body = await batch_table(context, owner, id, wait, format)
    return file_response(body, f"batch-{id}") if format == "csv" else json_response(body)


@router.get(
    "/batches/{id}/results",
    response_class=StreamingResponse,
    responses={200: {"description": f"A `Job` on each line, as `{_LINES}`."}, **documented(404)},
)
async def get_batch_results(id: str, context: Shared, owner: Owner, wait: Wait = 0) -> Response:
    """Get each job with its result as a line of JSON, in the order of the variations. Deleted jobs are left out."""
    _, ids = await _members(context, owner, id)
    await _has_ended(context, owner, id, ids, wait)

    async def lines() -> AsyncIterator[bytes]:
        for first in range(0, len(ids), _AT_A_TIME):
            jobs = await whole_jobs(context, owner, ids[first : first + _AT_A_TIME])
            # Some readers take these for line ends.
            yield _LINE_BREAKS.sub(
                lambda found: json.dumps(found[0].decode())[1:-1].encode(), b"".join(job + b"\n" for job in jobs)
            )

    return StreamingResponse(lines(), media_type=_LINES)


@router.post("/batches/{id}/cancel", response_model=Batch, responses=documented(404))
async def cancel_batch(id: str, context: Shared, owner: Owner) -> Response:
    """Stop all its jobs that have not ended. Those that were running keep their best points."""
    await context.call(context.store.act_on_batch, "cancel", owner, id, (await _members(context, owner, id))[1])
    logs.info("cancel asked for", batch_id=id)
    return json_response(await batch_table(context, owner, id, CANCEL_WAIT))


@router.delete("/batches/{id}", status_code=204, response_description="The batch is gone.", responses=documented(404))
async def delete_batch(id: str, context: Shared, owner: Owner) -> Response:
    """Stop all its jobs, and remove them with their data."""
    await context.call(context.store.act_on_batch, "delete", owner, id, (await _members(context, owner, id))[1])
    logs.info("batch deleted", batch_id=id)
    return Response(status_code=204)


async def _has_ended(context: Context, owner: str, id: str, ids: list[str], wait: float) -> bool:
    deadline = monotonic() + min(wait, LONGEST_WAIT)
    for job in reversed(ids):  # the last to be queued is likely the last to end
        if (await context.record(owner, id, ["open"], "batch"))["open"] == b"0":
            return True
        if monotonic() >= deadline:
            return False
        with suppress(ApiError):  # deleted
            await ended(context, owner, job, deadline - monotonic(), ("status",))
    return (await context.record(owner, id, ["open"], "batch"))["open"] == b"0"


async def batch_table(context: Context, owner: str, id: str, wait: float = 0, format: str = "json") -> bytes:
    members, ids = await _members(context, owner, id)
    if wait:
        await _has_ended(context, owner, id, ids, wait)
    records = await context.call(context.store.read, owner, ids, ["status", "summary"])
    statuses = [record["status"].decode() if record else "deleted" for record in records]
    summaries = [(record or {}).get("summary", b"") for record in records]
    answer = await context.helpers.run(
        owner, "batch_table", members, *summaries, id=id, statuses=statuses, format=format
    )
    return answer.payloads[0]


async def _members(context: Context, owner: str, id: str) -> tuple[bytes, list[str]]:
    """As they are stored, and their ids."""
    members = (await context.record(owner, id, ["members"], "batch"))["members"]
    return members, (await context.helpers.run(owner, "batch_ids", members)).header["ids"]
