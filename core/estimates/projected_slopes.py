"""The nonlinear parts of the mass and of -df/dx in a small basis W, kept for as long as it changes little."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, norm
from core.discrete.problem import Problem
from core.linalg import costs
from core.linalg.orthogonal import inner_products
from core.models.inputs import Moment
from core.models.system import FormSystem
from core.models.terms import TermGroup, finite

_CHEAP = 2e6  # a projection that may be made at every step: about 2 ms
# The change in a part's slopes that calls for a new matrix, where that is cheap and where it is not.
# The error equation's later sweeps make up for what is kept too long.
_SMALL_CHANGE, _LARGE_CHANGE = 0.05, 0.3
_STRIDE = 8  # steps between two looks at a dear part, whose slopes cost more than a residual


class _Part(ABC):
    """Each is judged by its own slopes, which another's may dwarf."""

    matrix: Array
    is_storage = False

    def __init__(self, rows: Array, is_cheap: bool) -> None:
        self._rows, self.is_cheap = rows, is_cheap
        self._slopes: Array = np.zeros(0)

    def move_to(self, state: Array, moment: Moment, closely: bool) -> bool:
        """True if `matrix` is new."""
        slopes, parts = self._evaluate(state, moment)
        allowed = _SMALL_CHANGE if self.is_cheap or closely else _LARGE_CHANGE
        if len(slopes) == len(self._slopes) and norm(slopes - self._slopes) <= allowed * norm(slopes):
            return False
        self._slopes, self.matrix = slopes, self._project(parts)
        return True

    @abstractmethod
    def _evaluate(self, state: Array, moment: Moment) -> tuple[Array, Any]:
        """All the slopes in one vector, and as `_project` takes them."""

    def _project(self, parts: Any) -> Array:
        """Of a sparse (n, n) matrix."""
        return inner_products(
            self._rows, np.array([parts @ row for row in self._rows]).reshape(self._rows.shape)
        )


class _OfPlugin(_Part):
    def __init__(self, problem: Problem, rows: Array) -> None:
        super().__init__(rows, costs.product(len(rows), rows.shape[1], len(rows)) < _CHEAP)
        self._problem = problem

    def _evaluate(self, state: Array, moment: Moment) -> tuple[Array, Any]:
        stiffness = self._problem.system.step_matrix(state, moment, 0.0, 1.0)
        # Its constant entries may dwarf the ones that change.
        return np.append(sp.csr_array(stiffness - self._problem.stiffness).data, 0.0), stiffness


class _OfTerms(_Part):
    """sum (W F) diag(slope) (G W^T), negated for a force. Long terms are first assembled, as those factors
    would be large.
    """

    def __init__(self, group: TermGroup, rows: Array) -> None:
        super().__init__(rows, len(group.links) * costs.product(len(rows), group.length, len(rows)) < _CHEAP)
        self._group, self.is_storage = group, group.is_storage
        if self.is_cheap:
            self._lefts = [_times(term.matrix.T.tocsr(), rows).T for term in group.terms]
            self._rights = [_times(matrix, rows) for matrix in group.arguments]

    def _evaluate(self, state: Array, moment: Moment) -> tuple[Array, Any]:
        slopes = finite(self._group.derivatives(self._group.gather(state), moment))
        return np.concatenate(slopes), slopes

    def _project(self, parts: Any) -> Array:
        if not self.is_cheap:
            return self._group.weight(1.0, 1.0) * super()._project(self._group.jacobian(parts))
        links = zip(self._group.links, parts, strict=True)
        products = [self._lefts[j] @ (slope[:, None] * self._rights[i]) for (j, i), slope in links]
        matrix: Array = self._group.weight(1.0, 1.0) * np.sum(products, axis=0)
        return matrix


def projected_slopes(
    problem: Problem, rows: Array, states: Array, first: int, closely: bool = False
) -> Iterator[Array | None]:
    """The (2, w, w) pair at each of the states from step `first` on, or None where the last one serves."""
    system = problem.system
    parts: list[_Part] = (
        [_OfTerms(group, rows) for group in system.state_groups]
        if isinstance(system, FormSystem)
        else [_OfPlugin(problem, rows)]
    )
    for index, state in enumerate(states):
        due = [part for part in parts if part.is_cheap or closely or not index % _STRIDE]
        changes = [part.move_to(state, problem.inputs.at(first + index), closely) for part in due]
        is_new = any(changes) or not index
        yield _pair(parts, len(rows)) if is_new else None


def _pair(parts: list[_Part], size: int) -> Array:
    pair = np.zeros((2, size, size))
    for part in parts:
        pair[0 if part.is_storage else 1] += part.matrix
    return pair


def _times(matrix: Any, rows: Array) -> Array:
    """matrix @ rows.T, from the columns that it reads."""
    read = np.unique(matrix.indices)
    product: Array = matrix[:, read] @ rows[:, read].T
    return product
