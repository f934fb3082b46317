"""The model form on small dense matrices, which is what a ROM is."""

from collections.abc import Mapping, Sequence
from typing import Any

from core.arrays import Array
from core.linalg.products import Apply
from core.models.form import Term
from core.models.inputs import Moment
from core.models.system import FormDynamics
from core.models.terms import TermGroup, in_groups

_ALL = slice(None)


class DenseDynamics(FormDynamics):
    """States are coordinates, and equations are tested rows.

    The terms' matrices hold only the coordinates that they read, and the equations that they act on. For a
    second-order model those are half.
    """

    def __init__(
        self,
        operators: Sequence[Array],
        terms: Sequence[Term],
        parameters: Mapping[str, float],
        input_names: Sequence[str],
        reads: slice = _ALL,
        acts: slice = _ALL,
    ) -> None:
        E, A, B, c = operators
        groups = [TermGroup(own, parameters, input_names, _product) for own in in_groups(terms)]
        super().__init__(E, A, B, c, groups, _product)
        self._reads, self._acts = reads, acts

    def implicit(self, state: Array, moment: Moment, a: float, b: float) -> Array:
        value, read = self._linear_part(a, b)[1](state), state[self._reads]
        for group in self.drift_groups:
            value[self._acts] -= b * group.force(read, moment)
        return value

    def step_matrix(self, state: Array, moment: Moment, a: float, b: float) -> Array:
        matrix: Array = self._linear_part(a, b)[0].copy()
        for group in self.drift_groups:
            slopes = group.derivatives(group.gather(state[self._reads]), moment)
            matrix[self._acts, self._reads] -= b * group.dense_jacobian(slopes)
        return matrix


def _product(matrix: Any) -> Apply:
    product: Apply = matrix.dot
    return product
