"""The nonlinear part of -df/dx in a small basis W, kept for as long as it changes little."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, norm
from core.discrete.problem import Problem
from core.linalg import costs
from core.models.form import Term
from core.models.system import FormSystem
from core.models.terms import BoundTerm

# The change in the slopes that calls for a new matrix: where that is cheap and exact, and elsewhere.
_SMALL_CHANGE, _LARGE_CHANGE = 0.005, 0.3
_CHEAP = 10e6
_SAMPLES_A_VECTOR, _FEWEST_SAMPLES = 16, 2048


class ProjectedSlopes(ABC):
    """It is made anew at the start of each window, so a checkpoint needs nothing of it."""

    matrix: Array

    def __init__(self, problem: Problem) -> None:
        self._problem, self._rows, self._spent = problem, np.zeros((0, 0)), 0.0
        self._slopes: Array = np.zeros(0)
        self._cost, self._is_sampled = 0.0, False

    def project_on(self, rows: Array) -> None:
        self._rows = rows

    def at(self, state: Array, step: int) -> Array:
        """The (w, w) matrix at this state."""
        self._slopes = np.zeros(0)
        self.move_to(state, step)
        return self.matrix

    def move_to(self, state: Array, step: int) -> bool:
        """True if `matrix` is new."""
        slopes, parts = self._evaluate(state, step)
        allowed = _SMALL_CHANGE if self._cost < _CHEAP and not self._is_sampled else _LARGE_CHANGE
        if 0 < len(slopes) == len(self._slopes) and norm(slopes - self._slopes) <= allowed * norm(slopes):
            return False
        self._slopes, self.matrix = slopes, self._project(parts)
        self._spent += self._cost
        return True

    def take_cost(self) -> float:
        spent, self._spent = self._spent, 0.0
        return spent

    @abstractmethod
    def _evaluate(self, state: Array, step: int) -> tuple[Array, Any]:
        """All the slopes in one vector, and as `_project` takes them."""

    @abstractmethod
    def _project(self, parts: Any) -> Array: ...


class _OfPlugin(ProjectedSlopes):
    def _evaluate(self, state: Array, step: int) -> tuple[Array, Any]:
        stiffness = self._problem.system.step_matrix(state, self._problem.inputs.at(step), 0.0, 1.0)
        # Its constant entries may dwarf the ones that change.
        return np.append(sp.csr_array(stiffness - self._problem.stiffness).data, 0.0), stiffness

    def _project(self, parts: Any) -> Array:
        rows = self._rows
        self._cost = costs.product(len(rows), rows.shape[1], len(rows)) + len(rows) * costs.ENTRY * parts.nnz
        projected: Array = rows @ (parts @ rows.T)
        return projected


class _OfTerms(ProjectedSlopes):
    """-sum (W F) diag(slope) (G W^T).

    A long term that acts point by point is summed over a weighted sample.
    """

    def project_on(self, rows: Array) -> None:
        if rows.shape == self._rows.shape and np.shares_memory(rows[:1], self._rows[:1]):
            return
        model, self._rows, self._terms, self._cost = self._problem.model, rows, [], 0.0
        for term in (term for term in getattr(model, "terms", ()) if term.arguments):
            chosen, weights = _quadrature(term, rows)
            self._is_sampled = len(chosen) < term.matrix.shape[1]
            arguments = {name: matrix[chosen] for name, matrix in term.arguments.items()}
            sampled = Term(
                term.matrix[:, chosen],
                term.expression,
                arguments,
                {k: v[chosen] for k, v in term.vectors.items()},
            )
            left, rights = (
                _times(sampled.matrix.T.tocsr(), rows).T * weights,
                [_times(G, rows) for G in arguments.values()],
            )
            self._terms.append(
                (BoundTerm(sampled, self._problem.parameters, model.input_names), left, rights)
            )
            self._cost += len(rights) * costs.product(len(rows), len(chosen), len(rows))

    def _evaluate(self, state: Array, step: int) -> tuple[Array, Any]:
        moment = self._problem.inputs.at(step)
        parts = [
            [np.nan_to_num(slope, posinf=0, neginf=0) for slope in bound.slopes(state, moment)]
            for bound, _, _ in self._terms
        ]
        return np.concatenate([[0.0], *(slope for slopes in parts for slope in slopes)]), parts

    def _project(self, parts: Any) -> Array:
        matrix = np.zeros((len(self._rows),) * 2)
        for (_, left, rights), slopes in zip(self._terms, parts, strict=True):
            matrix -= left @ sum(slope[:, None] * right for slope, right in zip(slopes, rights, strict=True))
        return matrix


def projected_slopes(problem: Problem) -> ProjectedSlopes:
    return (_OfTerms if isinstance(problem.system, FormSystem) else _OfPlugin)(problem)


def step_cost(problem: Problem, width: int) -> float:
    """In a basis of this width, for the terms that are short enough to be projected anew at each step."""
    lengths = [term.matrix.shape[1] for term in getattr(problem.model, "terms", ()) if term.arguments]
    return sum(costs.product(width, length, width) for length in lengths if length <= 2 * _FEWEST_SAMPLES)


def _times(matrix: Any, rows: Array) -> Array:
    """matrix @ rows.T, from the columns that it reads."""
    read = np.unique(matrix.indices)
    product: Array = matrix[:, read] @ rows[:, read].T
    return product


def _quadrature(term: Term, rows: Array) -> tuple[Array, Array]:
    """Entries of the term and their weights. Each is drawn as often as it can matter to the product."""
    length, count = term.matrix.shape[1], max(_FEWEST_SAMPLES, _SAMPLES_A_VECTOR * len(rows))
    factors = [term.matrix.T, *term.arguments.values()]
    if length <= 2 * count or any(factor.nnz > length for factor in factors):
        return np.arange(length), np.ones(length)
    leverage = np.sqrt(np.einsum("ij,ij->j", rows, rows))
    left, *rights = (abs(factor) @ leverage for factor in factors)
    shares = (importance := left * sum(rights) + 1e-300) / importance.sum()
    draws = (np.arange(count) + np.random.default_rng(0).random(count)) / count
    chosen, counts = np.unique(
        np.searchsorted(shares.cumsum(), draws).clip(max=length - 1), return_counts=True
    )
    return chosen, counts / (count * shares[chosen])
