"""Least squares within bounds, in rounds: each searches in a fixed ROM, which is then checked."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from core.analyses.derivatives.differentiator import Differentiator
from core.analyses.derivatives.measurements import BY_CHANCE, UNSEEN, Measurements, doubts, rms
from core.analyses.derivatives.request import jump_warnings
from core.arrays import Array, norm
from core.errors import RomsieveError
from core.specs.base import Answer
from core.specs.derivatives import FitProgress, FitResult, FitSpec
from core.specs.problem import ProblemSpec
from core.stepping.tangent import Response

_ROUNDS = 20  # three are usual
_RUNS_A_ROUND = 30  # a search that needs more has left what its ROM was checked for
_HALVINGS = 6  # of a round's move, where the true misfit has grown
_STILL = 0.1  # of a standard error, or of the tolerance: a round that moves less is the last
_LAST_GAIN = 1e-3  # in squared standard errors: a search that ends sooner stops short of its bounds
_AT_BOUND = 1e-3  # of a parameter's size: SciPy's search nears a bound, and does not touch it


class Fitted(Answer):
    """A fit that has ended."""

    result: FitResult
    warnings: list[str]
    first_outputs: list[float]  # at the start, which no step reports


class _Point(NamedTuple):
    parameters: Array  # (P,)
    residuals: Array  # (measurements,): weighted
    jacobian: Array  # (measurements, P)
    outputs: Array  # (1 + steps, outputs)


class Fit:
    """`report` is told the best point after each run, and whether it has been checked."""

    def __init__(
        self,
        spec: FitSpec,
        differentiator: Differentiator,
        report: Callable[[FitProgress, bool], None],
        runs: int = 0,
    ) -> None:
        self._differentiator, self._report, self._runs = differentiator, report, runs
        self._names, ranges = list(spec.parameters), spec.parameters.values()
        self._measurements = Measurements(spec, differentiator.model.output_names)
        self._is_log = np.array([own.log for own in ranges])
        self._low = np.array(
            [(0.0 if own.log else -np.inf) if own.low is None else own.low for own in ranges]
        )
        self._high = np.array([np.inf if own.high is None else own.high for own in ranges])

    def run(self, problem: ProblemSpec, start: dict[str, float]) -> Fitted:
        """From the problem's parameters. `start` is where the first attempt began."""
        self._problem, first = problem, np.array([start[name] for name in self._names])
        widths = np.where(np.isfinite(self._high - self._low), self._high - self._low, 1.0)
        point, is_still = self._checked(np.array([problem.parameters[name] for name in self._names])), False
        if (thermal := self._differentiator.thermal) and thermal.is_in_kelvin:
            self._measurements.require_kelvin(point.outputs)
        # A start of 0 does not tell a parameter's units, but its effect does.
        with np.errstate(all="ignore"):
            enough = norm(point.residuals) / np.linalg.norm(point.jacobian, axis=0)
        self._sizes = np.where(first != 0, np.abs(first), np.fmin(widths, np.where(enough, enough, np.inf)))
        for _ in range(_ROUNDS):
            self._report(self._progress(point), True)
            found, allowed = self._searched(point), norm(self._measurements.weights * self._allowed(point)[1])
            unseen = max(rms(found.residuals), allowed)
            if norm(found.residuals - point.residuals) > _STILL * unseen:
                better = self._confirmed(point, found.parameters, allowed)
            elif self._left_to_gain(point := found) > unseen:
                break
            elif norm(point.jacobian @ (step := self._long_step(point))) > BY_CHANCE * unseen:
                better = self._confirmed(point, (point.parameters + step).clip(self._low, self._high), 0.0)
            else:
                is_still = True
                break
            if not better:
                break
            point = better
        self._differentiator.save_for_reuse()
        return self._ending(point, start, is_still)

    def _searched(self, point: _Point) -> _Point:
        """Its variables are 1 at the point, and change by 1 for a parameter's size or a factor of e."""
        origin, is_log, scale = point.parameters, self._is_log, rms(point.residuals) or 1.0
        sizes, best, last = np.maximum(np.abs(origin), _AT_BOUND * self._sizes), point, point

        def variables(parameters: Array) -> Array:
            return np.asarray(
                1 + np.where(is_log, np.log(parameters / origin), (parameters - origin) / sizes)
            )

        def residuals(x: Array) -> Array:
            nonlocal best, last
            parameters = np.where(is_log, origin * np.exp(x - 1), origin + sizes * (x - 1))
            last = point
            if np.abs(x - 1).max() > 1e-9:  # SciPy moves a start off its bound by less
                try:
                    last = self._near(parameters.clip(self._low, self._high))
                except RomsieveError:  # SciPy then takes a shorter step
                    return np.full(len(point.residuals), np.nan)
                best = min(best, last, key=lambda own: norm(own.residuals))
                self._report(self._progress(best), False)
            return last.residuals / scale

        def jacobian(_: Array) -> Array:
            return np.asarray(last.jacobian * np.where(is_log, last.parameters, sizes) / scale)

        with np.errstate(all="ignore"):
            bounds, gain = (
                (variables(self._low), variables(self._high)),
                _LAST_GAIN / len(point.residuals),
            )
            start = np.ones(len(origin))
            least_squares(residuals, start, jacobian, bounds, ftol=gain, xtol=1e-6, max_nfev=_RUNS_A_ROUND)
        return best

    def _left_to_gain(self, point: _Point) -> float:
        """How far a short step would yet move the residuals. A search also stops where its runs fail."""
        reach = _STILL * np.maximum(np.abs(point.parameters), _AT_BOUND * self._sizes)
        bounds = [((side - point.parameters) / reach).clip(-1, 1) for side in (self._low, self._high)]
        columns = point.jacobian * reach
        return norm(columns @ lsq_linear(columns, -point.residuals, bounds, "bvls").x)

    def _long_step(self, point: _Point) -> Array:
        """Gauss-Newton's. It leaves a flat region, where a step of a parameter's own size gains nothing."""
        scale, count = norm(point.residuals) or 1.0, len(point.parameters)
        sizes = np.linalg.norm(point.jacobian, axis=0) / scale
        sizes[sizes == 0] = 1.0
        low = np.where(self._is_log, np.maximum(self._low, _AT_BOUND * point.parameters), self._low)
        bounds = [(side - point.parameters) * sizes for side in (low, self._high)]
        columns = np.vstack([point.jacobian / sizes / scale, UNSEEN * np.eye(count)])
        wanted = np.append(-point.residuals / scale, np.zeros(count))
        return np.asarray(lsq_linear(columns, wanted, bounds, "bvls").x / sizes)

    def _confirmed(self, old: _Point, parameters: Array, allowed: float) -> _Point | None:
        """The ROM may have misled the search, far from where it was checked."""
        for _ in range(_HALVINGS):
            with contextlib.suppress(RomsieveError):  # the model itself fails there
                if norm((new := self._checked(parameters)).residuals) <= norm(old.residuals) + allowed:
                    return new
            with np.errstate(invalid="ignore"):
                parameters = np.where(
                    self._is_log, np.sqrt(parameters * old.parameters), (parameters + old.parameters) / 2
                )
        return None

    def _checked(self, parameters: Array) -> _Point:
        self._runs += 1
        self._times, response, *_ = self._differentiator.checked(
            self._differentiator.problem(self._at(parameters))
        )
        return self._point(parameters, response)

    def _near(self, parameters: Array) -> _Point:
        self._runs += 1
        return self._point(parameters, self._differentiator.near(self._at(parameters)))

    def _at(self, parameters: Array) -> ProblemSpec:
        return with_parameters(self._problem, self._named(parameters))

    def _point(self, parameters: Array, response: Response) -> _Point:
        own = self._measurements
        fitted, slopes = (own.of(self._times, series) for series in response)
        return _Point(parameters, own.residuals(fitted), own.weights[:, None] * slopes, response.outputs)

    def _allowed(self, point: _Point) -> tuple[Array, Array]:
        """The run's own errors: for each output, and for each measurement."""
        swings = np.abs(point.outputs - point.outputs[0]).max(axis=0)
        allowed = self._differentiator.tolerance.allowed(swings, 0 * swings)
        return allowed, allowed[self._measurements.columns]

    def _named(self, values: Array) -> dict[str, float]:
        return dict(zip(self._names, values.tolist(), strict=True))

    def _progress(self, point: _Point) -> FitProgress:
        return FitProgress(
            parameters=self._named(point.parameters), rms=rms(point.residuals), runs=self._runs
        )

    def _ending(self, point: _Point, start: dict[str, float], is_still: bool) -> Fitted:
        own = self._measurements
        errors, correlations = own.uncertainty(point.residuals, point.jacobian)
        result = FitResult(
            **dict(self._progress(point)),
            start={name: start[name] for name in self._names},
            standard_errors={name: None if math.isnan(e) else e for name, e in self._named(errors).items()},
            correlations=correlations.tolist(),
        )
        unsettled = (
            "The fit stopped before its parameters stood still, so they may not be the best. Submit the "
            "job's request again to go on from them, or narrow the bounds."
        )
        warnings = [
            *[unsettled] * (not is_still),
            *self._bound_warnings(point.parameters),
            *doubts(self._names, point.jacobian, errors / (np.abs(point.parameters) + 1e-300), correlations),
            *own.misfit_warnings(point.residuals, point.jacobian, self._allowed(point)[0]),
            *jump_warnings(self._differentiator.model, self._names),
        ]
        return Fitted(result=result, warnings=warnings, first_outputs=point.outputs[0].tolist())

    def _bound_warnings(self, parameters: Array) -> Iterator[str]:
        for index, (name, value) in enumerate(self._named(parameters).items()):
            size = (
                abs(value)
                if self._is_log[index]
                else min(self._sizes[index], self._high[index] - self._low[index])
            )
            for side, bound in (("lower", self._low[index]), ("upper", self._high[index])):
                if abs(value - bound) <= _AT_BOUND * (min(size, abs(bound)) or size):
                    yield (
                        f"The parameter {name!r} ended at its {side} bound, {bound:g}, so its best value "
                        "may lie beyond, and its standard error means little. Widen the bound, or check the "
                        "model."
                    )


def with_parameters(problem: ProblemSpec, parameters: dict[str, float]) -> ProblemSpec:
    return problem.model_copy(update={"parameters": problem.parameters | parameters})
