"""What the service reports about models, ROMs and runs."""

from typing import Any, Literal

from pydantic import BaseModel, Field

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
ENDED = ("succeeded", "failed", "cancelled")


class ModelInfo(BaseModel):
    id: str
    kind: Literal["builtin", "upload", "plugin"]
    description: str = ""
    size: int
    linear: bool
    inputs: list[str]
    outputs: list[str]
    parameters: dict[str, float]
    fields: list[str] = Field(default_factory=list)
    grid: list[int] | None = None
    uploaded: list[str] = Field(default_factory=list, description="Of `snapshots`, `basis` and `leaves`.")
    defaults: dict[str, Any] = Field(default_factory=dict)
    notes: list[str] = Field(default_factory=list)


class RomInfo(BaseModel):
    id: str
    kind: Literal["trained", "learned"]
    model: str
    resolution: int | None
    size: int
    dimension: int
    notes: list[str] = Field(default_factory=list)


class Seconds(BaseModel):
    training: float
    online: float
    learning: float | None = None
    full: float | None = None


class Summary(BaseModel):
    mean_dimension: float
    max_dimension: int
    max_residual: float | None
    refinements: int
    compressions: int
    drift_resets: int
    full_solves: int
    seconds: Seconds
    state_error: float | None = None
    output_error: float | None = None
    learned_rom: str | None = None


class Step(BaseModel):
    step: int
    time: float
    dimension: int
    residual: float | None
    tolerance: float | None
    outputs: dict[str, float]


class Failure(BaseModel):
    code: str
    message: str


class Progress(BaseModel):
    phase: Literal["queued", "training", "stepping", "learning", "done"]
    step: int
    steps: int


class Job(BaseModel):
    id: str
    status: Status
    created: float
    request: dict[str, Any]
    progress: Progress
    attempts: int
    resumed_from: int | None = Field(description="The checkpoint's step, if the last attempt had one.")
    study: str | None
    rom: str | None
    rom_cached: bool | None
    notes: list[str]
    warnings: list[str]
    summary: Summary | None
    error: Failure | None
