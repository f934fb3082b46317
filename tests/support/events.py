"""Long runs with short events at random times, solved by SciPy's Radau, which restarts at each edge."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp

from tests.support import models, traps

KINDS = ("pulses", "table", "held", "train", "smooth")


class Load(NamedTuple):
    given: object  # as a request has it
    edges: np.ndarray
    value: Callable


def load(kind, seed, end, width, size=1.0):
    """Three events, each about `width` long."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    starts = (np.arange(3) + rng.uniform(0.05, 0.6, 3)) * end / 3
    widths, heights = width * 10 ** rng.uniform(-0.5, 0.5, 3), size * rng.uniform(0.3, 1, 3)
    events = np.column_stack([starts, starts + widths, heights]).tolist()
    corners = (starts[:, None] + widths[:, None] * [0, rng.uniform(0.1, 0.9), 1]).ravel()
    values = np.outer(heights, [0.5 * (kind == "held"), 1, 0]).ravel()
    table = {"times": [0, *corners.tolist(), end], "values": [0, *values.tolist(), 0]}
    if kind == "table":
        return Load(table, corners, lambda t: np.interp(t, corners, values))
    if kind == "held":
        return Load({**table, "hold": True}, corners, lambda t: values[corners.searchsorted(t, "right") - 1])
    if kind == "smooth":
        text = " + ".join(f"{h}*exp(-((t - {a})/{b - a})^2)" for a, b, h in events)
        edges = np.sort((starts[:, None] + widths[:, None] * [-5, 0, 5]).ravel())
        return Load(text, edges, lambda t: heights @ np.exp(-(((t - starts) / widths) ** 2)))
    if kind == "train":
        (a, b, h), period = events[0], end / 3
        text, starts = f"{h}*pulse(mod(t, {period}), {a}, {b})", a + period * np.arange(3)
        widths, heights = b - a, np.full(3, h)
    else:
        text = " + ".join(f"{h}*pulse(t, {a}, {b})" for a, b, h in events)
    edges = np.sort([*starts, *starts + widths])
    return Load(text, edges, lambda t: heights @ ((starts <= t) & (t < starts + widths)))


@dataclass
class Case:
    """x' = A x + B u + F phi(G x) and y = C x + D u from rest, which is how `variables` behave too."""

    variables: dict
    ode: dict
    end: float
    width: float
    size: float = 1.0
    term: tuple | None = None  # its text, its function and its derivative

    @property
    def spec(self):
        terms = [{"matrix": "F", "expression": self.term[0], "arguments": {"z": "G"}}] if self.term else []
        return {"terms": terms}

    def load(self, kind, seed):
        return load(kind, seed, self.end, self.width, self.size)

    def solve(self, load, times, accuracy=1e-7):
        """The (times, outputs) values, just before each time; and each output's least and greatest."""
        A, C = sp.csc_array(self.ode["A"]), sp.csr_array(self.ode["C"])
        B, D = np.ravel(self.ode["B"]), np.ravel(self.ode.get("D", 0.0))
        F, G = (sp.csr_array(self.ode.get(name, (A.shape[0],) * 2)) for name in "FG")
        _, phi, slope = self.term or (None, np.zeros_like, np.zeros_like)
        state, found, all_found = np.zeros(len(B)), [], []
        scale = self.size * np.abs(B).max() * min(self.width, 1 / np.abs(A.diagonal()).max())
        for first, last in pairwise(np.unique(np.clip([0, *load.edges, times[-1]], 0, times[-1]))):

            def u(s, first=first, last=last):
                return load.value(np.clip(first + s, first * (1 + 1e-13), last * (1 - 1e-13)))

            run = solve_ivp(
                lambda s, x, u=u: A @ x + B * u(s) + F @ phi(G @ x),
                (0, last - first),
                state,
                "Radau",
                dense_output=True,
                rtol=accuracy,
                atol=accuracy * scale,
                jac=lambda _, x: sp.csc_array(A + F @ sp.diags_array(slope(G @ x)) @ G),
            )
            assert run.success
            own = times[(times > first * (1 + 1e-13)) & (times <= last * (1 + 1e-13))] - first
            dense = np.interp(np.arange(0, len(run.t) - 0.9, 0.25), np.arange(len(run.t)), run.t)
            for moments, into in ((own, found), (dense, all_found)):
                into += [C @ run.sol(s) + D * u(s) for s in moments]
            state = run.y[:, -1]
        return np.array(found), np.array([np.min(all_found, axis=0), np.max(all_found, axis=0)])

    def errors(self, load, times, outputs, accuracy=1e-7):
        """Over the swing: the largest at the steps, and that of the peaks, which may lie between them."""
        true, peaks = self.solve(load, times, accuracy)
        swings, outputs_from_rest = np.abs(peaks).max(axis=0), np.vstack([0 * outputs[0], outputs])
        own = np.array([outputs_from_rest.min(axis=0), outputs_from_rest.max(axis=0)])
        return (np.abs(outputs - true) / swings).max(), (np.abs(own - peaks) / swings).max()


