"""Whether a model grows by itself, found by trying it, and what would stop that."""

import dataclasses

import numpy as np

from core.arrays import Array, norm
from core.discrete.problem import Problem
from core.errors import RomsieveError
from core.expressions import Expression
from core.linalg.factorisations import SingularMatrixError
from core.linalg.solver import LinearSolver
from core.models.form import FormModel, Part
from core.models.second_order import is_second_order
from core.models.system import FormSystem

_MOST_STEPS = 1000  # of a trial; a longer run is tried with longer steps
_FEWEST_STEPS = 64  # for the fastest mode to stand out of a random disturbance
_HALF = 0.5031  # and a little, lest the trial meet the very matrix that was singular in the run
_EXPONENTIAL = 5.0  # growth over a trial's second half; a free mass's gives 2, and under a load 4
_BEYOND_DOUBT = 1e30  # no transient of a stable model is so large

SIGN_HINT = (
    "With A negated the model does not grow, so A probably has the other sign: the model form is "
    'E x\' = A x. Upload it with the spec {"A": [{"matrix": "A", "coefficient": "-1"}]}.'
)


def grows(problem: Problem, state: Array, step: int) -> bool:
    """Whether a disturbance grows exponentially in the model, linearised at `state`, with no load.

    The trial spans twice the steps so far. It uses Crank-Nicolson, which grows just where the model does.
    """
    count = int(np.clip(2 * step, _FEWEST_STEPS, _MOST_STEPS))
    mean_step = problem.dt if problem.grid.is_even else (problem.time(step) - problem.time(0)) / step
    half_step = _HALF * mean_step * max(1.0, 2 * step / count)
    system, moment, solver = problem.system, problem.inputs.at(step), LinearSolver(count)
    matrix = system.step_matrix(state, moment, 1.0, half_step)
    if not (half_step and np.isfinite(matrix.data).all()):
        return False
    solver.set_matrix(matrix)
    disturbance = np.random.default_rng(0).standard_normal(len(state))
    # Of unequal sizes, lest they cancel in a model of one unknown.
    disturbance = 0.9 * disturbance / norm(disturbance) + state / (norm(state) or 1.0)
    sizes, mass = [], system.mass if system.linear else system.step_matrix(state, moment, 1.0, 0.0)
    for _ in range(count):
        pushed = mass @ disturbance
        try:
            disturbance = 2 * solver.solve(pushed, 1e-10 * norm(pushed)) - disturbance
        except SingularMatrixError:
            return False
        sizes.append(norm(disturbance))
        if not sizes[-1] < _BEYOND_DOUBT:
            return True
    return max(sizes[count // 2 :]) > _EXPONENTIAL * max(sizes[: count // 2])


def cure(problem: Problem, step: int) -> str | None:
    """For a model that grows: the parameters to look at, or the sign of A. Each is tried first."""
    model = problem.model
    changed = {name: value for name, value in problem.parameters.items() if value != model.parameters[name]}
    at_defaults = problem.spec.model_copy(update={"parameters": dict(model.parameters)})
    if changed and _is_calm(Problem(at_defaults, problem.load_model), step):
        listed = ", ".join(f"{name} = {value:g}" for name, value in list(changed.items())[:8])
        return f"It does not grow at its default parameters, so check {listed}."
    if isinstance(model, FormModel) and model.A and not is_second_order(model):
        A = tuple(
            Part(part.matrix, Expression(f"-({part.coefficient.text})", model.tables)) for part in model.A
        )
        if _is_calm(Problem(problem.spec, lambda: dataclasses.replace(model, A=A)), step):
            return SIGN_HINT
    return None


def looks_negated(problem: Problem) -> bool:
    """True if nearly all of A's diagonal has the sign of E's, as when A is a stiffness matrix."""
    system = problem.system
    if not isinstance(system, FormSystem) or problem.spec.time.scheme == "steady":
        return False
    signs = np.sign(system.A.diagonal()) * np.sign(system.mass.diagonal())
    return bool((signs > 0).sum() > 4 * (signs < 0).sum())


def _is_calm(problem: Problem, step: int) -> bool:
    try:
        return not grows(problem, problem.system.initial_state, step)
    except RomsieveError:  # a coefficient that is not defined there
        return False
