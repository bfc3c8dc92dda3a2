"""Jobs in Redis. Everything stored is JSON, compressed JSON or a number; every change is one call of the script."""

import hashlib
import heapq
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property
from importlib.resources import files
from itertools import compress, islice
from time import monotonic
from typing import Any, Literal

from redis import RedisError
from rq import Queue
from rq.serializers import JSONSerializer
from rq.utils import now, utcformat

from worker.connection import TIMEOUT, connect
from worker.packing import packed, unpacked
from worker.records import (
    FINAL,
    LOG_FIELDS,
    Admission,
    Claim,
    Counts,
    Delivery,
    Hold,
    NewJob,
    Parts,
    Record,
    Solved,
    Status,
    Sweep,
    log_fields,
    new_id,
)
from worker.server import Server, check_value_size, look_at, why_unfit
from worker.settings import SetupError, WorkerSettings

FORMAT = 2  # of what is stored; a change needs a migration, and a fixture of the old format in the tests
MOST_DEATHS = 3
EVENTS = "cmo:events"
BUCKETS = (1, 5, 10, 50, 100, 500, 1000, 5000, 10_000, 60_000, 300_000, 3_600_000)  # milliseconds
_SCRIPT = (
    "preflight",
    "room",
    "jobs",
    "transitions",
    "prefetch",
    "webhooks",
    "upkeep",
)  # the files that are joined into it
_CLAIMED: tuple[str, ...] = (
    "attempts",
    "time_limit",
    "deadline",
    "request",
    "kept_result",
    "warm_start",
    "warnings",
    "batch",
)
_CLAIMED += LOG_FIELDS
_BULK, _SLOWEST_LINK = 2**17, 50_000  # bytes from which a call is given more time; and at how many a second
_PAGE = 500
_PREFETCH_MILLISECONDS = 2000  # then the job is queued for all again; solving it twice does no harm


class NewerFormat(Exception):
    """The record was written by a later release."""


def _idempotency_arguments(owner: str, is_batch: bool, key: str, fingerprint: str) -> dict[str, str]:
    kind, digest = "batch" if is_batch else "job", hashlib.sha256(key.encode()).hexdigest()
    return {"idempotency_key": f"cmo:idempotency:{owner}:{kind}:{digest}", "fingerprint": fingerprint}


def _admission(verdict: Any, target: bytes = b"", created_at: int = 0) -> Admission:
    return Admission(verdict.decode(), target.decode().rpartition(":")[2], created_at)