def _as_ode(model):
    """With the unknowns that E leaves out eliminated. E is otherwise diagonal."""
    A, B, C = (sp.csr_array(model[name]) for name in "ABC")
    masses = model["E"].diagonal()
    kept, rest = np.flatnonzero(masses), np.flatnonzero(masses == 0)
    solver = sp.csr_array(np.linalg.inv(A[rest][:, rest].toarray()))
    by_state, by_input = -solver @ A[rest][:, kept], -solver @ B[rest]
    scales = sp.diags_array(1 / masses[kept])
    return {
        "A": scales @ (A[kept][:, kept] + A[kept][:, rest] @ by_state),
        "B": (scales @ (B[kept] + A[kept][:, rest] @ by_input)).toarray(),
        "C": C[:, kept] + C[:, rest] @ by_state,
        "D": (C[:, rest] @ by_input).toarray(),
    }


def _rod(n):
    """Heated at one end, which is an output, and so is a point further in."""
    A = sp.lil_array(1e-3 * n**2 * models.second_difference(n))
    A[0, 0] /= 2
    return {"A": A.tocsc(), "B": n * np.eye(n, 1), "C": np.eye(n)[[0, n // 5]]}


def rod(n=300):
    return Case(model := _rod(n), model, 86400.0, 1.0)


def radiating_rod(n=300):
    model = {**_rod(n), "F": -n * np.eye(n, 1), "G": np.eye(1, n)}
    return Case(model, model, 86400.0, 1.0, term=("1e-6*z^4", lambda z: 1e-6 * z**4, lambda z: 4e-6 * z**3))


def hot_plate(side=40):
    """Its conductivity doubles where it is hottest."""
    plate = models.plate(side)
    model = {**plate, "C": np.vstack([plate["C"], np.eye(1, side**2, side**2 // 2 + side // 2)])}
    model |= {"F": plate["A"], "G": sp.eye_array(side**2)}
    return Case(model, model, 3600.0, 0.3, 10.0, ("z^2/2", lambda z: z**2 / 2, lambda z: z))


def coupled_rods():
    """E is singular."""
    return Case(model := models.coupled_rods(), _as_ode(model), 3600.0, 0.1)


def ladder():
    """E is singular, and the source's current jumps with its voltage."""
    return Case(model := models.ladder(40), _as_ode(model), 1e-3, 1e-8)


def spring_chain(n=30, stiffening=0.0):
    chain = traps.spring_chain(n)
    chain["damping"] = np.eye(n) + 2e-3 * chain["K"]
    zero, G = np.zeros((n, n)), np.eye(n)
    ode = {
        "A": np.block([[zero, np.eye(n)], [-chain["K"], -chain["damping"]]]),
        "B": np.vstack([0 * chain["B"], chain["B"]]),
        "C": np.hstack([chain["C"], 0 * chain["C"]]),
    }
    if not stiffening:
        return Case(chain, ode, 600.0, 0.3)
    term = f"-{stiffening}*z^3", lambda z: -stiffening * z**3, lambda z: -3 * stiffening * z**2
    ode |= {"F": np.vstack([zero, G]), "G": np.hstack([G, zero])}
    return Case({**chain, "F": G, "G": G}, ode, 600.0, 0.3, term=term)


def duffing_chain():
    return spring_chain(stiffening=300.0)


CASES = {
    case.__name__: case
    for case in (rod, radiating_rod, hot_plate, coupled_rods, ladder, spring_chain, duffing_chain)
}
