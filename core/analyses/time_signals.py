"""How many even steps it takes to see all that a problem's inputs and terms do in time.

Runs whose steps pass over a short pulse, or fall on the zeros of a ripple, would agree and all be wrong.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from core.arrays import Array
from core.discrete.problem import Problem
from core.errors import RomsieveError
from core.estimates.time_choice import round_up
from core.estimates.time_error import FINE_SAMPLES
from core.expressions import Expression
from core.models.form import Term
from core.models.inputs import Inputs
from core.specs.problem import Table

_MOST_STEPS = FINE_SAMPLES // 4  # so that several samples fall within each step
_TERM_ROWS = 8  # at which a term is looked at
_SPIKE = 0.1  # of a signal's range

Signal = Callable[[Array], Array]  # from (k,) times after step 0 to (k,) values


def resolving_steps(problem: Problem, share: float) -> int:
    """From the problem's own up: no signal leaves two steps' values by this share of its range."""
    span, steps = problem.dt * problem.steps, problem.steps
    times = np.linspace(0, span, FINE_SAMPLES + 1)
    # A job with terms has loaded its model.
    for signal, marks in [*_inputs(problem), *(_terms(problem) if problem.is_loaded else ())]:
        values, marks = signal(times), marks[(marks > 0) & (marks < span)]
        scale = max(np.ptp(values), 1e-9 * np.abs(values).max())
        if len(marks) and _overshoot(signal, span, FINE_SAMPLES, marks, signal(marks)) > _SPIKE * scale:
            raise RomsieveError(
                "time_step_not_found",
                f"An input or a term has an event that is shorter than {span / FINE_SAMPLES:.1g}, which is "
                "too short for even steps over this span. Give `step` yourself, or run the span in parts.",
            )
        while steps < _MOST_STEPS and _overshoot(signal, span, steps, times, values) > share * scale:
            steps = round_up(1.5 * steps)
    return steps


def _overshoot(signal: Signal, span: float, steps: int, times: Array, values: Array) -> float:
    """How far the values at these times lie outside those at the steps before and after."""
    seen = signal(np.linspace(0, span, steps + 1))
    before = np.minimum((times / span * steps).astype(int), steps - 1)
    least, greatest = np.minimum(seen[:-1], seen[1:])[before], np.maximum(seen[:-1], seen[1:])[before]
    return float(np.maximum(least - values, values - greatest).max())


def _inputs(problem: Problem) -> Iterator[tuple[Signal, Array]]:
    """Each with the times that it names, where it may do something brief."""

    def values(inputs: Inputs, times: Array) -> Array:
        return np.nan_to_num(inputs.at_times(times)[:, 0], posinf=0, neginf=0)

    for given in problem.spec.inputs or ():
        marks = given.times if isinstance(given, Table) else Expression(str(given)).numbers
        alone = Inputs([given], problem.parameters, problem.time(0))
        yield partial(values, alone), np.array(marks) - problem.time(0)


def _terms(problem: Problem) -> Iterator[tuple[Signal, Array]]:
    """Those that name the time, at a few of their rows, with their other variables held still."""

    def values(term: Term, row: int, times: Array) -> Array:
        state = problem.system.initial_state
        held = {name: (matrix[[row]] @ state)[0] + 1.0 for name, matrix in term.arguments.items()}
        held |= {name: vector[row] for name, vector in term.vectors.items()}
        held |= dict.fromkeys(problem.model.input_names, 1.0)
        found = term.expression({**problem.parameters, **held, "t": problem.time(0) + times})
        finite: Array = np.nan_to_num(np.broadcast_to(found, times.shape), posinf=0, neginf=0)
        return finite

    for term in getattr(problem.model, "terms", ()):
        if "t" in term.expression.names:
            count = _TERM_ROWS if term.vectors else 1
            for row in np.random.default_rng(0).permutation(term.matrix.shape[1])[:count]:
                yield partial(values, term, int(row)), np.array(term.expression.numbers) - problem.time(0)
