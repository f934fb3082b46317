"""Fills the gaps of a request for a frequency response, and checks it against its model."""

from typing import Any

from core import limits
from core.errors import InputError
from core.specs.base import validate
from core.specs.frequencies import listed
from core.specs.results import ModelInfo
from core.specs.simulation import DEFAULT_TOLERANCE, SimulationRequest


def complete_response(
    request: SimulationRequest, model: ModelInfo, parameters: dict[str, float]
) -> SimulationRequest:
    _check(request, model)
    problem: dict[str, Any] = request.problem.model_dump(include={"model", "frequencies"})
    return validate(
        SimulationRequest,
        {
            **request.model_dump(exclude_unset=True),
            "problem": {**problem, "parameters": parameters},
            "tolerance": request.tolerance or DEFAULT_TOLERANCE,
        },
    )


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
    for path, given in (
        ("problem.inputs", problem.inputs),
        ("problem.time", problem.time.step or problem.time.steps or problem.time.end),
        ("problem.time.scheme", problem.time.scheme == "steady"),
        ("problem.start_from", problem.start_from),
        ("problem.initial_state", problem.initial_state is not None),
        ("training", request.training),
        ("rom", request.rom),
        ("store_states", request.store_states),
        ("learn", request.learn),
    ):
        if given:
            raise InputError(
                f"{path}: It does not apply to a frequency response. Remove it, or `frequencies`."
            )
    if request.tolerance and not request.tolerance.output:
        raise InputError(
            'tolerance: A frequency response needs an output tolerance, such as {"output": 1e-3}.'
        )
    if request.adaptation.strategy not in ("auto", "full"):
        raise InputError(
            "adaptation.strategy: A frequency response is computed by 'auto' or 'full'. Choose one."
        )
    if (
        count := len(listed(problem.frequencies)) * len(model.inputs) * len(model.outputs)
    ) > limits.RESPONSE_VALUES:
        raise InputError(
            f"problem.frequencies: For all pairs of input and output, this gives {count:,} values; the limit "
            f"is {limits.RESPONSE_VALUES:,}. Take fewer frequencies."
        )
