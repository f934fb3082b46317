"""A job's exported ROM: E z' = A z + B u + c and y = C z + D u + y0, from z = x0.

It follows from the job's model, parameters, time scales and tolerance alone. The constant load and the
initial velocity are two more inputs of the transfer function: a step and an impulse.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from core.accuracy.initial_state import problem_of
from core.analyses.export.checks import Band
from core.analyses.export.reduction import Reduction, not_exportable
from core.analyses.frequency.transfer import Transfer
from core.arrays import EPSILON, Array
from core.discrete.grid import UnevenGrid
from core.linalg.factorisations import SingularMatrixError
from core.models.form import FormModel
from core.models.inputs import Moment
from core.models.second_order import is_second_order
from core.models.system import FormSystem
from core.specs.frequencies import listed
from core.specs.simulation import DEFAULT_TOLERANCE, SimulationRequest

_WIDEST = 1e20  # the highest frequency over the lowest
_MOST_OWN_POINTS = 300  # of a frequency response, at which its ROM is checked too


def require_exportable(request: SimulationRequest, is_linear: bool, extremes: Sequence[str] = ()) -> None:
    """Takes a completed request, and the names of the outputs that are a max or a min."""
    problem = request.problem
    if problem.modes:
        raise not_exportable(
            "A job for modes has no ROM. Export that of a run in time, or of a frequency response."
        )
    if not is_linear:
        raise not_exportable(
            "Only a linear model has a ROM that can be exported, and this one is not linear. Upload its "
            "linearisation and run that, or call this model through UM-Bridge."
        )
    if extremes:
        raise not_exportable(
            f"The output {extremes[0]!r} is a max or a min, which a linear ROM cannot give. Upload the model "
            "with probes of single rows or of their mean in its place, or call it through UM-Bridge."
        )
    if request.adaptation.strategy == "full":
        raise not_exportable("The strategy 'full' makes no ROM. Run the job with the strategy 'auto'.")
    if problem.time.scheme == "steady" or (problem.frequencies and not any(listed(problem.frequencies))):
        raise not_exportable(
            "A steady job has no time scales for a ROM to cover. Run it with a time span, such as "
            '{"end": 60}, or with a range of `frequencies`.'
        )


def _band(request: SimulationRequest) -> tuple[Band, Array]:
    """With the points of a frequency response."""
    time, frequencies = request.problem.time, np.unique(listed(request.problem.frequencies))
    if time.stretches and time.scheme:
        grid = UnevenGrid(time.scheme, time.stretches)
        return Band(grid.dt, grid.span), np.zeros(0)
    if time.step and time.steps:
        return Band(time.step, time.step * time.steps), np.zeros(0)
    frequencies = frequencies[frequencies > 0]
    some = frequencies[:: 1 + len(frequencies) // _MOST_OWN_POINTS]
    if frequencies[0] < frequencies[-1] / _WIDEST:
        raise not_exportable(
            "No ROM can be checked over so many decades. Run a narrower range of frequencies."
        )
    return Band(0.5 / frequencies[-1], 1 / frequencies[0]), 2j * np.pi * some


def _first_state(request: SimulationRequest, model: FormModel) -> Array:
    is_given = request.problem.inputs is not None  # a frequency response has no start
    start = problem_of(request.problem, lambda: model, is_plain=False).start if is_given else None
    return start.states()[0] if start else model.initial_state


def _loads(system: FormSystem, inputs: int, first: Array, rest: Array) -> tuple[Array, Array]:
    """The rows of B, the rate at `rest` and the initial impulse; and which of them are worth keeping."""
    moment = Moment(0.0, np.zeros(inputs))
    load = system.load(moment)
    rate = system.A @ rest + load
    is_balanced = (np.abs(rate) <= 8 * EPSILON * (abs(system.A) @ np.abs(rest) + np.abs(load))).all()
    impulse = system.mass @ (first - rest)
    is_kept = np.array([*[True] * inputs, not is_balanced, impulse.any()])
    is_kept[inputs] |= not is_kept.any()
    return np.vstack([system.input_loads(moment), rate * (not is_balanced), impulse]), is_kept


def export(request: SimulationRequest, model: FormModel, with_basis: bool) -> dict[str, Array]:
    """What rom.npz holds."""
    system, inputs = FormSystem(model, request.problem.parameters), len(model.input_names)
    is_paired, (band, extra) = is_second_order(model), _band(request)
    first = _first_state(request, model)
    rest = first * (np.arange(model.size) < model.size // (1 + is_paired))  # with no velocity
    tolerance = (request.tolerance and request.tolerance.output) or DEFAULT_TOLERANCE["output"]
    loads, is_kept = _loads(system, inputs, first, rest)
    try:
        with np.errstate(all="ignore"):
            transfer = Transfer.of(system, is_paired, loads[is_kept], band.rate)
            reduction = Reduction(transfer, band, tolerance, extra)
    except (SingularMatrixError, np.linalg.LinAlgError):
        raise not_exportable(
            "The model is too near to singular at these time scales for a ROM to be checked. If it is free "
            "to drift, fix some of its rows or run it over a shorter span. If it is undamped, add damping."
        ) from None
    small = reduction.model
    B, D, direct = (matrix @ np.eye(len(is_kept))[is_kept] for matrix in (small.B, small.D, small.direct))
    arrays = {
        "E": small.E,
        "A": small.A,
        "B": B[:, :inputs],
        "c": B[:, inputs],
        "x0": B[:, -1] * small.E.diagonal(),
        "C": small.C,
        "D": D[:, :inputs],
        "y0": system.C @ rest + D[:, inputs],
        "inputs": np.array(model.input_names, str),
        "outputs": np.array(model.output_names, str),
        "parameter_names": np.array(list(request.problem.parameters), str),
        "parameter_values": np.array(list(request.problem.parameters.values()), float),
        "time_scales": np.array([reduction.band.step, band.span]),
        "tolerance": np.array(tolerance),
        "notes": np.array(list(_notes(request, reduction, band)), str),
    }
    if with_basis:
        parts = np.split(np.hstack([small.lift, direct[:, :-1]]), 1 + is_paired)
        scales = transfer.column_scales[:, None]
        states = np.vstack([band.rate**k * scales * reduction.lifted(part) for k, part in enumerate(parts)])
        arrays["V"], arrays["V_direct"] = np.hsplit(states[:, :-1], [len(small.A)])
        arrays["x_offset"] = rest + states[:, -1]
    return arrays


def _notes(request: SimulationRequest, reduction: Reduction, asked: Band) -> Iterator[str]:
    if request.problem.start_from:
        yield "The ROM starts from the model's initial state, not from the state that this job went on from."
    if reduction.band.step > asked.step:
        yield (
            f"The ROM holds down to a time scale of {reduction.band.step:g}, which is longer than the job's "
            f"{asked.step:g}: the model has too many faster modes. Keep its inputs below "
            f"{0.5 / reduction.band.step:.3g} Hz."
        )
    if not reduction.takes_jumps:
        yield (
            "An input that jumps also rings modes that are faster than the ROM's time scales, and the ROM "
            "does not hold those. Keep its inputs smooth, or give the model more damping."
        )
    if not reduction.form.is_stable:
        yield f"The model is unstable, and so is the ROM: it grows like exp({reduction.growth:.3g} t)."
    if reduction.form.differentiates:
        yield "The outputs follow the inputs' derivatives, so E is singular."
