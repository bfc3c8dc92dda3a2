"""From a posted body to stored jobs, for single jobs and batches alike."""

from functools import partial
from math import inf
from time import monotonic

from cmo_engine.spec.faults import refusal
from service.api.context import Context
from service.api.errors import ApiError, unavailable
from worker import logs
from worker.records import Admission, NewJob, new_id

_PATIENCE = 3  # times CMO_READ_SECONDS: by then a POST is answered, also if no helper was free


async def admit(
    context: Context, owner: str, body: bytes, idempotency_key: str | None, job_id: str | None
) -> tuple[Admission, str | None]:
    """With the first job's name. Without a `job_id`, the body is a batch."""
    is_batch, settings = job_id is None, context.settings
    began, seconds = monotonic(), settings.read_seconds
    given = {"is_batch": is_batch, "may_repeat": bool(idempotency_key), "check_until": began + seconds}
    read = partial(context.helpers.run, owner, "admit", body, until=began + _PATIENCE * seconds, **given)
    answer = await read()
    idempotency = (idempotency_key, answer.header["fingerprint"]) if idempotency_key else None
    earlier: dict[str, bytes] = {}
    if wanted := answer.header.get("wanted"):
        # A repeat stays good when the job that it started from is gone.
        first = await context.call(context.store.earlier, owner, is_batch, idempotency) if idempotency else None
        if first and first.verdict == "repeated":
            return first, None
        records = await context.call(context.store.read, owner, wanted, ["result"])
        earlier = {id: (record or {}).get("result", b"") for id, record in zip(wanted, records, strict=True)}
        answer = await read(*earlier.values(), earlier=wanted)
    count = len(answer.header["jobs"])
    jobs = [
        NewJob(
            job_id or new_id(),
            request,
            earlier.get(job["warm_start"], b""),
            job["time_limit"],
            job["reserved"],
            job["deadline"],
            job["labels"] | logs.CALL.get(),
        )
        for job, request in zip(answer.header["jobs"], answer.payloads[:count], strict=True)
    ]
    caps = settings.max_queued_per_key, settings.max_queued
    variations = answer.payloads[count:] if is_batch else None
    admission = await context.call(
        context.store.submit, owner, jobs, caps, idempotency, variations, answer.header["webhook"]
    )
    match admission.verdict:
        case "conflict":
            raise refusal("/header/idempotency-key", "This Idempotency-Key was used with another body. Use a new key.")
        case "owner_full":
            detail = f"This would pass the limit of {caps[0]:,} queued jobs for one key. Wait for some to start."
            raise ApiError(429, detail, {"Retry-After": "2"})
        case "queue_full":
            raise unavailable(f"The queue is at its limit of {caps[1]:,} jobs. Wait for some to start.", 2)
        case "store_full":
            raise unavailable("The store is at its memory limit. Delete jobs, or wait for them to expire.", 30)
        case "too_large":
            raise refusal("", "With its results, this is past the limit of an empty store. Make it smaller.")
        case "accepted":
            for job in jobs:
                named = {"job_id": job.id, "name": job.labels["name"], "batch_id": is_batch and admission.id}
                logs.info("job accepted", **{key: value for key, value in named.items() if value})
                context.upkeep.expect(job.deadline or inf)
    return admission, jobs[0].labels["name"]
