"""Balanced truncation, weighted by the error that is allowed at each frequency, input and output.

The two Gramians are integrals of the states, and of the dual states, along the line on which the ROM is
checked. They are summed over the check's own points, so that each point can have a weight, and a model need
not be strictly stable.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from core.analyses.export.checks import in_parts
from core.analyses.export.state_space import StateSpace
from core.analyses.frequency.small_transfer import SmallTransfer
from core.arrays import EPSILON, Array


class Balancing:
    """`allowed` is (points, outputs, loads). `largest` is the highest order that round-off leaves."""

    def __init__(self, model: StateSpace, points: Array, allowed: Array) -> None:
        self._model, self._points = model, points
        logs = np.log(np.where((allowed > 0) & np.isfinite(allowed), allowed, np.nan))
        logs = np.where(np.isnan(logs), np.nanmax(logs, initial=0.0), logs)
        # At each point, what is allowed is about a factor for the output times one for the load.
        shared = (np.log(_lengths(points, model.transfer.poles)) + logs.mean(axis=(1, 2)))[:, None] / 2
        reached = _factor(model.transfer, points, np.exp(shared - logs.mean(axis=1)))
        observed = _factor(model.dual, points, np.exp(shared - logs.mean(axis=2)))
        left, sizes, right = np.linalg.svd(observed @ reached.T, full_matrices=False)
        self.largest = int((sizes > EPSILON * sizes.max(initial=0.0)).sum())
        roots = np.sqrt(sizes[: self.largest, None])
        self._tests = left.T[: self.largest] @ observed / roots
        self._trials = right[: self.largest] @ reached / roots

    def cut(self, order: int) -> StateSpace:
        tests, trials = self._tests[:order], self._trials[:order]
        return self._model.projected(np.linalg.solve(tests @ trials.T, tests), trials)

    def smallest(self, passes: Callable[[StateSpace], bool], above: int = 0) -> StateSpace:
        """By bisection: a cut that passes while the next smaller does not; or else the model itself."""
        model, failed, passed = self._model, above, min(self.largest + 1, len(self._model.A))
        while passed > failed + 1:
            if passes(tried := self.cut(order := (failed + passed) // 2)):
                model, passed = tried, order
            else:
                failed = order
        return model

    def with_fitted_lift(self, cut: StateSpace) -> tuple[StateSpace, float]:
        """With the lift that gives the model's states best: the projection's own serves only the outputs.

        And the largest error that this leaves in a state, as a share of the largest state of that load.
        """
        model, order = self._model, len(cut.A)
        parts = in_parts(self._points, model.transfer)

        def states(part: Array) -> Array:
            return np.vstack(
                [cut.transfer.states(part), np.tensordot(model.lift, model.transfer.states(part), 1)]
            )

        peaks = np.max([np.linalg.norm(states(part)[order:], axis=0).max(axis=0) for part in parts], axis=0)
        peaks, triangle = np.where(peaks, peaks, 1.0), np.zeros((0, order + len(model.lift)))
        for part in parts:
            triangle = _joined(triangle, states(part) / peaks)
        lift = np.linalg.lstsq(triangle[:, :order], triangle[:, order:])[0].T
        misfit = np.hstack([lift, -np.eye(len(lift))])
        errors = (np.linalg.norm(np.tensordot(misfit, states(part), 1), axis=0) / peaks for part in parts)
        return replace(cut, lift=lift), float(max(error.max() for error in errors))


def _lengths(points: Array, poles: Array) -> Array:
    """Of the path that each point stands for: to its nearest neighbour, or a sharp resonance's width."""
    distances = np.abs(points[:, None] - np.append(points, poles))
    return np.asarray(distances.min(axis=1, initial=np.inf, where=distances > 0))


def _factor(transfer: SmallTransfer, points: Array, weights: Array) -> Array:
    """R, such that R^T R is the Gramian of the states with these (points, loads) weights."""
    triangle = np.zeros((0, len(transfer.loads)))
    for part in in_parts(np.arange(len(points)), transfer):
        triangle = _joined(triangle, transfer.states(points[part]) * weights[part])
    return triangle


def _joined(triangle: Array, states: Array) -> Array:
    rows = states.reshape(len(states), -1).T
    return np.asarray(np.linalg.qr(np.vstack([triangle, rows.real, rows.imag]), "r"))
