"""Fills a request's gaps from its model's defaults, and checks it against that model."""

import math
from typing import Any

import numpy as np

from core import limits
from core.accuracy.initial_state import wrong_length
from core.analyses.derivatives.request import check_derivatives
from core.analyses.frequency.request import complete_response
from core.analyses.modes.request import check_modes
from core.analyses.without_time import with_problem
from core.errors import InputError, suggest
from core.expressions.parser import require_known
from core.linalg.orthogonal import check_orthogonal
from core.sieve.tree.sets import check_sets
from core.spaces.sampling import SHORT_TERM
from core.specs.base import validate
from core.specs.problem import Controller, ProblemSpec, TimeSpec
from core.specs.results import ModelInfo
from core.specs.simulation import DEFAULT_TOLERANCE, MUST_VERIFY, SimulationRequest
from core.specs.training import TrainingSpec

DEFAULT_ENERGY = 1 - 1e-13  # of the snapshots' squared norm: modes down to 3e-7, below any usual tolerance
MOST_KRYLOV_INPUTS = 64  # for Krylov blocks; a run with more of them uses few of their combinations
_TRAINING_GRID = 1000  # steps over the span, where the job's own are yet to be chosen
_SOURCES = {"runs", "snapshots", "basis"}
_SIZES = {"basis_size", "energy"}


def complete(request: SimulationRequest, model: ModelInfo) -> SimulationRequest:
    """The request with every default filled in. `model` is described at the request's resolution."""
    if request.problem.modes:
        return _with_verify(_complete_modes(request, model))
    if request.problem.frequencies is not None:
        _check_adaptation(request, model)
        parameters = _parameters(request.problem.parameters, model.parameters, "problem")
        return _with_verify(complete_response(request, model, parameters))
    given = request.model_dump(exclude_unset=True)
    defaults = model.defaults
    problem = _complete_problem(request.problem, model)
    adaptation = {**defaults.get("adaptation", {}), **given.get("adaptation", {})}
    usual = None if request.problem.time.adaptive else defaults.get("tolerance")
    tolerance = given.get("tolerance") or usual or DEFAULT_TOLERANCE
    if adaptation.get("hyper_reduction") is None:
        strategy = adaptation.get("strategy", "auto")
        # The sieve is otherwise as published. A small model has no terms that are worth sampling.
        may_sample = strategy == "sieve" and bool(tolerance.get("output")) and model.size > SHORT_TERM
        is_sampled = strategy == "auto" or (may_sample and not model.linear)
        adaptation["hyper_reduction"] = is_sampled or request.adaptation.verify is False
    filled = {
        **given,
        "problem": problem,
        "adaptation": adaptation,
        "tolerance": tolerance,
    }
    if request.rom is None and not _needs_no_training(request, filled, model):
        filled["training"] = _complete_training(given.get("training") or {}, problem, model)
    completed = _with_verify(validate(SimulationRequest, filled))
    _check_adaptation(completed, model)
    _check_storage(completed, model)
    check_derivatives(completed, model)
    if completed.training is not None:
        _check_training(completed.training, model)
    return completed


def _complete_modes(request: SimulationRequest, model: ModelInfo) -> SimulationRequest:
    check_modes(request, model)
    problem, inputs = request.problem, None
    if problem.initial_state == "steady":
        usual = model.defaults.get("problem", {}).get("inputs")
        inputs = _inputs(problem.model_dump()["inputs"], usual, model, "problem")
    parameters = _parameters(problem.parameters, model.parameters, "problem")
    return with_problem(request, resolution=_resolution(problem, model), parameters=parameters, inputs=inputs)


def _with_verify(request: SimulationRequest) -> SimulationRequest:
    """Null stays only where the strategy chooses which steps to check."""
    adaptation = request.adaptation
    if request.is_auto_by_outputs:
        verify: bool | None = adaptation.verify or None
    elif adaptation.verify is False and adaptation.strategy != "fixed":
        raise InputError(f"adaptation: {MUST_VERIFY}")
    else:
        verify = adaptation.verify is not False
    return request.model_copy(update={"adaptation": adaptation.model_copy(update={"verify": verify})})


def _needs_no_training(request: SimulationRequest, filled: dict[str, Any], model: ModelInfo) -> bool:
    """Then a job starts from Krylov blocks, or from what earlier jobs have built."""
    is_auto = (
        filled["adaptation"].get("strategy", "auto") == "auto" and request.adaptation.projection == "galerkin"
    )
    has_own = request.training is not None or (model.uploaded and "training" in model.defaults)
    return bool(
        is_auto
        and filled["tolerance"].get("output")
        and not has_own
        and len(model.inputs) <= MOST_KRYLOV_INPUTS
    )


