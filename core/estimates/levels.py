"""Nested ROMs of a linear model, whose differences estimate the error of the largest."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from core.accuracy.output_tolerance import OutputTolerance, usage
from core.accuracy.outputs import OutputTerms, round_off
from core.arrays import Array, row_norms
from core.discrete.diagnosis import DIVERGED
from core.discrete.problem import Problem
from core.estimates.resonance import hidden_resonance
from core.spaces.operators import Operators
from core.stepping.propagator import residual_coordinates, weighted_inputs
from core.stepping.small_model import Run, SmallModel, Window

SAFETY = 3.0  # on the levels' differences; with less, models that converge slowly pass too soon
# Levels also agree before a wave has reached an output, so their states must agree too: to this share of
# the state's swing, and more closely if an output is to be taken for round-off.
_STATE_AGREEMENT, _CLOSE_STATE_AGREEMENT = 3e-2, 1e-3
_WILD = 10.0  # a lower level that moves so many times as far as the top one is unstable, and is passed over
_LEVELS_TRIED = 4
# A plateau shows in a level of this share of the size, unless the top ones agree so many times better.
_FAR, _FAR_SAFETY, _ABRUPT = 0.75, 2.0, 100.0
_EXACT = 1e-6  # of the load: the residual up to which a level that should be exact is believed


class Terms(NamedTuple):
    """What an output's round-off rests on, for coordinates z."""

    of_coordinates: Array  # (outputs, p): `OutputTerms.local` of each basis vector
    of_origin: Array  # (outputs,): and of the initial state
    peaks: Array  # (p,): each basis vector's largest entry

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
        self.unknowns = np.unique(terms.reach.indices % length)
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


