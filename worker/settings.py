"""Settings that the API and the workers read from `ROMSIEVE_*` variables."""

import os
from typing import Annotated, Any

import psutil
from pydantic import BaseModel, BeforeValidator, Field

MIB = 2**20
PREFIX = "ROMSIEVE_"


def _split(value: Any) -> Any:
    return [item.strip() for item in value.split(",") if item.strip()] if isinstance(value, str) else value


def half_the_memory_mb() -> int:
    return int(psutil.virtual_memory().total // (2 * MIB))


class Settings(BaseModel):
    redis_url: str = Field(default="", repr=False)
    host: str = "127.0.0.1"
    api_keys: Annotated[list[str], BeforeValidator(_split)] = Field(default_factory=list, repr=False)
    allowed_hosts: Annotated[list[str], BeforeValidator(_split)] = Field(default_factory=list)
    max_queue: int = Field(10_000, ge=1)
    max_upload_mb: float = Field(2048, gt=0)
    job_seconds: float = Field(6 * 3600, gt=0)
    job_memory_mb: float = Field(default_factory=half_the_memory_mb, gt=0)
    retention_hours: float = Field(7 * 24, gt=0)
    cache_mb: float = Field(2048, ge=0)
    checkpoint_seconds: float = Field(2, gt=0)

    @classmethod
    def from_environment(cls) -> "Settings":
        found = {name: os.environ.get(PREFIX + name.upper()) for name in cls.model_fields}
        return cls.model_validate({name: value for name, value in found.items() if value})
