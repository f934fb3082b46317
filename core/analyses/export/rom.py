"""A job's exported ROM: E z' = A z + B u + c and y = C z + D u + y0, from z = x0.

It follows from the job's model, parameters, time scales and tolerance alone. The constant load and the
initial velocity are two more inputs of the transfer function: a step and an impulse.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from core.accuracy.initial_state import problem_of
from core.analyses.export.checks import Band
from core.analyses.export.reduction import FEWER_PORTS, Reduction, is_small, not_exportable
from core.analyses.export.state_space import StateSpace
from core.analyses.frequency.small_transfer import SmallTransfer
from core.analyses.frequency.transfer import Transfer
from core.arrays import EPSILON, Array, row_norms
from core.discrete.grid import UnevenGrid
from core.linalg.factorisations import SingularMatrixError
from core.models.form import FormModel, csr
from core.models.inputs import Moment
from core.models.second_order import is_second_order
from core.models.system import FormSystem
from core.specs.frequencies import listed
from core.specs.simulation import DEFAULT_TOLERANCE, SimulationRequest

_WIDEST = 1e20  # the highest frequency over the lowest
# Beyond these, the values at the check's points take gigabytes, and one shift fills the interpolant.
_MOST_LOADS, _MOST_PAIRS = 300, 30_000
_MIXTURES = 4  # so that none cancels a fault by chance
_MOST_OWN_POINTS = 300  # of a frequency response, at which its ROM is checked too


def require_exportable(request: SimulationRequest) -> None:
    """Takes a linear job's completed request."""
    problem = request.problem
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
    return Band(0.5 / frequencies[-1], 1 / frequencies[0], is_run=False), 2j * np.pi * some


def _start(request: SimulationRequest, model: FormModel) -> tuple[Array, Array]:
    """The first state; and the inputs that it rests on, with zeros for the others."""
    spec, resting = request.problem, np.zeros(len(model.input_names))
    if spec.inputs is None:  # a frequency response has no start
        return model.initial_state, resting
    problem = problem_of(spec, lambda: model, is_plain=False)
    state = problem.start.states()[0] if problem.start else model.initial_state
    read = list(range(len(resting))) if spec.initial_state == "steady" else model.followed_inputs
    if read:
        resting[read] = np.nan_to_num(problem.given_inputs.at(0).inputs[read], posinf=0.0, neginf=0.0)
    return state, resting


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