class Estimate:
    """Runs the top level and two below it over the whole horizon. `runs` may have them already, by size.

    Where the run carries on an earlier one, `reached` are the `motion` and the `state_swing` of that.
    """

    def __init__(
        self,
        levels: Levels,
        problem: Problem,
        tolerance: OutputTolerance,
        runs: dict[int, Run] | None = None,
        reached: tuple[Array, float] | None = None,
    ) -> None:
        self.levels, self._problem, known = levels, problem, {} if runs is None else runs
        self.runs, self._reached = known, reached or (np.zeros(levels.model.size), 0.0)
        sizes = [levels.model.size, *(() if levels.is_exact else levels.sizes[-2::-1][:_LEVELS_TRIED])]
        self.top, *lower = (known.setdefault(s, Run(levels.model.leading(s), problem)) for s in sizes)
        self.floor = np.zeros(len(levels.model.rest))  # an error that no difference of levels shows
        self.lower: list[Run] = []
        self._last_residuals: tuple[Window, Array] | None = None
        self.motion: Array = self._reached[0]  # (p,): how far each coordinate has moved
        self._measure(lower[:2])
        if len(self.lower) < 2 < len(lower) and np.isfinite(self.swings).all():
            self._measure(self.lower + lower[2:])
        self.excused = levels.terms.round_off(self.swings, self.motion)
        self.allowed = tolerance.allowed(self.swings, self.excused)
        is_close = (self.swings <= self.excused).any()
        state_misfit = self.state_gap / (_CLOSE_STATE_AGREEMENT if is_close else _STATE_AGREEMENT)
        is_bounded = np.isfinite(self.swings).all() and levels.terms.peaks @ self.motion < DIVERGED
        is_comparable = is_bounded and (self._solves_the_model() if levels.is_exact else len(self.lower) == 2)
        self._misfit = state_misfit if is_comparable else np.inf
        if self.misfit <= 1:
            self.doubt(self._lost_digits())
        if self.misfit <= 1 and self.lower and not levels.model.is_diffusive:
            self.doubt(self._plateau(known))
            self.doubt(hidden_resonance(levels.model, self.lower[0].model, problem))

    @property
    def misfit(self) -> float:
        """Up to 1, the top level is within the tolerance."""
        return max(self._misfit, float(usage(self.worst, self.allowed)))

    @property
    def worst(self) -> Array:
        """Each output's largest estimated error."""
        worst: Array = np.maximum(self._worst, self.floor)
        return worst

    def doubt(self, errors: Array) -> None:
        """Raises each output's estimate to these errors, on other evidence."""
        self.floor = np.maximum(self.floor, errors)

    def windows(self) -> Iterator[tuple[Window, Array]]:
        """The top level's windows, each with its (steps, outputs) estimated errors."""
        for top, *lower in zip(self.top, *self.lower, strict=True):
            gaps = np.max([np.abs(top.moved - window.moved) for window in [top, *lower]], axis=0)
            yield top, np.maximum(SAFETY * gaps, self.floor)

    def residuals(self, window: Window) -> Array:
        """The norms of the top level's true residuals."""
        if self._last_residuals is None or self._last_residuals[0] is not window:
            inputs = weighted_inputs(window.inputs, window.weights)
            coordinates = residual_coordinates(self._normed, window.states, inputs, window.weights)
            self._last_residuals = window, row_norms(coordinates)
        return self._last_residuals[1]

    @cached_property
    def _normed(self) -> Operators:
        return self.levels.normed()

    def _lost_digits(self) -> Array:
        least, greatest = self._problem.inputs.extremes(self._problem.steps)
        lost = self.levels.lost_digits @ np.append(np.maximum(-least, greatest), 1.0)
        return np.where(self.swings > self.excused, lost, 0.0)

    def _plateau(self, runs: dict[int, Run]) -> Array:
        """A model that rings can stall for several levels, while they resolve modes that do not matter."""
        model, gaps = self.levels.model, np.zeros(len(self.swings))
        size = max(
            (size for size in self.levels.sizes if size <= _FAR * model.size), default=self.levels.sizes[0]
        )
        for top, far in zip(
            self.top, runs.setdefault(size, Run(model.leading(size), self._problem)), strict=True
        ):
            gaps = np.maximum(gaps, np.abs(top.moved - far.moved).max(axis=0))
        plateau: Array = np.fmin(_FAR_SAFETY * gaps, _ABRUPT * self._worst / SAFETY)
        return plateau

    def _solves_the_model(self) -> bool:
        """The small equations of an exact level can still be singular."""
        residual = load = 0.0
        norms = self.levels.load_norms
        for window in self.top:
            residual = max(residual, self.residuals(window).max())
            weight = window.weights.b0 + window.weights.b1
            load = max(load, weight * (np.abs(window.inputs).max(axis=0) @ norms[:-1] + norms[-1]))
        return residual <= _EXACT * load

    def _measure(self, lower: list[Run]) -> None:
        model = self.levels.model
        fields = slice(None, None, 2 if model.paired else 1)  # velocities are in other units
        self.swings, (self.motion, state_swing) = np.zeros(len(model.rest)), self._reached
        gaps, state_gaps = np.zeros((len(lower), len(model.rest))), np.zeros(len(lower))
        for top, *others in zip(self.top, *lower, strict=True):
            self.swings = np.maximum(self.swings, np.abs(top.moved).max(axis=0))
            self.motion = np.maximum(self.motion, np.abs(top.states).max(axis=0))
            state_swing = max(state_swing, row_norms(top.states[:, fields]).max())
            for index, window in enumerate(others):
                gap = top.states.copy()
                gap[:, : window.states.shape[1]] -= window.states
                gaps[index] = np.maximum(gaps[index], np.abs(top.moved - window.moved).max(axis=0))
                state_gaps[index] = np.maximum(state_gaps[index], row_norms(gap[:, fields]).max())
        sane = np.flatnonzero(state_gaps <= _WILD * state_swing)[:2]
        self.lower = [lower[index] for index in sane]
        self._worst = SAFETY * gaps[sane].max(axis=0, initial=0.0)
        self.state_swing = float(state_swing)
        self.state_gap = float(state_gaps[sane].max(initial=0.0) / (state_swing or 1.0))
