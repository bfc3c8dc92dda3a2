"""What goes into the store and comes out of it."""

import uuid
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

Status = Literal["queued", "running", "finished", "failed", "cancelled"]
FINAL: tuple[Status, ...] = ("finished", "failed", "cancelled")
Record = dict[str, bytes]  # a stored field that is absent has no entry
LOG_FIELDS = ("name", "request_id", "trace_id")  # these are in each log line about the job


@dataclass(frozen=True)
class NewJob:
    id: str
    request: bytes
    warm_start: bytes  # the earlier Result, or empty
    time_limit: float
    reserved: int  # bytes held back in the store for its result
    deadline: float | None = None  # seconds from now
    labels: dict[str, str | None] = field(default_factory=dict)  # the log's fields, `webhook`, and `warnings` as JSON

    def fields(self) -> dict[str, Any]:
        given = {"id": self.id, "reserved": str(self.reserved), "time_limit": str(self.time_limit)}
        labels = [part for pair in self.labels.items() if pair[1] is not None for part in pair]
        return given | {"labels": labels} | ({"deadline": round(1000 * self.deadline)} if self.deadline else {})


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
    deadline: float | None  # on this machine's monotonic clock
    request: bytes  # as it is stored
    warm_start: bytes
    warnings: list[str]  # to be added to its result
    log_fields: dict[str, str]
    batch: str  # or empty


class Parts(NamedTuple):
    """What a job leaves. An empty one stays as it is in the store."""

    result: bytes
    trajectory: bytes
    progress: bytes
    summary: bytes


class Solved(NamedTuple):
    """A prefetched job whose result is yet to be stored."""

    claim: Claim
    parts: Parts
    outcome: str
    began: float  # on this machine's monotonic clock
    seconds: float


class Counts(NamedTuple):
    queued: int
    running: int
    workers: int
    free_bytes: int
    limit_bytes: int


class Sweep(NamedTuple):
    taken_back: list[str]  # from silent workers
    repaired: list[str]
    next_deadline: float  # seconds from now


def new_id() -> str:
    return uuid.uuid4().hex


def log_fields(record: Record) -> dict[str, str]:
    return {name: record[name].decode() for name in LOG_FIELDS if name in record}
