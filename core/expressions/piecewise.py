"""Piecewise polynomials: a table, its slopes, products of tables, and their integrals."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import comb
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from core.arrays import Array


@dataclass(frozen=True, eq=False)
class Piecewise:
    """The k `breaks` part k + 1 pieces, of which the outer two have no end. A break belongs to its right.

    Piece j is sum_i coefficients[i, j] (x - origins[j])^i.
    """

    breaks: Array
    coefficients: Array

    @classmethod
    def through(cls, at: ArrayLike, values: ArrayLike) -> "Piecewise":
        """Linear between these points, and constant outside them."""
        x, y = np.array(at, float), np.array(values, float)
        return cls(x, np.array([np.r_[y[0], y], np.r_[0.0, np.diff(y) / np.diff(x), 0.0]]))

    @property
    def points(self) -> tuple[Array, Array]:
        """The breaks, and the values there."""
        return self.breaks, self.coefficients[0, 1:]

    @cached_property
    def origins(self) -> Array:
        return np.append(self.breaks[0], self.breaks)

    def __call__(self, x: Any) -> Any:
        if self._is_table:
            return np.interp(x, *self.points)
        pieces = self.breaks.searchsorted(x, "right")
        values = self.coefficients[-1].take(pieces)
        if len(self.coefficients) > 1:
            offsets = x - self.origins.take(pieces)
            for row in self.coefficients[-2::-1]:
                values *= offsets
                values += row.take(pieces)
        return values

    def bounds(self, low: Any, high: Any) -> tuple[Array, Array]:
        """Its least and greatest values between these arguments, where it is continuous."""
        low, high = np.broadcast_arrays(low, high)
        turns, values = self._turns, np.append(self(self._turns), 0.0)
        first, last = turns.searchsorted(low.ravel()), turns.searchsorted(high.ravel())
        spans, ends = np.column_stack([first, last]).ravel(), [self(low.ravel()), self(high.ravel())]
        least, greatest = (
            best.reduce([*ends, np.where(last > first, best.reduceat(values, spans)[::2], ends[0])])
            for best in (np.minimum, np.maximum)
        )
        return least.reshape(low.shape), greatest.reshape(low.shape)

    @cached_property
    def _turns(self) -> Array:
        """Points between which it is monotonic."""
        slopes = zip(self.origins, self.derivative.coefficients.T, strict=True)
        roots = [origin + np.roots(slope[::-1]).real for origin, slope in slopes if slope[1:].any()]
        return np.unique(np.concatenate([self.breaks, *roots]))

    @cached_property
    def derivative(self) -> "Piecewise":
        slopes = self.coefficients[1:] * np.arange(1, len(self.coefficients))[:, None]
        return Piecewise(self.breaks, slopes if len(slopes) else 0 * self.coefficients)

    def integral(self, start: float) -> "Piecewise":
        """From `start` to x."""
        orders = np.arange(1, len(self.coefficients) + 1)[:, None]
        higher = self.coefficients / orders
        areas = (higher[:, :-1] * np.diff(self.origins) ** orders).sum(axis=0)
        constants = np.append(0.0, areas.cumsum())
        constants -= Piecewise(self.breaks, np.vstack([constants, higher]))(start)
        return Piecewise(self.breaks, np.vstack([constants, higher]))

    def times(self, other: "Piecewise") -> "Piecewise":
        breaks = np.union1d(self.breaks, other.breaks)
        left, right = self._refined(breaks), other._refined(breaks)
        product = np.zeros((len(left) + len(right) - 1, len(breaks) + 1))
        for order, row in enumerate(left):
            product[order : order + len(right)] += row * right
        return Piecewise(breaks, product)

    def times_x(self) -> "Piecewise":
        return self.times(Piecewise(self.breaks, np.array([self.origins, np.ones(len(self.origins))])))

    def _refined(self, breaks: Array) -> Array:
        """Its coefficients on these breaks, which include its own."""
        pieces = np.append(0, self.breaks.searchsorted(breaks, "right"))
        old, shifts = self.coefficients[:, pieces], np.append(breaks[0], breaks) - self.origins[pieces]
        orders = range(len(old))
        return np.array([sum(comb(j, i) * old[j] * shifts ** (j - i) for j in orders[i:]) for i in orders])

    @cached_property
    def _is_table(self) -> bool:
        """NumPy's interpolation then gives the same values, in one pass."""
        return np.array_equal(self.coefficients, Piecewise.through(*self.points).coefficients)


Tables = Mapping[str, Piecewise]
