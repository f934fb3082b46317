"""Nested ROMs of a linear model, whose differences estimate the error of the largest."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from core.accuracy.output_tolerance import OutputTolerance, usage
from core.accuracy.outputs import OutputTerms, round_off
from core.arrays import EPSILON, Array, pad, row_norms
from core.discrete.diagnosis import DIVERGED
from core.discrete.problem import Problem
from core.estimates.estimator import Estimator
from core.estimates.resonance import hidden_resonance
from core.linalg.paired import positions
from core.spaces.operators import Operators
from core.stepping.closed_loop import led_by
from core.stepping.propagator import residual_coordinates, weighted_inputs
from core.stepping.small_model import Run, SmallModel, Window

SAFETY = 3.0  # on the levels' differences; with less, models that converge slowly pass too soon
# Levels also agree before a wave has reached an output, so their states must agree too: to this share of
# the state's swing, and more closely if an output is to be taken for round-off.
_STATE_AGREEMENT, _CLOSE_STATE_AGREEMENT = 3e-2, 1e-3
_FAR, _FAR_SAFETY = 0.75, 2.0  # a plateau shows in a level of this share of the size
_GROWTH_SAFETY = 2.0  # on a rate, which a few solves underrate and backward Euler overdoes
_EXACT = 1e-6  # of the load: the residual up to which a level that should be exact is believed


class Terms(NamedTuple):
    """What an output's round-off rests on, for coordinates z."""

    of_coordinates: Array  # (outputs, p): `OutputTerms.local` of each basis vector
    of_origin: Array  # (outputs,): and of the initial state
    peaks: Array  # (p,): each basis vector's largest entry

    def joined(self, more: "Terms") -> "Terms":
        """With the coordinates of `more` after its own."""
        local = np.hstack([self.of_coordinates, more.of_coordinates])
        return Terms(local, self.of_origin, np.append(self.peaks, more.peaks))

    def round_off(self, swings: Array, motion: Array) -> Array:
        """For a run in which each coordinate has moved by up to the (p,) `motion`.

        A Krylov basis is exact entry by entry, so the state's largest entry excuses nothing far from it.
        """
        local = self.of_coordinates @ motion
        return round_off(swings, local, local + self.of_origin + swings)


class OutputSupport:
    """The `unknowns` on which the outputs' `Terms` rest, in a basis of this length.

    A basis of half the state's length serves the positions and the velocities.
    """

    def __init__(self, problem: Problem, length: int) -> None:
        terms, origin = OutputTerms(problem), problem.system.initial_state
        self.unknowns = np.flatnonzero(np.bincount(terms.reach.indices % length))
        self._reaches = [terms.reach[:, start + self.unknowns] for start in range(0, len(origin), length)]
        self._of_origin = terms.local(np.abs(origin))

    def terms(self, rows: Array, peaks: Array) -> Terms:
        """`rows` are the (p, unknowns) basis there, and `peaks` its (p,) largest entries anywhere."""
        local = np.stack([reach @ np.abs(rows).T for reach in self._reaches], axis=2)
        return Terms(local.reshape(len(local), -1), self._of_origin, peaks.repeat(len(self._reaches)))


@dataclass(frozen=True)
class Levels:
    """`sizes` are those of the leading parts of `model` that are ROMs too, up to its own."""

    model: SmallModel
    sizes: Sequence[int]
    terms: Terms
    is_exact: bool  # the top level holds the model's every motion
    normed: Callable[[], Operators]  # for `residual_coordinates`
    load_norms: Array  # of B's columns and of c, against which an exact level's residual must be round-off
    lost_digits: Array  # (outputs, m + 1): an error from each unit load, which all the levels share
    growth_rate: float = 0.0  # of the model's fastest mode, which magnifies round-off in all the levels

    _last_residuals: list[tuple[Window, Array]] = field(default_factory=list, init=False)

    def residuals(self, window: Window) -> Array:
        """The norms of the top level's true residuals. A check and the report ask for the same."""
        if not self._last_residuals or self._last_residuals[0][0] is not window:
            inputs = weighted_inputs(window.inputs, window.weights)
            coordinates = residual_coordinates(self._normed, window.states, inputs, window.weights)
            self._last_residuals[:] = [(window, row_norms(coordinates))]
        return self._last_residuals[0][1]

    @cached_property
    def _normed(self) -> Operators:
        return self.normed()


class Reach(NamedTuple):
    """How far the top level has moved, in this run and in any that it carries on."""

    motion: Array  # (p,): each coordinate
    state_swing: float  # and their norm


