"""True residual norms of many reduced steps at once, for a model whose terms touch only some of its rows.

The linear part of a residual is a combination of the rows of N = [E V^T, A V^T, B, c]^T. On the rows that no
term touches, its norm follows from a small QR factor of N, with no work of size n. On the others it is one
matrix product, from which the terms are taken.
"""

import numpy as np
import scipy.linalg

from core.accuracy.acceptance import Forces
from core.arrays import Array, row_norms
from core.discrete.problem import Problem
from core.discrete.schemes import Stencil
from core.linalg import costs
from core.models.system import FormSystem
from core.stepping.propagator import weighted_inputs

_SET_UP_STEPS = 64  # reduced steps, over which the products with a new basis must have paid


def touched_rows(system: FormSystem) -> Array:
    counts = sum(
        (np.diff(bound.term.matrix.indptr) for bound in system.terms), np.zeros(len(system.initial_state))
    )
    return np.flatnonzero(counts)


def step_cost(problem: Problem, dimension: int) -> float:
    """With a share of the set-up."""
    system, size = problem.system, problem.model.size
    assert isinstance(system, FormSystem)
    width, terms = 2 * dimension + len(problem.model.input_names), [bound.term for bound in system.terms]
    touched = sum(min(size, term.matrix.nnz) for term in terms)
    arguments = sum(matrix.shape[0] for term in terms for matrix in term.arguments.values())
    evaluating = sum(
        term.matrix.nnz + 0.4 * term.expression.operations * term.matrix.shape[1] for term in terms
    )
    products = (
        2 * costs.FLOP * (2 * width * touched + dimension * arguments) + 6 * costs.VECTOR_ENTRY * touched
    )
    set_up = dimension * costs.ENTRY * (system.mass.nnz + system.A.nnz) + 4 * costs.FLOP * size * width**2
    return float(10 * costs.CALL * len(terms) + products + costs.ENTRY * evaluating + set_up / _SET_UP_STEPS)


class SplitResidual:
    def __init__(self, problem: Problem, basis: Array) -> None:
        system = problem.system
        assert isinstance(system, FormSystem)
        self._problem, self._terms, self._rows = problem, system.terms, touched_rows(system)
        columns = np.ascontiguousarray(basis.T)
        linear = np.hstack([system.mass @ columns, system.A @ columns, system.plain_loads()])
        others = np.delete(linear, self._rows, axis=0)
        triangle = (
            scipy.linalg.qr(others, mode="raw", overwrite_a=True, check_finite=False)[1]
            if len(others)
            else others
        )
        self._images = np.vstack([linear[self._rows], triangle]).T  # (2 p + m + 1, touched + s)
        self._arguments = [
            {name: (G @ columns).T for name, G in bound.term.arguments.items()} for bound in self._terms
        ]
        self._spreads = [bound.term.matrix[self._rows] for bound in self._terms]

    def norms(self, first: int, states: Array, weights: Stencil) -> tuple[Array, Array, Forces]:
        """Of the residuals and the standstills. The (2 + steps, p) `states` begin at step `first` - 2."""
        forces = self._forces(first - 1, states[1:])
        taken = weighted_inputs(forces, weights)
        is_timeless = not any(bound.depends_on_time for bound in self._terms)
        still = forces[:-1] if is_timeless else self._forces(first, states[1:-1])
        still = weights.b0 * still + weights.b1 * forces[:-1] if weights.b1 else weights.b0 * still
        residuals = self._norms(first, states[2:], states, weights, taken)
        return residuals, self._norms(first, states[1:-1], states, weights, still), Forces(self._rows, taken)

    def drives(self, first: int, count: int, initial: Array, weights: Stencil) -> Array:
        """The standstills at the (p,) coordinates of the initial state."""
        states = np.tile(initial, (count + 2, 1))
        return self._norms(
            first, states[2:], states, weights, weighted_inputs(self._forces(first - 1, states[1:]), weights)
        )

    def _norms(self, first: int, new: Array, states: Array, weights: Stencil, forces: Array) -> Array:
        a0, a1, a2, b0, b1 = weights
        inputs = weighted_inputs(self._problem.inputs.window(first - 1, len(new) + 1), weights)
        change, mean = a0 * new + a1 * states[1:-1] + a2 * states[:-2], b0 * new + b1 * states[1:-1]
        residuals = np.hstack([change, -mean, -inputs, np.full((len(new), 1), -b0 - b1)]) @ self._images
        residuals[:, : len(self._rows)] -= forces
        return row_norms(residuals)

    def _forces(self, first: int, states: Array) -> Array:
        """(k, touched): the sum of F phi, at the (k, p) states and the steps from `first` on."""
        forces = np.zeros((len(states), len(self._rows)))
        for bound, matrices, spread in zip(self._terms, self._arguments, self._spreads, strict=True):
            arguments = {name: states @ matrix for name, matrix in matrices.items()}
            for index, force in enumerate(forces):
                given = {name: values[index] for name, values in arguments.items()}
                force += spread @ bound.values_of(given, self._problem.inputs.at(first + index))
        return forces
