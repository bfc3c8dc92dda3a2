"""Jobs in Redis. Everything stored is JSON or a number, and every change is one script of transitions.lua."""

import hashlib
import json
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.resources import files
from typing import Any, Literal, NamedTuple

from redis import Redis
from redis.backoff import NoBackoff
from redis.retry import Retry
from rq import Queue
from rq.serializers import JSONSerializer
from rq.utils import now, utcformat

from worker.settings import WorkerSettings

FORMAT = 1  # of what is stored; a change needs a migration, and a fixture of the old format in the tests
MOST_DEATHS = 3
EVENTS = "cmo:events"
BUCKETS = (1, 5, 10, 50, 100, 500, 1000, 5000, 10_000, 60_000, 300_000, 3_600_000)  # milliseconds
FINAL = ("finished", "failed", "cancelled")

Status = Literal["queued", "running", "finished", "failed", "cancelled"]
Record = dict[str, bytes]  # a stored field that is absent has no entry


class NewerFormat(Exception):
    """The record was written by a later release."""


@dataclass(frozen=True)
class NewJob:
    id: str
    request: bytes
    warm_start: bytes  # the earlier Result, or empty
    time_limit: float
    reserved: int  # bytes held back in the store for its result


class Admission(NamedTuple):
    verdict: Literal["accepted", "repeated", "conflict", "owner_full", "queue_full", "store_full", "too_large"]
    id: str = ""  # of the job or the batch
    created_at: int = 0


class Claim(NamedTuple):
    id: str
    token: str
    attempts: int
    free_bytes: int
    time_limit: float
    request: bytes
    warm_start: bytes


class Counts(NamedTuple):
    queued: int
    running: int
    workers: int
    free_bytes: int


def new_id() -> str:
    return uuid.uuid4().hex


def connect(url: str) -> Redis:
    # No silent retries: the API answers 503 at once, and workers have their own patience.
    client: Redis = Redis.from_url(
        url, socket_timeout=5, socket_connect_timeout=2, retry=Retry(NoBackoff(), 0), max_connections=256
    )
    return client


def _idempotency_arguments(owner: str, is_batch: bool, key: str, fingerprint: str) -> dict[str, str]:
    kind, digest = "batch" if is_batch else "job", hashlib.sha256(key.encode()).hexdigest()
    return {"idempotency_key": f"cmo:idempotency:{owner}:{kind}:{digest}", "fingerprint": fingerprint}


def _admission(verdict: Any, target: bytes = b"", created_at: int = 0) -> Admission:
    return Admission(verdict.decode(), target.decode().rpartition(":")[2], created_at)


