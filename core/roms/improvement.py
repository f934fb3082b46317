"""Mends a ROM's basis and its samples, from the true residuals of a run or from full-order states."""

import contextlib
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from core.arrays import Array, Sparse, pad, row_norms
from core.bases.linearised import Linearised
from core.budget import Budget
from core.discrete.problem import Problem
from core.estimates.checks import Checks, Conditions, Fields, check, largest_in_parts, spread_evenly
from core.estimates.thresholds import abruptness
from core.estimates.two_levels import Goal, at_rest, field_weights, state_gaps
from core.linalg import costs
from core.linalg.factorisations import SingularMatrixError
from core.linalg.pod import pod
from core.models.catalog import pinned_shapes
from core.models.inputs import Moment
from core.roms.sampled_rom import SampledRom
from core.spaces.operators import Operators
from core.spaces.quadrature_space import Sampler
from core.stepping.propagator import response
from core.stepping.window import AT_ONCE, Trajectory, Window, WindowRunner

FEWEST_ADDED, GROWTH = 8, 0.25  # vectors in a pass, and their share of the basis: levels must differ
_DEPENDENT = 1e-9  # a vector that adds less than this share of itself is dropped
_SAMPLING_SHARE = 0.2  # of the error: if sampling has more, it needs points
MORE_POINTS = 1.5  # times as many, which halves the error of a stratified sample of a smooth term
_FEWEST_A_VECTOR = 12  # points, so that a ROM which is compressed to half its size keeps enough
_SNAPSHOT_SHARE = 0.01  # of the tolerance: what the basis may lack of full-order states
_FEWEST_SEARCHED = 4  # steps for each that is wanted; among fewer, the worst are hardly worse than any
_FITTING_PRODUCTS = 20  # of the points by the basis by the known states: roughly what their weights cost
_EVALUATIONS = 4  # of the model, or their cost, for each state that a pass checks, solves for and fits to


class Pass(NamedTuple):
    """A run that has missed its goal."""

    runner: WindowRunner
    run: Trajectory
    previous: Trajectory | None
    misfit: float
    worst: Array  # indices of the steps that its estimate has singled out
    growth: Array | None  # as in its estimate