@dataclass(frozen=True)
class Estimate:
    """Of the top level's errors over the whole horizon. The arrays are (outputs,)."""

    levels: Levels
    runs: dict[int, Run]  # by size
    lower: list[Run]  # the two that the top one was compared with
    swings: Array
    excused: Array  # as round-off
    allowed: Array
    gaps: Array  # the largest differences from the `lower` levels
    floor: Array  # an error that no difference of levels shows
    reach: Reach
    state_gap: float  # the largest difference of the states, as a share of their swing
    state_misfit: float  # and of what is allowed; infinite if the levels cannot be compared

    @property
    def top(self) -> Run:
        return self.runs[self.levels.model.size]

    @property
    def worst(self) -> Array:
        """Each output's largest estimated error."""
        worst: Array = np.maximum(SAFETY * self.gaps, self.floor)
        return worst

    @property
    def misfit(self) -> float:
        """Up to 1, the top level is within the tolerance."""
        return max(self.state_misfit, float(usage(self.worst, self.allowed)))

    @property
    def may_hide_a_resonance(self) -> bool:
        """It has passed so far, on levels that can agree while they are wrong."""
        return self.misfit <= 1 and bool(self.lower) and not self.levels.model.is_diffusive

    def at_least(self, errors: Array) -> "Estimate":
        """With these errors, from other evidence, as a floor."""
        return replace(self, floor=np.maximum(self.floor, errors))

    def windows(self) -> Iterator[tuple[Window, Array]]:
        """The top level's windows, each with its (steps, outputs) estimated errors."""
        for top, *lower in zip(self.top, *self.lower, strict=True):
            gaps = np.max([np.abs(top.moved - window.moved) for window in [top, *lower]], axis=0)
            yield top, np.maximum(SAFETY * gaps, self.floor)

    def residuals(self, window: Window) -> Array:
        return self.levels.residuals(window)


@dataclass(frozen=True)
class LinearLevels(Estimator[Levels, Estimate]):
    """Runs the top level and two below it. `runs` may have some already, and `reached` is of earlier jobs."""

    problem: Problem
    tolerance: OutputTolerance
    runs: dict[int, Run] | None = None
    reached: Reach | None = None

    def estimate(self, levels: Levels) -> Estimate:
        problem, tolerance, model = self.problem, self.tolerance, levels.model
        runs = led_by(model, problem, self.runs or {})

        def run(size: int) -> Run:
            return runs.setdefault(size, Run(model.leading(size), problem))

        top, reached = run(model.size), self.reached or Reach(np.zeros(model.size), 0.0)
        lower = [] if levels.is_exact else [run(size) for size in levels.sizes[-2::-1][:2]]
        swings, reach, gaps, state_gap = _compare(top, lower, reached)
        excused = levels.terms.round_off(swings, reach.motion)
        is_bounded = np.isfinite(swings).all() and levels.terms.peaks @ reach.motion < DIVERGED
        is_comparable = is_bounded and (
            _solves_the_model(levels, top) if levels.is_exact else len(lower) == 2
        )
        agreement = _CLOSE_STATE_AGREEMENT if (swings <= excused).any() else _STATE_AGREEMENT
        estimate = Estimate(
            *(levels, runs, lower, swings, excused, tolerance.allowed(swings, excused), gaps),
            *(np.zeros(len(swings)), reach, state_gap, state_gap / agreement if is_comparable else np.inf),
        )
        if estimate.misfit <= 1:
            least, greatest = problem.inputs.extremes(problem.steps)
            lost = levels.lost_digits @ np.append(np.maximum(-least, greatest), 1.0)
            estimate = estimate.at_least(np.where(swings > excused, lost, 0.0))
            if growth := _GROWTH_SAFETY * levels.growth_rate * problem.span:
                estimate = estimate.at_least(swings * np.exp(min(0.0, growth + np.log(EPSILON))))
        if not estimate.may_hide_a_resonance:
            return estimate
        # A model that rings can stall for several levels, while they resolve modes that do not matter.
        far = run(max((size for size in levels.sizes if size <= _FAR * model.size), default=levels.sizes[0]))
        plateau = _FAR_SAFETY * output_gaps(top, far)
        return estimate.at_least(plateau).at_least(hidden_resonance(model, lower[0].model, problem))


def output_gaps(first: Run, second: Run) -> Array:
    """Each output's largest difference between two runs."""
    gaps = [np.abs(one.moved - other.moved).max(axis=0) for one, other in zip(first, second, strict=True)]
    return np.asarray(np.max(gaps, axis=0))


def _solves_the_model(levels: Levels, top: Run) -> bool:
    """The small equations of an exact level can still be singular."""
    residual = load = 0.0
    for window in top:
        residual = max(residual, levels.residuals(window).max())
        sizes = np.append(np.abs(window.inputs).max(axis=0), 1.0)
        load = max(load, np.max(window.weights.b0 + window.weights.b1) * (sizes @ levels.load_norms))
    return residual <= _EXACT * load


def _compare(top: Run, lower: list[Run], reached: Reach) -> tuple[Array, Reach, Array, float]:
    """In one pass: the swings and the reach, and the largest gaps of the outputs and of the states."""
    fields = positions(top.model.paired)  # velocities are in other units
    (swings, gaps), (motion, state_swing), state_gap = np.zeros((2, len(top.model.rest))), reached, 0.0
    for own, *others in zip(top, *lower, strict=True):
        swings = np.maximum(swings, np.abs(own.moved).max(axis=0))
        motion = np.maximum(motion, np.abs(own.states).max(axis=0))
        state_swing = max(state_swing, row_norms(own.states[:, fields]).max())
        for window in others:
            apart = own.states - pad(window.states, own.states.shape)
            gaps = np.maximum(gaps, np.abs(own.moved - window.moved).max(axis=0))
            state_gap = np.maximum(state_gap, row_norms(apart[:, fields]).max())
    share = np.nan_to_num(state_gap / (state_swing or 1.0), nan=np.inf, posinf=np.inf)  # of an unstable level
    return swings, Reach(motion, float(state_swing)), gaps, float(share)
