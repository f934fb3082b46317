"""Chooses the scheme and the step for a request that gives only its end time.

A linear model's ROM is tried against a far finer integration. Any other model is run with ever halved steps.
"""

from collections.abc import Callable, Sequence

import numpy as np

from core import limits
from core.accuracy.output_tolerance import OutputTolerance, usage
from core.accuracy.outputs import OutputTerms
from core.analyses.defaults import MOST_KRYLOV_INPUTS
from core.analyses.simulation import Simulation
from core.analyses.time_signals import resolving_steps
from core.arrays import Array
from core.discrete import records
from core.errors import RomsieveError, StepError
from core.estimates.time_choice import SECOND_ORDER, choose_time
from core.models.second_order import is_second_order
from core.specs.problem import Scheme, TimeSpec
from core.specs.simulation import DEFAULT_TOLERANCE, AdaptationSpec, SimulationRequest, ToleranceSpec

_TIME_SHARE = 0.4  # of the tolerance; the ROM's estimates leave more than that unused
_PILOT_SHARE = 0.2  # and of runs that are compared with one another
_FEWEST_STEPS = 200  # for a smooth plot
_MOST_STEPS, _MOST_HALVED_STEPS = 2_000_000, 250_000  # in a small model, and in trial runs
_ROUGHLY = 0.2  # of an input's range
_SECOND_ORDER_FALL = 3.5  # differences that fall so fast with each halving overrate the error threefold
_FIRST_ORDER_FALL, _SETTLED_STEPS = 2.3, 1600  # a slower fall at so many steps foretells the steps needed
_LUCK = 6.0  # no scheme's differences fall faster, except by chance
_ROUNDS = 6  # of choosing in a ROM and building one for the choice; two are usual

Start = Callable[[SimulationRequest], Simulation]


def with_time_span(request: SimulationRequest, start: Start, begins: float = 0.0) -> SimulationRequest:
    """The completed request, with its time span from `begins` on. `start` sets up the pilot runs."""
    if request.problem.time.steps is not None:
        return request
    assert request.problem.time.end is not None
    span = request.problem.time.model_copy(update={"end": request.problem.time.end - begins})
    request = request.model_copy(update={"problem": request.problem.model_copy(update={"time": span})})
    given = request.problem.time.scheme
    with np.errstate(all="ignore"):
        schemes = (given,) if given else SECOND_ORDER
        pilot = start(_pilot(request, schemes[-1], _FEWEST_STEPS))
        problem, is_small = pilot.problem, bool(pilot.report().small_model)
        # A small model is checked against finely sampled inputs, so its first steps need not see them all.
        steps = resolving_steps(problem, _ROUGHLY) if is_small else 0
        if not (is_small and (chosen := _by_small_model(request, start, schemes, steps))):
            steps = resolving_steps(problem, _tolerance(request).output or 0.0)
            chosen = _by_halving(request, start, given, steps)
    return _with_time(request, *chosen)


def _with_time(request: SimulationRequest, scheme: Scheme, steps: int) -> SimulationRequest:
    assert request.problem.time.end is not None
    time = TimeSpec(step=request.problem.time.end / steps, steps=steps, scheme=scheme)
    return request.model_copy(update={"problem": request.problem.model_copy(update={"time": time})})


def _tolerance(request: SimulationRequest) -> ToleranceSpec:
    return (
        request.tolerance
        if request.tolerance and request.tolerance.output
        else ToleranceSpec(output=DEFAULT_TOLERANCE["output"])
    )


def _pilot(request: SimulationRequest, scheme: Scheme, steps: int, share: float = 1.0) -> SimulationRequest:
    tolerance = _tolerance(request)
    assert tolerance.output is not None
    changes = {
        "tolerance": tolerance if share == 1 else ToleranceSpec(output=share * tolerance.output),
        "adaptation": AdaptationSpec(hyper_reduction=True),
        **dict.fromkeys(("compare", "learn", "store_states"), False),
        **dict.fromkeys(
            ("training", "rom") if len(request.problem.inputs or ()) <= MOST_KRYLOV_INPUTS else ()
        ),
    }
    return _with_time(request, scheme, steps).model_copy(update=changes)


