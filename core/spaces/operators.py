"""A space's projected operators at given parameters."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from core.accuracy.loads import Gauge
from core.arrays import Array, norm, row_norms
from core.discrete.problem import Problem
from core.discrete.schemes import Stencil
from core.spaces.space import Space

_FAR_SMALLER = 1e8  # than any graded mesh makes it, and less than any penalty


class Operators(NamedTuple):
    """E x' = A x + B u + c, with x in the basis and the rows in some test space."""

    E: Array
    A: Array
    B: Array
    c: Array

    def leading(self, size: int) -> "Operators":
        return Operators(self.E[:size, :size], self.A[:size, :size], self.B[:size], self.c[:size])

    def weighted(self, a: float, b: float) -> Array:
        """a E - b A"""
        matrix: Array = a * self.E
        if b:
            matrix -= b * self.A
        return matrix


class AtParameters:
    def __init__(self, space: Space, parameters: Mapping[str, float]) -> None:
        self._space = space
        self._weights = {role: space.coefficients(role, parameters) for role in "EABcCD"}

    def galerkin(self, rows: int) -> Operators:
        """T E V^T, T A V^T, T B and T c, where T is the first `rows` rows of the (p, n) basis V."""
        space = self._space
        return self._combine([(list(range(len(space.squares))), space.squares[:, :rows], space.loads[:rows])])

    def residual(self) -> Operators:
        """Likewise with T = Q^T, an (s, n) orthonormal basis of all residuals, which keeps their norms."""
        return self._combine([(part.parts, part.squares, part.loads) for part in self._space.companions])

    def outputs(self, coordinates: Array, inputs: Array) -> Array:
        """C V^T y + D u: (steps, outputs), from the (steps, p) y and the (steps, m) u."""
        values: Array = coordinates @ np.tensordot(self._weights["C"], self._space.observations, 1).T
        if extreme := self._space.extreme_outputs:
            values[:, extreme] = self._space.extremes(coordinates)
        for weight, matrix in zip(self._weights["D"], self._space.operators["D"], strict=True):
            values += weight * (matrix @ inputs.T).T
        return values

    def output_matrices(self) -> tuple[Array, Array]:
        """The (outputs, p) C V^T, and the (outputs, m) D."""
        operators, C = self._space.operators, np.tensordot(self._weights["C"], self._space.observations, 1)
        parts = (
            weight * matrix.toarray()
            for weight, matrix in zip(self._weights["D"], operators["D"], strict=True)
        )
        return C, sum(parts, np.zeros((len(C), operators["inputs"])))

    def matrix_norm(self, weights: Stencil) -> float:
        """A bound on the full-order step matrix's norm."""
        scales = np.concatenate([weights.a0 * self._weights["E"], weights.b0 * self._weights["A"]])
        return float(np.abs(scales) @ self._space.operators["norms"])

    def gauge(self, problem: Problem) -> Gauge:
        """For a space that has residual factors."""
        normed = self.residual()
        return Gauge(
            self.matrix_norm(problem.grid.longest_stencil),
            norm(self._space.anchors[0]),
            lambda changes: changes * row_norms(normed.B.T),
            norm(normed.B @ problem.inputs.at(1).inputs + normed.c),
        )

    def may_be_penalised(self, weights: Stencil) -> bool:
        """A basis avoids penalised unknowns, so its matrix is then far smaller than the model's."""
        diagonal = np.abs(self.galerkin(self._space.dimension).weighted(weights.a0, weights.b0).diagonal())
        return not len(diagonal) or self.matrix_norm(weights) > _FAR_SMALLER * diagonal.min()

    def _combine(self, groups: Sequence[tuple[list[int], Array, Array]]) -> Operators:
        """Each group of rows has the numbers of its parts of E and A, those parts, and its loads."""
        weights, inputs = self._weights, self._space.operators["inputs"]
        loads, masses = np.vstack([loads for _, _, loads in groups]), len(weights["E"])
        mix = np.zeros((2, masses + len(weights["A"])))
        mix[0, :masses], mix[1, masses:] = weights["E"], weights["A"]
        pair, start = np.empty((2, len(loads) * self._space.dimension)), 0
        for parts, squares, _ in groups:
            count = squares.shape[1] * squares.shape[2]
            np.matmul(mix[:, parts], squares.reshape(len(parts), count), out=pair[:, start : start + count])
            start += count
        E, A = pair.reshape(2, len(loads), self._space.dimension)
        input_columns = len(weights["B"]) * inputs
        by_part = loads[:, :input_columns].reshape(len(loads), len(weights["B"]), inputs)
        return Operators(
            E, A, np.tensordot(weights["B"], by_part, (0, 1)), loads[:, input_columns:] @ weights["c"]
        )
