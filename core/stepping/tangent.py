"""Steps of the tangent equations along states that are known, in the full model or in a ROM.

They are the derivatives of the scheme's own equations, so they give the derivatives of the discrete run.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from core.accuracy.full_order import reference_solver
from core.arrays import Array, pad, row_norms, with_entries
from core.discrete.problem import Problem
from core.errors import InputError, StepError
from core.expressions import Expression
from core.linalg.factorisations import SingularMatrixError
from core.linalg.solver import LinearSolver
from core.models.form import FormModel
from core.models.inputs import Moment
from core.models.system import FormSystem
from core.models.tangent import Instants, Side, TangentEquations
from core.models.terms import finite
from core.spaces.operators import Operators
from core.spaces.tangent import SmallTangent
from core.specs.problem import TimeSpec
from core.stepping.propagator import response
from core.stepping.window import AT_ONCE

_EXTRAPOLATIONS = (1.0,), (-1.0, 2.0), (1.0, -3.0, 3.0)  # by the polynomial through so many steps
_STALE = 0.25  # an update this large, beside the one before, calls for a new Jacobian
_MOST_ITERATIONS = 30  # each gains a factor of 4, or is followed by an exact solve
_FULL_ORDER = 0.01  # of the outputs' tolerance, for the last update of a full-order step
_SOLVE = 1e-7  # the residual that an iterative solver may leave, of its right side
_ORDINARY = np.array([0.37, 1.9, 310.0])  # values of a state or a time, at which a formula is seldom singular


class Response(NamedTuple):
    """From step 0 on."""

    outputs: Array  # (1 + steps, outputs)
    slopes: Array  # (1 + steps, P, outputs): their derivatives by the parameters


class TangentProblem:
    """A problem, and the P parameters by which it is differentiated."""

    def __init__(self, problem: Problem, names: Sequence[str]) -> None:
        assert isinstance(problem.model, FormModel)
        self.problem, self.model, self.names = problem, problem.model, names
        inputs = [
            Expression(own, self.model.tables) for own in problem.spec.inputs or () if isinstance(own, str)
        ]
        for expression in [*inputs, *(term.expression for term in self.model.terms)]:
            _require_finite_slopes(expression, names, problem.parameters)

    @cached_property
    def equations(self) -> TangentEquations:
        system = self.problem.system
        assert isinstance(system, FormSystem)
        return TangentEquations.of(self.model, system, self.names, self.problem.parameters)

    @cached_property
    def instants(self) -> Instants:
        """From step 0 on."""
        problem = self.problem
        times, inputs = (
            problem.inputs.time(np.arange(problem.steps + 1)),
            problem.inputs.window(0, problem.steps + 1),
        )
        slopes = np.zeros((len(times), len(self.names), inputs.shape[1]))
        for column, text in enumerate(problem.spec.inputs or ()):
            for row, name in enumerate(self.names if isinstance(text, str) else ()):
                slope = Expression(str(text), self.model.tables).derivative(name)
                slopes[:, row, column] = slope({**problem.parameters, "t": times})
        # An input need not be finite at a time that the scheme does not read.
        return Instants(times, *finite([inputs, slopes]))

    @cached_property
    def initial(self) -> Array:
        """The (P, n) tangents of the initial state."""
        problem, prescribed = self.problem, self.model.prescribed
        if problem.spec.initial_state == "steady":
            steady, state = self.steady(), problem.system.initial_state
            stepper = TangentStepper(steady.problem, self.equations, _SOLVE)
            stepper.begin(state, np.zeros((len(self.names), len(state))), steady.instants)
            return np.asarray(stepper.advance(1, state[None], steady.instants.part([1]))[0])
        if prescribed is None:
            return np.zeros((len(self.names), self.model.size))
        return np.asarray(self.instants.input_slopes[0] @ prescribed.T)

    def steady(self) -> "TangentProblem":
        """Under the inputs at t = 0."""
        return TangentProblem(self.problem.over(TimeSpec(steps=1, scheme="steady")), self.names)

    def in_full(self, share: float, tick: Callable[[], None]) -> Response:
        """Far within an output tolerance of this `share`. `tick` is called at each step."""
        outputs, slopes = [], []
        for step, (state, tangents) in enumerate(self._full_order_steps(_FULL_ORDER * share)):
            tick()
            moved = tangents @ self.equations.matrices.C.T
            for extreme in self.model.extremes:
                moved[:, extreme.output] = tangents[:, extreme.row_in(state)]
            outputs.append(self.problem.system.outputs(state, self._moment(step)))
            slopes.append(self.equations.outputs(state[None], moved[None], self.instants.part([step]))[0])
        return Response(np.array(outputs), np.array(slopes))

    def _moment(self, step: int) -> Moment:
        return Moment(self.instants.times[step], self.instants.inputs[step])

    def _full_order_steps(self, accuracy: float) -> Iterator[tuple[Array, Array]]:
        problem, state = self.problem, self.problem.system.initial_state
        solver, stepper = reference_solver(problem), TangentStepper(problem, self.equations, accuracy)
        stepper.begin(state, self.initial, self.instants)
        yield state, self.initial
        for step in range(1, problem.steps + 1):
            states = solver.advance(step).coordinates
            yield states[0], stepper.advance(step, states, self.instants.part([step]))[0]


class TangentStepper:
    """Iterates each step with a Jacobian that it keeps, to `accuracy` times the largest move of a step."""

    def __init__(self, problem: Problem, equations: TangentEquations, accuracy: float) -> None:
        self._problem, self._equations, self._accuracy = problem, equations, accuracy
        self._solver = LinearSolver(problem.steps * len(equations.slopes))
        self._solve: Callable[[Array], Array] = np.asarray
        self._weights: tuple[float, float] | None = None

    def begin(self, state: Array, tangents: Array, instants: Instants) -> None:
        """At step 0, which is the first of the `instants`."""
        at, equations = instants.part([0]), self._equations
        self._storages = [equations.storage(state[None], at)(0, tangents)] * 2
        self._rate = equations.rate(state[None], at)(0, tangents)
        self._recent, self._move = [tangents], np.zeros(len(tangents))

    def advance(self, first: int, states: Array, at: Instants, defects: Array | None = None) -> Array:
        """The (k, P, n) tangents at the (k, n) states. `defects` like them are added to the residuals."""
        storage, rate = self._equations.storage(states, at), self._equations.rate(states, at)
        found = np.empty(rate.offsets.shape)
        for index, step in enumerate(range(first, first + len(states))):
            a0, a1, a2, b0, b1 = self._problem.stencil(step)
            known = a1 * self._storages[1] + (a2 * self._storages[0] if a2 else -b1 * self._rate if b1 else 0)
            known = known if defects is None else known + defects[index]
            moment = Moment(at.times[index], at.inputs[index])
            try:
                tangents, stored = self._step(storage, rate, index, known, states[index], moment, a0, b0)
            except (SingularMatrixError, np.linalg.LinAlgError):
                cause = "the run has no derivative here, since its step's matrix is singular."
                raise StepError("singular", step, f"{cause} Change the parameters or the step.") from None
            self._storages, self._rate = [self._storages[1], stored], (a0 * stored + known) / b0
            self._move = np.maximum(self._move, row_norms(tangents - self._recent[-1]))
            self._recent, found[index] = [*self._recent[-2:], tangents], tangents
        return found

    def _step(
        self,
        storage: Side,
        rate: Side,
        index: int,
        known: Array,
        state: Array,
        moment: Moment,
        a: float,
        b: float,
    ) -> tuple[Array, Array]:
        """The tangents, and the tangent of the storage."""
        mixes, before = _EXTRAPOLATIONS[len(self._recent) - 1], np.inf
        tangents: Any = sum(mix * own for mix, own in zip(mixes, self._recent, strict=True))
        is_exact = self._equations.dynamics.linear
        if self._weights != (a, b):
            is_exact = self._refresh(state, moment, a, b)
        for _ in range(_MOST_ITERATIONS):
            stored = storage(index, tangents)
            update = self._solve(residual := a * stored - b * rate(index, tangents) + known)
            size = 0.0 if is_exact else (row_norms(update) / (self._move + 1e-300)).max()
            if size > self._accuracy and not size < _STALE * before:
                is_exact, update = self._refresh(state, moment, a, b), self._solve(residual)
            tangents, before = tangents - update, size
            if is_exact or size <= self._accuracy:
                break
        return tangents, stored - storage.along(index, update)

    def _refresh(self, state: Array, moment: Moment, a: float, b: float) -> bool:
        """Returns True, as a step's own Jacobian solves it at once."""
        matrix, self._weights = self._equations.dynamics.step_matrix(state, moment, a, b), (a, b)
        if sp.issparse(matrix):
            self._solver.set_matrix(with_entries(matrix, finite([matrix.data])[0]))
            self._solve = lambda residuals: self._solver.solve_rows(residuals, min(_SOLVE, self._accuracy))
        else:
            inverse = np.linalg.inv(finite([matrix])[0]).T
            self._solve = lambda residuals: residuals @ inverse
        return True


