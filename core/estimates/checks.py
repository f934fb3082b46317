"""True residuals of chosen steps of a ROM's run, and a norm in which no part of the model hides another."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from core.arrays import Array, Sparse, row_norms
from core.bases.pencil import Pencil
from core.discrete.problem import History, Problem
from core.linalg import costs
from core.linalg.orthogonal import combinations, inner_products
from core.models.form import FormModel

_STRONG = 1e-3  # of the diagonal: weaker entries do not make two unknowns one field
_MOST_FIELDS = 8  # the smaller ones beyond them count as one
_FEW_ROWS = 16  # a piece this small is no field of its own: a term's points may each be one


class Fields(NamedTuple):
    """Weights for the rows of a residual, which give the step's matrix a unit diagonal, and each row's field.

    A field is a strongly coupled piece of the model, such as a temperature or a concentration. Fields differ
    in their units, so each is measured against its own motion.
    """

    scales: Array
    labels: Array

    @classmethod
    def of(cls, problem: Problem, pencil: Pencil, step: float) -> "Fields":
        rows, columns = pencil.scales(step)
        matrix = sp.csr_array(pencil.scaled(rows, columns).shifted(step))
        _, pieces = connected_components(abs(matrix) > _STRONG, directed=False)
        is_field = np.bincount(pieces)[pieces] > _FEW_ROWS
        keys = np.where(is_field, pieces, -1 - _acting_terms(problem)[-len(rows) :])
        _, labels, counts = np.unique(keys, return_inverse=True, return_counts=True)
        labels = np.argsort(np.argsort(-counts, kind="stable"))[labels].clip(max=_MOST_FIELDS - 1)
        # The equations that define a second-order model's velocities hold in any ROM.
        before = problem.model.size - len(rows), 0
        return cls(np.pad(rows, before), np.pad(labels, before).astype(np.int8))

    def norms(self, vectors: Array) -> Array:
        """(k, fields), of (k, n) vectors."""
        scaled, count = vectors * self.scales, self.labels.max() + 1
        if count == 1:
            return row_norms(scaled)[:, None]
        return np.sqrt([np.bincount(self.labels, row * row, count) for row in scaled])


def _acting_terms(problem: Problem) -> Array:
    """(n,): a number for each set of terms that act on a row."""
    terms = problem.model.terms if isinstance(problem.model, FormModel) else ()
    matrices: list[Sparse] = [term.matrix for term in terms[:60]]
    touched = ((np.diff(F.indptr) > 0).astype(np.int64) << bit for bit, F in enumerate(matrices))
    return sum(touched, np.zeros(problem.model.size, np.int64))


class Checks(NamedTuple):
    """Of k steps."""

    states: Array  # (k, n)
    residuals: Array  # (k, n)
    implicit: Array  # (k, n): their part that depends on the new state
    cost: float

    def part(self, chosen: Array) -> "Checks":
        return Checks(self.states[chosen], self.residuals[chosen], self.implicit[chosen], self.cost)

    def tested(self, rows: Array) -> Array:
        """(k, p). The ROM's own residuals are zero, so this is what sampling and Newton's method leave."""
        return inner_products(self.residuals, rows)


def check(problem: Problem, rows: Array, first: int, states: Array, indices: Array) -> Checks:
    """For a run from step `first`, whose (2 + steps, p) `states` begin with its history."""
    depth = 3 if problem.grid.usual_stencil.a2 else 2
    needed = np.unique(indices[:, None] + np.arange(3 - depth, 3))
    lifted = dict(zip(needed.tolist(), combinations(states[needed], rows), strict=True))
    own, residuals, implicit = np.empty((3, len(indices), rows.shape[1]))
    for place, index in enumerate(indices.tolist()):
        last = lifted[index + 1]
        equation = problem.equations.at(first + index, History(last, lifted[index] if depth == 3 else last))
        own[place], residuals[place] = lifted[index + 2], equation.residual(lifted[index + 2])
        np.subtract(residuals[place], equation.known, out=implicit[place])
    evaluations = len(indices) * (1.5 + bool(problem.grid.usual_stencil.b1))
    cost = evaluations * (problem.residual_cost + 4 * costs.ENTRY * rows.shape[1]) + 2 * costs.product(
        len(needed), *rows.shape
    )
    return Checks(own, residuals, implicit, cost)


class Conditions:
    """What the terms see in a run from step `first`: its (2 + steps, p) states, and their inputs.

    Each coordinate counts by its range, since a hot spot has little norm. Each input counts as much as the
    whole state, since it can switch a term on for a single step.
    """

    def __init__(self, problem: Problem, first: int, states: Array) -> None:
        inputs = problem.term_inputs(first, max(1, len(states) - 2))[np.arange(-2, len(states) - 2).clip(0)]
        self._size, self._inputs, ranges = states.shape[1], inputs.shape[1], np.ptp(states, axis=0)
        moves = (states - states[0]) / (ranges + 1e-9 * ranges.max(initial=0.0) + 1e-300)
        self._points = np.hstack([moves, np.sqrt(self._size) * inputs])

    def telling_steps(
        self, count: int, seed: int, gaps: Array | None = None, taken: Array | None = None
    ) -> Array:
        """Indices of about `count` steps, of one more for each input that varies, and of those `taken`.

        Some are spread evenly, some lie at kinks or where the `gaps` to another run are largest, and each of
        the rest is the farthest from all before it.
        """
        steps, each = len(self._points) - 2, count // 4
        if not steps:
            return np.zeros(0, int)
        kinks = row_norms(np.diff(self._points, 2, axis=0))
        parts = [spread_evenly(steps, each, self._size + seed), largest_in_parts(kinks, each), taken]
        parts.append(largest_in_parts(gaps, each) if gaps is not None and len(gaps) else None)
        chosen = np.unique(np.concatenate([part for part in parts if part is not None])).tolist()
        distances = np.min([self._distances(index) for index in [-1, *chosen]], axis=0)
        for _ in range(max(each, count - len(chosen)) + self._inputs):
            chosen.append(int(distances.argmax()))
            distances = np.minimum(distances, self._distances(chosen[-1]))
        return np.unique(chosen)

    def interpolated(self, indices: Array, values: Array) -> Array:
        """(steps, ...): the values at the checked steps that are nearest to each, by Shepard's method."""
        distances = np.array([self._distances(index) for index in indices]).T
        weights = (distances.min(axis=1, keepdims=True) + 1e-30) ** 4 / (distances + 1e-30) ** 4
        return np.asarray(weights / weights.sum(axis=1, keepdims=True) @ values)

    def _distances(self, index: int) -> Array:
        return row_norms(self._points[2:] - self._points[index + 2])


def spread_evenly(steps: int, count: int, seed: int) -> Array:
    """An index in each of `count` equal parts. They are random, lest they meet a period of the run."""
    places = np.arange(count) + np.random.default_rng(seed).random(count)
    return np.unique((places * steps / count).astype(int))


def largest_in_parts(values: Array, count: int) -> Array:
    """The index of the largest value in each of `count` equal parts."""
    parts = np.array_split(np.arange(len(values)), min(count, len(values)))
    return np.array([part[values[part].argmax()] for part in parts])