class Store:
    def __init__(self, settings: WorkerSettings) -> None:
        assert settings.redis_url
        self.redis: Any = connect(settings.redis_url)
        self.queue = Queue("cmo", connection=self.redis, serializer=JSONSerializer)
        self._script = self.redis.register_script((files("worker") / "transitions.lua").read_text("utf-8"))
        self._common = {
            "format": FORMAT,
            "retention": settings.retention_seconds,
            "lease": round(1000 * settings.lease_seconds),
            "store_bytes": settings.store_megabytes * 2**20,
            "most_deaths": MOST_DEATHS,
            "buckets": BUCKETS,
        }

    def _transition(self, name: str, *payloads: bytes, **arguments: object) -> Any:
        given = {key: value for key, value in arguments.items() if value is not None}
        answer = self._script(args=[name, json.dumps(self._common | given), *payloads])
        return answer.decode() if isinstance(answer, bytes) else answer

    # What clients do.

    def submit(
        self,
        owner: str,
        jobs: Sequence[NewJob],
        caps: tuple[int, int],
        idempotency: tuple[str, str] | None = None,
        variations: Sequence[bytes] | None = None,
    ) -> Admission:
        """All the jobs or none. `caps` bound the owner's and everyone's queued jobs. With `variations`, a batch."""
        payloads = [b"", *(part for job in jobs for part in (job.request, job.warm_start))]
        rq_call, rq_fields = self._rq_record
        if variations is not None:
            members = zip((job.id.encode() for job in jobs), variations, strict=True)
            payloads[0] = b"[%s]" % b",".join(b'{"id":"%s","variation":%s}' % member for member in members)
        answer = self._transition(
            "submit",
            *payloads,
            rq_call,
            owner=owner,
            jobs=[{"id": job.id, "reserved": str(job.reserved), "time_limit": str(job.time_limit)} for job in jobs],
            rq_fields=[*rq_fields, "created_at", utcformat(now())],
            bytes=sum(map(len, payloads)) + sum(job.reserved for job in jobs),
            batch=None if variations is None else new_id(),
            most_queued_per_owner=caps[0],
            most_queued=caps[1],
            **_idempotency_arguments(owner, variations is not None, *idempotency) if idempotency else {},
        )
        return _admission(*answer)

    def earlier(self, owner: str, is_batch: bool, idempotency: tuple[str, str]) -> Admission | None:
        """What an earlier submission with this key made, if that still exists."""
        answer = self._transition("earlier", **_idempotency_arguments(owner, is_batch, *idempotency))
        return _admission(*answer) if answer else None

    @cached_property
    def _rq_record(self) -> tuple[bytes, list[str]]:
        """RQ's own record, the same for all, as its id alone names the job: its JSON call, and its other fields."""
        fields = self.queue.create_job("cmo.solve", description="solve").to_dict()
        call, _ = fields.pop("data"), fields.pop("created_at")
        return call, [str(getattr(part, "value", part)) for pair in fields.items() if pair[1] for part in pair]

    def read(self, owner: str, ids: Sequence[str], fields: Sequence[str], kind: str = "job") -> list[Record | None]:
        """None for one that does not exist or is another owner's."""
        names = ["format", "owner", *fields]
        pipeline = self.redis.pipeline(transaction=False)
        for id in ids:
            pipeline.hmget(f"cmo:{kind}:{id}", names)
        records: list[Record | None] = []
        for values in pipeline.execute():
            record = {name: value for name, value in zip(names, values, strict=True) if value is not None}
            is_visible = bool(record) and record["owner"] == owner.encode()
            if is_visible and int(record["format"]) > FORMAT:
                raise NewerFormat
            records.append(record if is_visible else None)
        return records

    def page(self, owner: str, status: Status | None, before: int | None, count: int) -> list[tuple[str, int]]:
        """Ids with their sequence numbers, newest first."""
        highest = "+inf" if before is None else f"({before}"
        found = self.redis.zrevrangebyscore(f"cmo:index:{owner}:{status or 'all'}", highest, "-inf", 0, count, True)
        return [(id.decode(), int(sequence)) for id, sequence in found]

    def cancel(self, owner: str, id: str) -> Status | None:
        return self._transition("cancel", owner=owner, id=id)  # type: ignore[no-any-return]

    def delete(self, owner: str, id: str) -> bool:
        return self._transition("delete", owner=owner, id=id) is not None

    # What workers do. Each call after `claim` answers "lost" if the job is no longer that claim's.

    def claim(self, id: str) -> Claim | None:
        token = new_id()
        answer = self._transition("claim", id=id, token=token)
        if answer is None:
            return None
        attempts, free_bytes, time_limit, request, warm_start = answer
        return Claim(id, token, attempts, free_bytes, float(time_limit), request, warm_start or b"")

    def beat(self, claim: Claim, progress: bytes, trajectory: bytes) -> Literal["go_on", "cancel", "lost"]:
        return self._transition("beat", progress, trajectory, id=claim.id, token=claim.token)  # type: ignore[no-any-return]

    def complete(
        self, claim: Claim, parts: Sequence[bytes] = (), outcome: str | None = None, error: str | None = None
    ) -> str:
        """`parts` are the result, the trajectory, the last progress and the summary; empty ones stay as they are."""
        return str(self._transition("complete", *parts, id=claim.id, token=claim.token, outcome=outcome, error=error))

    def give_back(self, claim: Claim, cause_of_death: str | None = None) -> str:
        return str(self._transition("give_back", id=claim.id, token=claim.token, cause=cause_of_death))

    def be_present(self, worker: str, leaving: bool = False) -> None:
        self._transition("be_present", worker=worker, leaving=leaving)

    # Upkeep.

    def sweep(self) -> list[str]:
        """Take back the jobs of dead workers, and drop expired jobs from the lists. Returns the former."""
        return [id.decode() for id in self._transition("sweep")]

    def counts(self) -> Counts:
        return Counts(*self._transition("count"))

    def workers(self) -> list[str]:
        """The names of those that are alive."""
        seconds, _ = self.redis.time()
        return [name.decode() for name in self.redis.zrangebyscore("cmo:workers", 1000 * seconds, "+inf")]

    def statistics(self) -> dict[str, int]:
        return {name.decode(): int(value) for name, value in self.redis.hgetall("cmo:stats").items()}
