"""The one rule that accepts a step, for every strategy and stepper.

A step passes if its residual is within its threshold. A relative threshold is `relative` times a scale,
and the scale is the least of three measures, none of which a wrong state can raise:

- The peak so far of the standstill, which is the residual of not moving. Once a reduced step has been
  taken, a standstill counts only up to the drive: the standstill of the initial state at that time.
- A multiple of the recent standstills and loads, so that a shock is forgotten.
- A multiple of the weakest input's load, so that no input hides below the threshold.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from core.accuracy.loads import Gauge, Loads
from core.arrays import Array, leading_true, norm
from core.discrete.diagnosis import DIVERGED, is_swamped
from core.discrete.problem import Equations, Problem, StepEquation
from core.discrete.round_off import ROUND_OFF
from core.models.system import FormSystem
from core.packing import Resumable
from core.specs.simulation import ToleranceSpec

_SLACK = 10.0  # loads and standstills of one ordinary run differ by this much, and should tighten nothing
_FADE = 2 ** (-1 / 4)  # in each step: a shock of 1e5 is forgotten in some 50 steps
_DEEPEST_FADE = 1e-8  # of the peak, so that a state which comes to rest is not chased to round-off
_MOST_OF_A_LOAD = 0.2  # the share of the weakest load that even a loose threshold stays below
_VISIBLE = 1e-2  # an output this large, against the state's typical entry, needs no tightening
_INVISIBLE = 1e-9  # and one this small is round-off, which no tightening would resolve
_HARM = 3.0  # times the relative threshold: the share of an output's allowed error that one step may cause
HARMLESS = 1e-4  # of the threshold: a residual that is let through, since it may be round-off
_GONE_WRONG = 0.1  # of the scale: a residual that leaves so much of the motion unexplained


class Trial(NamedTuple):
    """Consecutive steps that ask to be accepted. Each field has a value for each, or is one step's value."""

    residuals: Any  # their norms
    standstills: Any
    drives: Any
    sizes: Any  # the states' norms
    outputs: Array


class Verdict(NamedTuple):
    accepted: bool
    residual: float
    threshold: float


class _Limits(NamedTuple):
    """What the thresholds are made of at each step, were all the steps before it accepted."""

    peak: Any
    recent: Any
    state_peak: Any
    output_peaks: Any
    scale: Any
    asked: Any
    threshold: Any  # what was asked, or round-off if that is more


