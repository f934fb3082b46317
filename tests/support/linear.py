"""Linear models for the frequency response and the export, and their transfer functions by SciPy alone."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from tests.support import models


def membrane(side=24, damping=2e-4, free=False):
    """Second order, with many close resonances from about 0.7 Hz. Its sides differ a little in length."""
    line = sp.lil_array(-models.second_difference(side))
    if free:
        line[0, 0] = line[-1, -1] = 1
    K, n = sp.csc_array(side**2 * sp.kronsum(line, 1.13 * line)), side**2
    B, C = np.zeros((n, 1)), np.zeros((2, n))
    B[3 * side + 5] = C[0, 3 * side + 5] = C[1, n - 4 * side - 9] = 1
    return {"M": sp.eye_array(n, format="csc"), "K": K, "B": B, "C": C} | (
        {"damping": damping * K} if damping else {}
    )


def drift(side=24):
    """First order and far from normal: heat that a flow carries over a plate."""
    plate = models.plate(side)
    flow = (
        3
        * side
        * sp.kron(sp.eye_array(side), sp.diags_array([-1.0, 1.0], offsets=[0, -1], shape=(side, side)))
    )
    C = sp.eye_array(side**2, format="csr")[[side**2 // 3 + side - 2, side // 2]].toarray()
    return {**plate, "A": sp.csc_array(plate["A"] + flow), "C": C, "D": np.array([[0.0], [0.002]])}


def power_grid(seed, side=33):
    """A mesh of resistors, half of its nodes with a capacitor, fed by ideal sources through inductors."""
    random, n, one = np.random.default_rng(seed), side**2, sp.eye_array(4)
    links = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(side - 1, side))
    links = sp.vstack([sp.kron(links, sp.eye_array(side)), sp.kron(sp.eye_array(side), links)])
    G = links.T @ sp.diags_array(10 ** random.uniform(0, 2, links.shape[0])) @ links
    places = random.choice(n, 6, replace=False)
    pads = sp.eye_array(n, format="csr")[places[:4]]
    # The unknowns: the mesh's voltages, the sources' voltages, the inductors' and the sources' currents.
    A = sp.block_array(
        [
            [-G, None, pads.T, None],
            [None, None, -one, one],
            [pads, -one, 0.05 * one, None],
            [None, -one, None, None],
        ]
    )
    capacities = 10 ** random.uniform(-12, -11, n) * (random.uniform(size=n) < 0.5)
    B, C = np.zeros((n + 12, 2)), sp.eye_array(n + 12, format="csr")[places[3:]].toarray()
    B[-4:, 0] = B[places[5], 1] = 1
    E = sp.diags_array(np.append(capacities, np.repeat([0, -1e-10, 0], 4)))
    return {"E": sp.csc_array(E), "A": sp.csc_array(A), "B": B, "C": C}


def bladed_disk(blades=12, size=8):
    """Equal blades, coupled weakly near their roots. One is struck, and the farthest is watched too."""
    blade = sp.lil_array(-models.second_difference(size))
    blade[-1, -1] = 1
    ring = sp.csr_array(scipy.linalg.circulant([2, -1, *[0] * (blades - 3), -1]))
    K = size**2 * sp.kron(sp.eye_array(blades), blade) + sp.kron(ring, sp.diags_array(np.eye(size)[1]))
    tips = np.eye(blades * size)[size - 1 :: size]
    M = sp.eye_array(blades * size, format="csc")
    return {
        "M": M,
        "K": sp.csc_array(K),
        "damping": 2e-4 * M,
        "B": tips[:1].T,
        "C": tips[[0, 1, blades // 2]],
    }


def orbit():
    """A of a satellite's motion about a point on a circular orbit: it drifts, and swings in two ways."""
    A = np.eye(6, k=3)
    A[3, [0, 4]], A[4, 3], A[5, 2] = (3e-6, 2e-3), -2e-3, -1e-6
    return A


def transfer(m, points):
    """(points, outputs, inputs), by one sparse solve at each s."""
    values = []
    for s in np.asarray(points, complex):
        if "M" in m:
            matrix = s**2 * m["M"] + m["K"] + (s * m["damping"] if "damping" in m else 0)
        else:
            matrix = s * m.get("E", sp.eye_array(m["A"].shape[0])) - m["A"]
        states = splu(sp.csc_array(matrix)).solve(sp.csc_array(m["B"]).toarray().astype(complex))
        values.append((m["C"] + s * m.get("C_velocity", 0)) @ states + m.get("D", 0))
    return np.array(values)


def spec_of(m):
    return {
        role: role for role in ("damping", "C_velocity", "initial_state", "initial_velocity") if role in m
    }


def over_peaks(found, true):
    """The largest error of any pair, as a share of its peak."""
    return (np.abs(found - true).max(axis=0) / np.abs(true).max(axis=0)).max()
