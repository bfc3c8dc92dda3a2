"""The settings of `cmo serve`, beyond those of a worker."""

import os
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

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
    max_body_bytes: int = Field(32 * 2**20, gt=0)
    max_time_limit: float = Field(3600, gt=0)
    max_queued: int = Field(20_000, gt=0)
    max_queued_per_key: int = Field(5000, gt=0)
    max_batch: int = Field(1000, gt=0)
