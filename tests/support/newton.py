"""A reference for steps on which plain Newton is too slow or fails, with nothing from the solver."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

ACCURACY = 1e-9  # of the state's distance from its start; far below any tolerance that is tested
ACCELERATED_ITERATIONS = 20  # about the price of a factorisation


def factorised(matrix):
    options = {"SymmetricMode": True}
    return splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options=options).solve


def first_order(E, slope):
    """`invert(x, weight)`, which gives a solver of E - weight df/dx."""
    return lambda x, weight: factorised(E - weight * slope(x))


def second_order(M, damping, stiffness):
    """The same for a state of positions and velocities, with the velocities eliminated."""

    def invert(x, weight):
        inertia = M + weight * damping
        solve = factorised(inertia + weight**2 * stiffness(x[: M.shape[0]]))

        def solve_both(residual):
            first, second = np.split(residual, 2)
            position = solve(inertia @ first + weight * second)
            return np.concatenate([position, (position - first) / weight])

        return solve_both

    return invert


class DampedNewton:
    """Anderson's acceleration on a kept factorisation; where that stalls, Newton with a line search."""

    def __init__(self, invert, x0):
        self.invert, self.x0, self.solve, self.weight = invert, x0, None, None

    def __call__(self, residual, weight, last, before):
        x = 2 * last - before
        if weight != self.weight:
            self.solve, self.weight = self.invert(last, weight), weight
        for _ in range(200):
            x, has_converged = self.accelerated(residual, x)
            if has_converged:
                return x
            self.solve = self.invert(x, weight)
            size, share = np.linalg.norm(update := self.solve(residual(x))), 1.0
            while share > 1e-6 and not np.linalg.norm(self.solve(residual(x - share * update))) < size:
                share /= 2
            x = x - share * update
        raise ArithmeticError("the reference did not converge")

    def accelerated(self, residual, x):
        """The best iterate, and whether it is the solution."""
        updates, images, best, least = [], [], x, np.inf
        for _ in range(ACCELERATED_ITERATIONS):
            size = np.linalg.norm(update := self.solve(residual(x)))
            if not size < 2 * least:
                break
            if size <= ACCURACY * np.linalg.norm(x - self.x0) + 1e-13 * np.linalg.norm(x):
                return x - update, True
            best, least = (x, size) if size < least else (best, least)
            updates, images = [*updates[-4:], update], [*images[-4:], x - update]
            x = images[-1]
            if len(updates) > 1:
                changes = np.diff(updates, axis=0)
                weights = np.linalg.lstsq(changes @ changes.T, changes @ update, rcond=1e-12)[0]
                x = x - weights @ np.diff(images, axis=0)
        return best, False
