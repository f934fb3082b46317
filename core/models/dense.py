"""The model form on small dense matrices, which is what a ROM is."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from core.arrays import Array
from core.linalg import costs
from core.linalg.products import Apply
from core.models.form import Term
from core.models.inputs import Moment
from core.models.system import TIMELESS, Dynamics, FormDynamics, System
from core.models.terms import TermGroup, in_groups

_ALL = slice(None)
_CACHED_ENTRY = 0.25  # the cost of a matrix's entry in a product with a vector, where it stays in the cache


class DenseDynamics(FormDynamics):
    """States are coordinates, and equations are tested rows.

    The terms' matrices hold only the coordinates that they read, and the equations that they act on. For a
    second-order model those are half. The mass is E, or else taken at the coordinates `initial`.
    """

    def __init__(
        self,
        operators: Sequence[Array],
        terms: Sequence[Term],
        parameters: Mapping[str, float],
        input_names: Sequence[str],
        reads: slice = _ALL,
        acts: slice = _ALL,
        initial: Array | None = None,
    ) -> None:
        E, A, B, c = operators
        groups = [TermGroup(own, parameters, input_names, _product) for own in in_groups(terms)]
        super().__init__(E, A, B, c, groups, _product)
        self._reads, self._acts = reads, acts
        self.mass = E if initial is None else self.step_matrix(initial, TIMELESS, 1.0, 0.0)
        size, calls = len(c), 4 + sum(4 + group.operations for group in groups)
        entries = sum(M.size for g in groups for M in [*g.arguments, *(term.matrix for term in g.terms)])
        values = sum(group.length * group.operations for group in groups)
        self.evaluation_cost = calls * costs.CALL + _CACHED_ENTRY * (size**2 + entries) + values
        self.jacobian_cost = 4 * self.evaluation_cost + entries * (costs.ENTRY + size * costs.FLOP)

    def loads(self, inputs: Array) -> Array:
        """(steps, p): B u + c for the (steps, m) inputs."""
        return np.asarray(inputs @ self._B.T + self._c)

    def implicit(self, state: Array, moment: Moment, a: float, b: float) -> Array:
        value, read = self._linear_part(a, b)[1](state), state[self._reads]
        for group in self.state_groups:
            if weight := group.weight(a, b):
                value[self._acts] += weight * group.force(read, moment)
        return value

    def step_matrix(self, state: Array, moment: Moment, a: float, b: float) -> Array:
        matrix: Array = self._linear_part(a, b)[0].copy()
        for group in self.state_groups:
            if weight := group.weight(a, b):
                matrix[self._acts, self._reads] += weight * self._jacobian(group, state, moment)
        return matrix

    def _jacobian(self, group: TermGroup, state: Array, moment: Moment) -> Array:
        return group.dense_jacobian(group.derivatives(group.gather(state[self._reads]), moment))


class ProjectedDynamics(Dynamics):
    """A plug-in on a (p, n) basis. Its terms are not known, so it is evaluated in full."""

    def __init__(self, system: System, rows: Array) -> None:
        self._system, self._rows = system, rows
        self.linear, self.autonomous = system.linear, system.autonomous
        self.mass = rows @ (system.mass @ rows.T)
        passes = 2 * costs.product(1, *rows.shape)
        self.evaluation_cost = passes + costs.CALL * system.residual_calls + system.residual_operations
        self.jacobian_cost = (5 + len(rows) / 2) * self.evaluation_cost

    def mass_times(self, state: Array) -> Array:
        return np.asarray(self.mass @ state)

    def load(self, moment: Moment) -> Array:
        return np.zeros(len(self._rows))

    def loads(self, inputs: Array) -> Array:
        return np.zeros((len(inputs), len(self._rows)))

    def implicit(self, state: Array, moment: Moment, a: float, b: float) -> Array:
        return self._rows @ self._system.implicit(state @ self._rows, moment, a, b)

    def step_matrix(self, state: Array, moment: Moment, a: float, b: float) -> Array:
        matrix = self._system.step_matrix(state @ self._rows, moment, a, b)
        return np.asarray(self._rows @ (matrix @ self._rows.T))


def _product(matrix: Any) -> Apply:
    product: Apply = matrix.dot
    return product


SmallDynamics = DenseDynamics | ProjectedDynamics
