"""From a projected pencil to matrices that other tools take: E = I wherever it can be, and stable.

The pencil's poles are split, by an ordered Schur form, into those that stay and those that act at once: the
infinite ones of a singular E, those far faster than anything in range, and the unstable ones that only
projection has made. The second kind become part of D.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from core.analyses.frequency.small_transfer import SmallTransfer
from core.arrays import Array


@dataclass(frozen=True)
class Form:
    """What a realisation keeps."""

    fastest: float  # the largest |pole|
    growth: float  # the largest real part of a pole
    is_stable: bool  # then a pole that stays with a positive real part is round-off, and is moved
    differentiates: bool = False  # the outputs follow the loads' derivatives, which needs a singular E
    lag: float = 0.0  # or else they follow them through a stable pole of this speed


@dataclass(frozen=True)
class StateSpace:
    """z' = A z + B w and y = C z + D w + F w'. A is quasi-triangular.

    The pencil's first-order state is `lift` z + `direct` w + `by_rate` w'.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    F: Array
    lift: Array
    direct: Array
    by_rate: Array
    form: Form
    rate: float  # a typical |s|

    @classmethod
    def of(cls, small: SmallTransfer, form: Form) -> "StateSpace":
        """Raises LinAlgError."""
        (operator, loads), rate = small.inverted, small.rate
        slow, lift, slow_loads, fast, fast_lift, fast_loads = _split(operator, loads, rate, form)
        inverse, at_rest = np.linalg.inv(slow), np.linalg.inv(np.eye(len(fast)) - rate * fast)
        A, direct = rate * np.eye(len(slow)) - inverse, fast_lift @ at_rest @ fast_loads
        by_rate = -fast_lift @ at_rest @ fast @ at_rest @ fast_loads * bool(form.differentiates or form.lag)
        C, D, F = (small.first_order_observer @ part for part in (lift, direct, by_rate))
        B, D = inverse @ slow_loads, small.feedthrough + D
        model = cls(_moved_left(A, form), B, C, D, F, lift, direct, by_rate, form, rate)
        return model._lagged(form.lag) if form.lag else model

    @cached_property
    def transfer(self) -> SmallTransfer:
        """Without F."""
        return SmallTransfer(
            np.array([np.eye(len(self.A)), -self.A]), self.B, self.C[None], self.D, self.rate
        )

    @cached_property
    def dual(self) -> SmallTransfer:
        return SmallTransfer(self.transfer.squares.mT, self.C.T, self.B.T[None], self.D.T, self.rate)

    def values(self, points: Array) -> Array:
        """(points, outputs, loads): H(s). Raises LinAlgError."""
        values = self.transfer.values(points, self.transfer.states(points))
        return values + points[:, None, None] * self.F if self.form.differentiates else values

    def projected(self, tests: Array, trials: Array) -> "StateSpace":
        """On two sets of (k, p) rows, with tests @ trials.T = I."""
        A, rotation = scipy.linalg.schur(tests @ self.A @ trials.T)
        B, columns = rotation.T @ tests @ self.B, trials.T @ rotation
        return replace(self, A=_moved_left(A, self.form), B=B, C=self.C @ columns, lift=self.lift @ columns)

    def _lagged(self, speed: float) -> "StateSpace":
        """With speed (w - v) in place of w', where v' = speed (w - v). That needs no singular E."""
        one = np.eye(self.B.shape[1])
        return StateSpace(
            scipy.linalg.block_diag(self.A, -speed * one),
            np.vstack([self.B, speed * one]),
            np.hstack([self.C, -speed * self.F]),
            self.D + speed * self.F,
            0 * self.F,
            np.hstack([self.lift, -speed * self.by_rate]),
            self.direct + speed * self.by_rate,
            0 * self.by_rate,
            self.form,
            self.rate,
        )

    def scaled(self, point: float) -> "StateSpace":
        """With the states in units of the largest that a load gives them at this s."""
        unit = np.abs(np.linalg.solve(point * np.eye(len(self.A)) - self.A, self.B)).max(initial=0.0) or 1.0
        return replace(self, B=self.B / unit, C=self.C * unit, lift=self.lift * unit)

    @property
    def added_states(self) -> int:
        """F takes two for each load: the load, and its derivative."""
        return 2 * self.B.shape[1] if self.form.differentiates else 0

    def descriptor(self) -> tuple[Array, ...]:
        """E, A, B, C and the lift of the same model as E z' = A z + B w and y = C z + D w."""
        added, one = self.added_states, np.eye(len(self.A))
        if not added:
            return one, self.A, self.B, self.C, self.lift
        return (
            scipy.linalg.block_diag(one, np.eye(added, k=-added // 2)),
            scipy.linalg.block_diag(self.A, np.eye(added)),
            np.vstack([self.B, -np.eye(added, added // 2)]),
            np.hstack([self.C, 0 * self.F, self.F]),
            np.hstack([self.lift, 0 * self.by_rate, self.by_rate]),
        )


def _split(operator: Array, loads: Array, rate: float, form: Form) -> tuple[Array, ...]:
    """For the poles that stay, and then for the others: their block of T, its basis, and its loads."""

    def stays(real: float, imaginary: float) -> bool:
        inverse = complex(real, imaginary)
        return abs(inverse) * form.fastest > 1 and (rate - 1 / inverse).real <= form.growth

    if not len(operator):
        return (operator, operator, loads) * 2
    # Balancing a singular T first would spoil the split. The pencil is equilibrated already.
    upper, basis, count = scipy.linalg.schur(operator, sort=stays)
    slow, coupling, fast = upper[:count, :count], upper[:count, count:], upper[count:, count:]
    if coupling.size:
        solved, scale, _ = lapack.dtrsyl(slow, fast, -coupling, isgn=-1)
        coupling = solved / scale
    turned = basis.T @ loads
    return (
        *(slow, basis[:, :count], turned[:count] - coupling @ turned[count:]),
        *(fast, basis[:, :count] @ coupling + basis[:, count:], turned[count:]),
    )


def _moved_left(A: Array, form: Form) -> Array:
    """A quasi-triangular matrix, with the eigenvalues that the form forbids mirrored in the imaginary axis.

    Round-off splits the double zero of a free structure into +e and -e. Both go back to zero.
    """
    real, firsts = A.diagonal().copy(), np.flatnonzero(A.diagonal(-1))
    real[firsts] = real[firsts + 1] = (real[firsts] + real[firsts + 1]) / 2
    if not form.is_stable:
        return np.asarray(A - 2 * np.diag(real * (real > form.growth)))
    is_slow = ~np.isin(np.arange(len(A)), np.append(firsts, firsts + 1)) & (np.abs(real) <= form.growth)
    real[is_slow & (np.abs(real) <= 2 * real[is_slow].max(initial=0.0))] = 0.0
    return np.asarray(A - np.diag(A.diagonal()) - np.diag(np.abs(real)))
