"""The settings of `cmo serve`, beyond those of a worker."""

import os
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator

from service.receivers import parts_of, signing_key
from worker.processes import usable_cores
from worker.settings import WorkerSettings

PATH_PREFIX = r"^(/[\w~%-][\w.~%-]*)*/?$"


def _split(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if not (entries := tuple(filter(None, map(str.strip, value.split(","))))):
        raise ValueError("has commas and nothing between them")
    return entries


def _default_data_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or "~/.local/share") / "cmo"


CommaSeparated = Annotated[tuple[str, ...], BeforeValidator(_split)]


class ServiceSettings(WorkerSettings):
    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    root_path: str = Field("", pattern=PATH_PREFIX)
    workers: int = Field(default_factory=lambda: min(usable_cores(), 4), ge=0)
    data_dir: Path = Field(default_factory=_default_data_dir)
    api_keys: CommaSeparated = Field((), repr=False)
    allow_unauthenticated: bool = False
    allowed_hosts: CommaSeparated = ()
    cors_origins: CommaSeparated = ()
    webhook_urls: CommaSeparated = ()
    webhook_secret: str = Field("", repr=False, validate_default=True)
    keep_alive_seconds: int = Field(75, gt=0)  # a load balancer must be the one to close, and most do at 60
    read_seconds: float = Field(10, gt=0, le=3600)
    max_body_bytes: int = Field(32 * 2**20, gt=0)
    max_time_limit: float = Field(3600, gt=0)
    max_queued: int = Field(20_000, gt=0)
    max_queued_per_key: int = Field(5000, gt=0)
    max_batch: int = Field(1000, gt=0)

    @field_validator("port", mode="before")
    @classmethod
    def _ignore_a_service_link(cls, port: Any) -> Any:
        """Kubernetes sets CMO_PORT=tcp://10.0.0.7:80 beside a Service named cmo. That is not the pod's port."""
        return cls.model_fields["port"].default if str(port).startswith(("tcp://", "udp://", "sctp://")) else port

    @field_validator("webhook_urls")
    @classmethod
    def _are_plain_urls(cls, urls: tuple[str, ...]) -> tuple[str, ...]:
        if not all(map(parts_of, urls)):
            raise ValueError("must be plain URLs such as https://hooks.example.org/cmo, with no user or password")
        return urls

    @field_validator("webhook_secret")
    @classmethod
    def _can_sign(cls, secret: str, info: ValidationInfo) -> str:
        if info.data.get("webhook_urls"):
            signing_key(secret)
        return secret