def _require_finite_slopes(expression: Expression, names: Sequence[str], values: Mapping[str, float]) -> None:
    """An infinite slope at one state or time is left out. That of sqrt(p) at p = 0 is infinite at all."""
    at = {**dict.fromkeys(expression.names, _ORDINARY), **values}
    for name in (name for name in names if name in expression.names):
        with np.errstate(all="ignore"):
            is_steep = np.isfinite(expression(at)) & np.isinf(expression.derivative(name)(at))
        if is_steep.any():
            raise InputError(
                f"The derivative of {expression.text[:80]!r} by {name!r} is infinite at {values[name]:g}. "
                "Give that parameter another value."
            )


def small_tangents(
    of: TangentProblem,
    small: SmallTangent,
    states: Array,
    start: Array,
    accuracy: float,
    defects: Array | None,
) -> Array:
    """The (1 + steps, P, p) tangents of a ROM's (1 + steps, p) states, from the (P, p) `start`.

    `small` may have fewer coordinates, and `defects` are (steps, P, p).
    """
    problem, equations, size = of.problem, small.equations, small.size
    shape, states, start = (len(states), *start.shape), states[:, :size], start[:, :size]
    if equations.dynamics.linear:
        return pad(_linear_tangents(of, equations, states, start), shape)
    stepper, found = TangentStepper(problem, equations, accuracy), [start[None]]
    stepper.begin(states[0], start, of.instants)
    for first in range(1, len(states), AT_ONCE):
        some = slice(first, first + AT_ONCE)
        own = None if defects is None else defects[first - 1 : first - 1 + AT_ONCE, :, :size]
        found.append(stepper.advance(first, states[some], of.instants.part(some), own))
    return pad(np.concatenate(found), shape)


def _linear_tangents(of: TangentProblem, equations: TangentEquations, states: Array, start: Array) -> Array:
    """All steps at once: each tangent is the model's own response to a load that the states give."""
    grid, size = of.problem.grid, states.shape[1]
    storage, rate = (side(states, of.instants).offsets for side in (equations.storage, equations.rate))
    a0, a1, a2, b0, b1 = grid.stencils(1, grid.steps)
    operators, found = Operators(equations.matrices.E, equations.matrices.A, np.eye(size), np.zeros(size)), []
    for tangent, stored, driven in zip(start, storage.swapaxes(0, 1), rate.swapaxes(0, 1), strict=True):
        earlier = a1 * stored[:-1] + a2 * np.vstack([stored[:1], stored[:-2]])
        loads = b0 * driven[1:] + b1 * driven[:-1] - a0 * stored[1:] - earlier
        found.append(response(operators, grid, 1, np.array([tangent, tangent]), loads)[1:])
    return np.stack(found, axis=1)
