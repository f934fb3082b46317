"""A model at fixed parameters: what the solvers see of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import daxpy

from core.arrays import Array, Sparse, norm
from core.linalg.products import Apply, applier
from core.models.form import FormModel, combine
from core.models.inputs import Moment
from core.models.jacobian import JacobianPattern
from core.models.terms import BoundTerm, TermGroup, finite, in_groups

TIMELESS = Moment(0.0, np.zeros(0))  # for terms that read neither the time nor the inputs
_LINEAR_PARTS = 4  # that are kept: for a first step and the later ones, a long step, and the rate alone
_OPERATION = 0.4  # of an expression, on one point: its cost in entries of a sparse matrix


class Dynamics(ABC):
    """d/dt storage(x) = f(x, t), with f split as drift(x, t) + load(t).

    A step with mass weight `a` and rate weight `b` solves `implicit(x) + known terms = 0`.
    """

    linear: bool  # the storage is E x, and the drift A x
    autonomous: bool  # the drift does not depend on time

    @abstractmethod
    def mass_times(self, state: Array) -> Array:
        """The mass is the storage's derivative at the initial state. It may share memory with `state`."""

    def storage(self, state: Array) -> Array:
        """E x + S(x), which schemes difference. It may share memory with `state`."""
        return self.mass_times(state)

    @abstractmethod
    def load(self, moment: Moment) -> Array:
        """The part of f that does not depend on the state, as a new array."""

    @abstractmethod
    def implicit(self, state: Array, moment: Moment, a: float, b: float) -> Array:
        """a storage(x) - b drift(x), as a new array."""

    @abstractmethod
    def step_matrix(self, state: Array, moment: Moment, a: float, b: float) -> Any:
        """The Jacobian of `implicit`."""


class System(Dynamics):
    """Full-order dynamics, with outputs."""

    mass: Sparse
    initial_state: Array
    residual_operations: float  # entries touched by one evaluation, for the cost model
    residual_calls: int
    jacobian_products: float = 0.0  # of the terms' entries, in one assembly

    @abstractmethod
    def outputs(self, state: Array, moment: Moment) -> Array: ...

    @abstractmethod
    def output_slopes(self, state: Array, moment: Moment, index: int, directions: Array) -> Array:
        """The derivative of one output along each row of `directions`."""

    def sizing_matrix(self, moment: Moment, a: float, b: float) -> Sparse:
        """`step_matrix` at the initial state, where only its entries' sizes matter and not its pattern."""
        return self.step_matrix(self.initial_state, moment, a, b)

    def input_loads(self, moment: Moment) -> Array:
        """(m, n): what a unit of each input adds to f, at the initial state."""
        units = np.ones(len(moment.inputs))
        return np.array([*self._changes_of_rate(moment, units)]).reshape(len(units), len(self.initial_state))

    def input_norms(self, moment: Moment, changes: Array) -> Array:
        """The norm of what each input's change adds to f, at the initial state."""
        norms = np.zeros(len(changes))
        norms[changes != 0] = [norm(load) for load in self._changes_of_rate(moment, changes)]
        return norms

    def _changes_of_rate(self, moment: Moment, changes: Array) -> Iterator[Array]:
        def rate(inputs: Array) -> Array:
            changed = Moment(moment.time, inputs)
            return self.load(changed) - self.implicit(self.initial_state, changed, 0.0, 1.0)

        if changes.any():
            unchanged = rate(moment.inputs)
            for index in np.flatnonzero(changes):
                yield rate(moment.inputs + changes * (np.arange(len(changes)) == index)) - unchanged


