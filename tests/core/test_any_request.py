"""Random models under random settings: a run keeps the promise, or fails with one of our own errors."""

import numpy as np
import pytest
import scipy.sparse as sp

from core.errors import RomsieveError
from tests.support import reference

DT, STEPS = 0.1, 12


def random_case(random):
    def pick(*options):
        return options[random.integers(len(options))]

    n, cubic, scheme = (
        pick(1, 2, 3, 9, 40),
        pick(0, 0, 2),
        pick("backward_euler", "bdf2", "crank_nicolson", "steady"),
    )
    A = sp.random_array((n, n), density=pick(0.1, 1.0), rng=random).toarray() / n**0.5 - pick(
        4, 400
    ) * np.eye(n)
    E = np.diag(
        np.where((np.arange(n) == 1) & pick(False, scheme != "crank_nicolson"), 0.0, 1 + random.random(n))
    )
    model = {"E": E, "A": A, "B": pick(0, 1, 1) * random.random((n, 1)), "x0": pick(0, 1) * random.random(n)}
    model["C"] = np.array([np.full(n, 1 / n), np.eye(n)[-1]])
    strategy = pick("auto", "auto", "sieve", "sieve", "fixed", "full")
    request = {
        "tolerance": pick(None, None, None, {"relative": 0.1}, {"relative": 1e-9}, {"residual": 1e-5}),
        "training": {
            "runs": [{"steps": pick(1, 4), "inputs": [pick(0, 1)]}],
            "basis_size": pick(1, 2, 50),
            "reference": pick("zero", "initial", "mean"),
            "tree": {
                "leaves": pick("kronecker", "dct", "wavelet"),
                "method": pick("kmeans", "partition"),
                "children": pick(2, 8),
            },
        },
        "adaptation": {
            "strategy": strategy,
            "verify": True,
            "projection": pick("galerkin", "lspg"),
            "hyper_reduction": pick(True, False),
            "compression": pick("pod", "pod", "reset", "none"),
            "compress_every": pick(1, 3, None),
            "max_dimension": pick(None, 1, 6),
            "output": pick(None, "y1"),
            "max_learned_size": pick(8, 200),
        },
        "learn": strategy != "fixed",
        "compare": pick(True, False),
    }
    spec = {"terms": [{"expression": "-2*z^3", "arguments": {"z": "identity"}}]} if cubic else None
    return model, spec, cubic, scheme, request


def solved(model, cubic, scheme):
    """The (steps, outputs) values, by Newton's method on dense matrices."""
    E, A, states = model["E"], model["A"], [model["x0"]] * 2

    def rate(x, step):
        return A @ x + model["B"][:, 0] * np.cos(3 * DT * step) - cubic * x**3

    for step in range(1, 2 if scheme == "steady" else STEPS + 1):
        *_, before, last = states
        a, b, known = 1.0, DT, E @ last
        if scheme == "steady":
            a, b, known, step = 0.0, 1.0, 0.0, 0
        elif scheme == "crank_nicolson":
            b, known = DT / 2, known + DT / 2 * rate(last, step - 1)
        elif scheme == "bdf2" and step > 1:
            b, known = 2 * DT / 3, E @ (4 * last - before) / 3
        x = last
        for _ in range(30):
            slope = a * E - b * (A - np.diag(3 * cubic * x**2))
            x = x - np.linalg.solve(slope, a * E @ x - b * rate(x, step) - known)
        states.append(x)
    return np.array(states[2:]) @ model["C"].T


@pytest.mark.parametrize("seed", range(150))
def test_any_request(bench, seed):
    model, spec, cubic, scheme, request = random_case(np.random.default_rng(seed))
    arguments = (
        bench.add(model, spec),
        {"step": DT, "steps": STEPS, "scheme": scheme},
        {"inputs": ["cos(3*t)"]},
    )

    def rate(x, t):
        return model["A"] @ x + model["B"][:, 0] * np.cos(3 * t) - cubic * x**3

    for _ in range(1 + request["learn"]):
        try:
            result = bench.run(*arguments, **request)
        except RomsieveError as error:
            assert (error.code, request["adaptation"]["strategy"]) == ("rom_failed", "fixed"), error
            return
        true = reference.residual_norms(rate, result.states, DT, model["x0"], scheme, model["E"])
        np.testing.assert_allclose(result.residuals, true, rtol=1e-6, atol=1e-11)
        is_fixed = request["adaptation"]["strategy"] == "fixed"
        if request["tolerance"]:
            assert is_fixed or (true <= result.tolerances * (1 + 1e-6) + 1e-11).all()
        elif not (is_fixed and result.simulation.report().warnings):
            outputs = solved(model, cubic, scheme)
            swings = np.abs(outputs - model["C"] @ model["x0"]).max(axis=0)
            assert (np.abs(result.outputs - outputs) <= 1e-3 * swings + 1e-12).all()
        if request["learn"]:
            request = {**request, "training": None, "rom": bench.learn(result)}
