"""Fast evaluation of a model's nonlinear terms."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse
from core.expressions.nodes import Call, Node, rebuilt
from core.expressions.program import Formula, Program
from core.linalg.products import Apply, applier
from core.models.form import Term
from core.models.inputs import Moment


class TermGroup:
    """Terms over the same m points, at fixed parameters. What they share is evaluated once.

    `arguments` are their distinct matrices G, and `vectors` their distinct fixed vectors. Each of the `links`
    is the index of a term and of an argument that it reads. The matrices may be full-order, or reduced.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        parameters: Mapping[str, float],
        input_names: Sequence[str],
        bind: Callable[[Any], Apply] = applier,
        grid: tuple[int, ...] | None = None,
    ) -> None:
        self.terms, self.length = terms, int(terms[0].matrix.shape[1])
        self.is_storage = terms[0].storage
        self._parameters, self._bind = parameters, bind
        self.arguments: list[Any] = []
        self.vectors: list[Array] = []
        self._names = [
            {name: ("argument", _index(self.arguments, matrix)) for name, matrix in term.arguments.items()}
            | {name: ("vector", _index(self.vectors, vector)) for name, vector in term.vectors.items()}
            for term in terms
        ]
        self.links = [(j, self._names[j][name][1]) for j, term in enumerate(terms) for name in term.arguments]
        free = {
            n for term, own in zip(terms, self._names, strict=True) for n in term.expression.names - {*own}
        }
        free -= parameters.keys()
        self.inputs = [index for index, name in enumerate(input_names) if name in free]
        self.depends_on_time = bool(free)
        self._variables = [
            *(("argument", index) for index in range(len(self.arguments))),
            *("t", *(input_names[index] for index in self.inputs)),
        ]
        # Functions of one coordinate are then evaluated along one axis only, and broadcast.
        is_on_grid = grid and len(grid) > 1 and math.prod(grid) == self.length and self.vectors
        self._grid = grid if is_on_grid else None

    def weight(self, a: float, b: float) -> float:
        """Of its force, in a step with the mass weight `a` and the rate weight `b`."""
        return a if self.is_storage else -b

    def gather(self, state: Array) -> list[Array]:
        """Each argument's (m,) values."""
        return [gather(state) for gather in self._gathers]

    def combine(self, values: Sequence[Array]) -> Array:
        """sum F phi. It may share memory with the values."""
        first, *others = (spread(own) for spread, own in zip(self._spreads, values, strict=True))
        return sum(others, first)

    def force(self, state: Array, moment: Moment) -> Array:
        return self.combine(self.phi(self.gather(state), moment))

    def phi(self, arguments: Sequence[Array], moment: Moment) -> list[Array]:
        """Each term's (m,) phi. They are not to be changed, as they may be constants."""
        return self._evaluate(self._values, arguments, moment)

    def derivatives(self, arguments: Sequence[Array], moment: Moment) -> list[Array]:
        """The (m,) derivative of phi along each link."""
        return self._evaluate(self._slopes, arguments, moment)

    @property
    def calls_tables(self) -> bool:
        return bool(self._lookups[0])

    def table_arguments(self, state: Array, moment: Moment) -> Iterator[tuple[str, Array]]:
        """The name of each table that the terms call, with the (m,) values at which they do."""
        names, read, program = self._lookups
        gathered = [
            gather(state) if index in read else np.empty(self.length)
            for index, gather in enumerate(self._gathers)
        ]
        return zip(names, self._evaluate(program, gathered, moment), strict=True)

    @cached_property
    def _lookups(self) -> tuple[list[str], set[int], Program]:
        """The tables' names, the arguments that they rest on, and the program of what they are called at."""
        calls = [
            (name, argument, names)
            for term, names in zip(self.terms, self._names, strict=True)
            for name, argument in term.expression.lookups
        ]
        keys = {names.get(name) for _, argument, names in calls for name in argument.names}
        read = {index for index in range(len(self.arguments)) if ("argument", index) in keys}
        formulas = [(argument.node, names) for _, argument, names in calls]
        return [name for name, *_ in calls], read, self._program(formulas, self._own_vectors)

    def jacobian(self, derivatives: Sequence[Array]) -> Sparse:
        """sum F diag(derivative) G, for sparse matrices."""
        blocks = sp.coo_array(
            (
                np.concatenate(derivatives),
                (np.array(self.links).T[:, :, None] * self.length + np.arange(self.length)).reshape(2, -1),
            ),
            shape=(len(self.terms) * self.length, len(self.arguments) * self.length),
        ).tocsr()
        blocks.eliminate_zeros()
        left, right = self._stacked
        return left @ (blocks @ right)

    def dense_jacobian(self, derivatives: Sequence[Array]) -> Array:
        """The same for dense matrices. The links are summed point by point, in one batch of products."""
        mixes = np.zeros((self.length, len(self.terms), len(self.arguments)))
        for (term, argument), derivative in zip(self.links, derivatives, strict=True):
            mixes[:, term, argument] += derivative
        left, right = self._by_point
        products = mixes @ right if mixes.shape[1] > 1 else np.einsum("mja,map->mjp", mixes, right)
        jacobian: Array = left @ products.reshape(left.shape[1], right.shape[2])
        return jacobian

    @cached_property
    def _by_point(self) -> tuple[Array, Array]:
        left = np.stack([term.matrix for term in self.terms], axis=2)
        return left.reshape(len(left), self.length * len(self.terms)), np.stack(self.arguments, axis=1)

    @cached_property
    def _stacked(self) -> tuple[Sparse, Sparse]:
        return sp.hstack([term.matrix for term in self.terms], "csr"), sp.vstack(self.arguments, "csr")

    @property
    def operations(self) -> int:
        return len(self._values)

    def program(self, vectors: Sequence[Array], differentiated: bool = False) -> Program:
        """For other points than the group's own, which have these fixed `vectors`.

        It takes the arguments, t and the `inputs`.
        """
        formulas: list[Formula] = []
        for term, names in zip(self.terms, self._names, strict=True):
            wanted = map(term.expression.derivative, term.arguments) if differentiated else [term.expression]
            formulas += [(expression.node, names) for expression in wanted]
        return self._program(formulas, vectors)

    def changed_program(self, change: Callable[[Call], Node]) -> Program:
        """With each call in the terms changed. It takes what a `program` does, and then the fixed vectors."""
        pairs = zip(self.terms, self._names, strict=True)
        return self._program([(rebuilt(term.expression.node, change), own) for term, own in pairs], None)

    def _program(self, formulas: Sequence[Formula], vectors: Sequence[Array] | None) -> Program:
        keys = [("vector", index) for index in range(len(self.vectors))]
        if vectors is None:
            return Program(formulas, [*self._variables, *keys], self._parameters)
        constants: dict[Any, Any] = dict(zip(keys, vectors, strict=True))
        return Program(formulas, self._variables, constants | dict(self._parameters))

    @cached_property
    def _gathers(self) -> list[Apply]:
        return [self._bind(matrix) for matrix in self.arguments]

    @cached_property
    def _spreads(self) -> list[Apply]:
        return [self._bind(term.matrix) for term in self.terms]

    @cached_property
    def _own_vectors(self) -> list[Array]:
        return [_on_grid(vector, self._grid) for vector in self.vectors] if self._grid else self.vectors

    @cached_property
    def _values(self) -> Program:
        return self.program(self._own_vectors)

    @cached_property
    def _slopes(self) -> Program:
        return self.program(self._own_vectors, differentiated=True)

    def _evaluate(self, program: Program, arguments: Sequence[Array], moment: Moment) -> list[Array]:
        if grid := self._grid:
            arguments = [values.reshape(grid) for values in arguments]
        found = program(*arguments, moment.time, *[moment.inputs[index] for index in self.inputs])
        if grid:
            return [np.ascontiguousarray(np.broadcast_to(values, grid)).ravel() for values in found]
        return [v if isinstance(v, np.ndarray) else np.full(self.length, v) for v in found]


