"""A study: many runs of one base request."""

import copy
import itertools
import math
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Discriminator, Field, Tag

from core import limits
from core.errors import InputError
from core.specs.base import Spec, validate
from core.specs.results import Failure, Progress, Status
from core.specs.simulation import SimulationRequest

Overrides = dict[str, Any]


class StudyRequest(Spec):
    base: SimulationRequest
    """`compare` is on unless this turns it off, since the Pareto fronts need errors."""
    vary: Annotated[
        Annotated[dict[str, Annotated[list[Any], Field(min_length=1)]], Tag("<grid>")]
        | Annotated[list[Overrides], Field(min_length=1), Tag("<list>")],
        Discriminator(lambda value: "<list>" if isinstance(value, list) else "<grid>"),
    ]
    """Dotted paths with lists of values, for their grid; or a list with one set of overrides a run."""
    chain: bool = False
    """Run in order, each from the ROM that the ones before it learned."""
    error: Literal["state_error", "output_error"] = "state_error"
    """The error that the Pareto fronts use."""

    def overrides(self) -> list[Overrides]:
        vary = self.vary
        count = len(vary) if isinstance(vary, list) else math.prod(map(len, vary.values()))
        if count > limits.STUDY_RUNS:
            raise InputError(
                f"vary: This makes more runs than the limit of {limits.STUDY_RUNS}. Split the study."
            )
        if count * len(self.base.model_dump_json()) > limits.STUDY_BYTES:
            raise InputError(
                "base: It is too large to copy into so many runs. Upload its matrices with the model."
            )
        if isinstance(vary, list):
            return vary
        return [dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())]

    def run(self, overrides: Overrides, completed_base: SimulationRequest | None = None) -> SimulationRequest:
        """One run's request. `completed_base` supplies the default lists that a path may point into."""
        body = {"compare": True, **self.base.model_dump(exclude_unset=True)}
        defaults = completed_base.model_dump() if completed_base else {}
        for path, value in overrides.items():
            _set(body, defaults, path, copy.deepcopy(value))
        return validate(SimulationRequest, {**body, "learn": True} if self.chain else body)


def _set(body: dict[str, Any], defaults: Any, path: str, value: Any) -> None:
    node: Any = body
    *parents, last = path.split(".")
    for part in parents:
        key = _key(node, part, path)
        defaults = defaults.get(part) if isinstance(defaults, dict) else None
        if isinstance(node, dict) and node.get(key) is None:
            node[key] = copy.deepcopy(defaults) if isinstance(defaults, list) else {}
        node = node[key]
    node[_key(node, last, path)] = value


def _key(node: Any, part: str, path: str) -> Any:
    if isinstance(node, dict):
        return part
    if (
        isinstance(node, list)
        and part.isascii()
        and part.isdigit()
        and len(part) < 9
        and int(part) < len(node)
    ):
        return int(part)
    raise InputError(
        f"The path {path[:80]!r} has no {part[:40]!r}. Use field names, and list positions from 0."
    )


class StudyRow(BaseModel):
    index: int
    id: str = Field(description="The run's job.")
    overrides: Overrides
    status: Status
    error: Failure | None = None
    mean_dimension: float | None = None
    max_dimension: int | None = None
    max_residual: float | None = None
    refinements: int | None = None
    compressions: int | None = None
    full_solves: int | None = None
    state_error: float | None = None
    output_error: float | None = None
    training_seconds: float | None = None
    online_seconds: float | None = None
    learning_seconds: float | None = None
    full_seconds: float | None = None


class Pareto(BaseModel):
    """The rows that no other beats in both error and cost, cheapest first."""

    dimension: list[StudyRow]
    seconds: list[StudyRow]


class StudyHead(BaseModel):
    id: str
    status: Status
    created: float
    progress: Progress = Field(description="`step` of `steps` runs have ended.")


class Study(StudyHead):
    rows: list[StudyRow]
    pareto: Pareto
    learned_rom: str | None = Field(description="What a chain has learned so far.")


def pareto_front(rows: list[StudyRow], cost: str, error: str) -> list[StudyRow]:
    def point(row: StudyRow) -> tuple[float, float]:
        return getattr(row, cost), getattr(row, error)

    front: list[StudyRow] = []
    for row in sorted((row for row in rows if getattr(row, error) is not None), key=point):
        if not front or point(row)[1] < point(front[-1])[1] or point(row) == point(front[-1]):
            front.append(row)
    return front