def _by_small_model(
    request: SimulationRequest, start: Start, schemes: Sequence[Scheme], steps: int
) -> tuple[Scheme, int] | None:
    """A finer step can bring out motions that the ROM lacked, so a choice must pass in its own ROM."""
    scheme = schemes[-1]
    for _ in range(_ROUNDS):
        pilot = start(_pilot(request, scheme, steps))
        if not (small := pilot.report().small_model):
            return None
        most = min(_MOST_STEPS, limits.STEP_RECORD_BYTES // (8 * (records.OUTPUTS + 3 * len(small[1]))))
        tried = sorted(schemes, key=scheme.__ne__)
        choice = choose_time(small[0], pilot.problem, _TIME_SHARE * small[1], tried, most)
        if choice.misfit > 1:
            raise _out_of_reach(choice.steps, choice.misfit)
        if choice[:2] == (scheme, steps):
            return scheme, steps
        scheme, steps, _ = choice
    return None


def _by_halving(
    request: SimulationRequest, start: Start, scheme: Scheme | None, steps: int
) -> tuple[Scheme, int]:
    """Crank-Nicolson does not damp a structure's vibrations, and BDF2 does not ring on stiff equations."""
    coarse, earlier, misfit = None, np.inf, np.inf
    while steps <= _MOST_HALVED_STEPS:
        pilot = start(_pilot(request, scheme or "bdf2", steps, _PILOT_SHARE))
        scheme = scheme or ("crank_nicolson" if is_second_order(pilot.problem.model) else "bdf2")
        if scheme != pilot.problem.scheme:
            continue
        fine, allowed = _outputs(pilot, _tolerance(request))
        if coarse is not None and fine is not None:
            earlier, misfit = misfit, float(usage(np.abs(fine[1::2] - coarse), _TIME_SHARE * allowed).max())
            expected = max(misfit, earlier / _LUCK) if misfit > 0.01 else misfit
            if expected <= (2 if earlier > _SECOND_ORDER_FALL * misfit else 1):
                return scheme, steps
            is_first_order = steps >= _SETTLED_STEPS and earlier < _FIRST_ORDER_FALL * misfit
            if is_first_order and steps * misfit > 4 * _MOST_HALVED_STEPS:
                raise _out_of_reach(steps, misfit)
        coarse, steps = fine, 2 * steps
    raise _out_of_reach(steps // 2, misfit)


def _outputs(pilot: Simulation, tolerance: ToleranceSpec) -> tuple[Array | None, Array]:
    """The (steps, outputs) values, or None if Newton's method needs shorter steps; and the allowance."""
    problem, rows, motion = pilot.problem, [], np.zeros(1)
    try:
        for batch in pilot.batches():
            rows.append(batch.records[:, records.OUTPUTS :])
            motion = np.maximum(
                motion, np.abs(batch.blocks[-1].last_states(1)[0] - problem.system.initial_state)
            )
    except StepError as error:
        if error.code == "not_converged" and problem.steps < _MOST_HALVED_STEPS // 16:
            return None, np.zeros(0)
        raise RomsieveError(
            error.code, f"A trial run of {problem.steps} steps failed. {error.message}"
        ) from None
    pilot.save_for_reuse()
    outputs, rest = np.vstack(rows), problem.resting_outputs
    swings = np.abs(outputs - rest).max(axis=0)
    excused = OutputTerms(problem).round_off(swings, motion, np.abs(rest) + swings)
    return outputs, np.where(
        swings <= excused, np.inf, OutputTolerance(tolerance, problem.output_names).allowed(swings, excused)
    )


def _out_of_reach(steps: int, misfit: float) -> RomsieveError:
    return RomsieveError(
        "time_step_not_found",
        f"Even {steps:,} even steps leave the time scheme's error at {misfit:.2g} times its share of the "
        "tolerance. Jumps in the inputs and modes that ring for long need very short steps. Loosen "
        "`tolerance.output`, give the jumps a rise time, or give `step` yourself.",
    )