class FormDynamics(Dynamics):
    """The model form on any matrices, sparse or dense."""

    mass: Any

    def __init__(
        self, E: Any, A: Any, B: Any, c: Array, groups: Sequence[TermGroup], bind: Callable[[Any], Apply]
    ) -> None:
        self.E, self.A, self.groups = E, A, groups
        self._bind = bind
        self._times_E = bind(E)
        self._B, self._c = B, c
        self.state_groups = [group for group in groups if group.arguments]
        self.storage_groups = [group for group in self.state_groups if group.is_storage]
        self.drift_groups = [group for group in self.state_groups if not group.is_storage]
        self.sources = [group for group in groups if not group.arguments and group.depends_on_time]
        constant = [group for group in groups if not (group.arguments or group.depends_on_time)]
        self.constant_sources: Array = sum((group.force(c, TIMELESS) for group in constant), 0 * c)
        self._constant_load = c + self.constant_sources
        self._has_plain_load = bool(B.shape[1] or self._constant_load.any() or not self.sources)
        self.linear = not self.state_groups
        self.autonomous = not any(group.depends_on_time for group in self.drift_groups)
        self._linear_parts: dict[tuple[float, float], tuple[Any, Apply]] = {}

    def mass_times(self, state: Array) -> Array:
        return self._times_mass(state)

    @cached_property
    def _times_mass(self) -> Apply:
        return self._bind(self.mass) if self.storage_groups else self._times_E

    def storage(self, state: Array) -> Array:
        return sum((group.force(state, TIMELESS) for group in self.storage_groups), self._times_E(state))

    def load(self, moment: Moment) -> Array:
        total: Array | None = self._constant_load + self._B @ moment.inputs if self._has_plain_load else None
        for group in self.sources:
            force = group.force(self._c, moment)
            total = force + total if total is not None else force.copy()
        assert total is not None
        return total

    def implicit(self, state: Array, moment: Moment, a: float, b: float) -> Array:
        value = self._linear_part(a, b)[1](state)
        if value.base is not None or value is state:
            value = value.copy()
        for group in self.state_groups:
            if len(value) and (weight := group.weight(a, b)):  # BLAS refuses the vectors of an empty basis
                daxpy(group.force(state, moment), value, a=weight)
        return value

    def _linear_part(self, a: float, b: float) -> tuple[Any, Apply]:
        if (a, b) not in self._linear_parts:
            matrix = a * self.E - b * self.A
            recent = list(self._linear_parts.items())[1 - _LINEAR_PARTS :]
            self._linear_parts = {**dict(recent), (a, b): (matrix, self._bind(matrix))}
        return self._linear_parts[a, b]


