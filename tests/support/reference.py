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
    E, B, C = sp.csr_array(E, dtype=float), sp.csr_array(B, dtype=float), sp.csr_array(C, dtype=float)
    solve, x, outputs = splu(sp.csc_array(E - dt * sp.csr_array(A))).solve, np.zeros(E.shape[0]), []
    for k in range(1, steps + 1):
        x = solve(E @ x + dt * (B @ np.atleast_1d(inputs(k * dt))))
        outputs.append(C @ x)
    return np.array(outputs)


def relative_error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def worst_output_error(found, true):
    """Each output against its own size, so that a large one cannot hide a small one."""
    return (np.linalg.norm(found - true, axis=0) / np.linalg.norm(true, axis=0)).max()
