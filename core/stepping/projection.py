"""Solves a step's equation in a subspace, evaluating the residual in full."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from core.arrays import Array, Sparse, norm
from core.discrete.problem import Problem, StepEquation
from core.discrete.steep_storage import SteepStorage
from core.linalg.factorisations import SingularMatrixError
from core.linalg.newton import DenseLinearisation, newton
from core.packing import Resumable

_GAUSS_NEWTON_ROUNDS = 20  # it converges only linearly, and one that has not by then is judged as it is
_PINNING_ROUNDS = 3  # each gains 16 digits


class Candidate(NamedTuple):
    coordinates: Array
    state: Array
    residual: Array
    size: float  # of the residual


class Projection(Resumable):
    """Solves T r(reference + V^T y) = 0 for orthonormal rows V.

    Galerkin takes T = V. Least-squares Petrov-Galerkin is Galerkin on the modified residual J^T r,
    so T spans the rows of V J^T; they are orthonormalised, to keep the residual's units.

    A penalty would swamp the other equations, so its row is scaled down to their size. Afterwards the
    unknown that it pins is put in its place, which no reduced solve could do to enough digits.
    """

    saved = ("jacobian", "test", "weights", "last")

    def __init__(self, problem: Problem, least_squares: bool) -> None:
        self.least_squares, self._linear = least_squares, problem.system.linear
        self._system, self._row_weights = problem.system, problem.round_off.penalty_weights
        self.jacobian = DenseLinearisation(constant=self._linear, patience=5)
        self.test: Array | None = None
        self.last: tuple[Array, Array] | None = None  # coordinates, and their state
        self.weights: tuple[float, ...] | None = None

    def forget(self) -> None:
        """To be called when the basis changes."""
        self.jacobian.forget()
        self.test = self.last = None

    def solve(
        self, equation: StepEquation, basis: Array, reference: Array | None, guess: Array, target: float
    ) -> Candidate:
        """The best state found in reference + span of the (p, n) `basis`, from the (n,) `guess`.

        One that did not converge is judged by its residual like any other.
        """
        if self.weights != equation.stencil:
            self.weights = tuple(equation.stencil)
            self.forget()
        patience = 3 + len(basis) / 6  # a Jacobian costs a product with every basis vector
        latest: Candidate | None = None

        def at(coordinates: Array) -> Candidate:
            nonlocal latest
            if latest is None or latest.coordinates is not coordinates:
                state = coordinates.dot(basis)
                if reference is not None:
                    state += reference
                residual = self._weighted(equation.residual(state))
                latest = Candidate(coordinates, state, residual, norm(residual))
            return latest

        def solve_against(test: Array, start: Array) -> Array:
            self.jacobian.follow(
                lambda y: test @ self._weighted(equation.jacobian(at(y).state) @ basis.T), patience
            )

            def tested(rows: Array) -> Array:
                return np.asarray(test @ self._weighted(rows))

            def solve(matrix: Sparse, residual: Array, _: float) -> Array:
                return np.linalg.solve(tested(matrix @ basis.T), tested(residual))

            detour = SteepStorage(self._system, equation, solve, lambda y: at(y).state, tested).detour()
            return newton(
                lambda y: test.dot(at(y).residual),
                start,
                self.jacobian,
                target,
                trust_guess=True,
                detour=detour,
            ).point

        # The rows are orthonormal to a few digits only, so it is the change that is projected.
        coordinates = (
            basis.dot(guess if reference is None else guess - reference)
            if self.last is None
            else self.last[0] + basis.dot(guess - self.last[1])
        )
        try:
            if not self.least_squares:
                coordinates = solve_against(basis, coordinates)
            for round_ in range(_GAUSS_NEWTON_ROUNDS if self.least_squares else 0):
                if not (len(basis) and np.isfinite(at(coordinates).size)):
                    break
                if self.test is None or not self._linear:
                    self._linearise(equation, basis, at(coordinates).state)
                assert self.test is not None
                if round_ and norm(self.test.dot(at(coordinates).residual)) <= target:
                    break
                coordinates = solve_against(self.test, coordinates)
        except (SingularMatrixError, np.linalg.LinAlgError):
            pass
        found = at(coordinates)
        self.last = (found.coordinates, found.state) if math.isfinite(found.size) else None
        return found if self._row_weights is None else self._pinned(equation, found, self._row_weights < 1)

    def _weighted(self, rows: Array) -> Array:
        """An (n,) or (n, p) array, with its penalised rows scaled down."""
        weighted: Array = rows if self._row_weights is None else (rows.T * self._row_weights).T
        return weighted

    def _pinned(self, equation: StepEquation, found: Candidate, is_pinned: Array) -> Candidate:
        state, slopes = found.state, equation.jacobian(found.state).diagonal()[is_pinned]
        residual = equation.residual(found.state)
        for _ in range(_PINNING_ROUNDS):
            state = state.copy()  # an equation remembers its last residual by the state's identity
            state[is_pinned] -= residual[is_pinned] / slopes
            residual = equation.residual(state)
        return Candidate(found.coordinates, state, residual, norm(residual))

    def _linearise(self, equation: StepEquation, basis: Array, state: Array) -> None:
        images = self._weighted(equation.jacobian(state) @ basis.T)
        orthogonal, triangle = scipy.linalg.qr(images, mode="economic", check_finite=False)
        self.test = orthogonal.T
        self.jacobian.follow(lambda _: triangle)
        self.jacobian.refresh(state)

    def adjoint(self, gradient: Array) -> Array:
        """Solves (V J V^T)^T y = gradient, with J the Jacobian of the modified residual."""
        if not self.jacobian.ready:
            return np.zeros_like(gradient)
        solution = self.jacobian.solve(gradient, transposed=True)
        # With J V^T = T^T R, the Gauss-Newton matrix is R^T R.
        return self.jacobian.solve(solution) if self.least_squares else solution

    def modified_residual(self, equation: StepEquation, candidate: Candidate) -> Array:
        if not self.least_squares:
            return self._weighted(candidate.residual)
        modified: Array = equation.jacobian(candidate.state).T @ self._weighted(
            self._weighted(candidate.residual)
        )
        return modified