def export(
    request: SimulationRequest, model: FormModel, with_basis: bool, order: int | None = None
) -> dict[str, Array]:
    """What rom.npz holds. Without an `order`, it has the fewest states that pass the check."""
    system, inputs = FormSystem(model, request.problem.parameters), len(model.input_names)
    is_paired, (band, extra) = is_second_order(model), _band(request)
    first, first_inputs = _start(request, model)
    rest = first * (np.arange(model.size) < model.size // (1 + is_paired))  # with no velocity
    tolerance = (request.tolerance and request.tolerance.output) or DEFAULT_TOLERANCE["output"]
    loads, is_kept = _loads(system, inputs, first, rest)
    try:
        with np.errstate(all="ignore"):
            transfer = Transfer.of(system, is_paired, loads[is_kept], band.rate)
            reduction, small, error = _reduced(transfer, band, tolerance, extra, order, with_basis)
            small = small.scaled(reduction.growth + band.offset)
    except MemoryError:
        raise not_exportable(f"The worker ran out of memory for this ROM. {FEWER_PORTS}") from None
    except (SingularMatrixError, np.linalg.LinAlgError):
        raise not_exportable(
            "The model is too near to singular at these time scales for a ROM to be checked. If it is free "
            "to drift, fix some of its rows or run it over a shorter span. If it is undamped, add damping."
        ) from None
    E, A, B, C, lift = small.descriptor()
    B, D, direct = (matrix @ np.eye(len(is_kept))[is_kept] for matrix in (B, small.D, small.direct))
    arrays = {
        "E": E,
        "A": A,
        "B": B[:, :inputs],
        "c": B[:, inputs],
        "x0": B[:, -1] * E.diagonal(),
        "C": C,
        "D": D[:, :inputs],
        "y0": system.C @ rest + D[:, inputs],
        "u0": first_inputs,
        "inputs": np.array(model.input_names, str),
        "outputs": np.array(model.output_names, str),
        "parameter_names": np.array(list(request.problem.parameters), str),
        "parameter_values": np.array(list(request.problem.parameters.values()), float),
        "time_scales": np.array([reduction.band.step, band.span]),
        "tolerance": np.array(tolerance),
        "error": np.array(error),
        "notes": np.array(list(_notes(request, reduction, band, error / tolerance)), str),
    }
    if with_basis:
        parts = np.split(np.hstack([lift, direct[:, :-1]]), 1 + is_paired)
        scales = transfer.column_scales[:, None]
        states = np.vstack([band.rate**k * scales * reduction.lifted(part) for k, part in enumerate(parts)])
        arrays["V"], arrays["V_direct"] = np.hsplit(states[:, :-1], [len(A)])
        arrays["x_offset"] = rest + states[:, -1]
    return arrays


def _reduced(
    transfer: Transfer, band: Band, tolerance: float, extra: Array, order: int | None, with_basis: bool
) -> tuple[Reduction, StateSpace, float]:
    """With the ROM's error. A small model with too many pairs to check one by one is not cut at all."""
    outputs, loads = transfer.feedthrough.shape
    if loads <= _MOST_LOADS and loads * outputs <= _MOST_PAIRS:
        reduction = Reduction(transfer, band, tolerance, extra)
        return reduction, (small := reduction.cut(order, with_basis)), reduction.error(small)
    cause = f"A ROM cannot be checked for {loads:,} loads and {outputs:,} outputs"
    if not is_small(transfer):
        raise not_exportable(f"{cause}. {FEWER_PORTS}")
    if order is not None:
        raise not_exportable(f"{cause}, so the export is the whole model. Ask for no order.")
    # Nothing is left out, so a few mixtures of the loads and of the outputs show any fault in its form.
    reduction = Reduction(_mixed(transfer), band, tolerance, extra, is_whole=True)
    squares, observers = (
        np.array([matrix.toarray() for matrix in parts])
        for parts in (transfer.pencil.matrices, transfer.observers)
    )
    whole = SmallTransfer(squares, transfer.pencil.loads.T, observers, transfer.feedthrough, band.rate)
    return reduction, StateSpace.of(whole, reduction.whole.form), reduction.error(reduction.whole)


def _mixed(transfer: Transfer) -> Transfer:
    """With a few random mixtures of its loads and of its outputs, in which each counts alike."""
    random, pencil = np.random.default_rng(0), transfer.pencil
    lengths = row_norms(pencil.loads), np.sqrt(transfer.observer(1.0).power(2).sum(axis=1))
    of_loads, of_outputs = (
        random.standard_normal((_MIXTURES, len(x))) / np.where(x, x, 1.0) for x in lengths
    )
    return replace(
        transfer,
        pencil=replace(pencil, loads=of_loads @ pencil.loads),
        observers=tuple(csr(of_outputs @ observer) for observer in transfer.observers),
        feedthrough=of_outputs @ transfer.feedthrough @ of_loads.T,
    )


def _notes(request: SimulationRequest, reduction: Reduction, asked: Band, excess: float) -> Iterator[str]:
    """`excess` is the error over the tolerance."""
    if excess > 1:
        yield (
            f"With so few states, the error of the worst pair of input and output is {excess:.2g} times the "
            "tolerance. Ask for a higher order, or for none."
        )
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
            "may not hold those. Keep its inputs smooth, or give the model more damping."
        )
    if not reduction.whole.form.is_stable:
        yield f"The model is unstable, and so is the ROM: it grows like exp({reduction.growth:.3g} t)."
    if reduction.whole.form.differentiates:
        yield "The outputs follow the inputs' derivatives, so E is singular."
