"""Vectors for a nonlinear model's basis: Krylov blocks of its linearisation, and solved residuals."""

import dataclasses
import math
from functools import cached_property

import numpy as np

from core.arrays import Array, Sparse, is_symmetric, norm, row_norms
from core.bases.krylov import KrylovBasis, long_step
from core.bases.pencil import Pencil
from core.discrete.problem import Problem
from core.linalg.iterative import KrylovSolver, jacobi_iteration_cost
from core.linalg.paired import as_states
from core.linalg.solver import LinearSolver
from core.models.form import FormModel
from core.models.inputs import Moment

_BLOCKS = 4  # with fewer, the first passes would only find the next ones
_MOST_LOADS = 8  # of a kind. Of more, so many random mixes stand in, and residuals find the rest
_ROUGH = 1e-2  # the accuracy of a solve: the residuals are true, so the next pass mends what it leaves
_NEWTON_SOLVES, _DIGITS = 5, 8  # in a full-order step, to round-off; and what they gain on its first guess
_UNLIKE = 3.0  # times the energy: from there on, a state's own Jacobian is worth its factorisation


class Linearised:
    """The model at its initial state, with the matrix of one long step. `gradients` are the outputs'."""

    def __init__(self, problem: Problem, gradients: Sparse) -> None:
        self._problem, self.pencil = problem, Pencil.of(problem).with_seeds_of(problem)
        self.step, length = long_step(problem, self.pencil.is_paired), self.pencil.loads.shape[1]
        forces, views = [self.pencil.loads[:-1]], [_few(gradients).reshape(-1, length)]
        terms = problem.model.terms if isinstance(problem.model, FormModel) else ()
        # With few points, a term is a loop around a linear plant, from some outputs to some inputs.
        loops = [term for term in terms if term.is_short]
        self.is_linear_plant = problem.system.linear or 0 < len(loops) == len(terms)
        for term in loops:
            forces.append(term.matrix.T.toarray()[:, -length:])
            views += [matrix.toarray().reshape(-1, length) for matrix in term.arguments.values()]
        loads, duals = np.vstack([*map(_few, forces), self.pencil.loads[-1:]]), np.vstack(views)
        duals = _few(duals[duals.any(axis=1)], 2 * _MOST_LOADS)
        self._duals = None if all(map(is_symmetric, self.pencil.matrices)) else duals
        loads = np.vstack([duals, loads]) if self._duals is None else loads
        self._krylov = KrylovBasis(dataclasses.replace(self.pencil, loads=loads), self.step)
        self.solver, self.width = (
            self._krylov.solver,
            self._krylov.width + len(duals) * (self._duals is duals),
        )
        self._own_solver = LinearSolver(_MOST_LOADS)
        self._dual_solves = 0

    @property
    def solves(self) -> int:
        return self.solver.solves + self._own_solver.solves + self._dual_solves

    @property
    def factor_cost(self) -> float:
        """What is still to be paid of it."""
        return 0.0 if self.solver.solves else self.solver.factor_cost

    def full_step_cost(self, refreshes: float) -> float:
        """A forecast, for a full-order step that takes so many new Jacobians."""
        problem, solver = self._problem, self.solver
        solves = 1 if problem.system.linear else _NEWTON_SOLVES
        solving = solves * solver.solve_cost + refreshes * solver.factor_cost
        return (
            min(solving, self._iterating)
            + (solves + 1) * problem.residual_cost
            + refreshes * problem.jacobian_cost
        )

    @cached_property
    def _iterating(self) -> float:
        """The cost of a step's solves by CG, which a short step's matrix can make far cheaper than ours."""
        matrix = self.pencil.shifted(self._problem.grid.usual_stencil.b0 if self.step else 0.0)
        if self.solver.solve_cost < _DIGITS * jacobi_iteration_cost(matrix) or not matrix.diagonal().all():
            return math.inf
        load = np.random.default_rng(0).random(matrix.shape[0]) * matrix.diagonal()
        solution, cost = KrylovSolver(matrix, None).solve(load, _ROUGH * norm(load), self.solver.solve_cost)
        return math.inf if solution is None else cost * _DIGITS / -math.log10(_ROUGH)

    @property
    def blocks_cost(self) -> float:
        return (1 + (self._duals is not None)) * _BLOCKS * self._krylov.level_cost()

    def blocks(self) -> list[Array]:
        """(k, n) each: driven by the loads, and in the transposed model by the outputs.

        With both in the basis, an output's error is the product of the two models' errors. Raises
        SingularMatrixError or FloatingPointError.
        """
        bases, blocks = [self._krylov], []
        if self._duals is not None and len(self._duals):
            bases.append(KrylovBasis(self.pencil.transposed(self._duals), self.step))
        for _ in range(_BLOCKS):
            rows = []
            for basis in bases:
                old = basis.basis.size
                basis.add_level()
                rows.append(basis.basis.rows[old:] * basis.column_scales)
            blocks.append(as_states(np.vstack(rows), self._problem.model.size))
        self._dual_solves = sum(basis.solver.solves for basis in bases[1:])
        return blocks

    def solved(self, residuals: Array) -> Array:
        """(k, n): how these residuals would move the state, if they lasted for the long step."""
        krylov = self._krylov
        right_sides = residuals[:, -len(krylov.row_scales) :] * krylov.row_scales
        solved = krylov.solver.solve_rows(right_sides, _ROUGH) * krylov.column_scales
        return as_states(solved, residuals.shape[1])

    def modes_like(self, shape: Array) -> Array:
        """(k, n): this (n,) shape, and ever smoother ones."""
        return self.followed(as_states(shape[None, -self.pencil.loads.shape[1] :], len(shape)), _BLOCKS)

    def followed(self, block: Array, count: int) -> Array:
        """The (k, n) vectors and their Krylov blocks, about `count` in all."""
        blocks, system = [block], self._problem.system
        for _ in range(round(count / len(block)) - 1 if self.step else 0):
            last = np.roll(blocks[-1], self.pencil.is_paired * block.shape[1] // 2, axis=1)
            blocks.append(self.solved(np.array([system.mass_times(row / norm(row)) for row in last])))
        return np.vstack(blocks)

    def serves(self, residual: Array, state: Array, moment: Moment) -> bool:
        """Whether the model at this state is like the initial one, in the direction that a residual takes."""
        system, (move,) = self._problem.system, self.solved(residual[None])
        distance = np.abs(state - system.initial_state).max()
        move = move * (1e-5 * distance / (np.abs(move).max() or 1.0))
        test = np.roll(move, len(move) // 2) if self.pencil.is_paired else move

        def stiffness(at: Array) -> float:
            ahead, behind = (system.implicit(at + sign * move, moment, 0.0, 1.0) for sign in (1, -1))
            inertia = test @ system.mass_times(test)
            if not self.pencil.is_paired:
                inertia = move @ (system.storage(at + move) - system.storage(at - move)) / 2
            if self.step:
                return float(inertia + self.step ** (1 + self.pencil.is_paired) * test @ (ahead - behind) / 2)
            return float(test @ (ahead - behind))

        own, initial = stiffness(state), stiffness(system.initial_state)
        return not distance or initial / _UNLIKE <= own <= initial * _UNLIKE

    def solved_at(self, residual: Array, state: Array, moment: Moment) -> Array:
        """(n,): as `solved`, with the Jacobian at this state. Raises SingularMatrixError."""
        matrix = self._problem.system.step_matrix(state, moment, float(self.step > 0), self.step or 1.0)
        matrix.data = np.nan_to_num(matrix.data, posinf=0.0, neginf=0.0)
        self._own_solver.set_matrix(matrix)
        return self._own_solver.solve(residual, _ROUGH * norm(residual))


def _few(rows: Array | Sparse, most: int = _MOST_LOADS) -> Array:
    """Dense rows: these, or so many random mixes in which each counts alike."""
    if rows.shape[0] <= most:
        return np.asarray(rows if isinstance(rows, np.ndarray) else rows.toarray())
    norms = row_norms(rows) if isinstance(rows, np.ndarray) else np.sqrt(rows.multiply(rows).sum(axis=1))
    mixes = np.random.default_rng(0).standard_normal((most, len(norms))) / np.where(norms, norms, 1.0)
    return np.ascontiguousarray(mixes @ rows)
