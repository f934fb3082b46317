"""The problems and time schemes, written out again with nothing from the solver."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu


def fitzhugh_nagumo(x, t):
    v, w = np.split(x, 2)
    h, epsilon = 1 / (len(v) - 1), 0.015
    ghosts = np.concatenate([[v[1] + 2 * h * 50000 * t**3 * np.exp(-15 * t)], v, [v[-2]]])
    dv = epsilon * np.diff(ghosts, 2) / h**2 + (v * (v - 0.1) * (1 - v) - w + 0.05) / epsilon
    return np.concatenate([dv, 0.5 * v - 2 * w + 0.05])


def transmission_line(x, t, current=lambda t: (np.cos(2 * np.pi * t / 10) + 1) / 2):
    diodes = np.exp(-40 * np.diff(x))
    rate = np.diff(np.pad(x, 1), 2) + np.concatenate([[2 - np.exp(40 * x[0])], diodes]) - np.append(diodes, 1)
    rate[0] += current(t)
    return rate


def burgers(x, t, mu1=4.5, mu2=0.025):
    width = 100 / len(x)
    return -np.diff(np.append(mu1, x) ** 2 / 2) / width + 0.02 * np.exp(
        mu2 * (np.arange(len(x)) + 0.5) * width
    )


def reaction_diffusion(x, t, radius=0.3):
    side = round(len(x) ** 0.5)
    u = x.reshape(side, side)
    padded = np.pad(u, 1, mode="edge")
    laplacian = (np.diff(padded, 2, axis=0)[:, 1:-1] + np.diff(padded, 2, axis=1)[1:-1]) * side**2
    X, Y = (np.indices(u.shape) + 0.5) / side
    squared = (X - 0.5 - radius * np.cos(2 * np.pi * t)) ** 2 + (
        Y - 0.5 - radius * np.sin(2 * np.pi * t)
    ) ** 2
    return (0.02 * laplacian - u - 5 * u**3 + 10 * np.exp(-squared / 0.02)).ravel()


def reaction_diffusion_slope(x):
    side = round(len(x) ** 0.5)
    difference = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side)) * side
    line = -difference.T @ difference
    return 0.02 * sp.kronsum(line, line) - sp.diags_array(1 + 15 * x**2)


RATES = {f.__name__: f for f in (fitzhugh_nagumo, transmission_line, burgers, reaction_diffusion)}


def residual_norms(f, states, dt, start=0.0, scheme="backward_euler", E=None, standing_still=False):
    """Each step's residual norm, for (n, steps) states. Or that of not moving from the step before."""
    history, norms = [np.zeros(len(states)) + start, *states.T], []
    for k in range(1, len(history)):
        last, t = history[k - 1], k * dt
        x = last if standing_still else history[k]
        if scheme == "steady":
            change, forcing = 0 * x, f(x, 0.0)
        elif scheme == "crank_nicolson":
            change, forcing = x - last, dt / 2 * (f(x, t) + f(last, t - dt))
        elif scheme == "bdf2" and k > 1:
            change, forcing = x - 4 / 3 * last + history[k - 2] / 3, 2 / 3 * dt * f(x, t)
        else:
            change, forcing = x - last, dt * f(x, t)
        norms.append(np.linalg.norm((change if E is None else E @ change) - forcing))
    return np.array(norms)


def backward_euler(E, A, B, C, inputs, dt, steps):
    """The (steps, outputs) response of a linear model from rest: one `splu`, and a solve for each step."""
    return linear_response({"E": E, "A": A, "B": B, "C": C}, inputs, dt, steps)


def linear_response(model, inputs, dt, steps, scheme="backward_euler"):
    """The (steps, outputs) response of a dict of E, A, B, C and perhaps c and x0, under any scheme."""
    E, A, B, C = (sp.csr_array(model[name], dtype=float) for name in "EABC")
    c, states = np.ravel(model.get("c", 0.0)), [np.zeros(E.shape[0]) + np.ravel(model.get("x0", 0.0))]
    solvers, outputs = {}, []

    def load(k):
        return B @ np.atleast_1d(inputs(k * dt)) + c

    for k in range(1, steps + 1):
        last = states[-1]
        if scheme == "crank_nicolson":
            weight, known = dt / 2, E @ last + dt / 2 * (A @ last + load(k - 1))
        elif scheme == "bdf2" and k > 1:
            weight, known = 2 * dt / 3, E @ (4 * last - states[-2]) / 3
        else:
            weight, known = dt, E @ last
        if weight not in solvers:
            solvers[weight] = splu(sp.csc_array(E - weight * A)).solve
        states = [last, solvers[weight](known + weight * load(k))]
        outputs.append(C @ states[-1])
    return np.array(outputs)


def scheme_states(f, solve_step, x0, dt, steps, scheme, E):
    """Yields the states of E x' = f(x, t). `solve_step(residual, weight, last, before)` finds each."""
    states = [x0, x0]
    for k in range(1, steps + 1):
        (before, last), t = states, k * dt
        if scheme == "crank_nicolson":
            weight, known = dt / 2, E @ last + dt / 2 * f(last, t - dt)
        elif scheme == "bdf2" and k > 1:
            weight, known = 2 * dt / 3, E @ (4 * last - before) / 3
        else:
            weight, known = dt, E @ last
        states = [
            last,
            solve_step(lambda x, w=weight, t=t, b=known: E @ x - w * f(x, t) - b, weight, last, before),
        ]
        yield states[1]


def nonlinear_states(f, slope, x0, dt, steps, scheme="backward_euler", E=None):
    """The same by Newton's method, to round-off. `slope(x)` is near df/dx."""
    E, solve = sp.eye_array(len(x0)) if E is None else E, None

    def solve_step(residual, weight, x, _):
        nonlocal solve
        sizes = [np.inf, np.inf]
        for _ in range(200):
            if solve is None or sizes[-1] > 0.2 * sizes[-2] or len(x) < 200:
                solve = splu(sp.csc_array(E - weight * slope(x))).solve
            x = x - (update := solve(residual(x)))
            sizes.append(np.linalg.norm(update))
            has_stalled = sizes[-1] > sizes[-2] / 2 and len(x) < 200  # a tiny state meets round-off sooner
            if sizes[-1] <= (1e-8 if has_stalled else 1e-12) * np.linalg.norm(x):
                return x
        raise ArithmeticError("the reference did not converge")

    return scheme_states(f, solve_step, x0, dt, steps, scheme, E)


def first_order(model):
    """The dict of E, A, B and C for one of M, damping, K, B and C."""
    M, K, B, C = (sp.csr_array(model[name]) for name in "MKBC")
    eye = sp.eye_array(M.shape[0])
    return {
        "E": sp.block_diag([eye, M]),
        "A": sp.block_array([[None, eye], [-K, -sp.csr_array(model.get("damping", 0 * K))]]),
        "B": sp.vstack([0 * B, B]),
        "C": sp.hstack([C, 0 * C]),
    }


def swing_errors(found, true, rest=0.0):
    """Each output's largest error, over its largest distance from its value at rest."""
    return np.abs(found - true).max(axis=0) / np.abs(true - rest).max(axis=0)


def relative_error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def worst_output_error(found, true):
    """Each output against its own size, so that a large one cannot hide a small one."""
    return (np.linalg.norm(found - true, axis=0) / np.linalg.norm(true, axis=0)).max()
