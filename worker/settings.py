"""Settings, each read from the environment variable CMO_ and its name in capitals."""

import os
from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from cmo_engine import Limits
from worker.connection import is_readable


class SetupError(Exception):
    """The command cannot start as it was set up. The message says what to change."""


class WorkerSettings(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    redis_url: str | None = Field(None, repr=False)
    retention_seconds: int = Field(7 * 24 * 3600, gt=0, le=10**10)
    store_megabytes: float = Field(1024, gt=0)
    memory_megabytes: int = Field(4096, ge=512)
    lease_seconds: float = Field(8, ge=1)
    grace_seconds: float = Field(10, gt=0)
    drain_seconds: float = Field(8, ge=0)
    log_level: str = Field("info", pattern="(?i)^(debug|info|warning|error)$")
    limits: Limits = Limits()

    @field_validator("redis_url")
    @classmethod
    def _is_a_redis_url(cls, url: str | None) -> str | None:
        if url is not None and not url.startswith(("redis://", "rediss://", "unix://")):
            raise ValueError("must begin with redis://, rediss:// or unix://")
        if url is not None and not is_readable(url):
            raise ValueError("cannot be read. In a password, write / as %2F, ? as %3F and # as %23")
        return url

    @classmethod
    def from_environment(cls, environment: Mapping[str, str] = os.environ) -> Self:
        def given(prefix: str, model: type[BaseModel]) -> dict[str, Any]:
            values = {name: environment.get(prefix + name.upper(), "").strip() for name in model.model_fields}
            return {name: value for name, value in values.items() if value}

        try:
            return cls.model_validate(given("CMO_", cls) | {"limits": given("CMO_MAX_", Limits)})
        except ValidationError as error:  # its own text would echo the values, which may be secret
            faults = (
                f"CMO_{'MAX_' * (fault['loc'][0] == 'limits')}{str(fault['loc'][-1]).upper()}: {fault['msg']}"
                for fault in error.errors()
            )
            raise SetupError("; ".join(faults)) from None
