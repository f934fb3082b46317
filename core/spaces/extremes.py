"""The largest entry of states that are given by their coordinates, without lifting most of their rows.

Rows that move alike are put in clusters. Each cluster lies in a box along the run's principal directions,
which bounds all its rows at once. Only the clusters whose bound passes a row that is known are lifted.
"""

import math

import numpy as np

from core.arrays import Array, row_norms
from core.linalg import costs

_CLUSTER = 48  # rows, at most: their bounds then cost a twentieth of lifting them
_SORTED_BY = 5  # directions; the later ones are too small to matter to a box
_STEPS_AT_ONCE = 32  # which share the clusters that they lift
_WORTH_SORTING = 150  # steps, whose lifting costs about as much as making the clusters
_BOUNDED = 1e100  # a state beyond it has diverged, and its square would overflow
_FEW_ROWS = 16 * _CLUSTER  # among which bounds would save less than their calls take


class Largest:
    """max_i (z V)_i for (p, m) columns V. It is exact for any z, and quick for those like the first ones."""

    def __init__(self, columns: Array) -> None:
        self._columns, self._seen = columns, np.zeros((0, len(columns)))
        self._clusters: _Clusters | None = None
        self.lifted = 0  # entries of states, so far

    def __call__(self, states: Array) -> Array:
        """(steps,), of the (steps, p) states."""
        if not self._clusters and self._columns.shape[1] > _FEW_ROWS:
            self._seen = np.vstack([self._seen, states[row_norms(states) < _BOUNDED]])
            if len(self._seen) > _WORTH_SORTING:
                self._clusters = _Clusters(self._columns, self._seen)
        largest = np.empty(len(states))
        for start in range(0, len(states), _STEPS_AT_ONCE):
            some = states[start : start + _STEPS_AT_ONCE]
            values = self._clusters.candidates(some) if self._clusters else some @ self._columns
            largest[start : start + len(some)], self.lifted = values.max(axis=1), self.lifted + values.size
        return largest


def lifting_cost(steps: int, size: int, rows: int) -> float:
    """Of `Largest`, for so many steps, coordinates and rows."""
    return costs.product(min(steps, _WORTH_SORTING) + 4 * steps // _CLUSTER, size, rows)


class _Clusters:
    def __init__(self, columns: Array, states: Array) -> None:
        self._centre = states.mean(axis=0)
        moves = states - self._centre
        squares, directions = np.linalg.eigh(moves.T @ moves / len(states))
        self._directions = directions[:, ::-1]
        fields = columns.T @ np.column_stack([self._centre, self._directions])
        sizes = np.append(1.0, np.sqrt(squares[::-1].clip(0)))[:_SORTED_BY]
        self._rows = fields[_clustered(fields[:, :_SORTED_BY] * sizes)]  # (clusters, rows, 1 + p)
        low, high = self._rows.min(axis=1), self._rows.max(axis=1)
        self._middles, self._reaches, self._firsts = (
            (high + low) / 2,
            (high - low) / 2,
            self._rows[:, 0].copy(),
        )

    def candidates(self, states: Array) -> Array:
        """(steps, k): entries of these states, with each one's largest among them."""
        mixes = np.column_stack([np.ones(len(states)), (states - self._centre) @ self._directions])
        known = (mixes @ self._firsts.T).max(axis=1, keepdims=True)
        bounds = mixes @ self._middles.T + np.abs(mixes) @ self._reaches.T
        rows = self._rows[(bounds > known).any(axis=0)].reshape(-1, mixes.shape[1])
        return np.hstack([known, mixes @ rows.T])


def _clustered(points: Array) -> Array:
    """(clusters, k) indices of near points, by halving along the widest axis. A few come twice."""
    halvings = max(0, math.ceil(math.log2(len(points) / _CLUSTER)))
    groups = np.resize(np.arange(len(points)), (1, math.ceil(len(points) / 2**halvings) << halvings))
    for _ in range(halvings):
        some = points[groups[:, :: 1 + groups.shape[1] // _CLUSTER]]
        widest = np.ptp(some, axis=1).argmax(axis=1)
        order = points[groups, widest[:, None]].argpartition(groups.shape[1] // 2, axis=1)
        groups = np.take_along_axis(groups, order, axis=1).reshape(2 * len(groups), -1)
    return groups
