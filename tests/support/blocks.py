"""Conduction in a block of any size, with an independent solve by separation of variables."""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse as sp

from tests.support import models, suite


def _case(model, time, rates, loads, views, **more):
    """Backward Euler on each mode, z' = -rate z + loads u."""
    dt = time["step"]

    def solve(functions):
        runs, kept = [], 1 / (1 + dt * rates)
        for function in functions:
            state, outputs = np.zeros(len(rates)), []
            for step in range(1, time["steps"] + 1):
                state = kept * (state + (dt * function(step * dt)) @ loads)
                outputs.append(views @ state)
            runs.append(outputs)
        return np.array(runs)

    return suite.Case(time, len(loads), solve, model, **more)


def cube(side, time, **changes):
    """`models.plate` in three dimensions, perhaps with another B or C."""
    model = models.plate(side, 3) | changes
    line = 0.4 * side**2 * np.sin(np.pi * np.arange(1, side + 1) / (2 * side + 2)) ** 2

    def in_modes(rows):
        return scipy.fft.dstn(rows.reshape(-1, *[side] * 3), 1, axes=(1, 2, 3), norm="ortho").reshape(
            rows.shape
        )

    rates = (line[:, None, None] + line[:, None] + line).ravel()
    return _case(model, time, rates, in_modes(model["B"].T), in_modes(model["C"]))


def _line(length, values):
    """The mass and the stiffness of linear elements, each with its own coefficient."""
    h = length / len(values)

    def assembled(own, shared):
        return sp.diags_array([shared, np.r_[own, 0] + np.r_[0, own], shared], offsets=[-1, 0, 1])

    return assembled(values * h / 3, values * h / 6), assembled(values / h, -values / h)


def slab(side, time):
    """Trilinear elements on about side^3 nodes: two dies under an interface layer and a cooled lid."""
    wide, high = int(1.26 * side), int(0.63 * side)
    heights = (np.arange(high - 1) + 0.5) / (high - 1)
    conductivity, capacity = (
        np.select([heights < 0.15, heights < 0.25], values[:2], values[2])
        for values in ((130, 3, 200), (1.6e6, 2e6, 2.4e6))
    )
    (M, K), (along, across), stored = (
        _line(0.04, np.ones(wide - 1)),
        _line(0.02, conductivity),
        _line(0.02, capacity)[0],
    )
    across = across + sp.diags_array(2000.0 * (np.arange(high) == high - 1))
    area, spread, x = (
        sp.kron(M, M, "csr"),
        sp.kron(K, M, "csr") + sp.kron(M, K, "csr"),
        np.linspace(0, 0.04, wide),
    )
    dies = np.array(
        [
            np.kron(np.kron(abs(x - a) < 0.004, abs(x - b) < 0.004), np.arange(high) < 0.1 * high)
            for a, b in ((0.01, 0.01), (0.028, 0.025))
        ]
    )
    dies = dies / dies.sum(axis=1, keepdims=True)
    C = np.vstack([dies, np.eye(1, dies.shape[1], dies.shape[1] - 1)])  # and the far corner of the lid
    A = -sp.kron(spread, along, "csr") - sp.kron(area, across, "csr")
    model = {"E": sp.kron(area, stored, "csr"), "A": A, "B": dies.T, "C": C}

    waves, shapes = scipy.linalg.eigh(K.toarray(), M.toarray())
    columns = np.einsum("oijz,ia,jb->aboz", C.reshape(3, wide, wide, high), shapes, shapes, optimize=True)
    rates, views = np.empty((wide, wide, high)), np.empty((3, wide, wide, high))
    along, across, stored = (matrix.toarray() for matrix in (along, across, stored))
    for a, b in zip(*np.triu_indices(wide), strict=True):
        rates[a, b], modes = scipy.linalg.eigh((waves[a] + waves[b]) * along + across, stored)
        rates[b, a], views[:, a, b], views[:, b, a] = (
            rates[a, b],
            columns[a, b] @ modes,
            columns[b, a] @ modes,
        )
    views = views.reshape(3, -1)
    return _case(model, time, rates.ravel(), views[:2], views, amplitude=10.0)
