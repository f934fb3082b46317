"""What the requests have in common that ask for no run in time: frequency responses and modes."""

from collections.abc import Mapping
from typing import Any

from core.errors import InputError
from core.specs.base import validate
from core.specs.simulation import DEFAULT_TOLERANCE, SimulationRequest

_APPLYING = {"problem", "tolerance", "adaptation", "compare", "reuse", "label"}


def refuse_fields_of_runs(request: SimulationRequest, field: str, noun: str, more: Mapping[str, Any]) -> None:
    """`field` is the problem's that asks for the `noun`. `more` tells which other paths are given."""
    time = request.problem.time
    refused = {
        "problem.time": time.step or time.steps or time.end or time.adaptive,
        "problem.time.scheme": time.scheme == "steady",
        "problem.start_from": request.problem.start_from,
        **{name: value for name, value in request if name not in _APPLYING},
        **more,
    }
    for path, is_given in refused.items():
        if is_given:
            raise InputError(f"{path}: It does not apply to {noun}. Remove it, or `{field}`.")
    if request.tolerance and not request.tolerance.output:
        raise InputError(f'tolerance: For {noun}, give an output tolerance, such as {{"output": 1e-3}}.')
    if request.adaptation.strategy not in ("auto", "full"):
        raise InputError(f"adaptation.strategy: For {noun}, choose 'auto' or 'full'.")


def with_problem(request: SimulationRequest, **filled: Any) -> SimulationRequest:
    """Completed with these fields of its problem, and with a tolerance."""
    problem = request.problem.model_dump(include={"model", "frequencies", "modes", "initial_state"})
    return validate(
        SimulationRequest,
        {
            **request.model_dump(exclude_unset=True),
            "problem": {**problem, **filled},
            "tolerance": request.tolerance or DEFAULT_TOLERANCE,
        },
    )
