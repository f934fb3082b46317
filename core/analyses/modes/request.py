"""Checks a request for modes against its model."""

from core import limits
from core.accuracy.initial_state import wrong_length
from core.analyses.without_time import refuse_fields_of_runs
from core.errors import InputError
from core.specs.problem import Controller
from core.specs.results import ModelInfo
from core.specs.simulation import SimulationRequest


def check_modes(request: SimulationRequest, model: ModelInfo) -> None:
    problem = request.problem
    assert problem.modes is not None
    if problem.frequencies is not None:
        raise InputError("problem.modes: Give `modes` or `frequencies`, not both. Each is a job of its own.")
    if problem.inputs and problem.initial_state != "steady":
        raise InputError(
            "problem.inputs: They do not apply to modes. Remove them; or for the modes about the steady "
            'state that they give, add "initial_state": "steady".'
        )
    inputs = problem.inputs.values() if isinstance(problem.inputs, dict) else problem.inputs or ()
    if any(isinstance(value, Controller) for value in inputs):
        raise InputError(
            "problem.inputs: A controller has no steady state. Give the value that it settles at."
        )
    refuse_fields_of_runs(request, "modes", "modes", {"compare": request.compare})
    if isinstance(state := problem.initial_state, list) and model.size not in (len(state), 2 * len(state)):
        raise wrong_length(len(state), model.size)
    if problem.modes > model.size:
        raise InputError(
            f"problem.modes: The model's state has {model.size} entries, so it cannot have {problem.modes} "
            "modes. Ask for fewer."
        )
    if (values := problem.modes * model.size) > limits.MODE_VALUES:
        raise InputError(
            f"problem.modes: Their shapes would have {values:,} values; the limit is {limits.MODE_VALUES:,}. "
            f"Ask for at most {limits.MODE_VALUES // model.size}."
        )
