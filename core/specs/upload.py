"""What may come with an upload, where names alone do not explain the files."""

import keyword
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from core import limits
from core.expressions import RESERVED_NAMES, Piecewise, Tables
from core.specs.base import Count, Name, Number, Spec
from core.specs.heat import HeatSpec
from core.specs.places import Place, Probe, Rayleigh, Support
from core.specs.problem import ExpressionText


def _symbol(name: str) -> str:
    if not (name.isascii() and name.isidentifier()) or keyword.iskeyword(name) or name in RESERVED_NAMES:
        raise ValueError(
            f"{name[:40]!r} cannot be a name in expressions. Use letters, digits and _, and avoid t, pi, "
            "function names and Python keywords such as lambda."
        )
    return name


def _table_name(name: str) -> str:
    if name in ("integral", "neg"):
        raise ValueError(f"{name!r} is a built-in function. Give the table another name.")
    return name


def _distinct(names: list[str]) -> list[str]:
    if len(set(names)) < len(names):
        raise ValueError("Two names are the same. Make them differ.")
    return names


def _as_text(value: Any) -> Any:
    return repr(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def _as_parts(value: Any) -> Any:
    items = value if isinstance(value, list) else [value]
    if any(isinstance(item, int | float | list) for item in items):
        raise ValueError("Name a variable or a file, not numbers. For single rows, use `loads` or `probes`.")
    return [{"matrix": item} if isinstance(item, str) else item for item in items]


Symbol = Annotated[str, AfterValidator(_symbol)]
Names = Annotated[list[Name], AfterValidator(_distinct)]
Places = Annotated[dict[Name, Place], Field(max_length=limits.INPUTS)]


class TableSpec(Spec):
    """A function of one value: linear between its points, and constant outside them."""

    at: list[Number] = Field(min_length=2, max_length=limits.TABLE_ROWS, examples=[[300, 400]])
    """The points, in increasing order."""
    values: list[Number] = Field(examples=[[148, 99]])
    """The function at each of them."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.at) != len(self.values):
            raise ValueError(
                f"There are {len(self.at)} points and {len(self.values)} values. Give as many of each."
            )
        for earlier, later in pairwise(self.at):
            if later <= earlier:
                raise ValueError(
                    f"The table is out of order: {later:g} follows {earlier:g}. Sort `at` in increasing "
                    "order, with no point twice, and the values with it."
                )
        return self


class PartSpec(Spec):
    """One summand of a matrix. A bare name stands for it, with the coefficient 1."""

    matrix: str
    """A variable's or a file's name, or "identity"."""
    coefficient: Annotated[ExpressionText, BeforeValidator(_as_text)] = "1"
    """A number, or an expression of the parameters."""


Parts = Annotated[list[PartSpec], Field(max_length=200), BeforeValidator(_as_parts)]


class TermSpec(Spec):
    """An elementwise term, F phi(G x, ...)."""

    matrix: str = "identity"
    """The name of F."""
    expression: ExpressionText
    """phi: an expression of the arguments, `t`, the parameters and the inputs."""
    arguments: dict[Symbol, str] = Field(default_factory=dict)
    """For each name in the expression: a matrix that is applied to the state, or a fixed vector."""
    vectors: dict[Symbol, str] = Field(default_factory=dict)
    """Fixed vectors, named as such."""
    storage: bool = False
    """The term stands under d/dt on the left, as an enthalpy or a charge does."""


class UploadSpec(Spec):
    """A role that is left out is found by name. One that is null is absent."""

    name: str = Field(default="", max_length=200)
    """A label, shown as the model's `description`."""
    parameters: dict[Symbol, Number] = Field(default_factory=dict, max_length=1000)
    """Each parameter's default."""
    tables: dict[Annotated[Symbol, AfterValidator(_table_name)], TableSpec] = Field(
        default_factory=dict, max_length=1000
    )
    """Functions that any expression may call by name, as in `k(T)`."""
    E: Parts | None = None
    """The mass matrix of `E x' = A x + B u + c`. It may be singular."""
    A: Parts | None = None
    """The system matrix."""
    B: Parts | None = None
    """The input matrix."""
    C: Parts | None = None
    """The output matrix of `y = C x + D u`."""
    D: Parts | None = None
    """The feedthrough matrix."""
    c: Parts | None = None
    """The constant term."""
    H: Parts | None = None
    """The n x n^2 matrix of the quadratic term `H (x kron x)`."""
    M: Parts | None = None
    """The mass matrix of `M x'' + damping x' + K x = B u`."""
    K: Parts | None = None
    """Its stiffness matrix."""
    damping: Parts | None = None
    """Its damping matrix."""
    C_velocity: Parts | None = None
    """Its output matrix for the velocities."""
    rayleigh: Rayleigh | None = None
    """Damping in proportion to M and K, which is added to any damping matrix."""
    symmetric: Annotated[list[Name], Field(max_length=1000)] | None = None
    """The matrices of which one triangle is stored, by role or name. `[]` says that none is."""
    continuous: bool = False
    """Says that the model is continuous in time, though a variable such as `Ts` suggests otherwise."""
    fixed: list[Support] = Field(default_factory=list)
    """The supports, or the prescribed temperatures."""
    loads: Places = Field(default_factory=dict)
    """In place of `B`: each input's name, and the rows on each of which it acts. An empty one admits a
    model that nothing drives, for its modes."""
    probes: dict[Name, Probe] = Field(
        default_factory=dict,
        max_length=limits.OUTPUTS,
        examples=[{"tip": {"node": 13, "dof": 3}, "hottest": {"max": "all"}}],
    )
    """In place of `C`: each output's name, and the rows whose mean, `max` or `min` it is."""
    terms: list[TermSpec] = Field(default_factory=list, max_length=200)
    """Elementwise terms that are added to the right-hand side, or to the storage on the left."""
    initial_state: str | Number | list[Number] | None = None
    """A vector's name, one number for all entries, or a list."""
    initial_velocity: str | Number | list[Number] | None = None
    """Likewise, for a second-order model."""
    inputs: Names | None = None
    """The inputs' names."""
    outputs: Names | None = None
    """The outputs' names."""
    fields: dict[str, Count | list[int]] | None = None
    """Each field's size, in the order of the state; or its indices."""
    grid: Annotated[list[Count], Field(min_length=1, max_length=3)] | None = None
    """The shape of each field, last axis fastest."""
    mesh: str | None = Field(default=None, max_length=200, examples=["part.vtu"])
    """The file with the mesh on which the state is drawn, or from which `heat` builds the model."""
    heat: HeatSpec | None = None
    """In place of matrices: heat conduction on the mesh, with its materials, loads and probes."""
    snapshots: str | None = None
    """The name of states that replace training runs."""
    basis: str | None = None
    """The name of a basis that replaces training runs."""
    leaves: str | None = None
    """The name of an orthogonal matrix, for `"leaves": "uploaded"`."""

    def functions(self) -> Tables:
        return {name: Piecewise.through(table.at, table.values) for name, table in self.tables.items()}
