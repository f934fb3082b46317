"""Chooses the scheme and the steps for a request that gives only its end time.

For an even step, a linear model's ROM is tried against a far finer integration, and any other model is run
with ever halved steps. Where none is found, the steps are adaptive.
"""

import contextlib
from collections.abc import Sequence

import numpy as np

from core import limits
from core.accuracy.output_tolerance import usage
from core.analyses.simulation import Simulation
from core.analyses.time_adaptive import adaptive_time
from core.analyses.time_pilots import MOST_PILOT_STEPS, Pilots, Start, failed, usual_scheme
from core.analyses.time_signals import (
    TERM_ROWS,
    edges_of,
    input_signals,
    is_missed,
    on_edges,
    resolving_steps,
)
from core.analyses.time_terms import along_a_run, term_signals
from core.discrete import records
from core.discrete.partition import SHORTEST
from core.discrete.problem import Problem
from core.errors import StepError
from core.estimates.halving import Trace
from core.estimates.time_choice import SECOND_ORDER, choose_time
from core.models.edges import Edges
from core.specs.problem import Scheme, TimeSpec
from core.specs.simulation import SimulationRequest

_TIME_SHARE = 0.4  # of the tolerance; the ROM's estimates leave more than that unused
_MISPLACING_SHARE = 0.6  # more, as the run that this is measured against has an error of its own
_FEWEST_STEPS = 200  # for a smooth plot
_ROUGHLY = 0.2  # of an input's range
_SECOND_ORDER_FALL = 3.5  # differences that fall so fast with each halving overrate the error threefold
_FIRST_ORDER_FALL, _SETTLED_STEPS = 2.3, 1600  # a slower fall at so many steps foretells the steps needed
_LUCK = 6.0  # no scheme's differences fall faster, except by chance
_ROUNDS = 6  # of choosing in a ROM and building one for the choice; two are usual


class _NoEvenStepError(Exception):
    pass


def with_time_span(request: SimulationRequest, start: Start, begins: float = 0.0) -> SimulationRequest:
    """The completed request, with its steps from `begins` on. `start` sets up the pilot runs."""
    if request.problem.time.steps is not None:
        return request
    pilots = Pilots(request, start, begins)
    with np.errstate(all="ignore"):
        if request.problem.time.adaptive:
            return pilots.with_time(adaptive_time(pilots))
        with contextlib.suppress(_NoEvenStepError):
            return pilots.with_time(_even_time(pilots))
        time = adaptive_time(pilots)
    assert time.stretches is not None
    stretches = time.stretches.model_copy(update={"instead_of_even": True})
    return pilots.with_time(time.model_copy(update={"stretches": stretches}))


def _even_time(pilots: Pilots) -> TimeSpec:
    given = pilots.request.problem.time.scheme
    schemes = (given,) if given else SECOND_ORDER
    pilot = pilots.start(_even(pilots, schemes[-1], _FEWEST_STEPS))
    problem, is_small, scheme = pilot.problem, bool(pilot.report().small_model), given or usual_scheme(pilot)
    signals = [
        *input_signals(problem.spec, problem.input_tables),
        *(() if is_small else term_signals(problem, TERM_ROWS)),
    ]
    # A small model is checked against finely sampled inputs, so its first steps need not see them all.
    steps = resolving_steps(signals, problem, _ROUGHLY) if is_small else None
    if steps and (chosen := _by_small_model(pilots, schemes, steps)):
        return chosen
    steps, edges = (
        resolving_steps(signals, problem, pilots.share),
        edges_of(signals, pilots.begins, pilots.end),
    )
    if not (steps and edges):
        raise _NoEvenStepError
    return _by_halving(pilots, scheme, steps, edges)


def _even(pilots: Pilots, scheme: Scheme, steps: int) -> TimeSpec:
    return TimeSpec(step=(pilots.end - pilots.begins) / steps, steps=steps, scheme=scheme)


def _by_small_model(pilots: Pilots, schemes: Sequence[Scheme], steps: int) -> TimeSpec | None:
    """A finer step can bring out motions that the ROM lacked, so a choice must pass in its own ROM."""
    scheme = schemes[-1]
    for _ in range(_ROUNDS):
        pilot = pilots.start(time := _even(pilots, scheme, steps))
        if not (small := pilot.report().small_model):
            return None
        most = min(MOST_PILOT_STEPS, limits.STEP_RECORD_BYTES // (8 * (records.OUTPUTS + 3 * len(small[1]))))
        tried = sorted(schemes, key=scheme.__ne__)
        choice = choose_time(small[0], pilot.problem, _TIME_SHARE * small[1], tried, most)
        if choice.misfit > 1:
            raise _NoEvenStepError
        if choice[:2] == (scheme, steps):
            return time
        scheme, steps, _ = choice
    return None


def _by_halving(pilots: Pilots, scheme: Scheme, steps: int, edges: Edges) -> TimeSpec:
    coarse, earlier, misfit = None, np.inf, np.inf
    while steps <= MOST_PILOT_STEPS:
        pilot = pilots.start(time := _even(pilots, scheme, steps), is_compared=True)
        fine = _trace(pilots, pilot)
        if coarse and fine:
            gaps = np.abs(fine.outputs[::2] - coarse.outputs)
            earlier, misfit = misfit, float(usage(gaps, _TIME_SHARE * fine.allowed).max())
            expected = max(misfit, earlier / _LUCK) if misfit > 0.01 else misfit
            if expected <= (2 if earlier > _SECOND_ORDER_FALL * misfit else 1):
                times = pilot.problem.time(np.arange(steps + 1.0))
                if any(is_missed(term, times) for term in along_a_run(pilot.problem, fine.arguments)):
                    break
                if _misplacing(pilots, pilot.problem, fine, edges) <= 1:
                    return time
                break
            is_first_order = steps >= _SETTLED_STEPS and earlier < _FIRST_ORDER_FALL * misfit
            if is_first_order and steps * misfit > MOST_PILOT_STEPS:
                break
        coarse, steps = fine, 2 * steps
    raise _NoEvenStepError


def _misplacing(pilots: Pilots, even: Problem, trace: Trace, edges: Edges) -> float:
    """The misfit from jumps between steps. Halving hides it, if a pulse keeps the same wrong width."""
    if not edges.jumps.any():
        return 0.0
    times = even.time(np.arange(even.steps + 1.0))
    partition = on_edges(edges, times).graded()
    time = TimeSpec(steps=len(partition), scheme=even.scheme, stretches=partition.stretches())
    if not (landed := _trace(pilots, pilots.start(time, is_compared=True))):
        return np.inf
    places = partition.times.searchsorted(times * (1 - SHORTEST)).clip(max=len(partition))
    # On a jump itself, even steps see the value after it, and these the one before.
    is_clear = ~np.append(partition.restarts, True)[places]
    gaps = np.abs(trace.outputs - landed.outputs[places])[is_clear]
    return float(usage(gaps, _MISPLACING_SHARE * trace.allowed).max(initial=0.0))


def _trace(pilots: Pilots, pilot: Simulation) -> Trace | None:
    """None if Newton's method needs shorter steps."""
    try:
        return pilots.trace(pilot)
    except StepError as error:
        if error.code != "not_converged":
            raise failed(error, pilot.problem.steps) from None
        if pilot.problem.steps >= MOST_PILOT_STEPS // 16:
            raise _NoEvenStepError from None
        return None
