"""What may come with an upload, where names alone do not explain the files."""

import keyword
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field

from core.expressions import RESERVED_NAMES
from core.specs.base import Count, Number, Spec
from core.specs.problem import ExpressionText, Table


def _symbol(name: str) -> str:
    if not (name.isascii() and name.isidentifier()) or keyword.iskeyword(name) or name in RESERVED_NAMES:
        raise ValueError(
            f"{name[:40]!r} cannot be a name in expressions. Use letters, digits and _, and avoid t, pi, "
            "function names and Python keywords such as lambda."
        )
    return name


def _distinct(names: list[str]) -> list[str]:
    if len(set(names)) < len(names):
        raise ValueError("Two names are the same. Make them differ.")
    return names


def _as_text(value: Any) -> Any:
    return repr(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def _as_parts(value: Any) -> Any:
    items = value if isinstance(value, list) else [value]
    return [{"matrix": item} if isinstance(item, str) else item for item in items]


Symbol = Annotated[str, AfterValidator(_symbol)]
Names = Annotated[list[Annotated[str, Field(min_length=1, max_length=200)]], AfterValidator(_distinct)]


class PartSpec(Spec):
    matrix: str
    """A variable's or a file's name, or "identity"."""
    coefficient: Annotated[ExpressionText, BeforeValidator(_as_text)] = "1"


Parts = Annotated[list[PartSpec], Field(max_length=200), BeforeValidator(_as_parts)]


class TermSpec(Spec):
    matrix: str = "identity"
    expression: ExpressionText
    arguments: dict[Symbol, str] = Field(default_factory=dict)
    """For each name in the expression: a matrix that is applied to the state, or a fixed vector."""
    vectors: dict[Symbol, str] = Field(default_factory=dict)
    """Fixed vectors, named as such."""


class UploadSpec(Spec):
    """A role that is left out is found by name. One that is null is absent."""

    name: str = Field(default="", max_length=200)
    parameters: dict[Symbol, Number] = Field(default_factory=dict, max_length=1000)
    E: Parts | None = None
    A: Parts | None = None
    B: Parts | None = None
    C: Parts | None = None
    D: Parts | None = None
    c: Parts | None = None
    H: Parts | None = None
    M: Parts | None = None
    K: Parts | None = None
    damping: Parts | None = None
    C_velocity: Parts | None = None
    terms: list[TermSpec] = Field(default_factory=list, max_length=200)
    initial_state: str | Number | list[Number] | None = None
    initial_velocity: str | Number | list[Number] | None = None
    inputs: Names | None = None
    outputs: Names | None = None
    fields: dict[str, Count | list[int]] | None = None
    """Each field's size, in the order of the state; or its indices."""
    grid: Annotated[list[Count], Field(min_length=1, max_length=3)] | None = None
    snapshots: str | None = None
    basis: str | None = None
    leaves: str | None = None


class ParsedTable(BaseModel):
    inputs: dict[str, Table]
    notes: list[str]
