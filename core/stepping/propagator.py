"""Many steps of a small linear model at once."""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from core.arrays import Array
from core.discrete.grid import TimeGrid
from core.discrete.schemes import Stencil
from core.spaces.operators import Operators

_KEPT_ENTRIES = 2**21  # of the factors for uneven steps, which then take 32 MB with their other matrices
_FEWEST_FOR_CHUNKS = 64  # steps; below that, the matrix powers cost more than they save


def weighted_inputs(inputs: Array, weights: Stencil) -> Array:
    """w_k = b0 u_k + b1 u_k-1: (steps, m), from the (1 + steps, m) u."""
    weighted: Array = weights.b0 * inputs[1:]
    return weighted + weights.b1 * inputs[:-1] if np.any(weights.b1) else weighted


def recurrence(matrix: Array, start: Array, forcing: Array) -> Array:
    """The (steps, p) y_k = matrix y_k-1 + forcing_k, from y_0 = `start`.

    The steps are cut into about sqrt(steps) chunks, which advance side by side in matrix products: once
    from zero, to find where each begins, and again from there.
    """
    count, size = forcing.shape
    length = 1 if count < _FEWEST_FOR_CHUNKS else 2 ** (count.bit_length() // 2)
    chunks = -(-count // length)
    states = np.zeros((chunks * length, size))
    states[:count] = forcing
    by_chunk, transposed = states.reshape(chunks, length, size), np.ascontiguousarray(matrix.T)
    ends = by_chunk[:, 0].copy()
    for position in range(1, length):
        ends = ends @ transposed + by_chunk[:, position]
    leap, last = np.linalg.matrix_power(matrix, length).dot, start
    for end in ends:
        end += leap(last)
        last = end
    if length == 1:
        return ends
    latest = np.vstack([start, ends[:-1]])
    for position in range(length):
        latest = by_chunk[:, position] = latest @ transposed + by_chunk[:, position]
    return states[:count]


def residual_coordinates(normed: Operators, states: Array, inputs: Array, weights: Stencil) -> Array:
    """Each step's (steps, s) residual in an orthonormal basis Q.

    With [B, c, E V^T, A V^T] = Q [B', c', E', A'], the residual of the coordinates y is Q times

        r_k = E' (a0 y_k + a1 y_k-1 + a2 y_k-2) - A' (b0 y_k + b1 y_k-1) - B' w_k - (b0 + b1) c'.

    `states` are the (2 + steps, p) y, and `inputs` the (steps, m) `weighted_inputs` w.
    """
    a0, a1, a2, b0, b1 = weights
    change = a0 * states[2:] + a1 * states[1:-1] + (a2 * states[:-2] if np.any(a2) else 0.0)
    mean = weighted_inputs(states[1:], weights)
    residuals: Array = change @ normed.E.T - mean @ normed.A.T - inputs @ normed.B.T - (b0 + b1) * normed.c
    return residuals


class Propagator:
    """y_k = last y_{k-1} + before y_{k-2} + inputs w_k + constant, where w = b0 u_k + b1 u_{k-1}."""

    def __init__(self, tested: Operators, weights: Stencil, free: int, offset: Array) -> None:
        now = tested.weighted(weights.a0, weights.b0)
        size, constant = len(offset), (weights.b0 + weights.b1) * tested.c - now @ offset
        earlier = [tested.weighted(-weights.a1, -weights.b1)] + (
            [-weights.a2 * tested.E] if weights.a2 else []
        )
        right_sides = np.hstack([*earlier, tested.B, constant[:, None]])
        square = now[:, :free]
        if len(square) != free:  # least-squares Petrov-Galerkin
            orthogonal, square = np.linalg.qr(square)
            right_sides = orthogonal.T @ right_sides
        solved = np.zeros((size, right_sides.shape[1]))
        try:
            solved[:free] = np.linalg.solve(square, right_sides)
        except np.linalg.LinAlgError:
            solved[:] = np.nan
        self.last = np.ascontiguousarray(solved[:, :size])
        self.before = np.ascontiguousarray(solved[:, size : 2 * size]) if weights.a2 else None
        self.inputs = solved[:, len(earlier) * size : -1]
        self.constant = solved[:, -1] + offset

    @property
    def matrix(self) -> Array:
        """Of the one-step recurrence in y_k; or under BDF2, in [y_k; y_k-1]."""
        if self.before is None:
            return self.last
        return np.block([[self.last, self.before], [np.eye(len(self.last)), 0 * self.last]])

    def run(self, history: Array, inputs: Array) -> Array:
        """The (2 + steps, p) coordinates, the two of `history` first and in order of time."""
        size, forcing = history.shape[1], inputs @ self.inputs.T + self.constant
        if self.before is None:
            return np.vstack([history[::-1], recurrence(self.last, history[0], forcing)])
        states = recurrence(self.matrix, history.ravel(), np.hstack([forcing, np.zeros_like(forcing)]))
        return np.vstack([history[::-1], states[:, :size]])


def response(operators: Operators, grid: TimeGrid, first: int, history: Array, inputs: Array) -> Array:
    """As `Propagator.run` from step `first` on, over steps whose weights may differ."""
    size, done = len(operators.c), 0
    states = np.vstack([history[::-1], np.empty((len(inputs), size))])
    while done < len(inputs):
        count = (grid.block if size else grid.alike)(first + done, len(inputs) - done)
        own, loads = states[done : done + count + 2], inputs[done : done + count]
        if grid.alike(first + done, count) == count:
            propagator = Propagator(operators, grid.stencil(first + done), size, np.zeros(size))
            own[:] = propagator.run(own[1::-1], loads)
        else:
            _step_by_step(operators, grid.stencils(first + done, count), own, loads)
        done += count
    return states


def _step_by_step(operators: Operators, weights: Stencil, states: Array, inputs: Array) -> None:
    """Fills the `states` after the first two, where few steps in a row share their weights."""

    @lru_cache(maxsize=1 + _KEPT_ENTRIES // operators.E.size)
    def matrices(a0: float, a1: float, b0: float, b1: float) -> tuple[Array, Array, Array]:
        factors, pivots, is_singular = lapack.dgetrf(operators.weighted(a0, b0))
        return factors * np.nan if is_singular else factors, pivots, operators.weighted(-a1, -b1)

    loads, (before, last) = inputs @ operators.B.T + (weights.b0 + weights.b1) * operators.c, states[:2]
    for index, (a0, a1, a2, b0, b1) in enumerate(np.hstack(weights).tolist()):
        factors, pivots, earlier = matrices(a0, a1, b0, b1)
        # BDF2 weighs both earlier states by E alone, so one product serves.
        known = earlier.dot(last + a2 / a1 * before if a2 else last) + loads[index]
        before, last = last, lapack.dgetrs(factors, pivots, known)[0]
        states[index + 2] = last
