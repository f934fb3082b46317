"""A request's own initial state: a number, a list, or the steady state."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from core.accuracy.full_order import reference_solver
from core.arrays import Array
from core.discrete.problem import Problem
from core.discrete.start import Start
from core.errors import InputError, RomsieveError, StepError
from core.models.catalog import Model
from core.models.control_loop import Samples
from core.models.form import FormModel
from core.models.second_order import is_second_order
from core.specs.problem import ProblemSpec, TimeSpec


def problem_of(
    spec: ProblemSpec, load_model: Callable[[], Model], outputs: Sequence[str] = (), is_plain: bool = True
) -> Problem:
    """From time 0, and from the spec's initial state if it has one.

    Rows that follow an input start at its value. A model that `is_plain` has none, and stays unloaded.
    """
    given, model = spec.initial_state, None if is_plain else load_model()

    @cache
    def states() -> tuple[Array, Array]:
        steady = Problem(spec.model_copy(update={"time": TimeSpec(steps=1, scheme="steady")}), load_model)
        state = _steady_state(steady) if isinstance(given, str) else _given_state(steady, np.array(given))
        return state, state

    problem = Problem(spec, load_model, outputs, None if given is None else Start(states))
    if isinstance(model, FormModel) and model.prescribed is not None and problem.dt:
        return Problem(spec, load_model, outputs, _prescribed_start(problem, model))
    return problem


def _prescribed_start(problem: Problem, model: FormModel) -> Start:
    """Controllers take their first decisions from the outputs before that."""
    assert model.prescribed is not None
    inputs, is_fixed = problem.inputs.at(0).inputs, np.diff(model.prescribed.indptr) > 0
    values = model.prescribed @ inputs

    @cache
    def states() -> tuple[Array, Array]:
        state = problem.start.states()[0] if problem.start else model.initial_state
        # An input need not be finite at a time that the scheme does not read.
        return (np.where(is_fixed & np.isfinite(values), values, state),) * 2

    samples = None
    if problem.loop:
        samples = Samples(problem.system.outputs(problem.system.initial_state, problem.given_inputs.at(0)))
    return Start(
        states, samples=samples, prescribed=tuple(np.nan_to_num(inputs[model.followed_inputs]).tolist())
    )


def start_identity(problem: Problem) -> list[object]:
    """All that its first state rests on, beside the model. Empty for the model's own."""
    spec = problem.spec
    if spec.initial_state == "steady":
        return ["steady", spec.parameters, problem.given_inputs.at(0).inputs.tolist()]
    given = [value for value in (spec.start_from, spec.initial_state) if value is not None]
    return (
        [*given, list(problem.start.prescribed)] if problem.start and problem.start.prescribed else [*given]
    )


def _steady_state(steady: Problem) -> Array:
    try:
        state: Array = reference_solver(steady).advance(1).coordinates[0]
    except StepError as error:
        raise RomsieveError(
            error.code,
            "problem.initial_state: No steady state was found for the inputs at t = 0. Give a number or a "
            f"list instead. The steady problem said: {error.message}",
        ) from None
    return state


def _given_state(problem: Problem, given: Array) -> Array:
    """A number or a list of half the size gives a second-order model its displacements alone."""
    model, usual = problem.model, problem.system.initial_state
    positions = model.size // 2 if is_second_order(model) else model.size
    if given.ndim and len(given) not in (positions, model.size):
        raise wrong_length(len(given), model.size)
    state = usual.copy()
    state[: len(given) if given.ndim else positions] = given
    if isinstance(model, FormModel):
        state[model.held] = usual[model.held]
    return state


def wrong_length(length: int, size: int) -> InputError:
    return InputError(
        f"problem.initial_state: The list has {length} values, and the model's state has {size}. "
        "Give one for each entry, or one number for all."
    )
