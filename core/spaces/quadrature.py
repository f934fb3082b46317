"""Sampled terms: V F phi from phi at a few of its points.

Each term is split into its linearisation at the initial state, which is projected exactly, and a remainder.
The remainder is summed over a random sample of points. A point's chance follows its leverage on the ROM times
the size of its remainder, and its weight is the inverse of that chance. The weights then get the smallest
correction that makes the sum exact at the states where the terms were last evaluated in full.

A law of one argument has a remainder much like that argument, so its sum is first made exact for the
argument's own values in each basis vector. That matters where F cancels most of a field, like a stiffness.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from core.arrays import Array, Sparse, pad, row_norms
from core.linalg.orthogonal import inner_products
from core.models.form import Term
from core.models.inputs import Moment
from core.models.terms import TermGroup, finite

REMEMBERED = 64  # states; each holds a vector of size n for each group
_BY_LEVERAGE_ALONE = 1 / 3  # of the chance, so that points which are idle so far are sampled too
_FADE = 0.1  # of a remainder's squared size, from pass to pass: early passes can be far off
_RIDGES = np.logspace(-12, 0, 13)  # of the correction; the one that best predicts a left-out state is taken
_INDEPENDENT = 1e-12  # of all the fields' squared size: a mix of them that is not round-off
_SEEN = 0.1  # of a field's squared size: what the points must show of it, lest a fit to them magnify noise
_FEWEST_POINTS = 400  # so few cost no more than the calls that evaluate them


class Quadrature(NamedTuple):
    """Of one group of terms, at s points."""

    points: Array
    spreads: Array  # (terms, equations, s): the weighted V F
    arguments: Array  # (arguments, s, coordinates): G V^T

    def terms(self, group: TermGroup, equations: int, coordinates: int) -> list[Term]:
        """With small dense matrices, in so many of the leading equations and coordinates."""
        arguments = list(np.ascontiguousarray(self.arguments[:, :, :coordinates]))
        indices = (index for _, index in group.links)
        return [
            Term(
                np.ascontiguousarray(spread[:equations]),
                term.expression,
                {name: arguments[next(indices)] for name in term.arguments},
                {name: vector[self.points] for name, vector in term.vectors.items()},
                term.storage,
            )
            for term, spread in zip(group.terms, self.spreads, strict=True)
        ]


class _Known(NamedTuple):
    """A state at which the terms were evaluated in full."""

    coordinates: Array
    moment: Moment
    force: Array  # (n,): F times the remainder


class GroupSampler:
    """Linearised at the (n,) `origin`."""

    def __init__(self, group: TermGroup, origin: Array, moment: Moment, remembered: int = REMEMBERED) -> None:
        self.group, self._arguments, self._remembered = group, group.gather(origin), remembered
        self.values = finite(group.phi(self._arguments, moment))
        self.slopes = finite(group.derivatives(self._arguments, moment))
        self._transposed = [term.matrix.T.tocsr() for term in group.terms]
        self._squares = np.zeros((len(group.terms), group.length))
        self._known: list[_Known] = []

    def learn(self, coordinates: Array, states: Array, moments: Sequence[Moment]) -> None:
        """From (k, n) states, with their (k, p) coordinates."""
        self._squares *= _FADE
        for own, state, moment in zip(coordinates, states, moments, strict=True):
            arguments = self.group.gather(state)
            remainder = self._remainder(self.group.phi(arguments, moment), arguments, slice(None))
            if np.isfinite(squares := np.square(remainder)).all():
                self._squares += squares
                self._known.append(_Known(own, moment, np.array(self.group.combine(list(remainder)))))
        self._known = self._known[-self._remembered :]

    def sampled(self, tests: Array, rows: Array, reads: slice, sketch: Array, count: float) -> Quadrature:
        """At about `count` points. `rows` is the basis, and `tests` its rows that the terms act on.

        The (n, k) `sketch` holds random directions of the ROM, each with a like effect on its steps.
        """
        group, count = self.group, max(count, _FEWEST_POINTS)
        is_whole = 2 * count >= group.length  # sampling would then save less than it costs in accuracy
        if is_whole or not self._known:
            points = np.arange(group.length * is_whole)
            return self._at(points, np.ones(len(points)), tests, rows[reads])
        leverages = np.array([row_norms(matrix @ sketch) for matrix in self._transposed])
        by_size, by_leverage = _shares(leverages * np.sqrt(self._squares)), _shares(leverages)
        points, weights = _draw(by_size + _BY_LEVERAGE_ALONE * (by_leverage - by_size), count, len(rows))
        plain = self._at(points, weights, tests, rows[reads])
        coordinates = np.array([pad(known.coordinates, (len(rows),)) for known in self._known])
        scales, exact_for = leverages[:, points] * weights, np.zeros((0, len(points) * len(leverages)))
        if len(group.links) == len(group.terms) == 1:
            plain, exact_for = self._exact_for_the_basis(plain, weights, leverages[0], tests, rows[reads])
        return _corrected(plain, scales, exact_for, *self._examples(plain, tests, coordinates, reads))

    def _exact_for_the_basis(
        self, plain: Quadrature, weights: Array, leverages: Array, tests: Array, rows: Array
    ) -> tuple[Quadrature, Array]:
        """A regression on the basis is summed exactly. Also returns the (k, s) fields that it holds."""
        fields = _times(self.group.arguments[0], rows)
        gram = (fields.T * leverages) @ fields
        mixes = _orthonormalising(gram, _INDEPENDENT * gram.trace())
        shares, some = leverages[plain.points] * weights, fields[plain.points] @ mixes
        turn = _orthonormalising((some.T * shares) @ some, _SEEN)
        some, exact = some @ turn, tests @ (self.group.terms[0].matrix @ fields) @ (mixes @ turn)
        change = (exact - plain.spreads[0] @ some) @ (some.T * shares)
        return plain._replace(spreads=plain.spreads + change), some.T

    def _at(self, points: Array, weights: Array, tests: Array, rows: Array) -> Quadrature:
        spreads = [_times(matrix[points], tests).T * weights for matrix in self._transposed]
        arguments = [_times(matrix[points], rows) for matrix in self.group.arguments]
        return Quadrature(points, np.array(spreads), np.array(arguments))

    def _examples(
        self, plain: Quadrature, tests: Array, coordinates: Array, reads: slice
    ) -> tuple[Array, Array]:
        """The (terms, k, s) remainders at the points, and their exact (k, equations) sums."""
        group, points = self.group, plain.points
        arguments = list(coordinates[:, reads] @ plain.arguments.transpose(0, 2, 1))
        moments = np.array([[known.moment.time, *known.moment.inputs[group.inputs]] for known in self._known])
        values = group.program([vector[points] for vector in group.vectors])(
            *arguments, *moments.T[..., None]
        )
        remainders = np.nan_to_num(self._remainder(values, arguments, points), posinf=0.0, neginf=0.0)
        return remainders, inner_products(np.array([known.force for known in self._known]), tests)

    def _remainder(self, values: Sequence[Array], arguments: Sequence[Array], points: Array | slice) -> Array:
        """(terms, ..., points): phi less its linearisation."""
        moves = [own - first[points] for own, first in zip(arguments, self._arguments, strict=True)]
        remainder = np.empty((len(values), *moves[0].shape))
        for own, value, first in zip(remainder, values, self.values, strict=True):
            np.subtract(value, first[points], out=own)
        for (term, argument), slope in zip(self.group.links, self.slopes, strict=True):
            remainder[term] -= slope[points] * moves[argument]
        return remainder


def _corrected(plain: Quadrature, scales: Array, kept: Array, remainders: Array, exact: Array) -> Quadrature:
    """Each of the (terms, s) weights may change in proportion to its scale. `kept` fields stay exact."""
    misses = exact - (remainders @ plain.spreads.transpose(0, 2, 1)).sum(axis=0)
    features = np.hstack(list(remainders * scales[:, None]))
    # A state with hardly any remainder is round-off, and must not count like the others.
    sizes = (row_norms(features) + 1e-2 * row_norms(features).max() + 1e-300)[:, None]
    if len(kept):
        spanned = np.linalg.qr((kept * scales).T)[0]
        features -= features @ spanned @ spanned.T
    change = _ridge_solution(features / sizes, misses / sizes).reshape(*scales.shape, -1)
    return plain._replace(spreads=plain.spreads + change.transpose(0, 2, 1) * scales[:, None])


def _orthonormalising(gram: Array, least: float) -> Array:
    """Mixes of vectors with this Gram matrix. Left out are those with a squared size up to `least`."""
    squares, mixes = np.linalg.eigh(gram)
    is_kept = squares > least
    return np.asarray(mixes[:, is_kept] / np.sqrt(squares[is_kept]))


def _times(matrix: Sparse, rows: Array) -> Array:
    """matrix @ rows.T, from the columns that it reads."""
    read = np.unique(matrix.indices)
    product: Array = matrix[:, read] @ rows[:, read].T
    return product


def _shares(sizes: Array) -> Array:
    """(m,) from (terms, m). Terms may differ in their units, so each counts alike."""
    shares: Array = (sizes / (sizes.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=0) + 1e-300
    return shares / float(shares.sum())


def _draw(chances: Array, count: float, seed: int) -> tuple[Array, Array]:
    """Points and their weights. Those that are sure to be drawn weigh 1; the others are drawn in strata."""
    is_sure, left = np.zeros(len(chances), bool), int(count)
    while left and (more := (chances * left >= chances[~is_sure].sum()) & ~is_sure).any():
        is_sure, left = is_sure | more, max(0, left - int(more.sum()))
    bounds = np.where(is_sure, 0.0, chances).cumsum()
    draws = (np.arange(left) + np.random.default_rng(seed).random(left)) * (bounds[-1] / max(left, 1))
    times = np.bincount(np.searchsorted(bounds, draws).clip(max=len(bounds) - 1), minlength=len(bounds))
    points = np.flatnonzero(is_sure | (times > 0))
    return points, np.where(
        is_sure[points], 1.0, times[points] * bounds[-1] / (max(left, 1) * chances[points])
    )


def _ridge_solution(features: Array, targets: Array) -> Array:
    """The small X with features @ X near the targets."""
    squares, mixes = np.linalg.eigh(features @ features.T)

    def fitted(ridge: float) -> tuple[float, Array]:
        inverse = (mixes / (squares.clip(0) + ridge)) @ mixes.T
        weights = inverse @ targets
        return float(np.square(weights / inverse.diagonal()[:, None]).sum()), weights

    solution: Array = features.T @ min(map(fitted, _RIDGES), key=lambda fit: fit[0])[1]
    return solution
