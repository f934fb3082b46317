"""Data-driven splits: leaves whose histories are correlated, or anti-correlated, stay together."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2

from core.arrays import Array, row_norms
from core.sieve.tree.tree import Splitter

_MOST_FEATURES = 48  # principal components of a history; more would only slow the clustering


def features(histories: Array) -> Array:
    """The (n, m) histories at unit length, each with its first non-zero entry positive."""
    largest = np.abs(histories).max(axis=1, keepdims=True)
    unit = histories / np.where(largest > 0, largest, 1.0)  # first, so that squares do not underflow
    lengths = row_norms(unit)
    first_nonzero = unit[np.arange(len(unit)), (unit != 0).argmax(axis=1)]
    unit *= (np.sign(first_nonzero) / np.where(lengths > 0, lengths, 1.0))[:, None]
    if unit.shape[1] > len(unit):  # the same distances, in no more dimensions than there are points
        unit = np.linalg.qr(unit.T)[1].T
    if unit.shape[1] > _MOST_FEATURES:
        unit = unit @ np.linalg.eigh(unit.T @ unit)[1][:, -_MOST_FEATURES:]
    result: Array = np.ascontiguousarray(unit)
    return result


def kmeans_splitter(histories: Array, children: int, seed: int) -> Splitter:
    points, random = features(histories), np.random.default_rng(seed)

    def split(indices: Array) -> list[Array]:
        members = points[indices]
        centres = _spread_centres(members, children, random)
        with warnings.catch_warnings(action="ignore"):  # an empty cluster is simply left out
            labels = kmeans2(members, centres, iter=12, minit="matrix", check_finite=False)[1]
        return [indices[labels == label] for label in range(len(centres))]

    return split


def _spread_centres(points: Array, count: int, random: np.random.Generator) -> Array:
    """k-means++ seeding. SciPy's own divides by zero when there are fewer distinct points than centres."""
    centres = [points[random.integers(len(points))]]
    squares = np.full(len(points), np.inf)
    while len(centres) < count:
        squares = np.minimum(squares, row_norms(points - centres[-1]) ** 2)
        running = np.cumsum(squares)
        if running[-1] < 1e-20:
            break
        centres.append(points[np.searchsorted(running, random.random() * running[-1])])
    return np.array(centres)
