"""Passes that hold a ROM's sensitivities to their tolerance, once its outputs meet theirs.

A basis that is good for the outputs need not be good for their derivatives. So the true residuals of the
tangent equations enrich it, as those of the state do.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from core.accuracy.output_tolerance import OutputTolerance
from core.accuracy.outputs import OutputTerms
from core.arrays import Array, Sparse, row_norms
from core.budget import Budget
from core.discrete.problem import Problem
from core.estimates.checks import Checks, check
from core.estimates.tangent_error import (
    TangentLevels,
    TangentRun,
    conditions_of,
    differentiate,
    tangent_residuals,
)
from core.estimates.thresholds import abruptness
from core.estimates.two_levels import Goal, at_rest
from core.linalg.factorisations import SingularMatrixError
from core.models.system import FormSystem
from core.roms.improvement import FEWEST_ADDED, GROWTH, MORE_POINTS, Improver
from core.roms.passes import NEWTON_SHARE, Covered, Passes
from core.roms.sampled_rom import SampledRom
from core.spaces.quadrature_space import Sampler
from core.spaces.tangent import TangentSampler
from core.stepping.tangent import TangentProblem
from core.stepping.window import Trajectory, Window, WindowRunner

_NOISE = 1e-6  # of the equations' own size: a smaller residual does not earn an equal share of the vectors


class TangentImprover(Improver):
    def __init__(
        self,
        of: TangentProblem,
        problem: Problem,
        rom: SampledRom,
        gradients: Sparse,
        goal: Goal,
        budget: Budget,
    ) -> None:
        super().__init__(problem, rom, gradients, goal, budget)
        self._of = of

    def improve_tangents(
        self, runner: WindowRunner, run: TangentRun, worst: Array, has_stalled: bool
    ) -> bool:
        """False if the basis has no room, or has gained nothing."""
        of, problem, space = self._of, self._problem, self._rom.space
        rows, columns, points = space.basis.rows, 1 + len(of.names), space.points
        wanted = max(FEWEST_ADDED, 2 * columns, math.ceil(GROWTH * space.vectors(space.dimension)))
        indices = conditions_of(of, run).telling_steps(
            max(FEWEST_ADDED, 2 * wanted // columns), 1, None, worst
        )
        own = check(problem, rows, 1, np.vstack([run.states[:1], run.states]), indices)
        self._budget.spend(columns * own.cost)
        of_state = np.stack([own.residuals, own.implicit - (rest := at_rest(runner))], axis=1)[:, :, None]
        both = np.concatenate([of_state, np.array(list(tangent_residuals(of, rows, run, indices)))], axis=2)
        # Each parameter has its own units, so its residuals are made as large as the state's.
        sizes = np.linalg.norm(both * self._rom.fields.scales, axis=3).max(axis=0)
        both *= ((row_norms(own.residuals).max() or 1.0) / (sizes[0] + _NOISE * sizes[1] + 1e-300))[:, None]
        residuals, motions = both.swapaxes(0, 1).reshape(2, -1, rows.shape[1])
        moments = [problem.inputs.at(index + 1) for index in indices.tolist()]
        checks = Checks(own.states.repeat(columns, axis=0), residuals, motions + rest, 0.0)
        vectors = self._solved(runner, checks, [moment for moment in moments for _ in range(columns)], wanted)
        if space.vectors(space.dimension) + len(vectors) > self._goal.largest:
            return False
        self._sampler.learn(run.states[indices + 1], moments)
        visited = np.concatenate([run.states[indices + 1, None], run.tangents[indices + 1]], axis=1)
        for sampler in self._tangent_samplers:
            sampler.learn_tangents(visited, rows, of.instants.part(indices + 1))
        has_grown = self._add(vectors)
        if has_stalled:
            self._rom.experience.points_a_vector *= MORE_POINTS
        self.resample()
        return has_grown or space.points != points

    @cached_property
    def _tangent_samplers(self) -> list[TangentSampler]:
        problem = self._problem
        assert isinstance(problem.system, FormSystem)
        groups = problem.system.state_groups
        return [TangentSampler(group, problem.inputs.at(1), problem, self._of.names) for group in groups]

    @cached_property
    def _sampler(self) -> Sampler:
        vars(self).pop("_tangent_samplers", None)  # a compression has changed their coordinates
        return Sampler(self._rom.space, self._problem, self.linearised.step, self._tangent_samplers)


class TangentPasses(Passes):
    """Over the whole run, with up to `largest` vectors. `tick` is called at each pass."""

    def __init__(
        self,
        of: TangentProblem,
        rom: SampledRom,
        tolerance: OutputTolerance,
        largest: int,
        tick: Callable[[], None],
    ) -> None:
        goal = Goal(tolerance.share, self._allowed, False, True, largest)
        super().__init__(of.problem, rom, goal, Budget(learning=True))
        self.improver_type = partial(TangentImprover, of)
        self._of, self._tolerance, self._tick = of, tolerance, tick

    def hold(self, outputs: Array | None) -> tuple[TangentRun, Array] | None:
        """The run, with the (P, outputs) relative errors of its sensitivities. None if no ROM is worth it.

        A run that agrees with a job's (steps, outputs) `outputs` needs no estimate of its own.
        """
        try:
            return self._hold(outputs)
        except (SingularMatrixError, FloatingPointError):
            return None

    def _hold(self, outputs: Array | None) -> tuple[TangentRun, Array] | None:
        of, problem, rom, space = self._of, self._problem, self._rom, self._rom.space
        if of.initial.any():
            space.take_in(of.initial[of.initial.any(axis=1)], problem.system.initial_state)
        window, before = self.window(1, problem.steps, problem.initial_history()), math.inf
        if not (run := self._agreeing_run(window, outputs)):
            if not (covered := self._last_window(window)):
                return None
            run = covered.run if covered.window.steps == problem.steps else None
        while True:
            self._tick()
            runner = runner_of(rom, problem, space.anchors[0], self._goal.share)
            if len((run := run or runner.run(rom.experience.smooth)).outputs) < problem.steps:
                return None
            start = of.initial @ space.basis.rows.T if of.initial.any() else of.initial[:, :0]
            top = differentiate(of, runner, run, start, self._goal.share)
            abrupt = abruptness(space, problem, 1, run.states[2:], self._goal.share)
            every_step = abrupt.in_state or abrupt.has_sources
            levels = TangentLevels(of, runner, rom.fields, self._tolerance, every_step, rom.experience.smooth)
            misfit, errors, worst = levels.estimate(top)
            if misfit <= 1:
                return top, errors
            improver = self._improving()
            if not (isinstance(improver, TangentImprover) and np.isfinite(top.tangents).all()):
                return None
            # The full model's tangents cost about a full-order run for each parameter, and so does a pass.
            self._budget.spend(cost := 2 * run.cost)
            if not self._allows(cost, problem.steps * (1 + len(of.names)), math.inf):
                return None
            if not improver.improve_tangents(runner, top, worst, misfit > before / 2):
                return None
            before, run = misfit, None

    def _agreeing_run(self, window: Window, outputs: Array | None) -> Trajectory | None:
        rom = self._rom
        if outputs is None or not (rom.space.is_ready and rom.space.is_sampled):
            return None
        run = runner_of(rom, self._problem, window.history[1], self._goal.share).run(rom.experience.smooth)
        is_whole = len(run.outputs) == window.steps
        return run if is_whole and self._goal.usage(window, run, np.abs(run.outputs - outputs)) <= 1 else None

    def _last_window(self, window: Window) -> Covered | None:
        """Once all have been covered."""
        steps = self._problem.steps
        while covered := self.cover(window, steps, self._claim):
            if (first := covered.window.first + covered.window.steps) > steps:
                return covered
            count = min(2 * covered.window.steps, steps + 1 - first)
            window = Window(first, count, covered.run.states[-2:], covered.estimate.end_error)
        return None

    def _claim(self) -> bool:
        self._tick()
        return True

    def _allowed(self, window: Window, run: Trajectory, errors: Array) -> Array:
        problem = self._problem
        swings = np.abs(run.outputs - problem.resting_outputs).max(axis=0)
        if (errors.max(axis=0) <= (allowed := self._tolerance.allowed(swings, 0 * swings))).all():
            return allowed
        excused = OutputTerms(problem).round_off_in(swings, run.states, self._rom.space.basis.rows)
        return self._tolerance.allowed(swings, excused)


def runner_of(rom: SampledRom, problem: Problem, start: Array, share: float) -> WindowRunner:
    """For all steps, from the (p,) `start`."""
    history = np.array([start, start])
    return WindowRunner(
        rom.space, problem, Window(1, problem.steps, history, 0 * history), NEWTON_SHARE * share
    )
