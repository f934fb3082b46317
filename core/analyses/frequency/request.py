"""Fills the gaps of a request for a frequency response, and checks it against its model."""

from core import limits
from core.analyses.without_time import refuse_fields_of_runs, with_problem
from core.errors import InputError
from core.specs.frequencies import listed
from core.specs.results import ModelInfo
from core.specs.simulation import SimulationRequest


def complete_response(
    request: SimulationRequest, model: ModelInfo, parameters: dict[str, float]
) -> SimulationRequest:
    _check(request, model)
    return with_problem(request, parameters=parameters)


def _check(request: SimulationRequest, model: ModelInfo) -> None:
    problem = request.problem
    if not model.linear:
        raise InputError(
            f"problem.frequencies: Only a linear model has a frequency response, and {model.id} is not one. "
            "Upload its linearisation, or simulate it with an input such as sin(2*pi*50*t)."
        )
    if model.extremes:
        raise InputError(
            f"problem.frequencies: The output {model.extremes[0]!r} is a max or a min, which has no "
            "frequency response. Upload the model with a probe of a row or of a mean in its place."
        )
    if not model.inputs:
        raise InputError(
            "problem.frequencies: The model has no input to respond to. Upload it with a load, B."
        )
    given = {"problem.inputs": problem.inputs, "problem.initial_state": problem.initial_state is not None}
    refuse_fields_of_runs(request, "frequencies", "a frequency response", given)
    if (
        count := len(listed(problem.frequencies)) * len(model.inputs) * len(model.outputs)
    ) > limits.RESPONSE_VALUES:
        raise InputError(
            f"problem.frequencies: For all pairs of input and output, this gives {count:,} values; the limit "
            f"is {limits.RESPONSE_VALUES:,}. Take fewer frequencies."
        )
