"""Small models for tests, as dicts of matrices, and files that hold them."""

import io

import numpy as np
import scipy.io
import scipy.sparse as sp


def second_difference(n):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))


def heat(n=200):
    """A finite-element rod with two heaters and two probes."""
    B, C = np.zeros((n, 2)), np.zeros((2, n))
    B[n // 5, 0] = B[n // 2, 1] = C[0, n // 4] = C[1, 2 * n // 3] = 1
    E = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) / (6 * n)
    return {"E": sp.csc_array(E), "A": sp.csc_array(0.1 * n * second_difference(n)), "B": B, "C": C}


def plate(side, dimensions=2):
    laplacian = second_difference(side)
    for _ in range(dimensions - 1):
        laplacian = sp.kronsum(laplacian, second_difference(side))
    n = side**dimensions
    source = np.exp(-(((np.indices((side,) * dimensions) / side - 0.3) ** 2).sum(axis=0)) * 30).reshape(n, 1)
    return {
        "E": sp.eye_array(n, format="csc"),
        "A": sp.csc_array(0.1 * side**2 * laplacian),
        "B": source,
        "C": source.T / n,
    }


def ladder(sections=150, resistance=10.0, capacitance=1e-12, inductance=1e-9):
    """An RLC line with a voltage source, by nodal analysis in SI units. E is singular."""
    nodes = sections + 1
    branches = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(sections, nodes))
    source = sp.csr_array(([1.0], ([0], [0])), shape=(1, nodes))
    leak = sp.diags_array(np.append(np.full(sections, 1e-6), 1 / 50))
    A = sp.block_array(
        [
            [-leak, -branches.T, source.T],
            [branches, -resistance * sp.eye_array(sections), None],
            [-source, None, None],
        ]
    )
    E = sp.diags_array(
        np.concatenate([[0], np.full(sections, capacitance), np.full(sections, inductance), [0]])
    )
    B, C = np.zeros((2 * nodes, 1)), np.zeros((2, 2 * nodes))
    B[-1] = C[0, sections // 3] = C[1, -1] = 1
    return {"E": sp.csc_array(E), "A": sp.csc_array(A), "B": B, "C": C}


def coupled_rods(n=200):
    """Rod 1 heats rod 2 through an algebraic unknown, the flux between them."""
    diffusion, ends = 0.1 * n**2 * second_difference(n), sp.csr_array(np.eye(n)[[n // 2]])
    A = sp.block_array(
        [[diffusion, None, None], [None, 0.2 * diffusion, n * ends.T], [ends, -ends, -sp.eye_array(1)]]
    )
    B, C = np.zeros((2 * n + 1, 1)), np.zeros((2, 2 * n + 1))
    B[n // 3], C[0, n // 4], C[1, n + 2 * n // 3] = n, 1, 1
    return {
        "E": sp.diags_array(np.append(np.ones(2 * n), 0), format="csc"),
        "A": sp.csc_array(A),
        "B": B,
        "C": C,
    }


def rescaled(model, rows, columns):
    """The same model, with its equations and its unknowns in other units."""
    left, right = sp.diags_array(rows), sp.diags_array(columns)
    square = {name: sp.csc_array(left @ model[name] @ right) for name in "EA"}
    return {**square, "B": left @ model["B"], "C": model["C"] @ right}


def badly_scaled():
    """Differential-algebraic models by name, each with its time step and steps."""
    rods, random, ones = coupled_rods(), np.random.default_rng(0), np.ones(401)

    def second_rod(scale):
        return np.concatenate([np.ones(200), np.full(201, scale)])

    return {
        "RLC ladder in SI units": (ladder(), 2e-10, 600),
        "RLC ladder, high impedance": (ladder(resistance=1e6, capacitance=1e-15, inductance=1e-6), 2e-8, 600),
        "rods, second's equations times 1e-4": (rescaled(rods, second_rod(1e-4), ones), 0.01, 600),
        "rods, second's equations times 1e-9": (rescaled(rods, second_rod(1e-9), ones), 0.01, 600),
        "rods, second in units of 1e8": (rescaled(rods, second_rod(1e-8), second_rod(1e8)), 0.01, 600),
        "rods, random scales over 8 decades": (
            rescaled(rods, *10 ** random.uniform(-4, 4, (2, 401))),
            0.01,
            600,
        ),
    }


def mat_bytes(variables, **options):
    stream = io.BytesIO()
    scipy.io.savemat(stream, variables, **options)
    return stream.getvalue()


def market_bytes(matrix, **options):
    stream = io.BytesIO()
    scipy.io.mmwrite(stream, matrix, **options)
    return stream.getvalue()
