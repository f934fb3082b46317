"""The `sieve` strategy: Etter and Carlberg's method. It never solves a full-order system."""

import dataclasses
import math

import numpy as np

from core.accuracy.acceptance import HARMLESS, Acceptance
from core.arrays import EPSILON, Array, norm
from core.discrete import diagnosis
from core.discrete.predictor import Predictor
from core.discrete.problem import History, Problem, StepEquation
from core.discrete.records import Block
from core.packing import Packable
from core.roms.rom import Rom
from core.sieve.adaptive import AdaptiveBasis
from core.sieve.basis import SievedBasis
from core.sieve.indicators import Indicators, dual_indicators, error_indicators
from core.specs.advice import Advised, use_strategy
from core.specs.simulation import AdaptationSpec
from core.stepping.projection import Candidate, Projection
from core.stepping.stability import amplifies
from core.strategies.base import Report
from core.strategies.residual_controlled import ResidualControlled
from core.strategies.sieve.sampled import SampledSteps

_SMALL_BASIS, _LARGE_BASIS = 64, 1000  # a basis is never, and always, worth a warning beyond these sizes
_RECHECK_STABILITY = 1.5  # times the motion at the last check: an unstable system soon grows by so much


class Sieve(ResidualControlled):
    """One that `is_lazy` builds its tree only when it first refines, and compresses only what it has split.

    That is for a basis which may well serve the whole run: a large tree takes seconds.
    """

    saved = (
        *("counters", "acceptance", "adaptive", "projection", "sampled"),
        *("history", "predictor", "window", "threshold", "stable_scale", "overgrown"),
    )

    def __init__(
        self,
        problem: Problem,
        acceptance: Acceptance,
        rom: Rom,
        spec: AdaptationSpec,
        sampled: SampledSteps | None,
        is_lazy: bool,
        notes: tuple[str, ...],
    ) -> None:
        super().__init__(problem, acceptance)
        self.spec, self.sampled, self._is_lazy = spec, sampled, is_lazy
        self._rom, self._reference, self._original = rom, rom.reference, rom.own_basis()
        self.adaptive = None if is_lazy else self._new_adaptive()
        self.projection = Projection(problem, spec.projection == "lspg")
        self.history: tuple[Array, Array] = problem.initial_history()
        self.predictor = Predictor()
        self.window = 0  # steps since the last compression
        self.threshold = 0.0
        self.stable_scale = 0.0
        self.overgrown, self._notes = 0, notes

    @property
    def rows(self) -> Array:
        """The (p, n) orthonormal basis."""
        return self.adaptive.basis.orthonormal if self.adaptive else self._original

    @property
    def _compressible(self) -> AdaptiveBasis | None:
        return self.adaptive if self.adaptive and (self.adaptive.is_split or not self._is_lazy) else None

    def _new_adaptive(self) -> AdaptiveBasis:
        return AdaptiveBasis(self._rom.prepared_tree(self.problem), self.spec)

    def restore(self, snapshot: dict[str, Packable]) -> None:
        if snapshot["adaptive"] and not self.adaptive:
            self.adaptive = self._new_adaptive()
        super().restore(snapshot)

    def _take_steps(self, step: int) -> Block:
        if (adaptive := self._compressible) and self._compression_is_due():
            self.counters.drift_resets += not adaptive.compress()
            self.counters.compressions += 1
            self.window, self.stable_scale = 0, 0.0
            self._basis_changed()
        block = self._sampled_steps(step) or self._solve_and_refine(step)
        self.window += len(block) if self._compressible else 0
        return block

    def _go_on_from(self, step: int, history: History) -> None:
        self.history = history
        self.predictor.restart(*history)
        self._basis_changed()

    def _solve_and_refine(self, step: int) -> Block:
        """The paper's SolveModel. The history holds the true earlier states, in the span or not."""
        problem, acceptance, history = self.problem, self.acceptance, History(*self.history)
        equation = problem.equations.at(step, history)
        threshold = self.threshold = acceptance.aim(equation)
        guess = self.predictor.guess(history.last)
        while True:
            target = self._newton_share() * threshold
            found = self.projection.solve(equation, self.rows, self._reference, guess, target)
            outputs = problem.system.outputs(found.state, equation.moment)
            if not (found.size <= threshold and self._grows_by_itself(equation)):
                accepted, _, threshold = acceptance.judge(equation, found.state, found.residual, outputs)
                if accepted:
                    break
            # A reduced solve that failed is also a reason to refine, but its result is a poor guess.
            usable = found.size < 10 * threshold or found.size <= equation.standstill
            guess = found.state if usable else history.last
            if not (self._is_reachable(equation, threshold) and self._refine(equation, found, threshold)):
                raise diagnosis.refused_step(problem, equation, *self._best(equation, found), threshold)
        self.history = history.then(found.state)
        self.predictor.push(found.state)
        if adaptive := self._compressible:
            adaptive.record(found.coordinates)
        if self.sampled:
            self.sampled.note_plain_step(step, found.state)
        return Block.single(step, len(self.rows), found.size, threshold, outputs, found.state)

    def _newton_share(self) -> float:
        """Of the threshold. In the whole space, only iterating further can make a residual harmless."""
        is_last_resort = len(self.rows) == self.problem.model.size and self.acceptance.weighs_harm
        return min(self.spec.rom_tolerance, 0.5 * HARMLESS) if is_last_resort else self.spec.rom_tolerance

    def _is_reachable(self, equation: StepEquation, threshold: float) -> bool:
        """False where even the whole space would not do, so that the basis is not grown in vain."""
        has_floor = self.acceptance.spec.relative is not None
        return threshold < math.inf and (has_floor or 0.1 * EPSILON * norm(equation.known) <= threshold)

    def _best(self, equation: StepEquation, found: Candidate) -> tuple[Array, float]:
        """A state, and the smallest residual to be had."""
        whole_space = len(self.rows) == len(found.state)
        return found.state, found.size if whole_space else EPSILON * norm(equation.known)

    def _refine(self, equation: StepEquation, found: Candidate, threshold: float) -> bool:
        """False once the span cannot grow."""
        if len(self.rows) == len(found.state):
            return False
        if not (adaptive := self.adaptive):  # its rows come in another order, so the step is solved again
            self.adaptive, can_grow = self._new_adaptive(), True
        elif adaptive.misses(found.residual, 0.5 * threshold):
            can_grow = adaptive.reactivate()
        else:
            can_grow = adaptive.refine(self._indicators(adaptive.basis, equation, found))
        self.counters.refinements += bool(adaptive)
        self._basis_changed()
        return can_grow

    def _indicators(self, basis: SievedBasis, equation: StepEquation, found: Candidate) -> Indicators:
        """By the dual that the residual harms most, under an output tolerance; or else as in the paper."""
        dual = self.acceptance.most_harmed(found.residual)
        if dual is not None:
            return dual_indicators(basis, basis.to_leaf_order(dual), basis.to_leaf_order(found.residual))
        adjoint = basis.weights(self.projection.adjoint(self._goal_gradient(equation, found)))
        residual = basis.to_leaf_order(self.projection.modified_residual(equation, found))
        return error_indicators(basis, adjoint, residual)

    def _goal_gradient(self, equation: StepEquation, found: Candidate) -> Array:
        if self.spec.output is None:
            means: Array = self.rows.mean(axis=1)
            return means
        index = self.problem.model.output_names.index(self.spec.output)
        return self.problem.system.output_slopes(found.state, equation.moment, index, self.rows)

    def _basis_changed(self) -> None:
        self.projection.forget()
        if self.sampled:
            self.sampled.basis_changed()
        dimension = len(self.rows)
        if dimension > max(_SMALL_BASIS, min(self.problem.model.size // 2, _LARGE_BASIS)):
            self.overgrown = dimension

    def report(self) -> Report:
        report = super().report()
        warning = Advised(
            f"The sieved basis has reached {self.overgrown} of {self.problem.model.size} dimensions and is "
            "growing toward the full model.",
            "The strategy 'auto' will be much faster.",
            use_strategy("auto"),
        )
        warnings = (warning,) if self.overgrown else ()
        return dataclasses.replace(report, notes=self._notes + report.notes, warnings=warnings)

    def _compression_is_due(self) -> bool:
        spec = self.spec
        too_large = len(self.rows) > (spec.max_dimension or math.inf) and self.window > 0
        return spec.compression != "none" and (too_large or self.window >= (spec.compress_every or math.inf))

    def _sampled_steps(self, step: int) -> Block | None:
        if self.sampled is None:
            return None
        limit, adaptive = self.problem.steps - step + 1, self._compressible
        if adaptive and self.spec.compression != "none" and self.spec.compress_every:
            limit = min(limit, self.spec.compress_every - self.window)
        rows, reference = self.rows, self._reference
        if block := self.sampled.attempt(
            step, limit, rows, reference, History(*self.history), self.threshold
        ):
            self.history = self.sampled.stepper.history
            self.predictor.restart(*self.history)
            for state in block.states() if adaptive else ():
                assert adaptive is not None
                adaptive.record(rows @ (state if reference is None else state - reference))
        return block

    def _grows_by_itself(self, equation: StepEquation) -> bool:
        """An unstable reduced system would ride along the threshold as its errors grew. It is refined."""
        system, rows = self.problem.system, self.rows
        if not (self.acceptance.spec.relative and system.linear) or len(rows) in (0, rows.shape[1]):
            return False
        if equation.standstill <= _RECHECK_STABILITY * self.stable_scale:
            return False
        a0, a1, a2, b0, b1 = equation.stencil
        test = rows if self.projection.test is None else self.projection.test
        now, last, before = (
            test @ (system.step_matrix(rows[0], equation.moment, a, b) @ rows.T)
            for a, b in ((a0, b0), (a1, b1), (a2, 0.0))
        )
        inverse = -np.linalg.pinv(now)
        if amplifies(inverse @ last, inverse @ before if a2 else None, self.problem.steps):
            return True
        self.stable_scale = equation.standstill
        return False