class Improver:
    """It holds a factorisation and the terms' values, and charges its work to the budget.

    Its methods raise SingularMatrixError or FloatingPointError if the model is singular at its initial state.
    """

    def __init__(
        self, problem: Problem, rom: SampledRom, gradients: Sparse, goal: Goal, budget: Budget
    ) -> None:
        self._problem, self._rom, self._goal, self._budget = problem, rom, goal, budget
        self.linearised = Linearised(problem, gradients)
        self.passes = self.compressions = 0
        # With these in the basis, and no other vector on their rows, Galerkin's method has those rows exact.
        self._pinned = pinned_shapes(problem.model)

    def begin(self) -> None:
        """Gives a ROM with no levels its Krylov blocks, and then the vectors that it inherits."""
        rom, linearised = self._rom, self.linearised
        self._budget.spend(linearised.factor_cost + linearised.blocks_cost)
        if len(self._pinned):
            rom.space.extend(self._pinned, _DEPENDENT)
        for block in linearised.blocks():
            self._add(block)
        self._add_in_levels(rom.inherited())
        rom.begin(Fields.of(self._problem, linearised.pencil, linearised.step))
        self.passes += 1

    def learn(self, steps: Sequence[int], states: Array) -> None:
        """From (k, n) full-order states."""
        space, problem = self._rom.space, self._problem
        lacking = states - (states @ space.basis.rows.T) @ space.basis.rows
        room = self._goal.largest - space.vectors(space.dimension)
        if room > 0:
            modes = pod(lacking[:, : space.size // (1 + space.is_paired)], room)
            motion = row_norms(states - problem.system.initial_state).max()
            is_needed = modes.values > _SNAPSHOT_SHARE * self._goal.share * motion
            self._add_in_levels(pad(modes.vectors[is_needed], (is_needed.sum(), space.size)))
        self._fit(states @ space.basis.rows.T, [problem.inputs.at(step) for step in steps])

    def improve(self, last: Pass) -> Window | None:
        """Returns the window, whose coordinates change with a compression; None if nothing was gained."""
        rom, problem, (runner, run, previous, *_) = self._rom, self._problem, last
        space, window = rom.space, runner.window
        wanted = max(FEWEST_ADDED, math.ceil(GROWTH * space.vectors(space.dimension)))
        gaps = None if previous is None else state_gaps(run, previous, space.is_paired)
        states, conditions = run.states, Conditions(problem, window.first, run.states)
        indices = conditions.telling_steps(2 * wanted, 1, gaps, self._worst(last, wanted))
        if is_lost := len(run.outputs) < window.steps:  # the residual of standing still shows what it lacked
            states, indices = np.vstack([states, states[-1]]), np.append(indices, len(run.outputs))
        checks = check(problem, space.basis.rows, window.first, states, indices)
        self._budget.spend(checks.cost)
        if not (is_finite := np.isfinite(row_norms(checks.residuals))).any():
            return None
        checks, indices = checks.part(is_finite), indices[is_finite]
        moments = [problem.inputs.at(window.first + index) for index in indices.tolist()]
        vectors, points = self._solved(runner, checks, moments, wanted), space.points
        if last.growth is not None:
            vectors = np.vstack([self.linearised.modes_like(last.growth), vectors])
        if space.is_sampled:
            error = math.inf if is_lost else self._effect_of_sampling(last, conditions, indices, checks)
            if error >= _SAMPLING_SHARE * max(last.misfit, 1.0):
                rom.experience.points_a_vector *= MORE_POINTS
            elif error < _SAMPLING_SHARE / 2 and run.cost > self.pass_cost():  # ample points are dear
                thinned = rom.experience.points_a_vector / (1 + len(vectors) / space.vectors(space.dimension))
                rom.experience.points_a_vector = max(thinned, _FEWEST_A_VECTOR)
        space.note_run(run.states)
        visited, reached = states[2:][indices], states[2:]
        if space.vectors(space.dimension) + len(vectors) > self._goal.largest:
            if self.compressions:
                return None
            # That leaves room for two passes: one to mend the ROM, and one to show it.
            turn, self.compressions = space.shrink(self._goal.largest // 2, window.history).T, 1
            window = window._replace(history=window.history @ turn, error=window.error @ turn)
            visited, reached = visited @ turn, reached @ turn
            vars(self).pop("_sampler", None)
        has_grown = self._add(vectors)
        self._fit(visited, moments)
        reached = pad(reached, (len(reached), space.dimension))
        rom.experience.smooth = not abruptness(
            space, problem, window.first, reached, self._goal.share
        ).in_state
        self.passes += 1
        return window if has_grown or space.points != points else None

    def resample(self) -> None:
        space = self._rom.space
        count = self._rom.experience.points_a_vector * space.vectors(space.dimension)
        self._sampler.resample(count if self._goal.samples else math.inf)
        fitting = _FITTING_PRODUCTS * costs.product(space.points, space.dimension, len(space.visited))
        self._budget.spend(FEWEST_ADDED * self._problem.residual_cost + fitting)

    def pass_cost(self) -> float:
        """Of `improve`, if the initial Jacobian serves."""
        checks = (2 * _EVALUATIONS + 1) * self._problem.residual_cost + self.linearised.solver.solve_cost
        extension = self._rom.space.extension_cost(FEWEST_ADDED)
        return FEWEST_ADDED * checks + extension + self.linearised.factor_cost

    @cached_property
    def _sampler(self) -> Sampler:
        self._budget.spend(2 * len(self._rom.space.visited) * self._problem.residual_cost)
        return Sampler(self._rom.space, self._problem, self.linearised.step)

    def _fit(self, coordinates: Array, moments: Sequence[Moment]) -> None:
        self._budget.spend(len(moments) * _EVALUATIONS * self._problem.residual_cost)
        self._sampler.learn(coordinates, moments)
        self.resample()

    def _worst(self, last: Pass, count: int) -> Array:
        """Indices of steps with large residuals, from among as many as can be checked for a run's cost."""
        problem, rows, (runner, run, *_) = self._problem, self._rom.space.basis.rows, last
        steps = len(run.outputs)
        affordable = min(steps, int(run.cost / (2 * problem.residual_cost)))
        if affordable < _FEWEST_SEARCHED * count:
            return last.worst
        indices, norms = spread_evenly(steps, affordable, len(rows)), []
        for some in np.split(indices, range(AT_ONCE, len(indices), AT_ONCE)):
            checks = check(problem, rows, runner.window.first, run.states, some)
            norms.append(np.nan_to_num(self._rom.fields.norms(checks.residuals)))
            self._budget.spend(checks.cost)
        sizes = np.vstack(norms) / (np.vstack(norms).max(axis=0) + 1e-300)
        return np.union1d(last.worst, indices[largest_in_parts(sizes.max(axis=1), count)])

    def _solved(self, runner: WindowRunner, checks: Checks, moments: list[Moment], wanted: int) -> Array:
        """About so many (k, n) vectors: how the residuals would move the state."""
        fields, linearised, problem = self._rom.fields, self.linearised, self._problem
        motions = fields.norms(checks.implicit - at_rest(runner))
        weights = fields.scales * field_weights(fields.norms(checks.residuals), motions)[fields.labels]
        order = np.argsort(-row_norms(checks.residuals * weights))[:wanted]
        largest = [(checks.residuals[k], checks.states[k], moments[k]) for k in order]
        self._budget.spend(linearised.factor_cost + wanted * linearised.solver.solve_cost)
        # Until the terms are sampled the run is a linear one, whose states may be far from any true one.
        if runner.space.is_sampled and not (linearised.is_linear_plant or linearised.serves(*largest[0])):
            self._budget.spend(len(largest) * (linearised.solver.factor_cost + problem.jacobian_cost))
            with contextlib.suppress(SingularMatrixError):
                return np.array([linearised.solved_at(*each) for each in largest])
        pieces = []  # each field gets vectors of its own, which leave it free of the others
        for field in range(fields.labels.max() + 1):
            weighted = checks.residuals * (weights * (fields.labels == field))
            squares, mixes = np.linalg.eigh(weighted @ weighted.T)
            pieces += [(square, mix, field) for square, mix in zip(squares, mixes.T, strict=True)]
        pieces.sort(key=lambda piece: -piece[0])
        directions = [
            mix @ checks.residuals * (fields.labels == field)
            for square, mix, field in pieces[:wanted]
            if square > _DEPENDENT * pieces[0][0]
        ]
        if not directions:
            return checks.residuals[:0]
        # A plant's residuals have only as many directions as it has loads, and each pass would find the next.
        return linearised.followed(linearised.solved(np.array(directions)), wanted)

    def _effect_of_sampling(
        self, last: Pass, conditions: Conditions, indices: Array, checks: Checks
    ) -> float:
        """On the outputs, over what is allowed, in the ROM as it is linearised at the worst checked step."""
        problem, size, (runner, run, *_) = self._problem, self._rom.space.dimension, last
        defects = checks.tested(self._rom.space.basis.rows)
        index = int(indices[row_norms(defects).argmax()])
        moment = problem.inputs.at(runner.window.first + index)
        mass, stiffness = (
            runner.top.step_matrix(run.states[index + 2], moment, a, 1.0 - a) for a in (1.0, 0.0)
        )
        operators = Operators(mass, -stiffness, np.eye(size), np.zeros(size))
        loads = conditions.interpolated(indices, defects)
        errors = response(operators, problem.grid, runner.window.first, np.zeros((2, size)), loads)
        gaps = np.abs(runner.outputs(run.states[2:] + errors[2:]) - run.outputs)
        return self._goal.usage(runner.window, run, gaps)

    def _add(self, vectors: Array) -> bool:
        """As a level. False if the span has not grown."""
        space, old = self._rom.space, self._rom.space.dimension
        if not np.isfinite(vectors).all():
            raise FloatingPointError
        if len(vectors):
            self._budget.spend(space.extension_cost(len(vectors) * space.basis.rows_per_vector))
            space.extend(vectors * ~self._pinned.any(axis=0), _DEPENDENT)
        space.end_level()
        return space.dimension > old

    def _add_in_levels(self, vectors: Array) -> None:
        """The most important first."""
        for part in np.split(vectors, [len(vectors) // 2, 3 * len(vectors) // 4]):
            self._add(part)
