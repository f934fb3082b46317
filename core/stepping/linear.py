"""Reduced steps of a linear model, and their true residual norms, with no work of size n."""

from typing import Any

import numpy as np

from core.accuracy.acceptance import Acceptance, Trial
from core.arrays import Array, leading_true, norm, row_norms
from core.discrete.problem import History, Problem
from core.discrete.records import Block
from core.discrete.schemes import Stencil
from core.linalg import costs
from core.spaces.linear_space import LinearSpace
from core.spaces.operators import AtParameters
from core.spaces.residual_factor import NOISE
from core.stepping.closed_loop import closed_steps
from core.stepping.propagator import Propagator, residual_coordinates, weighted_inputs
from core.stepping.reduced import ReducedStepper
from core.stepping.stability import amplifies, is_dissipative

_LONGEST_WINDOW = 512  # steps taken at once; those after a failing one are wasted
_SHORTEST_WINDOW = 32  # enough look-ahead for a repair to serve more than one step
_MISSES_KEPT = 48  # failed residuals from which a repair chooses its directions


class LinearStepper(ReducedStepper):
    saved = ("coordinates", "window", "misses", "stalled", "spent")

    def __init__(
        self,
        problem: Problem,
        acceptance: Acceptance,
        space: LinearSpace,
        classical: bool,
        least_squares: bool,
    ) -> None:
        super().__init__(problem, acceptance, space, classical)
        self._at = AtParameters(space, problem.parameters)
        self._least_squares = least_squares
        self.coordinates = space.anchors[[0, 0]]
        self.window = _LONGEST_WINDOW
        self.misses = np.zeros((0, 0))  # failed residuals, in Q's coordinates and units of the threshold
        self._built_for: tuple[int, Stencil] | None = None

    def advance(self, step: int, limit: int, margin: float = 1.0) -> Block | None:
        problem, weights = self.problem, self.problem.stencil(step)
        count = problem.grid.alike(step, min(limit, self.window))
        self._build(weights)
        states, outputs = self._run(range(step, step + count), weights)
        weighted = weighted_inputs(problem.inputs.window(step - 1, count + 1), weights)
        residuals, still_norms = self._residuals(states, weighted, weights)
        norms, sizes = row_norms(residuals), row_norms(states[2:])
        # The factors hold the operators only to round-off, so the true residual may be so much larger.
        noise = 2 * NOISE * self._at.matrix_norm(weights) * sizes
        # An unstable reduced system would ride along the threshold, with errors that grow.
        bounds = norms + noise if self._is_stable() else np.full(count, np.inf)
        trial = Trial(bounds, still_norms, self._drives(weighted, weights), sizes, outputs)
        good, thresholds = self.acceptance.judge_many(step, trial, margin)
        self.spent += count * self.step_cost() + 100 * costs.CALL
        self.stalled = good < count
        self.window = min(_LONGEST_WINDOW, 2 * self.window)
        if self.stalled:
            if not np.isfinite(norms[good]):
                # The reduced system is singular. The residual of standing still shows what it lacks.
                residuals[good] = self._residuals(
                    states[[good, good + 1, good + 1]], weighted[[good]], weights
                )[0][0]
            self._remember_misses(residuals[good:], margin * thresholds[good:])
        if not good:
            return None
        self.coordinates = states[[good + 1, good]]
        accepted = states[2 : good + 2]
        self.space.basis.note_usage(accepted[_spread_out(good, 64)])
        lift = self.space.basis.frozen()
        return Block(step, self.dimension, norms[:good], thresholds[:good], outputs[:good], accepted, lift)

    def _run(self, steps: range, weights: Stencil) -> tuple[Array, Array]:
        """The (2 + steps, p) coordinates, and the outputs."""
        inputs, loop, history = self.problem.inputs, self.problem.loop, self.padded(self.coordinates)
        if not loop:
            given = inputs.window(steps[0] - 1, 1 + len(steps))
            states = self._propagator.run(history, weighted_inputs(given, weights))
            return states, self._at.outputs(states[2:], given[1:])
        loop.reopen(steps[0])
        C, D = self._at.output_matrices()
        states, sensed = closed_steps(
            loop, self._propagator, weights, steps, history, (C, D, np.zeros(len(C)))
        )
        outputs = self._at.outputs(states[2:], inputs.window(steps[0], len(steps)))
        outputs[:, loop.sensed] = sensed
        return states, outputs

    def expect_repair(self, steps: float) -> None:
        """Shortens the look-ahead to so many steps, as more would be wasted on the next failure."""
        self.window = int(np.clip(steps, _SHORTEST_WINDOW, self.window))

    def _drives(self, inputs: Array, weights: Stencil) -> Array:
        """The norms of the residuals of standing still at the initial state."""
        normed = self._normed
        resting = (weights.b0 + weights.b1) * (normed.A @ self.padded(self.space.anchors[0]) + normed.c)
        triangle: Any = np.linalg.qr(np.column_stack([normed.B, resting]), "r")
        return row_norms(np.column_stack([inputs, np.ones(len(inputs))]) @ triangle.T)

    def _build(self, weights: Stencil) -> None:
        if self._built_for != (self.space.version, weights):
            self._built_for = self.space.version, weights
            self._normed = self._at.residual()
            tested = self._normed if self._least_squares else self._at.galerkin(self.free)
            self._propagator = Propagator(tested, weights, self.free, self.offset)
            surely_stable = not self.acceptance.enforced or (
                not self._least_squares and is_dissipative(tested.E, tested.A, self.space.is_paired)
            )
            self._stable = True if surely_stable else None

    def _is_stable(self) -> bool:
        if self._stable is None:
            self._stable = not amplifies(self._propagator.last, self._propagator.before, self.problem.steps)
        return self._stable

    def _residuals(self, states: Array, inputs: Array, weights: Stencil) -> tuple[Array, Array]:
        """`residual_coordinates`, and the norms of the residuals of standing still, with y_k-1 for y_k."""
        residuals = residual_coordinates(self._normed, states, inputs, weights)
        moves = np.diff(states[1:], axis=0) @ self._normed.weighted(weights.a0, weights.b0).T
        return residuals, row_norms(residuals - moves)

    def _remember_misses(self, residuals: Array, thresholds: Array) -> None:
        chosen = _spread_out(len(residuals), _MISSES_KEPT)
        misses = residuals[chosen] / np.maximum(thresholds[chosen], 1e-100)[:, None]
        self.misses = misses[: leading_true(row_norms(misses) < 1e150)]

    def missing_directions(self, most: int) -> Array:
        """Unit residual directions that cover the failed steps, the first failure's among them.

        Looking past the first failure lets one pass over the n-sized arrays add many vectors.
        """
        misses, chosen = self.misses.copy(), 0
        directions: list[Array] = []
        while len(misses) and len(directions) < most and norm(misses[chosen]) > (0.5 if directions else 0):
            directions.append(misses[chosen] / norm(misses[chosen]))
            misses -= np.outer(misses @ directions[-1], directions[-1])
            chosen = int(row_norms(misses).argmax())
        return np.array(directions)

    @property
    def history(self) -> History:
        return History(*(self.padded(self.coordinates) @ self.space.basis.rows))

    def restart(self, history: History) -> None:
        self.coordinates, self.stalled = self.coordinates_of(history), False

    def step_cost(self) -> float:
        size, rank = self.space.dimension, sum(factor.basis.size for factor in self.space.companions)
        return 1.5 * costs.CALL + 0.25 * size**2 + rank * (4 * costs.FLOP * size + 8 * costs.VECTOR_ENTRY)


def _spread_out(count: int, most: int) -> Array:
    """At most `most` of range(count), denser at the start, where transients are."""
    half = most // 2
    return np.unique(
        np.concatenate([np.geomspace(1, count, half) - 0.5, np.linspace(0, count - 1, half)]).astype(int)
    )
