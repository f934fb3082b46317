"""Runs of a space's levels over one window of steps."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from core.arrays import Array, leading_true, pad, row_norms
from core.discrete.diagnosis import DIVERGED
from core.discrete.problem import Problem
from core.linalg import costs
from core.linalg.orthogonal import inner_products
from core.models.dense import DenseDynamics
from core.models.system import FormSystem
from core.spaces.operators import AtParameters, Operators
from core.spaces.quadrature_space import QuadratureSpace
from core.stepping.propagator import response
from core.stepping.small_newton import SmallNewton, Steps

AT_ONCE = 32  # vectors of size n that are lifted or projected together
_FEEDBACK_CALLS = 40  # to NumPy, for a step's outputs and the next one's loads


class Window(NamedTuple):
    """Steps to take. Its (2, p) arrays have the earlier step first."""

    first: int
    steps: int
    history: Array
    error: Array  # of the history, as estimated


class Trajectory(NamedTuple):
    states: Array  # (2 + steps, p), with the history first. It stops short where Newton's method failed.
    outputs: Array  # (steps, outputs)
    cost: float
    refreshes: int  # of the Jacobian


class WindowRunner:
    """For the space as it is now. `accuracy`, like a run's `smooth`, is that of `SmallNewton`."""

    def __init__(self, space: QuadratureSpace, problem: Problem, window: Window, accuracy: float) -> None:
        self.space, self.problem, self._accuracy = space, problem, accuracy
        shape = 2, space.dimension
        self.window = window._replace(history=pad(window.history, shape), error=pad(window.error, shape))
        self.top = space.at(problem, space.dimension)
        self.set_up_cost = 0.0
        self._forcing = self._weighted_loads(window.first, window.steps)

    def run(self, smooth: bool) -> Trajectory:
        """In the top level. It decides the controlled inputs that are open."""
        loop, (first, count, history, _) = self.problem.loop, self.window
        if not loop or loop.decided >= first + count:
            return self.run_level(smooth, self.space.dimension, history, None, 1.0)
        outputs = np.zeros((count, len(self.problem.output_names)))

        def feedback(step: int, state: Array) -> None:
            outputs[step - first] = self._outputs(step, state[None])
            loop.close(step, outputs[step - first])
            if step + 1 < first + count:
                self._forcing[step + 1 - first] = self._weighted_loads(step + 1, 1)

        newton = SmallNewton(self.top, self.problem, self._accuracy, smooth)
        states, cost, refreshes = newton.run(first, history, self._forcing, feedback)
        cost += (len(states) - 2) * _FEEDBACK_CALLS * costs.CALL
        return Trajectory(states, outputs[: len(states) - 2], cost, refreshes)

    def run_level(
        self, smooth: bool, size: int, history: Array, defects: Array | None, slack: float
    ) -> Trajectory:
        """On the first `size` coordinates, with the (steps, p) `defects` added to the residuals.

        Newton's method may leave `slack` times as much as in the top level.
        """
        space, problem, window = self.space, self.problem, self.window
        system = self.top if size == space.dimension else space.at(problem, size)
        forcing = self._forcing if defects is None else self._forcing + defects
        if isinstance(system, DenseDynamics) and system.linear:
            steps = _linear_steps(system, problem, window.first, history, forcing[:, :size])
        else:
            newton = SmallNewton(system, problem, slack * self._accuracy, smooth)
            steps = newton.run(window.first, history, forcing[:, :size])
        states = pad(steps.states, (len(steps.states), space.dimension))
        cost = steps.cost + space.extremes_cost(window.steps)
        return Trajectory(states, self.outputs(states[2:]), cost, steps.refreshes)

    def outputs(self, states: Array) -> Array:
        """At the (steps, p) states from the window's first step on."""
        return self._outputs(self.window.first, states)

    def _outputs(self, first: int, states: Array) -> Array:
        problem = self.problem
        if isinstance(problem.system, FormSystem):
            return self._at.outputs(states, problem.inputs.window(first, len(states)))
        rows, moments = self.space.basis.rows, map(problem.inputs.at, range(first, first + len(states)))
        found = [problem.system.outputs(z @ rows, moment) for z, moment in zip(states, moments, strict=True)]
        return np.reshape(found, (len(states), len(problem.output_names)))

    @cached_property
    def _at(self) -> AtParameters:
        return AtParameters(self.space, self.problem.parameters)

    @cached_property
    def _constant_sources(self) -> Array:
        assert isinstance(self.problem.system, FormSystem)
        return np.asarray(self.space.basis.rows @ self.problem.system.constant_sources)

    def _weighted_loads(self, first: int, count: int) -> Array:
        """(steps, p): what the loads add to each residual."""
        problem = self.problem
        system, rows, steps = problem.system, self.space.basis.rows, range(first - 1, first + count)
        loads = self.top.loads(problem.inputs.window(first - 1, count + 1))
        if isinstance(system, FormSystem) and len(system.groups) > len(system.state_groups):
            loads += self._constant_sources
            for start in range(0, len(steps) if system.sources else 0, AT_ONCE):
                moments = [problem.inputs.at(step) for step in steps[start : start + AT_ONCE]]
                forces = [sum(group.force(rows[0], at) for group in system.sources) for at in moments]
                loads[start : start + AT_ONCE] += inner_products(np.array(forces), rows)
                self.set_up_cost += costs.product(len(forces), *rows.shape)
                self.set_up_cost += len(forces) * problem.residual_cost / 2
        weights = np.array([problem.stencil(step)[3:] for step in steps[1:]])
        # An input need not be finite at a time that the scheme does not read.
        earlier = np.where(weights[:, 1:] > 0, weights[:, 1:] * loads[:-1], 0.0)
        return np.asarray(-weights[:, :1] * loads[1:] - earlier)


def _linear_steps(
    system: DenseDynamics, problem: Problem, first: int, history: Array, forcing: Array
) -> Steps:
    """As `SmallNewton.run`, all at once."""
    count, size = forcing.shape
    operators = Operators(system.E, system.A, np.eye(size), np.zeros(size))
    states = response(operators, problem.grid, first, history[::-1], -forcing)
    cost = costs.product(4 * count + 10 * size * (1 + problem.grid.changes), size, size) + 150 * costs.CALL
    return Steps(states[: 2 + leading_true(row_norms(states[2:]) < DIVERGED)], cost, 0)
