"""What a nonlinear or parametric export is to cover: the ranges that some runs have spanned."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from core.accuracy.initial_state import problem_of
from core.analyses.export.reduction import not_exportable
from core.arrays import Array, norm
from core.discrete.problem import Problem
from core.discrete.start import Start
from core.models.form import ROLES, FormModel
from core.models.inputs import Clock
from core.specs.problem import ProblemSpec
from core.specs.simulation import DEFAULT_TOLERANCE, SimulationRequest, ToleranceSpec

_BALANCED = 1e-6  # of the initial rate: what other inputs may leave of it, to count as those of rest
_DIGITS = 3  # of a range's width, to which its ends are rounded outwards: steps miss an input's very peaks


class Run(NamedTuple):
    """One that has succeeded."""

    request: SimulationRequest
    start_time: float = 0.0
    decided: Array | None = None  # (2, controllers): the least and the greatest values that they gave
    reached: Array | None = None  # (2, outputs): likewise of the outputs


@dataclass(frozen=True)
class Envelope:
    first: Run  # which gives the other parameters, the initial state and the limit of the ROM's size
    parameters: dict[str, tuple[float, float]]  # those that vary, each with its least and greatest value
    inputs: Array  # (2, inputs): likewise
    idle: Array  # (inputs,): the values at which each does least
    step: float
    span: float
    tolerance: ToleranceSpec
    reached: Array | None

    @classmethod
    def of(cls, runs: Iterable[Run], sampled: Mapping[str, list[float]], model: FormModel) -> "Envelope":
        """`sampled` has a study's dotted paths with the ends of their ranges, which its runs lie between."""
        first, values, inputs, times, shares, reached = None, [], list[Array](), [], [], []
        for run in runs:
            first, spec = first or run, run.request.problem
            _require_alike(first.request.problem, spec)
            start = Start(lambda: (model.initial_state, model.initial_state), Clock(run.start_time))
            problem = Problem(spec, lambda: model, start=start)
            extremes = np.array(problem.given_inputs.extremes(problem.steps))
            if run.decided is not None:
                extremes[:, list(spec.controlled)] = run.decided
            values.append([spec.parameters[name] for name in model.parameters])
            inputs.extend(extremes)
            times.append((problem.dt, problem.span))
            shares.append(run.request.tolerance.output if run.request.tolerance else None)
            reached.append(run.reached)
        assert first is not None
        ranges = dict(zip(model.parameters, _hull(values).T.tolist(), strict=True))
        hull, (idle, is_rest) = _hull(inputs), _resting_inputs(plain(first.request.problem), model)
        for index, name in enumerate(model.input_names):
            ends = sampled.get(f"problem.inputs.{name}") or sampled.get(f"problem.inputs.{index}") or []
            hull[:, index] = _rounded(*_hull([*hull[:, index], *ends, *[idle[index]] * is_rest]))
        varied = {}
        for name in _parameters_read(model):
            low, high = _hull([*ranges[name], *sampled.get(f"problem.parameters.{name}", [])]).tolist()
            if low < high:
                varied[name] = low, high
        given = first.request.tolerance
        tolerance = ToleranceSpec(
            output=min(filter(None, shares), default=DEFAULT_TOLERANCE["output"]),
            absolute=given.absolute if given and given.output else None,
        )
        known = [own for own in reached if own is not None]
        step, span = min(step for step, _ in times), max(span for _, span in times)
        outputs = _hull(np.vstack(known)) if known else None
        return cls(first, varied, hull, idle.clip(*hull), step, span, tolerance, outputs)

    def value_at(self, name: str, share: float) -> float:
        """Of a varied parameter. A positive one is spread evenly in its logarithm."""
        low, high = self.parameters[name]
        return min(high, low * (high / low) ** share if low > 0 else low + share * (high - low))


def plain(spec: ProblemSpec) -> ProblemSpec:
    """From the model's own start, with its controllers idle."""
    inputs = [spec.controlled[i].idle if i in spec.controlled else u for i, u in enumerate(spec.inputs or ())]
    return spec.model_copy(update={"inputs": inputs, "start_from": None})


def _require_alike(first: ProblemSpec, other: ProblemSpec) -> None:
    for field in ("model", "resolution", "initial_state"):
        if getattr(first, field) != getattr(other, field):
            raise not_exportable(
                f"The runs differ in `problem.{field}`, and one ROM has only one. Run a study that varies "
                "the parameters and the inputs."
            )
    if other.time.scheme == "steady":
        raise not_exportable(
            'A steady run has no time scales for a ROM to cover. Give it a time span, such as {"end": 60}.'
        )


def _parameters_read(model: FormModel) -> list[str]:
    """Others act only through the inputs' expressions."""
    expressions = [part.coefficient for role in ROLES for part in getattr(model, role)]
    expressions += [term.expression for term in model.terms]
    return [name for name in model.parameters if any(name in own.names for own in expressions)]


def _resting_inputs(spec: ProblemSpec, model: FormModel) -> tuple[Array, bool]:
    """Those that keep the initial state at rest, such as no power. A run begins with a jump from them.

    If there are none, the run's first inputs and False.
    """
    problem = problem_of(spec, lambda: model, is_plain=False)
    system, moment = problem.system, problem.inputs.at(0)
    moment = moment._replace(inputs=np.nan_to_num(moment.inputs, posinf=0.0, neginf=0.0))

    def rate(inputs: Array) -> Array:
        at = moment._replace(inputs=inputs)
        value: Array = system.load(at) - system.implicit(system.initial_state, at, 0.0, 1.0)
        return np.where(np.isfinite(value), value, 0.0)

    loads = np.nan_to_num(system.input_loads(moment)).T
    sizes = np.linalg.norm(loads, axis=0) + 1e-300
    change = np.linalg.lstsq(loads / sizes, rate(moment.inputs))[0] / sizes
    resting = moment.inputs - change
    resting = np.array(
        [float(f"{value:.6g}") for value in resting * (abs(resting) > _BALANCED * abs(change))]
    )
    is_rest = norm(rate(moment.inputs - change)) <= _BALANCED * norm(rate(moment.inputs))
    return (resting, True) if is_rest else (moment.inputs, False)


def _hull(rows: Iterable[object]) -> Array:
    values = np.array(list(rows), float)
    return np.array([values.min(axis=0), values.max(axis=0)])


def _rounded(low: float, high: float) -> tuple[float, float]:
    if low == high:
        return low, high
    digits = _DIGITS - 1 - math.floor(math.log10(high - low))
    ends = math.floor(low * 10.0**digits + 1e-6), math.ceil(high * 10.0**digits - 1e-6)
    return float(f"{ends[0]}e{-digits}"), float(f"{ends[1]}e{-digits}")
