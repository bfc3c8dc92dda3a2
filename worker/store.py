"""Jobs in Redis. Everything stored is JSON, compressed JSON or a number; every change is one call of the script."""

import hashlib
import json
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files
from typing import Any, Literal, NamedTuple

from redis import RedisError, ResponseError
from redis.exceptions import AuthenticationError, NoPermissionError
from rq import Queue
from rq.serializers import JSONSerializer
from rq.utils import now, utcformat

from worker.connection import TIMEOUT, connect
from worker.packing import packed, unpacked
from worker.settings import SetupError, WorkerSettings

FORMAT = 2  # of what is stored; a change needs a migration, and a fixture of the old format in the tests
MOST_DEATHS = 3
EVENTS = "cmo:events"
BUCKETS = (1, 5, 10, 50, 100, 500, 1000, 5000, 10_000, 60_000, 300_000, 3_600_000)  # milliseconds
FINAL = ("finished", "failed", "cancelled")
_SCRIPT = ("preflight", "jobs", "transitions", "webhooks", "upkeep")  # the files that are joined into it
_BULK, _SLOWEST_LINK = 2**17, 50_000  # bytes from which a call is given more time; and at how many a second
_PAGE = 500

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
    name: str | None = None
    webhook: str | None = None

    def fields(self) -> dict[str, str]:
        given = {
            "id": self.id,
            "reserved": self.reserved,
            "time_limit": self.time_limit,
            "name": self.name,
            "webhook": self.webhook,
        }
        return {key: str(value) for key, value in given.items() if value is not None}


class Delivery(NamedTuple):
    kind: str  # job or batch
    id: str
    owner: str
    url: str
    attempt: int


class Admission(NamedTuple):
    verdict: Literal["accepted", "repeated", "conflict", "owner_full", "queue_full", "store_full", "too_large"]
    id: str = ""  # of the job or the batch
    created_at: int = 0


class Hold(NamedTuple):
    id: str
    token: str  # fences off any earlier worker of the job


class Claim(NamedTuple):
    id: str
    token: str
    attempts: int
    time_limit: float
    request: bytes  # as it is stored
    warm_start: bytes


class Parts(NamedTuple):
    """What a job leaves. An empty one stays as it is in the store."""

    result: bytes
    trajectory: bytes
    progress: bytes
    summary: bytes


class Counts(NamedTuple):
    queued: int
    running: int
    workers: int
    free_bytes: int
    limit_bytes: int


def new_id() -> str:
    return uuid.uuid4().hex


def _idempotency_arguments(owner: str, is_batch: bool, key: str, fingerprint: str) -> dict[str, str]:
    kind, digest = "batch" if is_batch else "job", hashlib.sha256(key.encode()).hexdigest()
    return {"idempotency_key": f"cmo:idempotency:{owner}:{kind}:{digest}", "fingerprint": fingerprint}


def _admission(verdict: Any, target: bytes = b"", created_at: int = 0) -> Admission:
    return Admission(verdict.decode(), target.decode().rpartition(":")[2], created_at)


