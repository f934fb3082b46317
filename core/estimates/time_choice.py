"""Finds a scheme and a step at which a small model follows the exact solution in time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from core.accuracy.output_tolerance import usage
from core.arrays import Array
from core.discrete.problem import Problem
from core.estimates.jumps import Jumps
from core.estimates.time_error import ExactRun
from core.specs.problem import Scheme
from core.stepping.small_model import Run, SmallModel

SECOND_ORDER: tuple[Scheme, ...] = ("crank_nicolson", "bdf2")
_LONGEST_LEAP = 16  # times as many steps in one try; errors near 100 % tell nothing of the order
_LARGE = 64  # coordinates, beyond which trying BDF2 too would take longer than the job
_SPARE = 1.15  # on the steps that the error predicts, so that the next try passes


class TimeChoice(NamedTuple):
    scheme: Scheme
    steps: int
    misfit: float  # its time error over the error allowed


def choose_time(
    model: SmallModel, problem: Problem, allowed: Array, schemes: Sequence[Scheme], most_steps: int
) -> TimeChoice:
    """The first to pass, from the problem's own steps upward; or else the best within `most_steps`."""
    steps, order, before, jumps = problem.steps, 2.0, None, Jumps(problem)
    while True:
        tried, exact = [], ExactRun(model, problem.with_time(steps, schemes[0]), is_thorough=True)
        for scheme in schemes:
            errors = exact.distance(Run(model, problem.with_time(steps, scheme)))
            tried.append(TimeChoice(scheme, steps, float(usage(errors, allowed))))
            if tried[-1].misfit <= 1:
                return tried[-1]
        tried.sort(key=lambda choice: choice.misfit)
        best, schemes = tried[0], [choice.scheme for choice in tried]
        if steps >= most_steps or math.isinf(best.misfit):
            return best
        if before:  # a jump in an input lowers the order to 1
            order = min(2.0, max(1.0, math.log(before.misfit / best.misfit) / math.log(steps / before.steps)))
        factor = min(_LONGEST_LEAP, _SPARE * best.misfit ** (1 / order))
        before, steps = best, min(most_steps, jumps.steps_for(round_up(factor * steps)))


def advise(
    model: SmallModel, problem: Problem, exact: ExactRun, allowed: Array, has_jumps: bool
) -> tuple[Scheme, float]:
    """A scheme and a step that should bring the time error within `allowed`, with no run finer than the job.

    The error's order follows from a run with steps twice as long. A jump may by luck lie midway between two
    steps in one of the runs, but not in both.
    """

    def misfit(scheme: Scheme, stride: int) -> float:
        coarser = problem.with_time(problem.steps // stride, scheme, stride * problem.dt)
        return float(usage(exact.distance(Run(model, coarser), stride), allowed))

    schemes = SECOND_ORDER[:1] if model.paired or model.size > _LARGE else SECOND_ORDER
    fine, scheme = min((misfit(scheme, 1), scheme) for scheme in schemes)
    if fine <= 1:
        return scheme, problem.dt
    coarse = misfit(scheme, 2) if problem.steps > 1 else fine
    order = math.log2(max(2.0, coarse / fine)) if coarse < 4 * fine else 2.0
    factor = max(fine ** (1 / order), coarse if has_jumps else 0.0)
    steps = round_up(_SPARE * problem.steps * min(factor, 1e6))
    return scheme, problem.dt * problem.steps / steps


def round_up(count: float) -> int:
    """To one of a few round numbers in each decade, which gives steps that read well."""
    decade: int = 10 ** math.floor(math.log10(max(count, 10)))
    return next(
        round(lead * decade)
        for lead in (1, 1.25, 1.6, 2, 2.5, 3.2, 4, 5, 6.4, 8, 10)
        if lead * decade >= count
    )