class Acceptance(Resumable):
    """With `enforced` off it accepts every finite step, and only notes the first that is far out."""

    saved = (
        "peak",
        "recent",
        "state_peak",
        "output_peaks",
        "exact",
        "floored_at",
        "gone_wrong_at",
        "relative",
    )

    def __init__(
        self, spec: ToleranceSpec, problem: Problem, gauge: Gauge | None = None, enforced: bool = True
    ) -> None:
        self.spec, self.enforced, self._problem = spec, enforced, problem
        self._gauge = gauge or Gauge.of(problem)
        self._needs_scale = spec.relative is not None or not enforced
        self.relative = spec.relative or 0.0
        self._is_steered = False
        self._duals: Array = np.zeros((0, 0))
        self.peak = self.recent = 0.0
        self.state_peak = self._gauge.initial_size
        self.output_peaks: Array = np.zeros(1)
        self.exact = True  # no reduced step has been accepted
        self.floored_at: int | None = None
        self.gone_wrong_at: int | None = None

    def steer_to(self, relative: float) -> None:
        """For a relative threshold that no user has asked for, and that follows the errors it leaves."""
        self.relative, self._is_steered = relative, True

    def weigh_by(self, duals: Array) -> None:
        """A residual must then also be harmless: its products with these (k, n) rows are small."""
        self._duals = duals

    @property
    def weighs_harm(self) -> bool:
        return bool(len(self._duals))

    def most_harmed(self, residual: Array) -> Array | None:
        """The one of those rows with the largest product, if there are any."""
        return self._duals[np.abs(self._duals @ residual).argmax()] if self.weighs_harm else None

    def aim(self, equation: StepEquation) -> float:
        """The threshold of a full-order equation, as far as it is known before the solve."""
        standstill = self._standstill(equation)
        return self._forecast(equation.step, standstill, self._drive(equation.step, standstill))

    def forecast(self, step: int, standstill: float) -> float:
        """A guess at the threshold, for a reduced solve that has not seen the full-order equation."""
        return self._forecast(step, standstill, standstill)

    def judge(
        self,
        equation: StepEquation,
        state: Array,
        residual: Array,
        outputs: Array,
        margin: float = 1.0,
        reduced: bool = True,
    ) -> Verdict:
        """One step, from its (n,) state and residual. It must be within `margin` of its threshold."""
        step, standstill, size = equation.step, self._standstill(equation), norm(residual)
        trial = Trial(size, standstill, self._drive(step, standstill), norm(state), outputs)
        limits = self._limits(step, None, trial)
        threshold = float(limits.threshold)
        if threshold < size and self._is_round_off(equation, state, residual, threshold):
            limits = limits._replace(threshold=(threshold := size / margin))
        may_harm = self.weighs_harm and size > max(
            HARMLESS * threshold, self._problem.round_off.ceiling(state)
        )
        dual = self.most_harmed(residual) if may_harm else None
        is_harmless = dual is None or abs(float(dual @ residual)) <= _HARM * self.relative
        if accepted := bool(self._passes(trial, threshold, margin)) and is_harmless:
            self._accept(step, size, limits, reduced)
        return Verdict(accepted, size, threshold)

    def judge_many(self, first: int, trial: Trial, margin: float = 1.0) -> tuple[int, Array]:
        """How many of the reduced steps from `first` on are accepted, and the thresholds of all."""
        count = len(trial.sizes)
        limits = self._limits(first, count, trial)
        thresholds = np.broadcast_to(limits.threshold, count)
        good = leading_true(self._passes(trial, thresholds, margin))
        if good:
            notable = self._is_notable(trial.residuals, limits)
            firsts = [np.flatnonzero(np.broadcast_to(flags, count)[:good])[:1] for flags in notable]
            for index in [*np.concatenate(firsts).tolist(), good - 1]:
                at_step = (value[index] if isinstance(value, np.ndarray) else value for value in limits)
                self._accept(first + index, trial.residuals[index], _Limits(*at_step), True)
        return good, thresholds

    def notes(self) -> list[str]:
        if self.floored_at is None or not self.enforced or self._is_steered:
            return []
        return [
            f"At step {self.floored_at}, and perhaps later, the tolerance that was asked for lay below "
            "round-off, which took its place. Each step's `tolerance` shows what it was held to."
        ]

    def _passes(self, trial: Trial, threshold: Any, margin: float) -> Any:
        """Comparisons with NaN are false, so what is not finite fails."""
        if not self.enforced:
            return (trial.residuals < math.inf) & (trial.sizes < DIVERGED)
        return (trial.residuals <= margin * threshold) & (threshold < math.inf) & (trial.sizes < DIVERGED)

    def _is_round_off(self, equation: StepEquation, state: Array, residual: Array, threshold: float) -> bool:
        """An absolute tolerance has no floor: it is met, or the job fails."""
        round_off, size = self._problem.round_off, norm(residual)
        if not size <= min(round_off.ceiling(state) + ROUND_OFF * norm(equation.known), self._absolute):
            return False
        is_excused = round_off.excess(residual, state, equation.known) <= threshold
        return is_excused and not is_swamped(self._problem, equation, state, size)

    def _is_notable(self, residuals: Any, limits: _Limits) -> tuple[Any, Any]:
        """Whether round-off has replaced what was asked, and whether the step is far out."""
        is_far_out = (residuals > limits.threshold) & (residuals > _GONE_WRONG * limits.scale)
        return limits.threshold > limits.asked, is_far_out

    def _accept(self, step: int, residual: float, limits: _Limits, reduced: bool) -> None:
        self.peak, self.recent, self.state_peak = map(float, limits[:3])
        if self.spec.scale_aware:
            self.output_peaks = limits.output_peaks
        self.exact &= not reduced
        is_floored, is_far_out = self._is_notable(residual, limits)
        self.floored_at = self.floored_at or (step if is_floored else None)
        self.gone_wrong_at = self.gone_wrong_at or (step if is_far_out else None)

    def _forecast(self, step: int, standstill: float, drive: float) -> float:
        trial = Trial(0.0, standstill, drive, self.state_peak, self.output_peaks)
        return float(self._limits(step, None, trial).threshold)

    def _limits(self, first: int, count: int | None, trial: Trial) -> _Limits:
        """For `count` steps, or with None for one."""
        spec = self.spec
        asked: Any = spec.residual
        output_peaks: Any = 0.0
        least, greatest = (min, max) if count is None else (np.minimum, np.maximum)
        peak = recent = scale = 0.0
        if self._needs_scale:
            peak = _running_peak(self.peak, least(trial.standstills, trial.drives))
            pushing = greatest(trial.standstills, self._loads.present(first, count))
            recent = _running_peak(self.recent, pushing, _FADE)
            scale = least(peak, greatest(_SLACK * recent, _DEEPEST_FADE * peak))
            scale = least(scale, self._largest_scale)
        if spec.relative is not None:
            asked = self.relative * scale
        state_peak = _running_peak(self.state_peak, trial.sizes)
        if spec.scale_aware:
            output_peaks = np.maximum(np.abs(trial.outputs), self.output_peaks)
            output_peaks = output_peaks if count is None else np.maximum.accumulate(output_peaks)
            asked = asked * self._visibility(output_peaks, state_peak) / self._problem.round_off.imbalance
        # The floor lags by a step, so that a wild state cannot raise its own.
        earlier = self.state_peak if count is None else np.append(self.state_peak, state_peak[:-1])
        floor = ROUND_OFF * self._gauge.matrix_norm * earlier
        if floor > asked if count is None else (floor > asked).any():
            # A norm cannot tell which rows a residual is in, so it is granted only the small rows' round-off.
            floor = least(floor / self._problem.round_off.imbalance, self._absolute)
        return _Limits(peak, recent, state_peak, output_peaks, scale, asked, greatest(asked, floor))

    def _standstill(self, equation: StepEquation) -> float:
        if not self._needs_scale:
            return 0.0
        weights = self._problem.round_off.penalty_weights
        if weights is None:
            return equation.standstill
        return norm(weights * equation.residual(equation.history.last))

    def _drive(self, step: int, standstill: float) -> float:
        """It costs a residual, so it is computed only where it could hold the scale back."""
        if self.exact or not standstill > self.peak:
            return standstill
        return self._standstill(self._at_rest.at(step, self._problem.initial_history()))

    def _visibility(self, output_peaks: Any, state_peak: Any) -> Any:
        """Below 1 while an output is so small against the state that the state's error would swamp it."""
        typical = np.multiply.outer(state_peak, self._output_gains)
        is_seen = (typical > 0) & (output_peaks > _INVISIBLE * typical)
        return np.where(is_seen, output_peaks / (_VISIBLE * typical), 1.0).min(axis=-1, initial=1.0)

    @property
    def _absolute(self) -> float:
        return self.spec.residual or math.inf

    @cached_property
    def _loads(self) -> Loads:
        return Loads(self._problem, self._gauge)

    @property
    def _largest_scale(self) -> float:
        return self._loads.weakest * min(_SLACK, max(1.0, _MOST_OF_A_LOAD / (self.relative or 1.0)))

    @cached_property
    def _at_rest(self) -> Equations:
        return Equations(self._problem, self._problem.system)

    @cached_property
    def _output_gains(self) -> Array:
        """Each output's size for a state of norm 1 with entries of equal size."""
        system = self._problem.system
        if not isinstance(system, FormSystem):
            return np.zeros(1)
        return system.output_norms() / math.sqrt(self._problem.model.size)


def _running_peak(previous: float, values: Any, fade: float = 1.0) -> Any:
    """p_k = max(fade p_k-1, values_k), for one value or an array of up to some thousands."""
    if not isinstance(values, np.ndarray):
        return max(values, fade * previous)
    fading = fade ** np.arange(1, len(values) + 1)
    return fading * np.maximum(np.maximum.accumulate(values / fading), previous)
