"""A problem in discrete time: one equation for each step."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from core.arrays import Array, norm
from core.discrete.grid import TimeGrid, UnevenGrid
from core.discrete.round_off import RoundOff
from core.discrete.schemes import Stencil
from core.discrete.start import Start
from core.errors import StepError
from core.linalg import costs
from core.models.catalog import Model, at_parameters
from core.models.control_loop import ControlLoop, Samples
from core.models.inputs import Clock, Inputs, Moment, calls_tables
from core.models.plugin import PluginSystem
from core.models.system import Dynamics, FormSystem, System
from core.specs.problem import ProblemSpec, Scheme, TimeSpec


class History(NamedTuple):
    """The two states before a step. At step 1 both are the initial state, unless the run has a past."""

    last: Array
    before: Array

    def then(self, state: Array) -> "History":
        return History(state, self.last)

    def after(self, states: Sequence[Array]) -> "History":
        *_, before, last = self.before, self.last, *states
        return History(last, before)


class Problem:
    """The model is loaded only on demand: a linear ROM that needs no repair never asks for it."""

    def __init__(
        self,
        spec: ProblemSpec,
        load_model: Callable[[], Model],
        outputs: Sequence[str] = (),
        start: Start | None = None,
    ) -> None:
        assert isinstance(spec.inputs, list) and spec.time.steps is not None
        assert spec.time.scheme is not None
        self.spec, self.parameters, self.start = spec, spec.parameters, start
        self.scheme, self.steps = spec.time.scheme, spec.time.steps
        clock, has_past, first = (
            (start.clock, start.has_past, start.inputs) if start else (Clock(), False, None)
        )
        self.grid = grid = (
            UnevenGrid(self.scheme, spec.time.stretches)
            if spec.time.stretches
            else TimeGrid(self.scheme, spec.time.step or 0.0, self.steps, clock, has_past)
        )
        self.dt, self.span, self.time, self.stencil = grid.dt, grid.span, grid.time, grid.stencil
        self.input_tables = load_model().tables if calls_tables(spec) else {}
        # In these, controllers are idle.
        self.given_inputs = Inputs(spec.inputs, spec.parameters, grid.reading_time, first, self.input_tables)
        self.load_model = load_model
        self._outputs = outputs

    @cached_property
    def inputs(self) -> Inputs:
        return self.loop or self.given_inputs

    @cached_property
    def loop(self) -> ControlLoop | None:
        """If there are controllers. They are idle in a steady problem."""
        if not (self.dt and self.spec.controlled):
            return None
        first, samples = (self.start.inputs, self.start.samples) if self.start else (None, None)
        samples = samples or Samples(self.system.outputs(self.system.initial_state, self.given_inputs.at(0)))
        return ControlLoop(
            self.spec, self.grid.reading_time, first, self.output_names, samples, self.input_tables
        )

    def twin(self) -> "Problem":
        """With equations of its own, under the inputs that this one's controllers give."""
        twin = Problem(self.spec, self.load_model, self._outputs, self.start)
        twin.loop = self.loop
        return twin

    def with_time(self, steps: int, scheme: Scheme, step: float | None = None) -> "Problem":
        """In even steps over the same span, unless the `step` is given."""
        return self.over(TimeSpec.model_construct(step=step or self.span / steps, steps=steps, scheme=scheme))

    def over(self, time: TimeSpec) -> "Problem":
        """From the same start."""
        is_same = self.grid.is_even and not time.stretches and time.step == self.dt
        start = self.start.with_another_step(self.dt) if self.start and not is_same else self.start
        return Problem(self.spec.model_copy(update={"time": time}), self.load_model, self._outputs, start)

    @property
    def output_names(self) -> Sequence[str]:
        return self._outputs or self.model.output_names

    @property
    def is_loaded(self) -> bool:
        return "system" in vars(self)

    @cached_property
    def resting_outputs(self) -> Array:
        """The outputs at the initial state, with no input."""
        return self.system.outputs(
            self.system.initial_state, Moment(0.0, np.zeros(len(self.model.input_names)))
        )

    @cached_property
    def model(self) -> Model:
        return self.load_model()

    @cached_property
    def system(self) -> System:
        system = at_parameters(self.model, self.parameters)
        if self.start:
            system.initial_state = self.start.states()[0]
        if isinstance(system, PluginSystem):
            system.check_jacobian(self.given_inputs.at(1))
        return system

    @cached_property
    def equations(self) -> "Equations":
        return Equations(self, self.system)

    @cached_property
    def first_matrix(self) -> Any:
        """The step matrix at the initial state, with the pattern of every later one."""
        weights = self.grid.usual_stencil
        return _finite(
            self.system.step_matrix(self.system.initial_state, self.inputs.at(1), weights.a0, weights.b0)
        )

    @cached_property
    def sizing_matrix(self) -> Any:
        """The same without its zeros, which is quicker to make. It tells the model's scales."""
        weights = self.grid.longest_stencil
        return _finite(self.system.sizing_matrix(self.inputs.at(1), weights.a0, weights.b0))

    @cached_property
    def stiffness(self) -> Any:
        """-df/dx at the initial state."""
        return _finite(self.system.sizing_matrix(self.inputs.at(1), 0.0, 1.0))

    @cached_property
    def round_off(self) -> RoundOff:
        return RoundOff(self.sizing_matrix)

    @property
    def residual_cost(self) -> float:
        system = self.system
        vectors = 3 * costs.VECTOR_ENTRY * self.model.size
        return costs.CALL * system.residual_calls + costs.ENTRY * system.residual_operations + vectors

    @property
    def jacobian_cost(self) -> float:
        """Of assembling it."""
        return 2 * self.residual_cost + 3 * costs.ENTRY * self.system.jacobian_products

    def term_inputs(self, first: int, count: int) -> Array:
        """(count, k): the inputs that terms read and that vary over these steps, in units of their ranges."""
        groups = self.system.groups if isinstance(self.system, FormSystem) else ()
        read = sorted({index for group in groups for index in group.inputs})
        values = np.nan_to_num(self.inputs.window(first, count)[:, read], posinf=0.0, neginf=0.0)
        ranges = np.ptp(values, axis=0)
        return np.asarray(values[:, ranges > 0] / ranges[ranges > 0])

    def initial_history(self) -> History:
        state = self.system.initial_state
        return History(state, self.start.states()[1] if self.start and self.grid.has_past else state)

    def require_finite_inputs(self, step: int) -> None:
        for moment in [self.inputs.at(step - back) for back in range(2 if self.stencil(step).b1 else 1)]:
            for name, value in zip(self.model.input_names, moment.inputs, strict=True):
                if not np.isfinite(value):
                    cause = f"the input {name!r} is {value} at t = {moment.time:g}. Change its expression."
                    raise StepError("input_not_finite", step, cause)