def _complete_problem(problem: ProblemSpec, model: ModelInfo) -> dict[str, Any]:
    defaults = model.defaults.get("problem", {})
    resolution = _resolution(problem, model)
    if isinstance(state := problem.initial_state, list) and model.size not in (len(state), 2 * len(state)):
        raise wrong_length(len(state), model.size)
    given = problem.model_dump()
    inputs = _inputs(given["inputs"], defaults.get("inputs"), model, "problem")
    time = _time(problem.time, defaults.get("time", {}))
    if any(map(_controller, inputs)) and not (time.get("step") and time.get("steps")):
        raise InputError(
            "problem.time: A controller reads its output once in each step, so it needs an even step that "
            "you choose. Give `step`, which is its sampling period, and no `adaptive` or scheme 'steady'."
        )
    return {
        "initial_state": problem.initial_state,
        "start_from": problem.start_from,
        "model": model.id,
        "resolution": resolution,
        "parameters": _parameters(problem.parameters, model.parameters, "problem"),
        "inputs": inputs,
        "time": time,
    }


def _resolution(problem: ProblemSpec, model: ModelInfo) -> int | None:
    usual: int | None = model.defaults.get("problem", {}).get("resolution")
    if problem.resolution is not None and usual is None:
        raise InputError(f"problem.resolution: The model {model.id!r} has a fixed size. Leave it out.")
    return problem.resolution or usual


def _parameters(given: dict[str, float], inherited: dict[str, float], path: str) -> dict[str, float]:
    for name in given.keys() - inherited.keys():
        raise InputError(f"{path}.parameters: Unknown parameter {name[:60]!r}. {suggest(name, inherited)}")
    return {**inherited, **given}


def _inputs(given: Any, inherited: list[Any] | None, model: ModelInfo, path: str) -> list[Any]:
    names = model.inputs
    wanted = f"The model has {len(names)} input(s): {', '.join(names[:20])}."
    if isinstance(given, dict):
        for name in given.keys() - set(names):
            raise InputError(f"{path}.inputs: Unknown input {name[:60]!r}. {suggest(name, names)}")
        merged = {**dict(zip(names, inherited or (), strict=False)), **given}
        given = [merged[name] for name in names if name in merged]
    inputs: list[Any] = (inherited or []) if given is None else given
    if len(inputs) != len(names):
        raise InputError(
            f"{path}.inputs: {wanted} The request has {len(inputs)}. "
            "Give a number, an expression of t or a table for each."
        )
    for index, value in enumerate(inputs):
        place = f"{path}.inputs.{index}"
        for kind, law in _controller(value).items():
            if (name := law["output"]) not in model.outputs:
                cure = suggest(name, model.outputs)
                raise InputError(f"{place}.{kind}.output: Unknown output {name[:60]!r}. {cure}")
            place, value = f"{place}.{kind}.target", law.get("target")
        try:
            if isinstance(value, str):
                require_known(value, model.tables, ["t", *model.parameters])
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    return inputs


def _controller(given: Any) -> dict[str, Any]:
    """An input's controller under its kind; empty for any other input."""
    return given if isinstance(given, dict) and given.keys() & Controller.model_fields else {}


def _time(time: TimeSpec, defaults: dict[str, Any]) -> dict[str, Any]:
    scheme = time.scheme if "scheme" in time.model_fields_set else None
    is_given, scheme = scheme is not None, scheme or defaults.get("scheme", "backward_euler")
    if scheme == "steady":
        return {"steps": 1, "scheme": scheme}
    step, steps = time.step, None if time.stretches else time.steps
    if time.adaptive:
        return {**_adaptive_span(time.end, step, steps, defaults), "scheme": scheme if is_given else None}
    if time.end is None:
        step, steps = step or defaults.get("step"), steps or defaults.get("steps")
    elif steps is not None:
        if step is not None and not math.isclose(step * steps, time.end):
            raise InputError("problem.time: `end` is not `step` times `steps`. Give two of the three.")
        step = time.end / steps
    elif step := step or defaults.get("step"):
        steps = max(1, math.ceil(min(time.end / step, 2.0 * limits.STEPS) - 1e-9))
    else:
        return {"end": time.end, "scheme": scheme if is_given else None}
    if step is None or steps is None:
        raise InputError(
            'problem.time: Give a time span, such as {"end": 5} or {"step": 0.01, "steps": 500}.'
        )
    if not math.isfinite(step * steps):
        raise InputError("problem.time.step: The end time overflows. Take a smaller step.")
    return {"step": step, "steps": steps, "scheme": scheme}


def _adaptive_span(
    end: float | None, step: float | None, steps: int | None, defaults: dict[str, Any]
) -> dict[str, Any]:
    """Its `steps` stay open until the worker has chosen them. Any that are given tell the `step`."""
    if steps or not end:
        even = _time(TimeSpec(end=end, step=step, steps=steps), defaults | {"scheme": "bdf2"})
        end, step = end or even["step"] * even["steps"], even["step"] if step or steps else None
    if step and end > step * limits.ADAPTIVE_STEPS:
        raise InputError(
            f"problem.time.step: Its multiples are more than the {limits.ADAPTIVE_STEPS:,} adaptive steps "
            "that a job may take. Give a longer `step`, or none."
        )
    return {"end": end, "step": step, "adaptive": True}