class FormSystem(FormDynamics, System):
    def __init__(self, model: FormModel, parameters: Mapping[str, float]) -> None:
        n, inputs, outputs = model.size, len(model.input_names), len(model.output_names)
        B = combine(model.B, parameters, (n, inputs))
        super().__init__(
            combine(model.E, parameters, (n, n)),
            combine(model.A, parameters, (n, n)),
            B.toarray() if n * inputs <= 20_000 else sp.csc_array(B),
            combine(model.c, parameters, (n, 1)).toarray().ravel(),
            [
                TermGroup(terms, parameters, model.input_names, grid=model.layout.grid)
                for terms in in_groups(model.terms)
            ],
            applier,
        )
        self._model, self._parameters = model, parameters
        self.initial_state = model.initial_state
        self.C = combine(model.C, parameters, (outputs, n))
        self._observe = self.C.toarray() if outputs * n <= 20_000 else self.C
        self._D = combine(model.D, parameters, (outputs, inputs)) if model.D else None
        self._initial_slopes: tuple[object, Sparse] | None = None
        self._patterns: dict[bool, JacobianPattern] = {}
        self.residual_operations = self.A.nnz + sum(
            sum(matrix.nnz for matrix in [*group.arguments, *(term.matrix for term in group.terms)])
            + _OPERATION * group.operations * group.length
            for group in self.groups
        )
        self.jacobian_products = sum(
            group.terms[term].matrix.nnz * group.arguments[argument].nnz / max(group.length, 1)
            for group in self.groups
            for term, argument in group.links
        )
        self.residual_calls = 6 + sum(10 + group.operations for group in self.groups)

    @cached_property
    def terms(self) -> list[BoundTerm]:
        """One by one, in the model's order."""
        model = self._model
        return [
            BoundTerm(t, self._parameters, model.input_names, grid=model.layout.grid) for t in model.terms
        ]

    def step_matrix(
        self,
        state: Array,
        moment: Moment,
        a: float,
        b: float,
        given: Mapping[TermGroup, list[Array]] | None = None,
    ) -> Sparse:
        """Some groups' slopes may be `given`, in place of those at the state."""
        if self.linear:
            return self._linear_part(a, b)[0]
        constants = [self.A, self.E][: 1 + bool(a)]  # a steady matrix does not have the pattern of E
        groups = self.state_groups if a or not self.drift_groups else self.drift_groups
        if bool(a) not in self._patterns:
            self._patterns[bool(a)] = JacobianPattern(constants, groups)
        slopes = [(given or {}).get(g) or g.derivatives(g.gather(state), moment) for g in groups]
        factors, weights = np.array([-b, a][: len(constants)]), [group.weight(a, b) for group in groups]
        return self._patterns[bool(a)].assemble(factors, weights, slopes)

    def outputs(self, state: Array, moment: Moment) -> Array:
        values: Array = self._observe @ state
        for extreme in self._model.extremes:
            values[extreme.output] = state[extreme.row_in(state)]
        return values if self._D is None else values + self._D @ moment.inputs

    def output_slopes(self, state: Array, moment: Moment, index: int, directions: Array) -> Array:
        for extreme in self._model.extremes:
            if extreme.output == index:
                return directions[:, extreme.row_in(state)]
        start, stop = self.C.indptr[index : index + 2]
        slopes: Array = directions[:, self.C.indices[start:stop]] @ self.C.data[start:stop]
        return slopes

    def plain_loads(self) -> Array:
        """(n, m + 1): B and c."""
        return np.column_stack([self._B.toarray() if sp.issparse(self._B) else self._B, self._c])

    def sizing_matrix(self, moment: Moment, a: float, b: float) -> Sparse:
        matrix = self._linear_part(a, b)[0]
        matrix = sp.csr_array(matrix + a * self.initial_capacity) if self.storage_groups else matrix
        return sp.csr_array(matrix - b * self.initial_slopes(moment)) if self.drift_groups else matrix

    @cached_property
    def mass(self) -> Sparse:
        return sp.csr_array(self.E + self.initial_capacity) if self.storage_groups else self.E

    @cached_property
    def initial_capacity(self) -> Sparse:
        """The Jacobian of S at the initial state."""
        return self._initial_jacobian(self.storage_groups, TIMELESS)

    def initial_slopes(self, moment: Moment) -> Sparse:
        """That of the other terms."""
        key = moment.time, moment.inputs.tobytes()
        if self._initial_slopes is None or self._initial_slopes[0] != key:
            self._initial_slopes = key, self._initial_jacobian(self.drift_groups, moment)
        return self._initial_slopes[1]

    def _initial_jacobian(self, groups: Sequence[TermGroup], moment: Moment) -> Sparse:
        """Without the slopes that are not finite."""
        total = sp.csr_array(self.A.shape)
        for group in groups:
            total += group.jacobian(finite(group.derivatives(group.gather(self.initial_state), moment)))
        return total

    def tested_loads(self, rows: Array) -> tuple[Array, Array]:
        """rows @ B, and rows @ c."""
        return rows @ self._B, rows @ self._c

    @property
    def feedthrough(self) -> Array:
        """The dense D."""
        return np.zeros((self.C.shape[0], self._B.shape[1])) if self._D is None else self._D.toarray()

    def input_loads(self, moment: Moment) -> Array:
        if any(group.inputs for group in self.groups):
            return super().input_loads(moment)
        return np.ascontiguousarray(self.plain_loads()[:, :-1].T)

    def input_norms(self, moment: Moment, changes: Array) -> Array:
        in_terms = np.isin(
            np.arange(len(changes)), [index for group in self.groups for index in group.inputs]
        )
        norms = changes * np.sqrt((self._B * self._B).sum(axis=0))
        return np.where(in_terms, super().input_norms(moment, changes * in_terms), norms)

    def output_norms(self) -> Array:
        norms: Array = np.sqrt(self.C.multiply(self.C).sum(axis=1))
        return norms
