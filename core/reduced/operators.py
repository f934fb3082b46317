"""A space's projected operators at given parameters."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from core.arrays import Array
from core.reduced.space import Space
from core.stepping.schemes import Stencil


class Operators(NamedTuple):
    """E x' = A x + B u + c, with x in the basis and the rows in some test space."""

    E: Array
    A: Array
    B: Array
    c: Array

    def step_matrices(self, weights: Stencil) -> tuple[Array, Array, Array]:
        """What multiplies x_k, x_{k-1} and x_{k-2} in a step's residual."""
        E, A = self.E, self.A
        return weights.a0 * E - weights.b0 * A, weights.a1 * E - weights.b1 * A, weights.a2 * E


class AtParameters:
    def __init__(self, space: Space, parameters: Mapping[str, float]) -> None:
        self._space = space
        self._weights = {role: space.coefficients(role, parameters) for role in "EABcCD"}

    def galerkin(self, rows: int) -> Operators:
        """Tested against the first `rows` basis vectors."""
        return self._combine(self._space.squares[:, :rows], self._space.loads[:rows])

    def residual(self) -> Operators:
        """Tested against an orthonormal basis of all residuals, which keeps their norms."""
        factor = self._space.factor
        assert factor is not None
        return self._combine(factor.squares, factor.loads)

    def outputs(self, coordinates: Array, inputs: Array) -> Array:
        values: Array = coordinates @ np.tensordot(self._weights["C"], self._space.observations, 1).T
        for weight, matrix in zip(self._weights["D"], self._space.operators["D"], strict=True):
            values += weight * (matrix @ inputs.T).T
        return values

    def matrix_norm(self, weights: Stencil) -> float:
        """A bound on the full-order step matrix's norm."""
        scales = np.concatenate([weights.a0 * self._weights["E"], weights.b0 * self._weights["A"]])
        return float(np.abs(scales) @ self._space.operators["norms"])

    def _combine(self, squares: Array, loads: Array) -> Operators:
        weights, inputs = self._weights, self._space.operators["inputs"]
        masses, input_columns = len(weights["E"]), len(weights["B"]) * inputs
        by_part = loads[:, :input_columns].reshape(len(loads), len(weights["B"]), inputs)
        return Operators(
            np.tensordot(weights["E"], squares[:masses], 1),
            np.tensordot(weights["A"], squares[masses:], 1),
            np.tensordot(weights["B"], by_part, (0, 1)),
            loads[:, input_columns:] @ weights["c"],
        )
