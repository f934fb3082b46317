"""How a ROM is trained."""

from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from core import limits
from core.specs.base import Count, Number, Positive, Spec
from core.specs.problem import InputSet, Steps

_BY_FORM = Discriminator(lambda value: "<name>" if isinstance(value, str) else "<rows>")
_Rows = Annotated[list[list[Number]], Field(min_length=1), Tag("<rows>")]

UserMatrix = Annotated[Annotated[Literal["uploaded"], Tag("<name>")] | _Rows, _BY_FORM]
Leaves = Annotated[
    Annotated[Literal["kronecker", "dct", "wavelet", "uploaded"], Tag("<name>")] | _Rows, _BY_FORM
]


class TreeSpec(Spec):
    """The tree of subspaces along which `sieve` splits basis vectors."""

    leaves: Leaves = "kronecker"
    """A named leaf basis, or an orthogonal n x n matrix whose columns are the leaves."""
    wavelet: str = Field(default="db2", pattern=r"^(haar|db([1-9]|1[0-9]|20)|coif[1-5])$")
    """For wavelet leaves: `haar`, `db1` to `db20`, or `coif1` to `coif5`."""
    method: Literal["kmeans", "partition", "sets"] = "kmeans"
    """Cluster the training data, partition the mesh or matrix graph, or take `sets`."""
    sets: list[Any] | None = None
    """Nested lists that hold each index from 0 to n - 1 once."""
    children: Annotated[Count, Field(ge=2, le=64)] = 8
    """How many children each node has."""
    seed: int = Field(default=0, ge=0, lt=2**32)
    """The seed of k-means."""
    split_fields: bool = True
    """Make the first split separate the model's fields."""

    @model_validator(mode="after")
    def _sets_go_with_their_method(self) -> Self:
        if self.method == "sets" and self.sets is None:
            raise ValueError("The method 'sets' needs `sets`, such as [[0, 1], [2, [3, 4]]].")
        return self


class TrainingRun(Spec):
    """A full-order run. What it leaves out is taken from the problem."""

    parameters: dict[str, Number] = Field(default_factory=dict)
    """Name to value."""
    inputs: InputSet | None = None
    """As in `problem.inputs`."""
    step: Positive | None = None
    """The length of a time step."""
    steps: Steps | None = None
    """How many steps to take. Each gives a snapshot."""


class TrainingSpec(Spec):
    """Where the first basis comes from. Requests with the same training share one ROM."""

    runs: Annotated[list[TrainingRun], Field(min_length=1, max_length=limits.TRAINING_RUNS)] | None = None
    """Full-order runs to take snapshots from. By default, the first steps of the problem itself."""
    snapshots: UserMatrix | None = None
    """States to use in place of `runs`, by rows or by columns."""
    basis: UserMatrix | None = None
    """A basis to use in place of `runs`, by rows or by columns. It is orthonormalised."""
    basis_size: Count | None = None
    """How many basis vectors to start with."""
    energy: Annotated[Positive, Field(le=1)] | None = None
    """In place of `basis_size`: keep this fraction of the squared singular values."""
    reference: Literal["zero", "initial", "mean"] = "zero"
    """The reference state, which is taken off the snapshots and added to the reduced state."""
    tree: TreeSpec = TreeSpec()
    """For `sieve` only."""

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        if sum(source is not None for source in (self.runs, self.snapshots, self.basis)) > 1:
            raise ValueError("Give only one of `runs`, `snapshots` and `basis`.")
        if self.basis_size is not None and self.energy is not None:
            raise ValueError("Give `basis_size` or `energy`, not both.")
        return self
