"""`auto` under an output tolerance, for a model that is not run in nested linear levels.

A window of steps is reported once passes have brought its estimate within the tolerance. Where the budget
runs out first, full-order steps take over. They go on from the last exact state, so they have no error, and
they show whether the reduced steps before them were right. Passes resume when the budget allows.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from core.accuracy.acceptance import Acceptance
from core.accuracy.full_order import FullOrder
from core.accuracy.output_tolerance import OutputTolerance, allowed_residuals, usage
from core.accuracy.outputs import OutputTerms, shares
from core.arrays import Array
from core.budget import Budget
from core.discrete.problem import History, Problem
from core.discrete.records import Backlog, Block
from core.estimates.two_levels import SAFETY, Goal
from core.library import Parts
from core.roms.passes import Covered, Passes, Price
from core.roms.sampled_rom import SampledRom
from core.spaces.learning import Reservoir
from core.specs.simulation import AdaptationSpec
from core.stepping.window import Trajectory, Window
from core.strategies.auto.strategy import TOO_SMALL_TO_REDUCE
from core.strategies.base import Handover, Outcome, Report, Strategy
from core.strategies.reported import ReportedOutputs, rejoined

_LONGEST_WINDOW = 2048  # steps: a pass over them takes a fraction of a second, so that long runs stream
_LEAST_SHARE = 0.1  # of the tolerance, for an early window of a long run, whose error later ones inherit
_SNAPSHOTS = 32  # of the full-order steps, for the ROM to learn from
_MEASURED = 16  # full-order steps, whose cost then replaces the forecast
_FUTILE_JOBS = 3  # after which later jobs of a like length only try the ROM as it is

# Gives the parts of the job's ROM, or of a newer one, with what the job has learned; None if that is nothing.
Learn = Callable[[SampledRom | None], Parts | None]


class Windows(Strategy):
    """`invests` lets it spend more than the job repays. `save` keeps the ROM's parts for later jobs."""

    saved = (
        *("rom", "budget", "full", "snapshots", "ready", "window", "done", "exact", "price", "obstacle"),
        *("swings", "worst", "excused", "reported", "seam", "skipped", "counts", "counted", "last_states"),
    )

    def __init__(
        self,
        problem: Problem,
        tolerance: OutputTolerance,
        spec: AdaptationSpec,
        rom: SampledRom,
        acceptance: Callable[[], Acceptance],
        invests: bool,
        save: Callable[[Learn], object] | None = None,
    ) -> None:
        self._problem, self._tolerance, self._save, self._acceptance = problem, tolerance, save, acceptance
        verify, samples = spec.verify is True, spec.hyper_reduction is not False
        self._goal = Goal(tolerance.share, self._allowed, verify, samples, spec.max_learned_size)
        self._is_galerkin, self._terms = spec.projection == "galerkin", OutputTerms(problem)
        self.rom, self.budget = rom, Budget(invests)
        self._may_improve = invests or rom.experience.futile_steps < _FUTILE_JOBS * problem.steps
        self._full: FullOrder | None = None
        self._passes: Passes | None = None
        self.snapshots, self.ready = Reservoir(problem.model.size, _SNAPSHOTS), Backlog()
        self.window: tuple[int, int, Array, Array] | None = None  # the next, if the last steps were reduced
        self.done = self.exact = self.skipped = 0  # the last steps that were taken, exact, and taken over
        self.last_states: Any = None  # (2, n): of that window's history
        self.price = Price()
        self.obstacle: str | None = None
        self.swings, self.worst, self.excused = np.zeros((3, len(problem.output_names)))
        self.reported = ReportedOutputs(problem, lambda: tolerance.allowed(self.swings, self.excused))
        self.seam: tuple[int, Array, Array] | None = None  # steps that follow other states than their own
        self.counts = self.counted = np.zeros(3, int)  # as of `Passes`; and those that steps have shown

    def advance(self, step: int) -> Block:
        while not self.ready:
            # After full-order steps, passes are offered ever less often, as each offer factorises anew.
            is_due = self.exact >= _MEASURED and (
                self.exact.bit_count() == 1 or self.exact % _LONGEST_WINDOW == 0
            )
            if not ((self.window or is_due) and self.take_window()):
                self._take_full_step()
        [block] = self.ready.take(len(next(iter(self.ready))))
        return block

    def restart(self, step: int, history: History | None, handover: Handover) -> None:
        """The error of those states is not known, so the steps up to them are taken again."""
        self.skipped, self.seam = step - 1, history and (2, *history)
        if self.ready:
            self.ready.take(min(self.skipped, len(self.ready)))
        self.worst = np.maximum(self.worst, handover.get("worst", 0.0))
        self.reported.take_over(handover.get("wrong_steps", []))
        blocks, self.ready = list(self.ready), Backlog()
        for block in blocks:
            self.ready.append(self._joined(block))

    def take_window(self, claim: Callable[[], bool] = lambda: True) -> bool:
        """The next reduced steps, if the budget allows them. The ROM is improved only with a `claim`."""
        problem, full_step, price = self._problem, self.rom.experience.full_step, Price(*self.price)
        horizon = min(problem.steps, self.done + _LONGEST_WINDOW)
        is_too_late = price.cost > (problem.steps - self.done) * full_step
        is_allowed = self.budget.allows(price.cost, horizon * full_step, price.to_finish, price.is_sure)
        if self.obstacle or is_too_late or not is_allowed:
            return False
        passes = self._passes = self._passes or Passes(problem, self.rom, self._goal, self.budget)
        before = passes.counts
        if self.window:
            window = Window(*self.window)
        else:
            history = self._full.history if self._full else problem.initial_history()
            window = passes.window(self.done + 1, horizon - self.done, history)
            self._learn(passes)
        covered = self._cover(passes, window, horizon, lambda: self._may_improve and claim())
        self.counts, self.obstacle = self.counts + passes.counts - before, passes.obstacle
        if covered is None or covered.window.steps == horizon - self.done:
            self._passes = None  # a checkpoint then holds all that later steps rest on
        if covered:
            self._accept(covered)
        else:
            self.price = passes.price if self._may_improve else Price(np.inf)
        return covered is not None

    def _cover(
        self, passes: Passes, window: Window, horizon: int, claim: Callable[[], bool]
    ) -> Covered | None:
        """The first pass decides the controlled inputs. A ROM that was improved under them decides anew."""
        if not (loop := self._problem.loop):
            return passes.cover(window, horizon, claim)
        while True:
            loop.reopen(window.first)
            if not (covered := passes.cover(window, horizon, claim)):
                loop.reopen(window.first)
                return None
            if loop.follows(window.first, covered.run.outputs):
                loop.reopen(window.first + covered.window.steps)
                return covered
            window = covered.window

    def _allowed(self, window: Window, run: Trajectory, errors: Array) -> Array:
        """Round-off is asked about only where it could matter, as that takes a pass over the matrices."""
        share = max(_LEAST_SHARE, np.sqrt((window.first + window.steps - 1) / self._problem.steps))
        allowed = share * self._tolerance.allowed(swings := self._swings_with(run.outputs), 0 * self.swings)
        if usage(errors.max(axis=0), allowed) <= 1:
            return np.asarray(allowed)
        excused = self._terms.round_off_in(swings, run.states, self.rom.space.basis.rows)
        return np.asarray(np.maximum(allowed, excused))

    def _swings_with(self, outputs: Array) -> Array:
        moved: Array = np.abs(outputs - self._problem.resting_outputs).max(axis=0)
        return np.asarray(np.fmax(self.swings, moved))

    def _accept(self, covered: Covered) -> None:
        (first, count, *_), run, estimate = covered
        space, problem = self.rom.space, self._problem
        used = usage(estimate.errors, allowed := self._allowed(covered.window, run, estimate.errors))
        is_round_off = allowed > self._tolerance.allowed(self._swings_with(run.outputs), 0 * allowed)
        self.excused = np.where(is_round_off, allowed, self.excused)
        self._add(
            block := Block(
                first,
                space.vectors(space.dimension),
                estimate.residuals,
                allowed_residuals(estimate.residuals, used),
                run.outputs,
                run.states[2:],
                space.basis.frozen(),
                errors=estimate.errors,
                checked=None if self._goal.verify else estimate.checked,
            )
        )
        self.reported.add(block)
        following = min(2 * count, _LONGEST_WINDOW, problem.steps - self.done)
        self.window = self.done + 1, following, run.states[-2:], estimate.end_error
        # The end is in sight, and full-order steps would have to take this window again.
        self.price = Price(0.0, (run.cost + estimate.cost) * following / count)
        self.last_states = run.states[-2:] @ space.basis.rows if following else None

    def _take_full_step(self) -> None:
        """Those that were taken as reduced ones are compared, and not reported again."""
        if self.window:
            before, last = self.last_states
            self.window, self.seam = None, self.seam or (2, last, before)
        full, last_step = self._full_order(), self.done + 1
        while self.exact < last_step:
            self.exact += 1
            block = full.advance(self.exact)
            self.snapshots.offer(self.exact, block.coordinates[0])
            if self.exact < last_step:
                self.worst = np.maximum(self.worst, self.reported.compare(self.exact, block.outputs))
        if self.exact >= _MEASURED:
            self.rom.expect_full_step(full.step_cost(), True)
        self._add(dataclasses.replace(block, errors=np.zeros_like(block.outputs)))

    def _add(self, block: Block) -> None:
        assert block.errors is not None
        self.done += len(block)
        self.swings = self._swings_with(block.outputs)
        self.worst = np.maximum(self.worst, block.errors.max(axis=0))
        if self.done > self.skipped:
            block = block.after(*(self.counts - self.counted)[:2].tolist()).part(
                max(0, self.skipped + 1 - block.first), len(block)
            )
            self.ready.append(self._joined(block))
        self.counted = self.counts

    def _joined(self, block: Block) -> Block:
        """After a seam, the first residuals are those against the states that were reported."""
        if self.seam is None:
            return block
        count, history = self.seam[0], History(*self.seam[1:])
        block = rejoined(self._problem, block, history, count)
        self.seam = (count - 1, *history.after(block.last_states(1))) if count > len(block) else None
        return dataclasses.replace(block, thresholds=np.maximum(block.thresholds, block.residuals))

    def _full_order(self) -> FullOrder:
        if self._full is None:
            self._full = FullOrder(self._problem, self._acceptance())
        return self._full

    @property
    def full(self) -> object:
        return self._full and self._full.snapshot()

    @full.setter
    def full(self, snapshot: dict[str, object] | None) -> None:
        self._full = self._passes = None
        if snapshot:
            self._full_order().restore(snapshot)

    def _learn(self, passes: Passes) -> None:
        if self.snapshots.states:
            steps, states = zip(*self.snapshots.states, strict=True)
            passes.learn(steps, np.array(states))
            self.snapshots = Reservoir(self._problem.model.size, _SNAPSHOTS)

    def report(self) -> Report:
        passes, compressions, solves = map(int, self.counts)
        return Report(
            passes,
            compressions,
            full_solves=solves + (self._full.jacobian.solver.solves if self._full else 0),
            estimated_errors=shares(self.worst, self.swings, self.excused),
            notes=self._notes(),
            warnings=tuple(self.reported.warnings()),
            handover={"worst": self.worst, "wrong_steps": list(self.reported.wrong)},
            space=self.rom.space,
        )

    def _notes(self) -> tuple[str, ...]:
        notes = (
            [] if self._is_galerkin else ["Under an output tolerance, 'auto' projects by Galerkin's method."]
        )
        if self.obstacle:
            cause = f"the error of reduced ones cannot be estimated where {self.obstacle}"
            notes.append(f"The steps are the full model's, because {cause}.")
        elif self.exact and self._problem.model.size > TOO_SMALL_TO_REDUCE:
            which = "The steps" if self.window is None and not self.worst.any() else "Some steps"
            notes.append(
                f"{which} are the full model's, because no ROM met the tolerance in less time than they take."
            )
        return tuple(notes)

    def ending(self) -> Outcome:
        error = None
        if self.window:
            own = self.window[3][-1]
            error = SAFETY * own @ self.rom.space.basis.rows[: len(own)]
        return Outcome(error, learned=self._learned, save_for_reuse=self._save_for_reuse)

    def _learned(self, newer: SampledRom | None = None) -> Parts | None:
        rom = newer or self.rom
        if self.snapshots.states:
            with np.errstate(all="ignore"):
                self._learn(Passes(self._problem, rom, self._goal, self.budget))
        return rom.parts() if rom.has_changed else None

    def _save_for_reuse(self) -> None:
        """Full-order steps are learned from only where passes were worth trying."""
        experience = self.rom.experience
        if self._save and self.counts[0] and (self.snapshots.states or self.rom.has_changed):
            experience.futile_steps = 0 if self.worst.any() else experience.futile_steps + self._problem.steps
            self._save(self._learned)
