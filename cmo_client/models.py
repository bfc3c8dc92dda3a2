"""What the API adds to the engine's models. The server and the client share them."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from cmo_engine import Fault, Progress, Request, Result
from cmo_engine.spec.result import Outcome, StopReason

Status = Literal["queued", "running", "finished", "failed", "cancelled"]


class JobSummary(BaseModel):
    """A job without its result."""

    id: str
    name: str | None = Field(None, description="That of its request.")
    status: Status = Field(
        description="`finished` means that the solver returned, whatever it found. `failed` is a fault of the service."
    )
    created_at: datetime
    started_at: datetime | None = Field(description="When its latest attempt began.")
    ended_at: datetime | None
    attempts: int = Field(description="How many times a worker has begun it.")
    progress: Progress | None
    outcome: Outcome | None = Field(description="That of its result.")
    error: str | None = Field(description="Why it failed, or that it missed its deadline.")

    @property
    def has_ended(self) -> bool:
        return self.status not in ("queued", "running")


class Job(JobSummary):
    """A request that was accepted, and what has become of it."""

    result: Result | None


class JobList(BaseModel):
    """A page of jobs, newest first."""

    jobs: list[JobSummary]
    next_cursor: str | None = Field(description="Pass it as `cursor` for the next page; null on the last.")


class Deleted(BaseModel):
    """What a deletion by age removed."""

    deleted: int = Field(description="How many jobs.")


class BatchRequest(BaseModel):
    """A request, and the ways in which to vary it."""

    model_config = ConfigDict(
        extra="forbid",
        json_schema_extra={
            "examples": [
                {
                    "request": {
                        "problem": {"parameters": {"b": 1}, "minimize": "x**2 + y**2", "constraints": ["x + y = b"]}
                    },
                    "variations": [{"problem": {"parameters": {"b": 2}}}, {"method": {"name": "fl"}}],
                }
            ]
        },
    )

    request: Request
    variations: list[dict[str, Any]] = Field(
        min_length=1, description="JSON merge patches (RFC 7396) on the request: one job each."
    )
    webhook: str | None = Field(None, max_length=2000, description="A URL that is posted to when all have ended.")


class BatchReceipt(BaseModel):
    """A batch that was accepted."""

    id: str
    jobs: list[str] = Field(description="The jobs' ids, in the order of the variations.")


class BatchRow(BaseModel):
    """One job of a batch."""

    id: str
    status: Status | Literal["deleted"] = Field(description="`deleted` also stands for a job that has expired.")
    variation: dict[str, Any]
    outcome: Outcome | None = None
    stop_reason: StopReason | None = None
    objective: float | None = None
    steps: int | None = None
    seconds: float | None = None
    variables: dict[str, float | None] = Field({}, description="Scalar variables, then entries of arrays: 50 in all.")
    outputs: dict[str, float | None] = Field({}, description="Likewise.")
    warnings: list[str] = Field([], description="The first five of its result's.")


class Batch(BaseModel):
    """A batch as one table."""

    id: str
    has_ended: bool = Field(description="Whether all its jobs have.")
    jobs: list[BatchRow]


class Health(BaseModel):
    status: Literal["ok"] = "ok"


class ErrorDetails(BaseModel):
    """An error, in the form of RFC 9457."""

    title: str
    status: int
    detail: str
    errors: list[Fault] | None = Field(
        None, description="Each fault of a refused request.", exclude_if=lambda errors: errors is None
    )
