"""The one model form.

    E x' + d/dt S(x) = A x + B u(t) + c + sum_j F_j phi_j(G_j1 x, G_j2 x, ..., fixed vectors; t, u, mu)
    y = C x + D u

Each of E, A, B, c, C and D is a sum of sparse matrices times expressions of the parameters mu. S is a sum of
terms like the others. In place of its row of C x, an output may take the extreme of some unknowns.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse
from core.expressions import Expression, Piecewise, Tables

ROLES = ("E", "A", "B", "c", "C", "D")

_SHORT = 8  # points of a term; each then costs a load and an output in a basis, and a signal to follow


@dataclass(frozen=True)
class Part:
    """One summand of an operator: `coefficient(mu) * matrix`."""

    matrix: Sparse
    coefficient: Expression


Affine = tuple[Part, ...]


@dataclass(frozen=True)
class Term:
    """F phi(G_1 x, ..., fixed vectors): `matrix` is F (n x m), and each argument a G (m x n)."""

    matrix: Sparse
    expression: Expression
    arguments: Mapping[str, Sparse] = field(default_factory=dict)
    vectors: Mapping[str, Array] = field(default_factory=dict)
    storage: bool = False  # it is a part of S, and then reads neither the time nor the inputs

    @property
    def is_short(self) -> bool:
        """It has so few points, as a contact or a sensor does, that each can be treated by itself."""
        return bool(self.matrix.shape[1] <= _SHORT)


class Extreme(NamedTuple):
    """An output that is the largest of these `rows` of the state, or with a `sign` of -1 the least.

    Its row of C is their mean, which tells where it looks and how large it is.
    """

    output: int
    rows: Array
    sign: int

    def row_in(self, state: Array) -> int:
        return int(self.rows[(self.sign * state[self.rows]).argmax()])


@dataclass(frozen=True)
class Layout:
    """How the state is laid out. Each field is an index array, and lies on `grid` in C order."""

    fields: Mapping[str, Array] = field(default_factory=dict)
    grid: tuple[int, ...] | None = None


@dataclass(frozen=True)
class FormModel:
    E: Affine
    A: Affine
    C: Affine
    initial_state: Array
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    parameters: Mapping[str, float] = field(default_factory=dict)
    B: Affine = ()
    c: Affine = ()
    D: Affine = ()
    terms: tuple[Term, ...] = ()
    layout: Layout = field(default_factory=Layout)
    uploaded: Mapping[str, Array] = field(default_factory=dict)  # snapshots, basis, leaves: by rows
    # The entries of the state that the model holds at prescribed values, in ascending order.
    held: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    # (rows, 2): the node and degree of freedom of each row of the uploaded matrices, where the files say.
    numbering: Array | None = None
    tables: Tables = field(default_factory=dict)  # the functions that its expressions and inputs may call
    extremes: tuple[Extreme, ...] = ()
    prescribed: Sparse | None = None  # (n, m): 1 where an entry of the state equals an input

    @property
    def size(self) -> int:
        return len(self.initial_state)

    @property
    def followed_inputs(self) -> list[int]:
        return [] if self.prescribed is None else sorted({*self.prescribed.indices.tolist()})

    def prescribed_shapes(self) -> Array:
        """(k, n): 1 on the rows that follow each input. A basis that holds them has those rows exact."""
        if self.prescribed is None:
            return np.zeros((0, self.size))
        return np.ascontiguousarray(self.prescribed[:, self.followed_inputs].T.toarray())

    @property
    def jacobian_parameters(self) -> list[str]:
        """Those on which the derivatives by the state depend."""
        expressions = [part.coefficient for part in self.E + self.A + self.C]
        expressions += [term.expression for term in self.terms if term.arguments]
        return [
            name for name in self.parameters if any(name in expression.names for expression in expressions)
        ]

    def to_packable(self) -> dict[str, Any]:
        optional = {
            "tables": {name: table.points for name, table in self.tables.items()},
            "storage": [index for index, term in enumerate(self.terms) if term.storage],
            "extremes": [tuple(extreme) for extreme in self.extremes],
        }
        return {
            **{name: value for name, value in optional.items() if value},
            **({} if self.prescribed is None else {"prescribed": self.prescribed}),
            **{role: [(p.matrix, p.coefficient.text) for p in getattr(self, role)] for role in ROLES},
            "initial_state": self.initial_state,
            "input_names": self.input_names,
            "output_names": self.output_names,
            "parameters": dict(self.parameters),
            "terms": [(t.matrix, t.expression.text, dict(t.arguments), dict(t.vectors)) for t in self.terms],
            "layout": (dict(self.layout.fields), self.layout.grid),
            "uploaded": dict(self.uploaded),
            "held": self.held,
            "numbering": self.numbering,
        }

    @classmethod
    def from_packable(cls, stored: dict[str, Any]) -> "FormModel":
        own, tables = dict(stored), tables_from(stored.get("tables", {}))
        storage = own.pop("storage", ())
        for role in ROLES:
            own[role] = tuple(Part(matrix, Expression(text, tables)) for matrix, text in stored[role])
        own["terms"] = tuple(
            Term(F, Expression(text, tables), arguments, vectors, index in storage)
            for index, (F, text, arguments, vectors) in enumerate(stored["terms"])
        )
        own["extremes"] = tuple(Extreme(*parts) for parts in stored.get("extremes", ()))
        return cls(**{**own, "layout": Layout(*stored["layout"]), "tables": tables})


def tables_from(points: Mapping[str, Any]) -> Tables:
    """From each table's `Piecewise.points`."""
    return {name: Piecewise.through(*pair) for name, pair in points.items()}


def csr(matrix: Any) -> Sparse:
    """A float CSR array with sorted indices, 32-bit where they fit, and no stored zeros."""
    result = sp.csr_array(matrix, dtype=float, copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    if max(*result.shape, result.nnz) < 2**31:
        result.indices, result.indptr = result.indices.astype(np.int32), result.indptr.astype(np.int32)
    return result


def identity(size: int) -> Sparse:
    return sp.eye_array(size, format="csr")


def affine(matrix: Any, coefficient: str = "1") -> Affine:
    return (Part(csr(matrix), Expression(coefficient)),)


def selection(indices: Any, size: int) -> Sparse:
    """The matrix that picks `indices` from a vector of length `size`."""
    count = len(indices)
    return csr(sp.csr_array((np.ones(count), indices, np.arange(count + 1)), shape=(count, size)))


def combine(parts: Affine, parameters: Mapping[str, float], shape: tuple[int, int]) -> Sparse:
    """The operator at these parameters."""
    total = None
    for part in parts:
        weight = part.coefficient.scalar(parameters)
        scaled = part.matrix if weight == 1 else weight * part.matrix
        total = scaled if total is None else total + scaled
    return sp.csr_array(shape) if total is None else total
