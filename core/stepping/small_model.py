"""A linear model at fixed parameters, small enough to run a whole horizon in a moment."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from core.arrays import Array, is_semidefinite
from core.discrete.problem import Problem
from core.discrete.schemes import Stencil
from core.linalg import costs
from core.spaces.operators import Operators
from core.stepping.propagator import response, weighted_inputs

WINDOW = 8192  # steps that are held in memory at once
_ASYMMETRY = 1e-8  # beside the diagonal: more than projecting leaves, and too little to make a pole ring


@dataclass(frozen=True)
class SmallModel:
    """E z' = A z + B u + c,  y = C z + D u + rest,  from z = 0 or from its `start`.

    z is the state's distance from its initial value, so no offset costs digits. In a `paired` model, which is
    of second order, positions and velocities take turns in z.
    """

    operators: Operators
    C: Array
    D: Array
    rest: Array
    paired: bool
    start: Array | None = None  # (2, p): z at step 0, and a step before
    may_ring: bool = False  # as the full model shows, whatever this one has caught of it

    @property
    def size(self) -> int:
        return len(self.operators.c)

    @cached_property
    def is_diffusive(self) -> bool:
        """With E and A symmetric and E semidefinite, all poles are real and the levels converge steadily."""
        E, A, *_ = self.operators
        roots = np.sqrt(np.abs(A.diagonal()))
        is_symmetric = (np.abs(A - A.T) <= _ASYMMETRY * np.outer(roots, roots)).all()
        return not self.may_ring and bool(is_symmetric) and is_semidefinite(E, _ASYMMETRY)

    def leading(self, size: int) -> "SmallModel":
        """The model on the first `size` coordinates."""
        start = None if self.start is None else self.start[:, :size]
        return replace(self, operators=self.operators.leading(size), C=self.C[:, :size], start=start)

    @property
    def first_history(self) -> Array:
        return np.zeros((2, self.size)) if self.start is None else self.start

    def driven_by(self, load: Array) -> "SmallModel":
        """With this constant (p,) load in place of its own, and of its inputs."""
        return replace(self, operators=self.operators._replace(B=0 * self.operators.B, c=load))

    def outputs(self, states: Array, inputs: Array) -> Array:
        """y - rest: (steps, outputs), from the (steps, p) z and the (steps, m) u."""
        moved: Array = states @ self.C.T + inputs @ self.D.T
        return moved

    def run_cost(self, steps: int) -> float:
        size = self.size
        set_up = 150 * costs.CALL + costs.dense_factorisation(size) + 7 * costs.product(size, size, size)
        return set_up + steps * (0.3 * costs.CALL + size * (12 * costs.VECTOR_ENTRY + 6 * costs.FLOP * size))


class Window(NamedTuple):
    """Consecutive steps."""

    first: int
    weights: Stencil  # as `TimeGrid.stencils` gives them
    states: Array  # (2 + steps, p): the two before them first
    inputs: Array  # (1 + steps, m): likewise the one before
    moved: Array  # (steps, outputs): y - rest


class Run:
    """A small model's response, a window at a time. One that is short is computed only once."""

    def __init__(self, model: SmallModel, problem: Problem) -> None:
        self.model, self._problem = model, problem
        self._kept: list[Window] | None = None
        self.end: Array | None = None  # the last (2, p) states, the latest first, once it has got there

    def __iter__(self) -> Iterator[Window]:
        if self._problem.steps > WINDOW:
            return self.windows()
        self._kept = self._kept or list(self.windows())
        return iter(self._kept)

    def windows(self, first: int = 1, history: Array | None = None) -> Iterator[Window]:
        """From step `first` on, after the (2, p) states of `history`, the latest first."""
        model, problem = self.model, self._problem
        history = model.first_history if history is None else history
        while first <= problem.steps:
            count = problem.grid.block(first, WINDOW)
            weights, inputs = problem.grid.stencils(first, count), problem.inputs.window(first - 1, count + 1)
            states = response(model.operators, problem.grid, first, history, weighted_inputs(inputs, weights))
            if first + count > problem.steps:
                self.end = states[[-1, -2]]
            yield Window(first, weights, states, inputs, model.outputs(states[2:], inputs[1:]))
            first, history = first + count, states[[-1, -2]]
