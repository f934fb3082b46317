"""Checks what a completed request asks of derivatives against its model."""

import math
from collections.abc import Iterator, Sequence

from core import limits
from core.errors import InputError, suggest
from core.expressions import Expression
from core.expressions.parser import parse
from core.models.form import FormModel
from core.specs.derivatives import FitSpec
from core.specs.problem import ProblemSpec
from core.specs.results import ModelInfo
from core.specs.simulation import SimulationRequest

_SAME_TIME = 1e-9  # of the span: a log's last time may differ from the run's by the rounding of its digits


def check_derivatives(request: SimulationRequest, model: ModelInfo) -> None:
    for path, names in (("sensitivities", request.sensitivities), ("fit.parameters", request.fitted)):
        for name in (name for name in names if name not in model.parameters):
            raise InputError(f"{path}: Unknown parameter {name[:60]!r}. {suggest(name, model.parameters)}")
        if names and (obstacle := next(_obstacles(request.problem, names, model), None)):
            raise InputError(f"{path}: {obstacle}")
    require_few_values(request, len(model.outputs))
    if request.fit:
        _check_ranges(request.fit, request.problem)
        _check_measured(request.fit, request.problem, model)


def _obstacles(problem: ProblemSpec, names: Sequence[str], model: ModelInfo) -> Iterator[str]:
    if model.kind == "plugin":
        yield "A plug-in gives no derivatives by its parameters. Upload its matrices, or run a study."
    if problem.start_from is not None:
        yield (
            "The state of `start_from` depends on the parameters too, and its derivatives were not kept. Run "
            "the whole span as one job."
        )
    if problem.controlled:
        yield (
            "A controller's own response is not differentiated. Give its input as a table with `hold`: the "
            "one that was logged, or that a run has reported."
        )
    for given, text in zip(model.inputs, problem.inputs or (), strict=True):
        for name in names if isinstance(text, str) else ():
            if Expression(str(text), node=parse(str(text))).jumps_in([name]):
                yield (
                    f"The parameter {name!r} moves a jump of the input {given!r}, which time steps cannot "
                    f"follow smoothly. Give the jump a rise time, as in min(max((t - {name})/0.1, 0), 1)."
                )


def require_few_values(request: SimulationRequest, outputs: int) -> None:
    """All steps' derivatives are in memory at once."""
    count = (request.problem.time.steps or 0) * max(len(request.sensitivities), len(request.fitted))
    if count > limits.DIFFERENTIATED_STEPS or count * outputs > limits.SENSITIVITY_VALUES:
        raise InputError(
            f"problem.time: The steps times the parameters may be at most {limits.DIFFERENTIATED_STEPS:,}, "
            f"and times the outputs too {limits.SENSITIVITY_VALUES:,}. Take fewer steps or parameters."
        )


def _check_ranges(fit: FitSpec, problem: ProblemSpec) -> None:
    for name, own in fit.parameters.items():
        start, cure = problem.parameters[name], f"Set another start as problem.parameters.{name}"
        low, high = -math.inf if own.low is None else own.low, math.inf if own.high is None else own.high
        if not low <= start <= high:
            raise InputError(
                f"fit.parameters.{name}: The start, {start:g}, is outside the bounds, {low:g} to {high:g}. "
                f"{cure}, or widen them."
            )
        if own.log and start <= 0:
            raise InputError(f"fit.parameters.{name}: `log` needs a positive start, not {start:g}. {cure}.")


def _check_measured(fit: FitSpec, problem: ProblemSpec, model: ModelInfo) -> None:
    end = problem.time.end or (problem.time.step or 0.0) * (problem.time.steps or 0)
    for name, table in fit.measured.items():
        if name not in model.outputs:
            raise InputError(f"fit.measured: Unknown output {name[:60]!r}. {suggest(name, model.outputs)}")
        if end and (table.times[0] < -_SAME_TIME * end or table.times[-1] > (1 + _SAME_TIME) * end):
            raise InputError(
                f"fit.measured.{name}: Its times, {table.times[0]:g} to {table.times[-1]:g}, reach outside "
                f"the run's time span, 0 to {end:g}. Lengthen the run, or cut or shift the table."
            )


def jump_warnings(model: FormModel, names: Sequence[str]) -> list[str]:
    texts = [t.expression.text for t in model.terms if t.expression.jumps_in([*t.arguments, *names])]
    return [
        f"The term {text[:80]!r} may jump, and the derivatives leave out how the parameters move that jump. "
        "Give it a width, with tanh or with min and max."
        for text in texts[:1]
    ]
