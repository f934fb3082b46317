"""Damped Newton with a Jacobian that is kept for as long as it converges quickly."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from scipy.linalg import lapack

from core.arrays import Array, norm
from core.linalg.factorisations import SingularMatrixError
from core.packing import Resumable

_MAX_ITERATIONS = 100  # damped steps towards a steep exponential can take dozens
_MAX_HALVINGS = 40  # to 1e-12 of an update, where round-off hides any gain


class Iterate(NamedTuple):
    point: Array
    residual: Array
    size: float  # of the residual


class Linearisation(Resumable, ABC):
    constant: bool  # the equation is linear
    patience: float  # how many more iterations are cheaper than a new Jacobian

    @property
    @abstractmethod
    def ready(self) -> bool: ...

    @abstractmethod
    def refresh(self, point: Array) -> None: ...

    @abstractmethod
    def solve(self, residual: Array, target: float) -> Array: ...


class DenseLinearisation(Linearisation):
    """The LU factors of a reduced Jacobian. Call `follow` before each Newton solve."""

    saved = ("factors",)
    jacobian: Callable[[Array], Array]

    def __init__(self, constant: bool, patience: float) -> None:
        self.constant, self.patience = constant, patience
        self.factors: tuple[Array, Array] | None = None

    def follow(self, jacobian: Callable[[Array], Array], patience: float | None = None) -> None:
        """The next equation's Jacobian. The factors at hand serve until they converge too slowly."""
        self.jacobian, self.patience = jacobian, patience or self.patience

    def forget(self) -> None:
        self.factors = None

    @property
    def ready(self) -> bool:
        return self.factors is not None

    def refresh(self, point: Array) -> None:
        factors, pivots, status = lapack.dgetrf(self.jacobian(point))
        self.factors = None if status else (factors, pivots)
        if status:
            raise SingularMatrixError

    def solve(self, residual: Array, target: float = 0.0, transposed: bool = False) -> Array:
        assert self.factors is not None
        solution: Array = lapack.dgetrs(*self.factors, residual, trans=int(transposed))[0]
        return solution


def newton(
    residual: Callable[[Array], Array],
    guess: Array,
    jacobian: Linearisation,
    target: float,
    enough: float = 0.0,
    floor: Callable[[Array], float] = lambda _: 0.0,
    trust_guess: bool = False,
    detour: Callable[[Array, Array], Array | None] | None = None,
) -> Iterate:
    """The best iterate found; the caller judges it. At least one update is tried, unless `trust_guess`.

    Each iteration takes x <- x - J^-1 r(x), halving the update while it does not shrink |r|.
    It aims at a residual of `target`, settles for `enough` when progress stops, and takes residuals
    below `floor(x)` for round-off. Where an update fails, a `detour` is asked first for a better point, given
    the present one and the failed one.
    """

    def at(point: Array) -> Iterate:
        value = residual(point)
        return Iterate(point, value, norm(value))

    current, stale, last_update = at(guess), False, math.inf
    if not (target if trust_guess and jacobian.ready else 0) < current.size < math.inf:
        return current
    for _ in range(_MAX_ITERATIONS):
        refreshed = stale or not jacobian.ready
        if refreshed:
            jacobian.refresh(current.point)
        update = jacobian.solve(current.residual, 0.4 * target)
        trial = at(current.point - update)
        if trial.size <= target:
            return trial
        if trial.size <= floor(trial.point) < math.inf:
            # Round-off in the large rows can hide error in the small ones, so watch the update.
            size = norm(update)
            if jacobian.constant or size <= 1e-12 * norm(trial.point) or (refreshed and size >= last_update):
                return trial
            current, stale, last_update = trial, size > 0.25 * last_update, size
            continue
        if jacobian.constant:
            if not trial.size < 0.5 * current.size:
                return trial if trial.size < current.size else current
            current = trial
            continue
        if not trial.size < current.size:
            if detour and refreshed and (better := detour(current.point, trial.point)) is not None:
                current, stale = at(better), True
                continue
            if current.size <= enough and (refreshed or not detour):
                return current
            if not refreshed:
                stale = True
                continue
            for halvings in range(1, _MAX_HALVINGS):
                if (trial := at(current.point - update / 2**halvings)).size < current.size:
                    break
            else:
                return current
        rate = trial.size / current.size
        stale = rate > 0.5 or trial.size * rate**jacobian.patience > target
        current = trial
    return current
