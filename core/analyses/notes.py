"""What a user should know about a run, though its numerics are sound."""

from collections.abc import Iterator

from core.discrete.problem import Problem
from core.linalg import pardiso
from core.linalg.condensation import Condensation
from core.linalg.solver import choose_factorisation
from core.specs.problem import Table

_SLOW_SECONDS = 3.0  # a shorter job is not worth an installation
_DEAR_FACTORISATION = 500e6  # of SuperLU, from which PARDISO is several times faster


def short_tables(problem: Problem, outside: bool) -> Iterator[str]:
    """Of the tables wholly `outside` the run, which is a warning; or else of the other short ones."""
    start, end = problem.time(0), problem.time(problem.steps)
    slack = 1e-6 * (end - start)
    for number, table in enumerate(problem.spec.inputs or (), 1):
        if not isinstance(table, Table):
            continue
        first, last = table.times[0], table.times[-1]
        spans = f"The table of input {number} covers t = {first:.10g} to {last:.10g}, and the run "
        spans += f"{start:g} to {end:g}."
        # The last value of a staircase is meant to stand, and one value alone is a constant.
        is_outside = start < end and first < last and (first >= end or (last <= start and not table.hold))
        if is_outside and outside:
            yield (
                f"{spans} They do not overlap, so the input is constant. To count from the table's first "
                "row, read it with the time origin first; or check its time column and unit."
            )
        is_short = first > problem.time(1) + slack or (last < end - slack and not table.hold)
        if is_short and not (is_outside or outside):
            yield f"{spans} Outside the table its end values are held."


def uneven_steps(problem: Problem) -> Iterator[str]:
    if (stretches := problem.spec.time.stretches) and stretches.instead_of_even:
        yield (
            "No even step meets the tolerance at a fair cost, so the steps are adaptive, each with its own "
            "`time`. Ask for adaptive steps outright, and the search for an even one is spared."
        )


def faster_solver(problem: Problem, seconds: float) -> Iterator[str]:
    """For a job that has taken so long, with full-order solves."""
    if seconds < _SLOW_SECONDS or not pardiso.is_missing():
        return
    halves = Condensation.of(problem.first_matrix)
    if (
        choose_factorisation(halves.matrix if halves else problem.first_matrix).factor_cost
        > _DEAR_FACTORISATION
    ):
        yield (
            "A faster sparse solver would shorten this job. Install the extra `fast` where the workers run: "
            "pip install \".[fast]\" in the project's folder. It is Intel's MKL, and takes about 1 GB."
        )
