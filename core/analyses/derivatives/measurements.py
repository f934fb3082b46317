"""A fit's measurements, and what their residuals tell about the parameters."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import orth

from core.arrays import Array, norm
from core.errors import InputError
from core.models.thermal import COLDEST_LIKELY
from core.specs.derivatives import FitSpec

_OWN_SCATTER = 10  # degrees of freedom, from which an output's noise is estimated apart from the others'
_ALIKE = 0.99  # a correlation that makes each parameter's error seven times what it would be alone
_VAGUE, _SAME = 0.1, 0.999  # it is worth a warning from this relative error on, or else from this correlation
_SMOOTH = 0.5  # of residuals with the next ones: half of their square is then a curve, and not noise
BY_CHANCE = 3.5  # standard deviations, which noise passes once in 4,000 fits
UNSEEN = 1e-8  # a change of the parameters with less effect than this share of the largest is round-off


class Measurements:
    """All outputs' in one vector. `sensors` tells which of the measured outputs each is of."""

    def __init__(self, fit: FitSpec, outputs: Sequence[str]) -> None:
        self.names, tables = list(fit.measured), fit.measured.values()
        self.sensors = np.repeat(np.arange(len(tables)), [len(table.times) for table in tables])
        self.times = np.concatenate([table.times for table in tables])
        self.values = np.concatenate([table.values for table in tables])
        self.weights = np.array([fit.weights.get(name, 1.0) for name in self.names])[self.sensors]
        self.columns = np.array([outputs.index(name) for name in self.names])[self.sensors]

    def of(self, times: Array, series: Array) -> Array:
        """(measurements, ...), on straight lines between the (1 + steps, ..., outputs) values at the `times`.

        A steady run has one value for all times.
        """
        if times[-1] == times[0]:
            return np.asarray(series[-1, ..., self.columns])
        later = times.searchsorted(self.times).clip(1, len(times) - 1)
        shares = (self.times - times[later - 1]) / (times[later] - times[later - 1])
        before, after = (series[index, ..., self.columns].T for index in (later - 1, later))
        return np.asarray((before + shares * (after - before)).T)

    def require_kelvin(self, temperatures: Array) -> None:
        """Against those of a run. A search for values in Celsius would drive the parameters without end."""
        if (coldest := self.values.min()) < COLDEST_LIKELY <= temperatures.min():
            raise InputError(
                f"fit.measured.{self.names[self.sensors[self.values.argmin()]]}: It falls to {coldest:.4g}, "
                f"but the model only to {temperatures.min():.0f} K, so it is probably in Celsius. Add "
                "273.15, or put (degC) after the column's name in its file. If the part was that cold, start "
                f"from parameters that take it below {COLDEST_LIKELY:g} K."
            )

    def residuals(self, fitted: Array) -> Array:
        return np.asarray(self.weights * (fitted - self.values))

    def uncertainty(self, residuals: Array, jacobian: Array) -> tuple[Array, Array]:
        """The (P,) standard errors, which are NaN if unknown, and the (P, P) correlations.

        Each output has its own noise, so the errors are right though the weights may not be the best.
        """
        sizes = np.linalg.norm(jacobian, axis=0)
        errors, correlations, seen = np.full(len(sizes), np.nan), np.eye(len(sizes)), np.flatnonzero(sizes)
        if not len(seen):
            return errors, correlations
        left, values, right = np.linalg.svd(jacobian[:, seen] / sizes[seen], full_matrices=False)
        gains = left / np.maximum(values, UNSEEN * values[0]) @ right
        squares = np.bincount(self.sensors, residuals**2)
        freedoms = np.bincount(self.sensors, 1 - (left**2).sum(axis=1))
        pooled = squares.sum() / (len(residuals) - len(seen)) if len(residuals) > len(seen) else np.nan
        variances = np.where(freedoms >= _OWN_SCATTER, squares / np.maximum(freedoms, 1), pooled)
        has_noise = (variances > 0).all()
        covariance = gains.T @ ((variances[self.sensors, None] if has_noise else 1.0) * gains)
        deviations = np.sqrt(covariance.diagonal())
        errors[seen] = (1.0 if has_noise else math.sqrt(pooled)) * deviations / sizes[seen]
        # However little the noise, a parameter is unknown if others can undo its effect altogether.
        errors[seen[(right[values < UNSEEN * values[0]] ** 2).sum(axis=0) > UNSEEN]] = np.nan
        correlations[np.ix_(seen, seen)] = (covariance / np.outer(deviations, deviations)).clip(-1, 1)
        return errors, correlations

    def misfit_warnings(self, residuals: Array, jacobian: Array, allowed: Array) -> Iterator[str]:
        """Of residuals that follow a curve, and pass the (outputs,) errors that the run is `allowed`.

        The noise of other outputs moves the parameters, and so excuses a curve too.
        """
        effects = orth(jacobian / (np.linalg.norm(jacobian, axis=0) + 1e-300), UNSEEN)
        for sensor, name in enumerate(self.names):
            own = (residuals / self.weights)[is_own := self.sensors == sensor]
            pulls, moved = (effects * residuals[:, None])[~is_own], (effects / self.weights[:, None])[is_own]
            by_others = math.sqrt(abs(np.sum(pulls.T @ pulls * (moved.T @ moved))) / len(own))
            if len(own) < 2 or rms(own) <= max(allowed[self.columns[is_own][0]], BY_CHANCE * by_others):
                continue
            noise = rms(np.diff(own)) / math.sqrt(2)
            if 1 - (noise / rms(own)) ** 2 > max(_SMOOTH, BY_CHANCE / math.sqrt(len(own))):
                yield (
                    f"The misfit of {name!r} is far from noise: its residuals follow a curve of rms "
                    f"{rms(own):.2g}, and scatter about it by {noise:.2g}. So the standard errors are too "
                    "small. The model may lack an effect, or the fit may have found only a local optimum: "
                    "fit more parameters, or start elsewhere."
                )


def doubts(names: Sequence[str], jacobian: Array, shares: Array, correlations: Array) -> Iterator[str]:
    """Of parameters that the measurements cannot tell. `shares` are their relative standard errors."""
    for name in (name for name, column in zip(names, jacobian.T, strict=True) if not column.any()):
        yield f"The parameter {name!r} has no effect on what was measured. Leave it out of the fit."
    limits = np.where(np.maximum.outer(shares, shares) < _VAGUE, _SAME, _ALIKE)
    pairs = np.nonzero(np.triu(np.abs(correlations), 1) > limits)
    for one, other in zip(*pairs, strict=True):
        yield (
            f"The parameters {names[one]!r} and {names[other]!r} can hardly be told apart: their "
            f"correlation is {correlations[one, other]:.4f}. Hold one of them fixed, or measure where their "
            "effects differ."
        )
    vague = np.flatnonzero(~(shares < _VAGUE) & (_likenesses(jacobian) > _ALIKE))
    if group := [repr(names[index]) for index in np.setdiff1d(vague, pairs)]:
        yield (
            f"The effect of {', '.join(group)} can hardly be told apart from that of the other parameters "
            "together. Hold some of them fixed, or measure where their effects differ."
        )


def _likenesses(jacobian: Array) -> Array:
    """For each column, the cosine of its angle with the span of the others."""
    units = jacobian / (np.linalg.norm(jacobian, axis=0) + 1e-300)
    others = (np.delete(units, index, axis=1) for index in range(units.shape[1]))
    return np.array([norm(own @ orth(rest, UNSEEN)) for own, rest in zip(units.T, others, strict=True)])


def rms(values: Array) -> float:
    return math.sqrt(np.mean(values**2))
