"""The error of a nonlinear ROM's run, from a run in a smaller ROM and a few true residuals.

If the error goes with the residual, and the top level leaves q times the lower level's residual, then its
error is at most q / (1 - q) times the difference of the two. So levels that agree only because both lack the
same thing do not pass: their q is near 1.

The lower level is run with the defects of sampling that the checks reveal, so the difference holds those too.
Where a term is not smooth, every step is checked. A third run, in the top level, then has each step's own
defect, and the forces that a threshold would add if the state were off by its estimated error.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from core.accuracy.output_tolerance import usage
from core.arrays import Array, pad, row_norms
from core.bases.krylov import long_step
from core.estimates.checks import Checks, Conditions, Fields, check, largest_in_parts
from core.estimates.estimator import Estimator
from core.estimates.runaway import unseen_growth
from core.estimates.thresholds import Abruptness, abruptness
from core.linalg.orthogonal import combinations, inner_products
from core.linalg.paired import positions
from core.models.terms import TermGroup
from core.stepping.window import AT_ONCE, Trajectory, Window, WindowRunner

SAFETY = 2.0  # on the runs' differences
_CHECKS = 8  # steps, which cost about as much as a large model's reduced run
LOWER_LEVEL = 0.85  # of the top one's size, at most
_LEVELS_TRIED = 3  # the last vectors may be of no use to this run, and then tell nothing
_STATE_AGREEMENT = 3e-2  # of the state's motion: outputs also agree before a wave has reached them
_NEGLIGIBLE = 1e-3  # of the tolerance: a relative residual that needs no q, as that of an exact basis
_UNSEEN = 3.0  # times the few checked steps' residuals: a larger one is an event that they have missed
_SLACK = 5.0  # on Newton's method in the other runs, so that the top level's share of that error shows too
_RIVALS = 2 * SAFETY  # times the runs' difference: a row so near to an extreme may be the true one
_ENVELOPE = 16  # a step's estimate is the largest over this part of the window, which bridges its zeros


class Goal(NamedTuple):
    """What a window is held to."""

    share: float  # the output tolerance
    allowed: Callable[[Window, Trajectory, Array], Array]  # each output's largest error, given its estimates
    verify: bool  # every step is checked
    samples: bool  # false keeps every point of the terms
    largest: int  # vectors

    def usage(self, window: Window, run: Trajectory, errors: Array) -> float:
        """The largest share of what is allowed, by these (steps, outputs) errors."""
        if not np.isfinite(errors).all():
            return np.inf
        return float(usage(errors.max(axis=0), self.allowed(window, run, errors)))


class Estimate(NamedTuple):
    misfit: float  # up to 1, the run is within the tolerance
    errors: Array  # (steps, outputs)
    residuals: Array  # (steps,): their norms
    checked: Array  # (steps,): where those are true ones
    end_error: Array  # (2, p): of the last two states
    worst: Array  # indices of steps that the ROM should learn from
    growth: Array | None  # (n,): of places that could run away unseen
    cost: float


class _Measured(NamedTuple):
    """Of checked steps."""

    indices: Array
    norms: Array  # (k,)
    by_field: Array  # (k, fields): the weighted residuals
    motion: Array  # (k, fields): likewise the change of the step's equation since the window began
    defects: Array  # (k, p): V r


class TwoLevels(Estimator[Trajectory, Estimate]):
    """`previous` is the run of the pass before, if there was one."""

    def __init__(self, runner: WindowRunner, fields: Fields, goal: Goal, previous: Trajectory | None) -> None:
        self._runner, self._fields, self._goal, self._share = runner, fields, goal, goal.share
        self._problem, self._space, self._window = runner.problem, runner.space, runner.window
        self._previous, self._cost = previous, 0.0
        self._at_rest = at_rest(runner)

    def estimate(self, top: Trajectory) -> Estimate:
        space, states, count = self._space, top.states[2:], self._window.steps
        abrupt = abruptness(space, self._problem, self._window.first, states, self._share)
        conditions = Conditions(self._problem, self._window.first, top.states)
        checks = self._check(top, indices := conditions.telling_steps(_CHECKS, 0))
        measured = few = self._reduce(checks, indices)
        defects = None if abrupt.in_state else conditions.interpolated(few.indices, few.defects)
        for lower in self._lower_runs(top, defects):
            gaps = apart = SAFETY * self._gaps(top, lower)
            if (misfit := self._misfit(top, lower, gaps)) > 1:
                break
            if (misfit := self._misfit(top, lower, gaps := apart * self._factor(top, lower, few))) <= 1:
                break
        end_error, worst = top.states[-2:] - lower.states[-2:], few.indices
        if misfit <= 1 and (self._goal.verify or abrupt.in_state or abrupt.has_sources):
            measured = self._sweep(top, lower, abrupt)
            sizes = self._sizes(measured, few)
            worst = np.unique(
                [largest_in_parts(v, _CHECKS // 2) for v in (sizes, row_norms(measured.defects))]
            )
            if sizes.max() > _UNSEEN * self._sizes(few, few).max():
                there = _Measured(*(values[worst] for values in measured))
                gaps = np.maximum(gaps, apart * self._factor(top, lower, there))
            if (misfit := self._misfit(top, lower, gaps)) <= 1 and self._needs_defects(abrupt):
                disturbed = self._run(not abrupt.in_state, space.dimension, measured.defects)
                misfit = self._misfit(top, lower, gaps := gaps + SAFETY * self._gaps(top, disturbed))
                end_error = end_error + top.states[-2:] - disturbed.states[-2:]
        checked = np.isin(np.arange(count), measured.indices)
        norms = measured.norms if checked.all() else conditions.interpolated(measured.indices, measured.norms)
        norms[checked] = measured.norms
        errors = maximum_filter1d(gaps, 1 + count // _ENVELOPE, axis=0)
        moments = [self._problem.inputs.at(self._window.first + index) for index in indices.tolist()]
        growth = unseen_growth(self._problem, self._fields, space.basis.rows, checks.states, moments)
        return Estimate(misfit, errors, norms, checked, end_error, worst, growth, self._cost)

    def _needs_defects(self, abrupt: Abruptness) -> bool:
        """Of every step. A source has none, as it is projected whole."""
        return self._goal.verify or abrupt.in_state

    def _lower_runs(self, top: Trajectory, defects: Array | None) -> Iterator[Trajectory]:
        """The largest first. With smooth terms they have (steps, p) `defects`."""
        space, previous, smooth = self._space, self._previous, defects is not None
        sizes = [size for size in space.levels[::-1] if size <= LOWER_LEVEL * space.dimension]
        for size in sizes[:_LEVELS_TRIED] or [space.dimension]:
            if previous and not smooth and previous.states.shape[1] == size and not self._window.error.any():
                states = pad(previous.states[: len(top.states)], top.states.shape)
                yield previous._replace(states=states, outputs=previous.outputs[: len(top.outputs)])
            else:
                yield self._run(smooth, size, defects)

    def _run(self, smooth: bool, size: int, defects: Array | None) -> Trajectory:
        """It begins off by the history's estimated error, as near to that as Galerkin's method comes."""
        window, history = self._window, self._window.history - self._window.error
        if history[:, size:].any():
            step = long_step(self._problem)
            moment = self._problem.inputs.at(window.first)
            matrix = self._runner.top.step_matrix(window.history[1], moment, float(step > 0), step or 1.0)
            lacking = np.linalg.lstsq(matrix[:size, :size], matrix[:size, size:] @ history[:, size:].T)[0]
            history = history[:, :size] + lacking.T
        run = self._runner.run_level(smooth, size, history[:, :size], defects, _SLACK)
        self._cost += run.cost
        return run

    def _gaps(self, top: Trajectory, other: Trajectory) -> Array:
        if len(other.outputs) < len(top.outputs):
            return np.full_like(top.outputs, np.inf)
        gaps = np.abs(top.outputs - other.outputs)
        if extreme := self._space.extreme_outputs:
            # The runs may differ most in a row that is not yet the extreme in either.
            states, shifts = top.states[2:], _RIVALS * (top.states - other.states)[2:]
            here, *shifted = (self._space.extremes(states + sign * shifts) for sign in (0, -1, 1))
            gaps[:, extreme] = np.abs(np.array(shifted) - here).max(axis=0) / _RIVALS
            self._cost += 3 * self._space.extremes_cost(len(states))
        return np.asarray(gaps)

    def _misfit(self, top: Trajectory, lower: Trajectory, errors: Array) -> float:
        used = self._goal.usage(self._window, top, errors)
        return max(used, state_gaps(top, lower, self._space.is_paired).max() / _STATE_AGREEMENT)

    def _factor(self, top: Trajectory, lower: Trajectory, measured: _Measured) -> float:
        """q / (1 - q), and at least 1. q is that of the largest residuals, or the median step's if worse."""
        own = self._sizes(measured, measured)
        if own.max() <= _NEGLIGIBLE * self._share or self._is_round_off(measured, top):
            return 1.0
        other, matters = self._sizes(self._measure(lower, measured.indices), measured), own > 1e-3 * own.max()
        ratio = max(own.max() / other.max(), float(np.median(own[matters] / other[matters])))
        return max(1.0, ratio / (1 - ratio)) if ratio < 1 else np.inf

    def _is_round_off(self, measured: _Measured, run: Trajectory) -> bool:
        """Only where next to nothing moves, as the test needs a pass over the matrices."""
        if np.ptp(run.states, axis=0).max() > 1e-6 * np.abs(run.states).max():
            return False
        return bool(measured.norms.max() <= self._problem.round_off.ceiling(run.states[-1]))

    def _sizes(self, measured: _Measured, scale: _Measured) -> Array:
        """(k,): the residuals, with each field's as a share of its motion."""
        return row_norms(measured.by_field * field_weights(scale.by_field, scale.motion))

    def _measure(self, run: Trajectory, indices: Array) -> _Measured:
        return self._reduce(self._check(run, indices), indices)

    def _check(self, run: Trajectory, indices: Array) -> Checks:
        checks = check(self._problem, self._space.basis.rows, self._window.first, run.states, indices)
        self._cost += checks.cost
        return checks

    def _reduce(self, checks: Checks, indices: Array, defects: Array | None = None) -> _Measured:
        norms = self._fields.norms
        by_field, motion = norms(checks.residuals), norms(checks.implicit - self._at_rest)
        defects = checks.tested(self._space.basis.rows) if defects is None else defects
        return _Measured(indices, row_norms(checks.residuals), by_field, motion, defects)

    def _sweep(self, top: Trajectory, lower: Trajectory, abrupt: Abruptness) -> _Measured:
        """Every step. Its defects hold the second differences of terms that are abrupt in the state.

        Those are next to nothing where a term is smooth, and the whole force of a threshold that is just
        missed. They are taken over the state's estimated error.
        """
        rows, parts = self._space.basis.rows, []
        for start in range(0, self._window.steps, AT_ONCE):
            indices = np.arange(start, min(start + AT_ONCE, self._window.steps))
            checks, defects = self._check(top, indices), np.zeros((len(indices), len(rows)))
            if self._needs_defects(abrupt):
                shifts = combinations((top.states - lower.states)[indices + 2], rows)
                places = zip((self._window.first + indices).tolist(), checks.states, shifts, strict=True)
                bends = np.array([self._bend(abrupt.groups, *place) for place in places])
                defects, self._cost = inner_products(checks.residuals + bends, rows), self._cost + checks.cost
            parts.append(self._reduce(checks, indices, defects))
        return _Measured(*map(np.concatenate, zip(*parts, strict=True)))

    def _bend(self, groups: list[TermGroup] | None, step: int, state: Array, shift: Array) -> Array:
        """(n,): the second difference of these terms, or of a whole plug-in, as a part of the residual."""
        weights, moment = self._problem.stencil(step), self._problem.inputs.at(step)
        if groups is None:
            rates = [self._problem.system.implicit(state + sign * shift, moment, 0, 1) for sign in (-1, 0, 1)]
            return np.asarray((weights.b0 + weights.b1) * (rates[0] - 2 * rates[1] + rates[2]))
        total = np.zeros(len(state))
        for group in (group for group in groups if not group.is_storage):  # what is stored is given back
            pairs = list(zip(group.gather(state), group.gather(shift), strict=True))
            values = [group.phi([at + sign * move for at, move in pairs], moment) for sign in (-1, 0, 1)]
            total += group.combine(
                [behind - 2 * here + ahead for behind, here, ahead in zip(*values, strict=True)]
            )
        return -(weights.b0 + weights.b1) * total


def at_rest(runner: WindowRunner) -> Array:
    """(n,): the implicit part of a step's equation, at the state that the window begins with."""
    problem, (first, count, history, _) = runner.problem, runner.window
    weights, state = problem.stencil(first + count - 1), history[1] @ runner.space.basis.rows
    return problem.system.implicit(state, problem.inputs.at(first), weights.a0, weights.b0)


def field_weights(residuals: Array, motions: Array) -> Array:
    """(fields,), from both as (k, fields) norms. A field that only round-off moves gets next to none."""
    scales = np.maximum(residuals, motions).max(axis=0)
    return np.asarray(1 / (scales + 1e-9 * scales.max() + 1e-300))


def state_gaps(run: Trajectory, other: Trajectory, paired: bool) -> Array:
    """(steps,): how far the states are apart, as a share of their motion, for as long as both go."""
    count, fields = min(len(run.states), len(other.states)), positions(paired)
    own = run.states[:count]
    gaps = row_norms((own - pad(other.states[:count], own.shape))[2:, fields])
    motion = row_norms((own - own[1])[:, fields]).max() + 1e-9 * row_norms(own[:, fields]).max()
    return np.asarray(gaps / (motion + 1e-300))