class BoundTerm(TermGroup):
    """A group of one."""

    def __init__(self, term: Term, *arguments: Any, **options: Any) -> None:
        super().__init__([term], *arguments, **options)
        self.term = term

    def values(self, state: Array, moment: Moment) -> Array:
        return self.phi(self.gather(state), moment)[0]

    def slopes(self, state: Array, moment: Moment) -> list[Array]:
        return self.derivatives(self.gather(state), moment)


def finite(arrays: Sequence[Array]) -> list[Array]:
    """With zeros for what is not finite, such as the slope of a square root at 0."""
    return [np.where(np.isfinite(array), array, 0.0) for array in arrays]


def in_groups(terms: Sequence[Term]) -> list[list[Term]]:
    """Terms that share an argument, directly or through others, are one group.

    Sources each stand alone, and storage terms keep apart from the others.
    """
    matrices: list[Any] = []
    groups: list[tuple[set[tuple[int, bool]], list[Term]]] = []
    for term in terms:
        own = {(_index(matrices, matrix), term.storage) for matrix in term.arguments.values()}
        joined = [group for group in groups if group[0] & own]
        groups = [group for group in groups if not group[0] & own]
        members = [member for _, group in joined for member in group]
        groups.append((own.union(*(read for read, _ in joined)), [*members, term]))
    return [members for _, members in groups]


def _index(known: list[Any], array: Any) -> int:
    """Its place among the distinct arrays, to which it is added if it is new."""
    for index, other in enumerate(known):
        if other is array or (other.shape == array.shape and _have_same_entries(other, array)):
            return index
    known.append(array)
    return len(known) - 1


def _have_same_entries(one: Any, other: Any) -> bool:
    parts = [(M.data, M.indices, M.indptr) if sp.issparse(M) else (M,) for M in (one, other)]
    pairs = list(zip(*parts, strict=True))
    # Most arrays that differ do so in their first entries, which spares a pass over them.
    return all(np.array_equal(a[:end], b[:end]) for end in (64, None) for a, b in pairs)


def _on_grid(vector: Array, grid: tuple[int, ...]) -> Array:
    """The vector in the grid's shape, with length 1 along each axis on which it is constant."""
    values = vector.reshape(grid)
    for axis in range(len(grid)):
        if (values == values.take([0], axis)).all():
            values = values.take([0], axis)
    return values
