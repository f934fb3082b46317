"""Fills what a continuation leaves out from the request of the job that it goes on from."""

import math
from typing import Any

from core.errors import InputError
from core.specs.problem import Controller, Scheme, TimeSpec
from core.specs.results import ModelInfo
from core.specs.simulation import AdaptationSpec, SimulationRequest

_SAME_STEP = 1e-9  # steps that differ by this share differ by the round-off of `end`


def continued(
    request: SimulationRequest, earlier: SimulationRequest, begins: float, model: ModelInfo
) -> SimulationRequest:
    """`earlier` is completed, and ended at the time `begins`. The model's defaults fill the rest."""
    problem, before = request.problem, earlier.problem
    assert isinstance(before.inputs, list)
    inputs = before.inputs if problem.inputs is None else problem.inputs
    if isinstance(inputs, dict):
        inputs = {**dict(zip(model.inputs, before.inputs, strict=True)), **inputs}
    has_default_step = "step" in model.defaults.get("problem", {}).get("time", {})
    given = inputs.values() if isinstance(inputs, dict) else inputs
    keeps_step = has_default_step or any(isinstance(one, Controller) for one in given)
    changes = {
        "model": before.model,
        "resolution": before.resolution,
        "parameters": {**before.parameters, **problem.parameters},
        "inputs": inputs,
        "time": _time(problem.time, before.time, begins, keeps_step),
    }
    if earlier.adaptation.verify and not earlier.is_auto_by_outputs:  # which had no choice
        earlier = earlier.model_copy(
            update={"adaptation": earlier.adaptation.model_copy(update={"verify": None})}
        )
    method = {name: getattr(earlier, name) for name in ("adaptation", "training", "rom")}
    if "adaptation" in request.model_fields_set:
        method = {}
    elif request.training or request.rom or before.time.scheme == "steady":
        method = {"adaptation": earlier.adaptation}
    return request.model_copy(
        update={
            "problem": problem.model_copy(update=changes),
            "tolerance": request.tolerance or earlier.tolerance,
            **method,
        }
    )


def without_its_rom(request: SimulationRequest) -> tuple[SimulationRequest, str]:
    """For a continuation whose inherited ROM is gone; with a note that says so."""
    changes: dict[str, Any] = {"rom": None}
    note = f"The earlier job's ROM, {request.rom}, is gone. This job goes on without it"
    if request.adaptation.strategy == "fixed":  # in another ROM, which nothing repairs, it could be far off
        changes["adaptation"] = AdaptationSpec(strategy="auto")
        note += ", under the strategy 'auto'"
    return request.model_copy(update=changes), f"{note}."


def _time(time: TimeSpec, before: TimeSpec, begins: float, keeps_step: bool) -> TimeSpec:
    """With `step` and `steps`, or else with only the `end` for which the service is to choose them."""
    scheme = time.scheme if "scheme" in time.model_fields_set else None
    filled: dict[str, Any] = {"scheme": scheme} if scheme else {}
    goes_on = before.adaptive and not (time.step or time.steps or "adaptive" in time.model_fields_set)
    if scheme != "steady" and (time.adaptive or goes_on):
        return _adaptive_time(time, before, begins, scheme or (before.scheme if before.adaptive else None))
    if before.adaptive:  # its steps tell nothing of even ones
        before = TimeSpec(scheme=before.scheme)
    if scheme == "steady" or before.scheme == "steady":
        before = TimeSpec()
    elif not scheme:
        filled["scheme"] = before.scheme
    if time.end is None:
        return TimeSpec(step=time.step or before.step, steps=time.steps or before.steps, **filled)
    span = _span(time.end, begins)
    if not (time.step or time.steps or keeps_step):
        return time
    if time.steps and not time.step and math.isclose(span / time.steps, before.step or 0, rel_tol=_SAME_STEP):
        return TimeSpec(step=before.step, steps=time.steps, **filled)
    return TimeSpec(
        step=time.step or (None if time.steps else before.step), steps=time.steps, end=span, **filled
    )


def _adaptive_time(time: TimeSpec, before: TimeSpec, begins: float, scheme: Scheme | None) -> TimeSpec:
    """Its `end` counts from the start of the first job, as given."""
    step, steps = (
        time.step or (before.step if before.adaptive else None),
        None if time.stretches else time.steps,
    )
    if time.end is not None:
        span = _span(time.end, begins)
    elif steps and (step := step or before.step):
        span = step * steps
    elif before.stretches:
        span = before.stretches.times[-1] - before.stretches.times[0]
    elif not (span := (before.step or 0.0) * (before.steps or 0)):
        raise InputError('problem.time: Give an end, such as {"end": 5, "adaptive": true}.')
    step = span / steps if steps and not time.step else step
    return TimeSpec(end=time.end or begins + span, step=step, adaptive=True, scheme=scheme)


def _span(end: float, begins: float) -> float:
    if end - begins <= _SAME_STEP * begins:
        raise InputError(
            f"problem.time.end: The earlier job ended at t = {begins:g}, and time carries on from there. "
            "Give a later `end`, or `step` and `steps`."
        )
    return end - begins
