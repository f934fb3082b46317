"""A linear model, or a linearised one, as the Krylov recurrence sees it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import daxpy

from core.arrays import EPSILON, Array, Sparse, is_symmetric, magnitudes, with_entries
from core.discrete.problem import Problem
from core.linalg.factorisations import row_maxima
from core.models.form import FormModel, csr
from core.models.second_order import coefficients, is_second_order
from core.models.system import FormSystem

_RUIZ_SWEEPS = 12  # each halves the decades of imbalance, so these cover all of floating point
_EXCITING_SEEDS = 2  # an oscillation spans two directions
_DIGITS = 1e-8  # exported matrices have at least so many
_BALANCED = 2.0  # the ratio between the rows' and columns' largest entries at which sweeping stops


@dataclass(frozen=True)
class Pencil:
    """mass x' + stiffness x = loads^T w, or with three `matrices`, mass x'' + damping x' + stiffness x.

    x is the distance from the initial state, and w the inputs and then 1.
    """

    matrices: tuple[Sparse, ...]  # each (n, n), by falling derivative
    loads: Array  # (m + 1, n)
    velocity: Array | None = None  # at the start, if the pencil is of second order
    seeds: Array | None = None  # (k, n): other directions that a basis must hold, as a start has them

    @classmethod
    def of(cls, problem: Problem) -> "Pencil":
        """Linearised at the initial state."""
        system, moment, size = problem.system, problem.inputs.at(1), problem.model.size
        state, stiffness = system.initial_state, _stiffness(problem)
        if not is_second_order(problem.model):
            return cls(
                (system.mass, stiffness),
                np.vstack([system.input_loads(moment), _resting(problem, stiffness, state)]),
            )
        half = size // 2
        positions = np.append(state[:half], np.zeros(half))
        loads = np.vstack([system.input_loads(moment), _resting(problem, stiffness, positions)])
        return cls(coefficients(system.mass, stiffness, True), loads[:, half:], state[half:])

    def with_seeds_of(self, problem: Problem) -> "Pencil":
        seeds = self._self_exciting()
        if isinstance(model := problem.model, FormModel) and model.followed_inputs:
            seeds = np.vstack([model.prescribed_shapes(), seeds])
        if problem.start and problem.start.seeds:
            seeds = np.vstack([problem.start.seeds().reshape(-1, self.loads.shape[1]), seeds])
        return replace(self, seeds=seeds) if len(seeds) else self

    def _self_exciting(self) -> Array:
        """(k, n): random mixes of the unknowns that have negative damping of their own.

        A fast oscillation that grows from next to nothing would be missed by every level alike.
        """
        is_active = self.matrices[0].diagonal() * self.matrices[1].diagonal() < 0
        count = min(int(is_active.sum()), _EXCITING_SEEDS)
        seeds: Array = is_active * np.random.default_rng(0).standard_normal((count, len(is_active)))
        return seeds

    @property
    def is_paired(self) -> bool:
        return len(self.matrices) == 3

    def has_plausible_mass(self) -> bool:
        """As far as a symmetric one shows it without a factorisation, the mass is positive semidefinite."""
        mass = self.matrices[0]
        if ((diagonal := mass.diagonal()) < 0).any():
            return False
        roots = np.sqrt(diagonal)
        limits = roots[mass.indices]
        limits *= np.repeat((1 + _DIGITS) * roots, np.diff(mass.indptr))
        return bool((np.abs(mass.data) <= limits).all())

    def transposed(self, loads: Array) -> "Pencil":
        """The dual problem, driven by these (k, n) rows."""
        resting = np.zeros((1, loads.shape[1]))
        return Pencil(tuple(csr(matrix.T) for matrix in self.matrices), np.vstack([loads, resting]))

    def shifted(self, step: float, scales: tuple[Array, Array] | None = None) -> Sparse:
        """The matrix of one backward Euler step of this length. A step of 0 stands for a steady problem."""
        total = _weighted_sum(self.matrices, self.weights(step))
        return _scale(total, *scales) if scales else total

    def weights(self, step: float) -> Array:
        """Of each matrix in the `shifted` one."""
        weights: Array = step ** np.arange(len(self.matrices)) if step else np.eye(len(self.matrices))[-1]
        return weights

    def diagonal(self, step: float) -> Array:
        """Of the `shifted` matrix."""
        diagonal: Array = self.weights(step) @ np.array([matrix.diagonal() for matrix in self.matrices])
        return diagonal

    def scales(self, step: float) -> tuple[Array, Array]:
        """Factors for the rows and the columns that give the shifted matrix entries of at most about 1.

        This is Ruiz's equilibration. For a symmetric positive matrix its limit is known, and keeps the
        symmetry.
        """
        sizes = _weighted_sum([magnitudes(matrix) for matrix in self.matrices], self.weights(step))
        diagonal = sizes.diagonal()
        if (diagonal >= row_maxima(sizes) / _BALANCED**4).all() and diagonal.all() and is_symmetric(sizes):
            return (1 / np.sqrt(diagonal),) * 2
        rows, columns, turned = np.ones(sizes.shape[0]), np.ones(sizes.shape[0]), sp.csr_array(sizes.T)
        for _ in range(_RUIZ_SWEEPS):
            peaks = [row_maxima(_scaled(sizes, rows, columns)), row_maxima(_scaled(turned, columns, rows))]
            rows, columns = (
                old / np.sqrt(np.where(peak, peak, 1.0))
                for old, peak in zip((rows, columns), peaks, strict=True)
            )
            if max(peak.max() / peak.min(initial=np.inf, where=peak > 0) for peak in peaks) < _BALANCED:
                break
        return rows, columns

    def scaled(self, rows: Array, columns: Array) -> "Pencil":
        return Pencil(tuple(_scaled(matrix, rows, columns) for matrix in self.matrices), self.loads * rows)


def _stiffness(problem: Problem) -> Sparse:
    """That of a linear model shares its pattern with A, and is not kept: a large one is a burden."""
    system = problem.system
    if isinstance(system, FormSystem) and system.linear:
        return with_entries(system.A, -system.A.data)
    return problem.stiffness


def _weighted_sum(matrices: Sequence[Sparse], weights: Array) -> Sparse:
    """A new matrix. Those of one mesh often have one pattern, and then only their entries are added."""
    (weight, total), *others = ((w, matrix) for w, matrix in zip(weights, matrices, strict=True) if w)
    total = with_entries(total, weight * total.data)
    for weight, matrix in others:
        if np.array_equal(matrix.indptr, total.indptr) and np.array_equal(matrix.indices, total.indices):
            total.data = daxpy(matrix.data, total.data, a=weight) if total.nnz else total.data
        else:
            total = total + weight * matrix
    return total


def _scale(matrix: Sparse, rows: Array, columns: Array) -> Sparse:
    """In place."""
    matrix.data *= np.repeat(rows, np.diff(matrix.indptr))
    matrix.data *= columns[matrix.indices]
    return matrix


def _scaled(matrix: Sparse, rows: Array, columns: Array) -> Sparse:
    return _scale(matrix.copy(), rows, columns)


def _resting(problem: Problem, stiffness: Sparse, state: Array) -> Array:
    """f at this state with no input. Where the state is in balance, what cancellation leaves is dropped."""
    system, no_inputs = problem.system, np.zeros(len(problem.model.input_names))
    moment = problem.inputs.at(1)._replace(inputs=no_inputs)
    load = system.load(moment)
    rate = load - (stiffness @ state if system.linear else system.implicit(state, moment, 0.0, 1.0))
    terms = np.abs(load) + (magnitudes(stiffness) @ np.abs(state) if state.any() else 0.0)
    is_balanced = (np.abs(rate) <= 8 * EPSILON * terms).all()
    return np.zeros(len(state)) if is_balanced else rate