class Store:
    def __init__(self, settings: WorkerSettings) -> None:
        assert settings.redis_url
        self._url, self._cursor = settings.redis_url, "0"
        self.redis: Any = connect(settings.redis_url)
        self.queue = Queue("cmo", connection=self.redis, serializer=JSONSerializer)
        script = "\n".join((files("worker") / "scripts" / f"{name}.lua").read_text("utf-8") for name in _SCRIPT)
        self._script = self.redis.register_script(script)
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
        call: list[Any] = [name, json.dumps(self._common | given), *payloads]
        if (size := sum(map(len, payloads))) < _BULK:
            answer = self._script(args=call)
        else:  # a socket's timeout covers all of a send
            with connect(self._url, TIMEOUT + size / _SLOWEST_LINK) as patient:
                answer = self._script(args=call, client=patient)
        return answer.decode() if isinstance(answer, bytes) else answer

    def check_setup(self) -> None:
        """Raises SetupError for what waiting will not mend."""
        try:
            self.counts()
        except (NoPermissionError, AuthenticationError) as error:
            raise SetupError(f"Redis refuses cmo: {error}. The manual's Operations page has the least ACL.") from None
        except ResponseError as error:
            if "compiling" in str(error):
                raise SetupError("This Redis is too old. Use Redis 7 or later, or Valkey.") from None
        except RedisError:
            pass

    def check_writable(self) -> None:
        """Redis refuses a script with this header whenever it would refuse a write, as at its maxmemory."""
        self.redis.register_script("#!lua\nreturn 1")()

    # What clients do.

    def submit(
        self,
        owner: str,
        jobs: Sequence[NewJob],
        caps: tuple[int, int],
        idempotency: tuple[str, str] | None = None,
        variations: Sequence[bytes] | None = None,
        webhook: str | None = None,
    ) -> Admission:
        """All the jobs or none. `caps` bound the owner's and everyone's queued jobs. With `variations`, a batch."""
        pack = cache(packed)  # the jobs of a batch often share a warm start
        payloads = [b"", *(pack(part) for job in jobs for part in (job.request, job.warm_start))]
        rq_call, rq_fields = self._rq_record()
        if variations is not None:
            members = zip((job.id.encode() for job in jobs), variations, strict=True)
            payloads[0] = packed(b"[%s]" % b",".join(b'{"id":"%s","variation":%s}' % member for member in members))
        answer = self._transition(
            "submit",
            *payloads,
            rq_call,
            owner=owner,
            jobs=[job.fields() for job in jobs],
            webhook=webhook,
            rq_fields=rq_fields,
            bytes=sum(map(len, payloads)),
            reserved=sum(job.reserved for job in jobs),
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

    def _rq_record(self) -> tuple[bytes, list[str]]:
        """RQ's own record, the same for all, as its id alone names the job: its JSON call, and its other fields."""
        call, fields = self._rq_template
        return call, [*fields, "created_at", utcformat(now())]

    @cached_property
    def _rq_template(self) -> tuple[bytes, list[str]]:
        fields = self.queue.create_job("cmo.solve", description="solve").to_dict()
        call, _ = fields.pop("data"), fields.pop("created_at")
        return call, [str(getattr(part, "value", part)) for pair in fields.items() if pair[1] for part in pair]

    def read(self, owner: str, ids: Sequence[str], fields: Sequence[str], kind: str = "job") -> list[Record | None]:
        """None for one that does not exist or is another owner's."""
        names = ["format", "owner", *fields]
        client = self.redis if len(ids) == 1 else self.redis.pipeline(transaction=False)
        answers = [client.hmget(f"cmo:{kind}:{id}", names) for id in ids]
        records: list[Record | None] = []
        for values in answers if client is self.redis else client.execute():
            record = {name: value for name, value in zip(names, values, strict=True) if value is not None}
            is_visible = bool(record) and record["owner"] == owner.encode()
            if is_visible and int(record["format"]) > FORMAT:
                raise NewerFormat
            records.append({name: unpacked(value) for name, value in record.items()} if is_visible else None)
        return records

    def page(self, owner: str, status: Status | None, before: int | None, count: int) -> list[tuple[str, int]]:
        """Ids with their sequence numbers, newest first."""
        highest = "+inf" if before is None else f"({before}"
        index = f"cmo:index:{owner}:{status or 'all'}"
        found = self.redis.zrange(index, highest, "-inf", desc=True, withscores=True, byscore=True, offset=0, num=count)
        return [(id.decode(), int(sequence)) for id, sequence in found]

    def cancel(self, owner: str, id: str) -> Status | None:
        return self._transition("cancel", owner=owner, id=id)  # type: ignore[no-any-return]

    def delete(self, owner: str, id: str) -> bool:
        return self._transition("delete", owner=owner, id=id) is not None

    def act_on_batch(self, action: Literal["cancel", "delete"], owner: str, id: str, jobs: Sequence[str]) -> None:
        """On all its jobs at once, so that none starts in the place of one that was stopped."""
        self._transition(f"{action}_batch", owner=owner, id=id, ids=jobs)

    def delete_ended(self, owner: str, status: Status | None, seconds: float) -> int:
        """Those that ended at least this long ago; a page at a time, so that Redis is not held up."""
        deleted, before = 0, None
        while page := self.page(owner, status, before, _PAGE):
            deleted += self._transition("delete_ended", owner=owner, ids=[id for id, _ in page], age=1000 * seconds)
            before = page[-1][1]
        return deleted

    # What workers do. Each call after `claim` answers "lost" if the job is no longer that claim's.

    def claim(self, hold: Hold) -> Claim | None:
        answer = self._transition("claim", id=hold.id, token=hold.token)
        if answer is None:
            return None
        attempts, time_limit, request, warm_start = answer
        return Claim(*hold, int(attempts), float(time_limit), request, warm_start or b"")

    def beat(
        self, claim: Claim, progress: bytes, trajectory: bytes, kept: Sequence[bytes] = (b"", b"")
    ) -> Literal["go_on", "cancel", "lost"]:
        """`kept` is a result and its summary: the next attempt starts from it, and it stands in if there is none."""
        return self._transition("beat", progress, *map(packed, (trajectory, *kept)), id=claim.id, token=claim.token)  # type: ignore[no-any-return]

    def complete(self, claim: Claim, parts: Parts, outcome: str, is_lean: bool = False) -> str:
        """The job's status; or "no_room" for its trajectory, unless that is as lean as can be."""
        given = {"id": claim.id, "token": claim.token, "outcome": outcome, "is_lean": is_lean}
        return str(self._transition("complete", *map(packed, parts), **given))

    def fail(self, claim: Claim, error: str) -> str:
        return str(self._transition("complete", id=claim.id, token=claim.token, error=error))

    def give_back(self, claim: Claim, cause_of_death: str | None = None) -> str:
        return str(self._transition("give_back", id=claim.id, token=claim.token, cause=cause_of_death))

    def be_present(self, worker: str, hold: Hold | None = None, leaving: bool = False) -> None:
        """Also renews the lease on what it holds."""
        self._transition("be_present", worker=worker, leaving=leaving, **hold._asdict() if hold else {})

    # Webhooks.

    def take_deliveries(self, most: int, seconds: float) -> list[Delivery]:
        """Those that are due. Nobody else is given them for so many seconds."""
        if not (most and self.redis.zcard("cmo:deliveries")):
            return []
        taken = self._transition("take_deliveries", most=most, hold=round(1000 * seconds))
        return [
            Delivery._make([*member.decode().split(":"), owner.decode(), url.decode(), attempt])
            for member, owner, url, attempt in taken
        ]

    def settle_delivery(self, delivery: Delivery, retry_seconds: int | None) -> None:
        pause = retry_seconds and 1000 * retry_seconds
        self._transition("settle_delivery", member=f"{delivery.kind}:{delivery.id}", pause=pause)

    # Upkeep.

    def sweep(self, is_thorough: bool) -> tuple[list[str], list[str]]:
        """The jobs taken back from silent workers, and those repaired. Also drops expired jobs from the lists."""
        rq_call, rq_fields = self._rq_record()
        answer = self._transition("sweep", rq_call, rq_fields=rq_fields, cursor=self._cursor, is_thorough=is_thorough)
        self._cursor = answer[0].decode()
        return [id.decode() for id in answer[1]], [id.decode() for id in answer[2]]

    def counts(self) -> Counts:
        return Counts(*self._transition("count"))

    def workers(self) -> list[str]:
        """The names of those that are alive."""
        seconds, _ = self.redis.time()
        return [name.decode() for name in self.redis.zrange("cmo:workers", 1000 * seconds, "+inf", byscore=True)]

    def statistics(self) -> dict[str, int]:
        return {name.decode(): int(value) for name, value in self.redis.hgetall("cmo:stats").items()}
