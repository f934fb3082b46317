"""The error of a ROM's sensitivities, found as `two_levels` finds that of its outputs.

A smaller ROM is run with the defects that the true residuals reveal. Its difference counts for more where it
leaves hardly larger residuals of the tangent equations, since both levels may then lack the same thing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from core.accuracy.output_tolerance import OutputTolerance, usage
from core.accuracy.outputs import OutputTerms, round_off
from core.arrays import Array, pad, row_norms
from core.estimates.checks import Conditions, Fields, check, largest_in_parts
from core.estimates.estimator import Estimator
from core.estimates.two_levels import SAFETY, field_weights
from core.linalg.orthogonal import combinations, inner_products
from core.linalg.paired import positions
from core.spaces.operators import AtParameters
from core.spaces.tangent import SmallTangent
from core.stepping.tangent import Response, TangentProblem, small_tangents
from core.stepping.window import Trajectory, WindowRunner

LOOSER = 10.0  # than the outputs' tolerance, is that of their derivatives
_ITERATION_SHARE = 0.1  # of that, for a step's last update, of which a quarter at most is left
_CHECKS = 8  # steps, as for the outputs
_LOWER_LEVELS = 0.7, 0.5  # of the top one's size: the last level is seldom of use to every parameter
_AGREEMENT = 0.1  # of the tangents' size: outputs also agree before a wave has reached them
_NEGLIGIBLE = 1e-3  # of the tolerance: a relative residual that needs no comparison, as in an exact basis


class TangentRun(NamedTuple):
    """From step 0 on."""

    states: Array  # (1 + steps, p)
    tangents: Array  # (1 + steps, P, p)
    response: Response


class TangentEstimate(NamedTuple):
    misfit: float  # up to 1, the sensitivities are within their tolerance
    errors: Array  # (P, outputs): the largest, over the largest value
    worst: Array  # indices of steps that the ROM should learn from


class _Measured(NamedTuple):
    """Of k checked steps."""

    by_field: Array  # (k, P, fields): the weighted residuals
    motion: Array  # likewise the part of the equations that the step's own tangents give
    defects: Array  # (k, P, p): V r. Only sampled terms leave any, so a linear model's has no columns


def differentiate(
    of: TangentProblem,
    runner: WindowRunner,
    run: Trajectory,
    start: Array,
    share: float,
    size: int | None = None,
    defects: Array | None = None,
) -> TangentRun:
    """A run of all steps, on so many coordinates. `start` has the (P, p) initial tangents."""
    space, states = runner.space, run.states[1:]
    small = SmallTangent(space, of.problem, size or space.dimension, of.names)
    start = pad(start, (len(start), space.dimension))
    tangents = small_tangents(of, small, states, start, _ITERATION_SHARE * LOOSER * share, defects)
    outputs = np.vstack(
        [AtParameters(space, of.problem.parameters).outputs(states[:1], of.instants.inputs[:1]), run.outputs]
    )
    return TangentRun(states, tangents, Response(outputs, small.outputs(states, tangents, of.instants)))


def tangent_residuals(
    of: TangentProblem, rows: Array, run: TangentRun, indices: Array
) -> Iterator[tuple[Array, Array]]:
    """For each step's index: the true (P, n) residuals, and their part from that step's own tangents."""
    for step in (indices + 1).tolist():
        a0, a1, a2, b0, b1 = of.problem.stencil(step)
        steps = [step, step - 1, step - 2][: 1 + bool(a1) + bool(a2)]
        coordinates = np.concatenate([run.states[steps, None], run.tangents[steps]], axis=1)
        lifted = combinations(coordinates.reshape(-1, len(rows)), rows).reshape(len(steps), -1, rows.shape[1])
        states, tangents, at, rated = (
            lifted[:, 0],
            lifted[:, 1:],
            of.instants.part(steps),
            slice(1 + bool(b1)),
        )
        storage, rate = of.equations.storage(states, at), of.equations.rate(states[rated], at.part(rated))
        own = a0 * storage.along(0, tangents[0]) - b0 * rate.along(0, tangents[0])
        residuals = own + a0 * storage.offsets[0] - b0 * rate.offsets[0]
        for back, weight in zip(range(1, len(steps)), (a1, a2), strict=False):
            residuals += weight * storage(back, tangents[back])
        yield (residuals - b1 * rate(1, tangents[1]) if b1 else residuals), own


def conditions_of(of: TangentProblem, run: TangentRun) -> Conditions:
    both = np.hstack([run.states, *(own / (np.abs(own).max() or 1.0) for own in run.tangents.swapaxes(0, 1))])
    return Conditions(of.problem, 1, np.vstack([both[:1], both]))


class TangentLevels(Estimator[TangentRun, TangentEstimate]):
    """Where the terms are abrupt, `every_step` is checked. `smooth` is that of `SmallNewton`."""

    def __init__(
        self,
        of: TangentProblem,
        runner: WindowRunner,
        fields: Fields,
        tolerance: OutputTolerance,
        every_step: bool,
        smooth: bool,
    ) -> None:
        self._of, self._runner, self._fields, self._tolerance = of, runner, fields, tolerance
        self._every_step, self._smooth, self._rows = every_step, smooth, runner.space.basis.rows

    def estimate(self, top: TangentRun) -> TangentEstimate:
        of, space, share = self._of, self._runner.space, self._tolerance.share
        largest, conditions = np.abs(top.response.slopes[1:]).max(axis=0), conditions_of(of, top)
        indices = np.arange(of.problem.steps) if self._every_step else conditions.telling_steps(_CHECKS, 0)
        measured = self._measure(top, indices)
        own = self._sizes(measured, measured)
        worst = np.unique([indices[largest_in_parts(column, 2)] for column in own.T])
        compared = np.unique(own.argmax(axis=0))
        defects = self._defects(top, conditions, indices, measured)
        misfit, errors, allowed = np.inf, np.full(largest.shape, np.inf), self._allowed(top, largest)
        for size in self._lower_sizes():
            history = self._runner.window.history[:, :size]
            run = self._runner.run_level(self._smooth, size, history, defects[0], 1.0)
            if len(run.outputs) < of.problem.steps:
                break
            lower = differentiate(of, self._runner, run, top.tangents[0], share, size, defects[1])
            gaps = SAFETY * np.abs(lower.response.slopes - top.response.slopes)[1:].max(axis=0)
            apart = max(float(usage(gaps, allowed).max()), _gap(top, lower, space.is_paired) / _AGREEMENT)
            if not apart <= 1:
                return TangentEstimate(apart, errors, worst)
            factors = self._factors(
                own[compared], self._sizes(self._measure(lower, indices[compared]), measured)
            )
            errors = np.minimum(errors, np.where(factors < np.inf, factors * gaps, np.inf))
            if (misfit := float(usage(errors, allowed).max())) <= 1:
                break
        is_noise = largest <= allowed
        return TangentEstimate(
            misfit, np.where(is_noise, 0.0, errors / np.where(is_noise, 1.0, largest)), worst
        )

    def _lower_sizes(self) -> list[int]:
        space = self._runner.space
        below = [
            [size for size in space.levels if size <= share * space.dimension] for share in _LOWER_LEVELS
        ]
        return sorted({sizes[-1] for sizes in below if sizes}, reverse=True) or [space.dimension]

    def _defects(
        self, top: TangentRun, conditions: Conditions, indices: Array, measured: _Measured
    ) -> tuple[Array | None, Array | None]:
        """Those of the states and of the tangents, at all steps. Only sampled terms leave any."""
        problem, rows = self._of.problem, self._rows
        if problem.system.linear:
            return None, None
        states, parts = (
            np.vstack([top.states[:1], top.states]),
            np.array_split(indices, 1 + len(indices) // 32),
        )
        own = np.vstack([check(problem, rows, 1, states, part).tested(rows) for part in parts])
        both = np.hstack([own, measured.defects.reshape(len(indices), -1)])
        both = both if self._every_step else conditions.interpolated(indices, both)
        return both[:, : len(rows)], both[:, len(rows) :].reshape(len(both), -1, len(rows))

    def _allowed(self, top: TangentRun, largest: Array) -> Array:
        """(P, outputs). An absolute tolerance counts for a change of the parameter by its own size."""
        problem, tolerance = self._of.problem, self._tolerance
        sizes = np.abs([[problem.parameters[name] or np.inf] for name in self._of.names])
        terms, allowed = (
            OutputTerms(problem),
            LOOSER * np.maximum(tolerance.share * largest, tolerance.absolute / sizes),
        )
        for own, values, tangents in zip(allowed, largest, top.tangents.swapaxes(0, 1), strict=True):
            motion = np.abs(tangents[:: -(1 + len(tangents) // 4)] @ self._rows).max(axis=0)
            local = terms.local(motion)
            np.maximum(own, round_off(values, local, local, terms.gains * motion.max()), out=own)
        return np.asarray(allowed)

    def _measure(self, run: TangentRun, indices: Array) -> _Measured:
        norms, rows = self._fields.norms, self._rows
        tests = rows[:0] if self._of.problem.system.linear else rows
        found = [
            (norms(residuals), norms(own), inner_products(residuals, tests))
            for residuals, own in tangent_residuals(self._of, rows, run, indices)
        ]
        return _Measured(*map(np.array, zip(*found, strict=True)))

    def _sizes(self, measured: _Measured, scale: _Measured) -> Array:
        """(k, P): the residuals, with each field's as a share of its motion."""
        pairs = zip(scale.by_field.swapaxes(0, 1), scale.motion.swapaxes(0, 1), strict=True)
        return np.asarray(
            np.linalg.norm(measured.by_field * [field_weights(*pair) for pair in pairs], axis=2)
        )

    def _factors(self, own: Array, other: Array) -> Array:
        """(P, 1): q / (1 - q) and at least 1, where the top level leaves q times the other's residuals."""
        ratios = own.max(axis=0) / (other.max(axis=0) + 1e-300)
        factors = np.where(ratios < 1, np.maximum(1.0, ratios / (1 - ratios)), np.inf)
        return np.where(own.max(axis=0) <= _NEGLIGIBLE * LOOSER * self._tolerance.share, 1.0, factors)[
            :, None
        ]


def _gap(top: TangentRun, lower: TangentRun, paired: bool) -> float:
    """The tangents' largest difference, as a share of their size."""
    own, other = (run.tangents[:, :, positions(paired)].swapaxes(0, 1) for run in (top, lower))
    gaps = [
        row_norms(one - two).max() / (row_norms(one).max() + 1e-300)
        for one, two in zip(own, other, strict=True)
    ]
    return float(np.nan_to_num(np.max(gaps), nan=np.inf))
