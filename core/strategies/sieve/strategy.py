"""The `sieve` strategy: Etter and Carlberg's method. It never solves a full-order system."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from core.accuracy.acceptance import HARMLESS, Acceptance
from core.arrays import EPSILON, Array, norm
from core.discrete import diagnosis
from core.discrete.predictor import Predictor
from core.discrete.problem import History, Problem, StepEquation
from core.discrete.records import Block
from core.sieve.basis import SievedBasis
from core.sieve.compression import Compressor
from core.sieve.frontiers import constituents
from core.sieve.indicators import Indicators, choose_splits, dual_indicators, error_indicators
from core.sieve.metrics import ProjectedMetrics
from core.sieve.prepared import PreparedTree
from core.specs.simulation import AdaptationSpec
from core.stepping.projection import Candidate, Projection
from core.stepping.stability import amplifies
from core.strategies.base import Report
from core.strategies.residual_controlled import ResidualControlled
from core.strategies.sieve.sampled import SampledSteps

_VECTOR_DRIFT = 1e-6  # from orthonormality, at which the metrics are measured anew
_LOOK_AHEAD = 32  # steps over which a residual's harm is followed; the Jacobian is frozen meanwhile
_SMALL_BASIS, _LARGE_BASIS = 64, 1000  # a basis is never, and always, worth a warning beyond these sizes
_RECHECK_STABILITY = 1.5  # times the scale at the last check


class Sieve(ResidualControlled):
    saved = (
        *("counters", "acceptance", "basis", "compressor", "projection", "sampled"),
        *("history", "predictor", "window", "threshold", "stable_scale", "overgrown"),
    )

    def __init__(
        self,
        problem: Problem,
        acceptance: Acceptance,
        prepared: PreparedTree,
        reference: Array | None,
        spec: AdaptationSpec,
        sampled: SampledSteps | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        super().__init__(acceptance)
        self.problem, self.spec = problem, spec
        self._prepared, self._reference, self.sampled = prepared, reference, sampled
        tree, original = prepared.tree, prepared.original
        self.basis = SievedBasis(tree, prepared.leaves, original, prepared.completion, spec.independence)
        metrics = ProjectedMetrics(tree, prepared.metrics)
        self.compressor = Compressor(tree, metrics, len(original), spec.compression_threshold, spec.memory)
        self.projection = Projection(problem, spec.projection == "lspg")
        self.history: tuple[Array, Array] = problem.initial_history()
        self.predictor = Predictor()
        self.window = 0  # steps since the last compression
        self.threshold = 0.0
        self.stable_scale = 0.0
        self.overgrown, self._notes = 0, tuple(notes)

    def _take_steps(self, step: int) -> Block:
        if self._compression_is_due():
            self._compress()
        block = self._sampled_steps(step) or self._solve_and_refine(step)
        self.window += len(block)
        return block

    def aim_at(self, sensitivities: Callable[[int], Array]) -> None:
        duals = sensitivities(_LOOK_AHEAD)
        self.acceptance.weigh_by(np.nan_to_num(duals.reshape(-1, duals.shape[-1]), posinf=0, neginf=0))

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
            found = self.projection.solve(equation, self.basis.orthonormal, self._reference, guess, target)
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
        self._record(found.coordinates)
        if self.sampled:
            self.sampled.note_plain_step(step, found.state)
        return Block.single(step, self.basis.dimension, found.size, threshold, outputs, found.state)

    def _newton_share(self) -> float:
        """Of the threshold. In the whole space, only iterating further can make a residual harmless."""
        is_last_resort = self.basis.dimension == self.problem.model.size and self.acceptance.weighs_harm
        return min(self.spec.rom_tolerance, 0.5 * HARMLESS) if is_last_resort else self.spec.rom_tolerance

    def _is_reachable(self, equation: StepEquation, threshold: float) -> bool:
        """False where even the whole space would not do, so that the basis is not grown in vain."""
        has_floor = self.acceptance.spec.relative is not None
        return threshold < math.inf and (has_floor or 0.1 * EPSILON * norm(equation.known) <= threshold)

    def _best(self, equation: StepEquation, found: Candidate) -> tuple[Array, float]:
        """A state, and the smallest residual to be had."""
        whole_space = self.basis.dimension == len(found.state)
        return found.state, found.size if whole_space else EPSILON * norm(equation.known)

    def _refine(self, equation: StepEquation, found: Candidate, threshold: float) -> bool:
        """Splits the columns with the largest indicators. False once the span cannot grow."""
        basis = self.basis
        if basis.dimension == len(found.state):
            return False
        self.counters.refinements += 1
        if basis.dormant is not None:
            unseen = basis.to_leaf_order(found.residual)[basis.sources[basis.dormant] != 0]
            if norm(unseen) > 0.5 * threshold:
                return self._reactivate()
        factor = self.spec.grouping_factor if self.spec.grouping else None
        splits = choose_splits(basis, self._indicators(equation, found), factor)
        if not splits:
            return self._reactivate()
        self.compressor.prolongate(basis.split(splits))
        self._basis_changed()
        return True

    def _indicators(self, equation: StepEquation, found: Candidate) -> Indicators:
        """By the dual that the residual harms most, under an output tolerance; or else as in the paper."""
        basis, dual = self.basis, self.acceptance.most_harmed(found.residual)
        if dual is not None:
            return dual_indicators(basis, basis.to_leaf_order(dual), basis.to_leaf_order(found.residual))
        adjoint = basis.weights(self.projection.adjoint(self._goal_gradient(equation, found)))
        residual = basis.to_leaf_order(self.projection.modified_residual(equation, found))
        return error_indicators(basis, adjoint, residual)

    def _reactivate(self) -> bool:
        """For when no active column can help: wake the completion, or else split the inactive ones."""
        basis, before = self.basis, self.basis.dimension
        woken = basis.wake()
        inactive = [] if woken else basis.splittable_inactive()
        if inactive:
            splits = {i: [(node,) for node in constituents(basis.tree, basis.columns[i])] for i in inactive}
            self.compressor.prolongate(basis.split(splits))
        else:
            basis.reactivate()
        self._basis_changed()
        return woken or bool(inactive) or basis.dimension > before

    def _goal_gradient(self, equation: StepEquation, found: Candidate) -> Array:
        if self.spec.output is None:
            means: Array = self.basis.orthonormal.mean(axis=1)
            return means
        index = self.problem.model.output_names.index(self.spec.output)
        return self.problem.system.output_slopes(found.state, equation.moment, index, self.basis.orthonormal)

    def _basis_changed(self) -> None:
        self.projection.forget()
        if self.sampled:
            self.sampled.basis_changed()
        dimension = self.basis.dimension
        if dimension > max(_SMALL_BASIS, min(self.problem.model.size // 2, _LARGE_BASIS)):
            self.overgrown = dimension

    def report(self) -> Report:
        report = super().report()
        warning = (
            f"The sieved basis has reached {self.overgrown} of {self.problem.model.size} dimensions and is "
            "growing toward the full model. The strategy 'auto' will be much faster."
        )
        warnings = (warning,) if self.overgrown else ()
        return dataclasses.replace(report, notes=self._notes + report.notes, warnings=warnings)

    def _record(self, coordinates: Array) -> None:
        if self.spec.compression == "pod":
            self.compressor.record(self.basis.active, self.basis.weights(coordinates))

    def _compression_is_due(self) -> bool:
        spec = self.spec
        too_large = self.basis.dimension > (spec.max_dimension or math.inf) and self.window > 0
        return spec.compression != "none" and (too_large or self.window >= (spec.compress_every or math.inf))

    def _compress(self) -> None:
        sources, spec = self._prepared.original, self.spec
        if spec.compression == "pod":
            # Under a cap, half the room is left for refinement.
            most_modes = spec.max_dimension and max(0, spec.max_dimension - len(sources)) // 2
            coefficients = self.compressor.compress(self.basis.columns, most_modes)
            compressed = np.vstack([sources, self.basis.combine(coefficients[:, len(sources) :].T)])
            if self.compressor.metrics.drift() > spec.drift_limit:
                self.counters.drift_resets += 1
            else:
                sources = compressed
                # The root's check cannot see the vectors' own round-off. Measuring the metrics anew
                # mends that, and keeps what a reset would throw away.
                if np.abs(sources @ sources.T - np.eye(len(sources))).max() > _VECTOR_DRIFT:
                    self.compressor.metrics.reset(sources)
        if sources is self._prepared.original:
            self.compressor.reset()
        self.basis.reset(sources)
        self._basis_changed()
        self.counters.compressions += 1
        self.window, self.stable_scale = 0, 0.0

    def _sampled_steps(self, step: int) -> Block | None:
        # Sampled steps would pass over the check on a linear model's stability.
        if self.sampled is None or (self.acceptance.spec.relative and self.problem.system.linear):
            return None
        limit = self.problem.steps - step + 1
        if self.spec.compression != "none" and self.spec.compress_every:
            limit = min(limit, self.spec.compress_every - self.window)
        rows, reference = self.basis.orthonormal, self._reference
        block = self.sampled.attempt(step, limit, rows, reference, History(*self.history), self.threshold)
        if block:
            self.history = self.sampled.stepper.history
            for state in block.states():
                self.predictor.push(state)
                self._record(rows @ (state if reference is None else state - reference))
        return block

    def _grows_by_itself(self, equation: StepEquation) -> bool:
        """An unstable reduced system would ride along the threshold as its errors grew. It is refined."""
        system, rows = self.problem.system, self.basis.orthonormal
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