def _finite(matrix: Any) -> Any:
    if not np.isfinite(matrix.data).all():
        matrix = matrix.copy()
        matrix.data[~np.isfinite(matrix.data)] = 0.0
    return matrix


class Equations:
    """The step equations of full-order or reduced dynamics."""

    def __init__(self, problem: Problem, dynamics: Dynamics) -> None:
        self.problem, self.dynamics = problem, dynamics
        self._recent: list[tuple[Array, Stencil, int, Array]] = []
        self._stored: list[tuple[Array, Array]] = []

    def at(self, step: int, history: History) -> "StepEquation":
        return StepEquation(self, step, history)

    def implicit(self, state: Array, step: int, weights: Stencil) -> Array:
        """Remembers its last two values: a step's check is the next step's residual of standing still."""
        for old_state, old_weights, old_step, value in self._recent:
            same_time = self.dynamics.autonomous or old_step == step
            if old_state is state and old_weights == weights and same_time:
                return value
        value = self.dynamics.implicit(state, self.problem.inputs.at(step), weights.a0, weights.b0)
        self._recent = [*self._recent[-1:], (state, weights, step, value)]
        return value

    def storage(self, state: Array) -> Array:
        """Remembers its last two values too, since BDF2 reads each state twice."""
        for old_state, value in self._stored:
            if old_state is state:
                return value
        self._stored = [*self._stored[-1:], (state, self.dynamics.storage(state))]
        return self._stored[-1][1]


class StepEquation:
    """r(x) = implicit(x) + known, where `known` holds the earlier states and the load:

        implicit(x) = a0 storage(x) - b0 drift(x, t_k)
        known = a1 storage(x_k-1) + a2 storage(x_k-2)
                - b1 drift(x_k-1, t_k-1) - b0 load(t_k) - b1 load(t_k-1)

    All are (n,), or (p,) for reduced dynamics.
    """

    def __init__(self, equations: Equations, step: int, history: History) -> None:
        problem, dynamics = equations.problem, equations.dynamics
        self._equations, self.step, self.history = equations, step, history
        self.stencil = weights = problem.stencil(step)
        self.moment = problem.inputs.at(step)
        known = dynamics.load(self.moment)
        known *= -weights.b0
        if weights.b1:
            earlier = problem.inputs.at(step - 1)
            # Crank-Nicolson's weights differ from the implicit ones only in the sign of a.
            known += equations.implicit(history.last, step - 1, weights)
            known -= 2 * equations.storage(history.last)
            known -= weights.b1 * dynamics.load(earlier)
        elif weights.a2:
            known += weights.a2 * equations.storage(history.before) + weights.a1 * equations.storage(
                history.last
            )
        elif weights.a1:
            known -= equations.storage(history.last)
        self.known = known

    def residual(self, state: Array) -> Array:
        value: Array = self._equations.implicit(state, self.step, self.stencil) + self.known
        return value

    def jacobian(self, state: Array) -> Any:
        return self._equations.dynamics.step_matrix(state, self.moment, self.stencil.a0, self.stencil.b0)

    @cached_property
    def standstill(self) -> float:
        """The norm of the residual of not moving."""
        return norm(self.residual(self.history.last))