def _claim(hold: Hold, now_there: int, values: list[bytes | None]) -> Claim:
    record = {name: value for name, value in zip(_CLAIMED, values, strict=True) if value}
    return Claim(
        *hold,
        int(record["attempts"]),
        float(record["time_limit"]),
        monotonic() + (float(record["deadline"]) - now_there) / 1000 if "deadline" in record else None,
        record["request"],
        record.get("kept_result") or record.get("warm_start", b""),
        json.loads(record.get("warnings", "[]")),
        {"job_id": hold.id} | log_fields(record),
        record.get("batch", b"").decode(),
    )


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
            "most_deaths": MOST_DEATHS,
            "buckets": BUCKETS,
        }
        self._store_bytes = round(settings.store_megabytes * 2**20)
        self._server: Server | None = None

    def _look_at_server(self) -> Server:
        """Each sweep does, so that what is known is a second old at most."""
        self._server = server = look_at(self.redis, self._store_bytes)
        return server

    def _transition(self, name: str, *payloads: bytes, **arguments: object) -> Any:
        """Raises ValueTooLarge for a payload that this Redis will never take."""
        given = {key: value for key, value in arguments.items() if value is not None}
        server = self._server or self._look_at_server()
        call: list[Any] = [name, json.dumps(self._common | server._asdict() | given), *payloads]
        try:
            if (size := sum(map(len, payloads))) < _BULK:
                answer = self._script(args=call)
            else:  # a socket's timeout covers all of a send
                with connect(self._url, TIMEOUT + size / _SLOWEST_LINK) as patient:
                    answer = self._script(args=call, client=patient)
        except RedisError:
            self._server = None
            check_value_size(self.redis, max(map(len, call)))
            raise
        return answer.decode() if isinstance(answer, bytes) else answer

    def open(self) -> None:
        """Counts the bytes of an earlier release's store. Raises SetupError for what waiting will not mend."""
        try:
            while not self._transition("count_first"):
                pass
        except RedisError as error:
            if advice := why_unfit(error):
                raise SetupError(advice) from None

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
        size, reserved = sum(map(len, payloads)), sum(job.reserved for job in jobs)
        if size + reserved >= _BULK or (self._server and self._server.has_maxmemory):
            self._look_at_server()
        answer = self._transition(
            "submit",
            *payloads,
            rq_call,
            owner=owner,
            jobs=[job.fields() for job in jobs],
            webhook=webhook,
            rq_fields=rq_fields,
            bytes=size,
            reserved=reserved,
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

    def log_fields(self, id: str) -> dict[str, str]:
        """Returns what a log line about this job holds."""
        with suppress(RedisError):
            values = zip(LOG_FIELDS, self.redis.hmget(f"cmo:job:{id}", LOG_FIELDS), strict=True)
            return {"job_id": id} | log_fields({name: value for name, value in values if value})
        return {"job_id": id}

    def find(
        self, owner: str, statuses: Sequence[Status], names: Sequence[str], before: int | None = None, page: int = _PAGE
    ) -> Iterator[tuple[int, str]]:
        """Yields sequence numbers and ids, newest first. With no statuses or no names, any will do.

        The lists are read a page at a time, so that Redis is not held up.
        """

        def listed(status: str) -> Iterator[tuple[int, str]]:
            last, given = before, {"owner": owner, "status": status, "names": names or None}
            while last != 0:
                highest = "+inf" if last is None else f"({last}"
                end, found = self._transition("find", highest=highest, count=_PAGE if names else page, **given)
                yield from ((int(sequence), id.decode()) for id, sequence in found)
                last = int(end)

        return heapq.merge(*map(listed, set[str](statuses) or ["all"]), reverse=True)

    def cancel(self, owner: str, id: str) -> Status | None:
        return self._transition("cancel", owner=owner, id=id)  # type: ignore[no-any-return]

    def delete(self, owner: str, id: str) -> bool:
        return self._transition("delete", owner=owner, id=id) is not None

    def act_on_batch(self, action: Literal["cancel", "delete"], owner: str, id: str, jobs: Sequence[str]) -> None:
        """On all its jobs at once, so that none starts in the place of one that was stopped."""
        self._transition(f"{action}_batch", owner=owner, id=id, ids=jobs)

    def delete_ended(self, owner: str, statuses: Sequence[Status], names: Sequence[str], seconds: float) -> int:
        """Those that ended at least this long ago."""
        deleted, found = 0, self.find(owner, statuses or FINAL, names)
        while ids := [id for _, id in islice(found, _PAGE)]:
            deleted += self._transition("delete_ended", owner=owner, ids=ids, age=1000 * seconds)
        return deleted

    # What workers do. Each call after `claim` answers "lost" if the job is no longer that claim's.

    def claim(self, hold: Hold) -> Claim | None:
        if (answer := self._transition("claim", id=hold.id, token=hold.token, fields=_CLAIMED)) is None:
            return None
        return _claim(hold, *answer)

    def exchange(
        self, solved: Sequence[Solved], returned: Sequence[str], batches: Sequence[str], count: int, most_bytes: int
    ) -> tuple[list[Solved], list[Claim]]:
        """Stores prefetched jobs, returns others to the queue, and prefetches so many of these batches.

        Returns those that were stored, which a cancelled one is not; and the new ones.
        """
        stored, taken = self._transition(
            "exchange",
            *(packed(part) for job in solved for part in job.parts),
            solved=[(job.claim.id, job.outcome, round(1000 * (monotonic() - job.began))) for job in solved],
            returned=returned,
            batches=batches,
            count=count,
            most_bytes=most_bytes,
            hold=_PREFETCH_MILLISECONDS,
            token="",
            fields=_CLAIMED,
        )
        return list(compress(solved, stored)), [_claim(Hold(id.decode(), ""), 0, values) for id, values in taken]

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

    def settle_delivery(self, delivery: Delivery, retry_seconds: float | None) -> None:
        pause = retry_seconds and round(1000 * retry_seconds)
        self._transition("settle_delivery", member=f"{delivery.kind}:{delivery.id}", pause=pause)

    # Upkeep.

    def sweep(self, is_thorough: bool) -> Sweep:
        """Also cancels the jobs that have missed their deadlines, and drops expired ones from the lists."""
        self._look_at_server()
        rq_call, rq_fields = self._rq_record()
        cursor, taken, repaired, milliseconds = self._transition(
            "sweep", rq_call, rq_fields=rq_fields, cursor=self._cursor, is_thorough=is_thorough
        )
        self._cursor = cursor.decode()
        return Sweep([id.decode() for id in taken], [id.decode() for id in repaired], milliseconds / 1000)

    def counts(self) -> Counts:
        limit = self._look_at_server().room
        return Counts._make([*self._transition("count"), limit])

    def workers(self) -> list[str]:
        """The names of those that are alive."""
        seconds, _ = self.redis.time()
        return [name.decode() for name in self.redis.zrange("cmo:workers", 1000 * seconds, "+inf", byscore=True)]

    def statistics(self) -> dict[str, int]:
        return {name.decode(): int(value) for name, value in self.redis.hgetall("cmo:stats").items()}
