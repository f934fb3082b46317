"""Why a step failed, in words that name the cure."""

import math

from core.arrays import Array, norm
from core.discrete import growth
from core.discrete.problem import Problem, StepEquation
from core.errors import StepError
from core.linalg.condensation import Condensation
from core.linalg.singular import describe_singularity, list_rows
from core.models.form import FormModel

DIVERGED = 1e50  # no physical state has this norm, and its square does not yet overflow
UNSTABLE = "The model is unstable at these parameters and inputs. Check them, or shorten the time span."
_BY_INPUTS = "Check the inputs, the parameters and their units."
UNSTABLE_LOOP = (
    "The control loop may be unstable. Check the signs of its gains, and lower them or the time step."
)
_GROWING = 1.001  # the ratio of two states' norms, beyond round-off
_PLAUSIBLE = 1e-4  # of a step's known terms: the most that a regular matrix leaves as round-off


def singular(problem: Problem, step: int) -> StepError:
    """A step's matrix is also singular where the model grows at just the rate that the step cannot follow."""
    if growth.grows(problem, problem.system.initial_state, step) and (tried := growth.cure(problem, step)):
        return StepError("diverged", step, f"the model grows so fast that the step has no solution. {tried}")
    cure = "Look for an empty row or column in both E and A, or for a redundant constraint."
    if problem.spec.time.scheme == "steady":
        cure = (
            "A steady state needs a boundary condition. In a spec with `heat`, let the heat leave by "
            "`convection`, `radiation` or `temperatures`; in any other, add `fixed`. Or step in time."
        )
    model, matrix = problem.model, problem.first_matrix
    halves, numbering = Condensation.of(matrix), model.numbering if isinstance(model, FormModel) else None
    where = describe_singularity(halves.matrix if halves else matrix, lambda rows: list_rows(rows, numbering))
    return StepError(
        "singular_system", step, f"the step's matrix is singular{f': {where}' if where else ''}. {cure}"
    )


def is_swamped(problem: Problem, equation: StepEquation, state: Array, residual: float) -> bool:
    """A matrix that is singular but for round-off gives a huge state, whose round-off hides the equation."""
    ceiling = problem.round_off.ceiling
    plausible = _PLAUSIBLE * max(norm(equation.known), equation.standstill) + ceiling(equation.history.last)
    return plausible < residual <= ceiling(state)


def refused_step(
    problem: Problem, equation: StepEquation, state: Array, reached: float, wanted: float
) -> StepError:
    """For a step that was not accepted, though its full-order equation was solved as well as it could be."""
    step, size, (last, before) = equation.step, norm(state), equation.history
    problem.require_finite_inputs(step)
    if is_swamped(problem, equation, state, reached):
        return singular(problem, step)
    is_growing = norm(last) > _GROWING * norm(before) > 0
    is_unstable = (is_growing or size > DIVERGED) and growth.grows(problem, last, step)
    tried_cure = growth.cure(problem, step) if is_unstable else None
    at_round_off = reached <= max(problem.round_off.ceiling(state), 1e-13 * norm(equation.known))
    if is_unstable and (size > DIVERGED or (at_round_off and (size > 1e6 or tried_cure))):
        cause = f"the state diverges; its norm has reached {size:.1e}."
        return StepError("diverged", step, f"{cause} {tried_cure or UNSTABLE}")
    if size > DIVERGED:
        cause = f"the state's norm has reached {size:.1e}, though the model does not grow by itself."
        return StepError("diverged", step, f"{cause} {UNSTABLE_LOOP if problem.loop else _BY_INPUTS}")
    if not math.isfinite(reached):
        cause = "the residual is not finite. Check that the terms and coefficients are defined at this state."
        return StepError("not_finite", step, cause)
    if at_round_off or reached <= 1e-12:
        cure = f"Ask for {100 * reached:.0e} or more, or for a relative tolerance."
        if problem.round_off.penalty_weights is not None:
            cure = "Penalty entries magnify round-off in their rows. Ask for a relative tolerance."
        cause = f"the tolerance {wanted:.1e} is below round-off, which leaves a residual of {reached:.1e}."
        return StepError("tolerance_below_round_off", step, f"{cause} {cure}")
    if isinstance(problem.model, FormModel) and problem.system.linear:
        return singular(problem, step)
    cure = "Take a smaller time step."
    if problem.spec.time.scheme == "steady":
        cure = "Give a `problem.initial_state` that is nearer the solution, or step in time until it settles."
    elif jumping := jumping_term_cure(problem):
        cure = jumping
    elif is_unstable:
        cure = f"The state is growing (norm {size:.1e}) and may be diverging. Check the signs of the terms, "
        cure += f"or take a smaller time step. {tried_cure or ''}"
    cause = f"Newton's method stalled at a residual of {reached:.1e}, above the tolerance {wanted:.1e}."
    return StepError("not_converged", step, f"{cause} {cure.strip()}")


def jumping_term_cure(problem: Problem) -> str | None:
    """If a term is discontinuous in the state."""
    terms = problem.model.terms if isinstance(problem.model, FormModel) else ()
    text = next((term.expression.text for term in terms if term.expression.jumps_in(term.arguments)), None)
    return text and (
        f"The term {text[:80]!r} jumps, so a step may have no solution, however short it is. For a "
        "switch, make that load an input and its sensor an output, and give the input a `thermostat`. "
        "Or smooth the jump, as (1 + tanh(x/width))/2 does step(x)."
    )