def _complete_training(given: dict[str, Any], problem: dict[str, Any], model: ModelInfo) -> dict[str, Any]:
    given = {name: value for name, value in given.items() if value is not None}
    defaults = dict(model.defaults.get("training", {}))
    for exclusive in (_SOURCES, _SIZES):
        if given.keys() & exclusive:
            defaults = {name: value for name, value in defaults.items() if name not in exclusive}
    if "basis" in given:
        defaults.pop("basis_size", None)
    tree = {**defaults.get("tree", {}), **given.get("tree", {})}
    if tree.get("sets") is not None:
        tree["method"] = "sets"
    training = {**defaults, **given, "tree": tree}
    time = problem["time"]
    if "steps" not in time:
        time = {**time, "step": time["end"] / _TRAINING_GRID, "steps": _TRAINING_GRID}
    if not training.keys() & _SOURCES:
        affordable = max(1, limits.SNAPSHOT_BYTES // (32 * model.size))
        training["runs"] = [{"steps": min(time["steps"], max(10, time["steps"] // 10), 50, affordable)}]
    if not training.keys() & (_SIZES | {"basis"}):
        training["energy"] = DEFAULT_ENERGY
    if "runs" in training:
        steady = time["scheme"] == "steady"
        training["runs"] = [
            {
                "parameters": _parameters(run.get("parameters", {}), problem["parameters"], path),
                "inputs": _inputs(run.get("inputs"), problem["inputs"], model, path),
                "step": None if steady else run.get("step") or time["step"],
                "steps": 1 if steady else run.get("steps") or time["steps"],
            }
            for index, run in enumerate(training["runs"])
            for path in [f"training.runs.{index}"]
        ]
    return training


def _check_adaptation(request: SimulationRequest, model: ModelInfo) -> None:
    adaptation = request.adaptation
    if adaptation.output is not None and adaptation.output not in model.outputs:
        cure = suggest(adaptation.output, model.outputs)
        raise InputError(f"adaptation.output: Unknown output {adaptation.output[:60]!r}. {cure}")
    absolute = request.tolerance and request.tolerance.absolute
    for name in absolute.keys() - set(model.outputs) if isinstance(absolute, dict) else ():
        raise InputError(f"tolerance.absolute: Unknown output {name[:60]!r}. {suggest(name, model.outputs)}")
    cannot_sample = model.kind == "plugin" or (adaptation.projection == "lspg" and not model.linear)
    if adaptation.verify is False and adaptation.strategy == "fixed" and cannot_sample:
        raise InputError(
            "adaptation.verify: Plug-ins, and nonlinear models under 'lspg', cannot be hyper-reduced, "
            "so their residual is computed anyway. Remove `verify`."
        )


def _check_storage(request: SimulationRequest, model: ModelInfo) -> None:
    steps = request.problem.time.steps or 1
    records = 8 * (5 + len(model.outputs)) * steps
    if records > limits.STEP_RECORD_BYTES:
        raise InputError(_too_much("problem.time.steps", "step records", records, limits.STEP_RECORD_BYTES))
    if request.training and request.training.runs and needs_rom(request):
        snapshots = 8 * model.size * sum(run.steps or 1 for run in request.training.runs)
        if snapshots > limits.SNAPSHOT_BYTES:
            raise InputError(_too_much("training.runs", "snapshots", snapshots, limits.SNAPSHOT_BYTES))


def _too_much(path: str, what: str, size: int, limit: int) -> str:
    return (
        f"{path}: The {what} would take {size / limits.GIB:.1f} GiB; the limit is "
        f"{limit // limits.GIB} GiB. Take fewer steps."
    )


def _check_training(training: TrainingSpec, model: ModelInfo) -> None:
    tree = training.tree
    for path, name, value in (
        ("training.snapshots", "snapshots", training.snapshots),
        ("training.basis", "basis", training.basis),
        ("training.tree.leaves", "leaves", tree.leaves),
    ):
        if value == "uploaded" and name not in model.uploaded:
            raise InputError(f"{path}: The model came with no {name}. Name them in the upload's spec.")
        if isinstance(value, list):
            if len({len(row) for row in value}) > 1 or not value[0]:
                raise InputError(f"{path}: The rows are empty or differ in length. Give a whole matrix.")
            if model.size not in (len(value), len(value[0])):
                raise InputError(
                    f"{path}: The matrix is {len(value)} x {len(value[0])}. "
                    f"Its rows or its columns must have the model's size, {model.size}."
                )
    if isinstance(tree.leaves, list):
        check_orthogonal(np.array(tree.leaves), model.size, "training.tree.leaves")
    if tree.sets is not None:
        check_sets(tree.sets, model.size)


def needs_rom(request: SimulationRequest) -> bool:
    return request.adaptation.strategy != "full" or request.learn
