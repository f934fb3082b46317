"""Every reported residual is the true one, and within its tolerance, for every way of stepping."""

import numpy as np
import pytest
import scipy.sparse as sp

from tests.support import models, reference

SCHEMES = ["backward_euler", "bdf2", "crank_nicolson"]
ADAPTATIONS = {
    "auto": {"strategy": "auto"},
    "auto, lspg": {"strategy": "auto", "projection": "lspg"},
    "auto, not hyper-reduced": {"strategy": "auto", "hyper_reduction": False},
    "sieve": {"strategy": "sieve"},
    "sieve, lspg": {"strategy": "sieve", "projection": "lspg"},
    "sieve, hyper-reduced": {"strategy": "sieve", "hyper_reduction": True},
    "fixed": {"strategy": "fixed"},
    "fixed, hyper-reduced": {"strategy": "fixed", "hyper_reduction": True},
    "full": {"strategy": "full", "stop_at_tolerance": True},
}


def check(result, relative, true, f, dt, start, *arguments):
    """`true` are the (n, steps) states of an independent solve, from which the tolerance must follow."""
    residuals = reference.residual_norms(f, result.states, dt, start, *arguments)
    standstills = reference.residual_norms(f, true, dt, start, *arguments, standing_still=True)
    np.testing.assert_allclose(result.residuals, residuals, rtol=1e-7, atol=1e-12 * standstills.max())
    shares = result.tolerances / (relative * np.maximum.accumulate(standstills))
    strategy = result.simulation.request.adaptation.strategy
    assert shares[0] == pytest.approx(1) and shares.min() > 0.2
    assert strategy == "fixed" or shares.max() < 1.1
    assert (residuals <= result.tolerances).all() == (strategy != "fixed")
    assert strategy == "fixed" or reference.relative_error(result.states, true) < 2 * relative
    assert (result.dimensions < len(result.states)).any() == (strategy != "full")
    assert (result.summary.full_solves > 0) == (strategy in ("auto", "full"))


@pytest.mark.parametrize("adaptation", ADAPTATIONS)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_linear_model_with_every_part_of_the_form(bench, scheme, adaptation):
    model, grid = models.heat(80), np.linspace(0, 1, 80)
    extra = {
        "V": np.diag(np.ones(79), 1) - np.eye(80),
        "c": grid[:, None] / 80,
        "x0": np.sin(7 * grid) * grid * (1 - grid),
    }
    spec = {
        "parameters": {"k": 1, "v": 0},
        "A": [{"matrix": "A", "coefficient": "k"}, {"matrix": "V", "coefficient": "v"}],
    }
    result = bench.run(
        bench.add({**model, **extra, "D": np.array([[1.0, 2], [3, 4]])}, spec),
        {"step": 0.01, "steps": 90, "scheme": scheme},
        {"inputs": ["sin(9*t)", "t"], "parameters": {"k": 0.5, "v": 0.7}},
        training={
            "runs": [{"inputs": [1, 0], "parameters": {"k": 1, "v": 0}, "steps": 20}],
            "basis_size": 4,
            "reference": "mean",
        },
        tolerance={"relative": 0.02},
        adaptation=ADAPTATIONS[adaptation],
    )

    def inputs(t):
        return np.array([np.sin(9 * t), t])

    def rate(x, t):
        return 0.5 * model["A"] @ x + 0.7 * extra["V"] @ x + model["B"] @ inputs(t) + extra["c"][:, 0]

    slope = sp.csr_array(0.5 * model["A"] + 0.7 * extra["V"])
    true = reference.nonlinear_states(rate, lambda _: slope, extra["x0"], 0.01, 90, scheme, model["E"])
    check(result, 0.02, np.array(list(true)).T, rate, 0.01, extra["x0"], scheme, model["E"])
    feedthrough = np.array([[1, 2], [3, 4]]) @ inputs(0.01 * np.arange(1, 91))
    np.testing.assert_allclose(result.outputs.T, model["C"] @ result.states + feedthrough, atol=1e-12)


@pytest.mark.parametrize("adaptation", ADAPTATIONS)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_nonlinear_model_that_is_long_enough_to_sample(bench, scheme, adaptation):
    result = bench.run(
        "reaction_diffusion",
        {"steps": 45, "scheme": scheme},
        {"resolution": 34},
        training={"runs": [{"steps": 25}], "basis_size": 14, "tree": {"leaves": "dct"}},
        tolerance={"relative": 0.05},
        adaptation=ADAPTATIONS[adaptation],
    )
    rate, slope = reference.reaction_diffusion, reference.reaction_diffusion_slope
    true = np.array(list(reference.nonlinear_states(rate, slope, np.zeros(34**2), 0.01, 45, scheme))).T
    check(result, 0.05, true, rate, 0.01, 0.0, scheme)
    np.testing.assert_allclose(result.outputs[:, 0], result.states.mean(axis=0), atol=1e-13)


@pytest.mark.parametrize("projection", ["galerkin", "lspg"])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_fixed_is_the_classical_rom(bench, projection, nonlinear):
    random, model = np.random.default_rng(0), models.heat(30)
    model["A"] = model["A"].toarray() + np.diag(np.ones(29), 1)
    basis, start = np.linalg.qr(random.standard_normal((30, 4)))[0], random.random(30)
    cubic = 0.1 * nonlinear
    terms = [{"expression": "-0.1*z^3", "arguments": {"z": "identity"}}] * nonlinear
    result = bench.run(
        bench.add({**model, "x0": start}, {"terms": terms}),
        {"step": 0.01, "steps": 5},
        {"inputs": [1, 2]},
        training={"basis": basis.tolist(), "reference": "initial"},
        tolerance={"residual": 1e-9},
        adaptation={"strategy": "fixed", "projection": projection},
    )
    for last, state in zip([start, *result.states.T], result.states.T, strict=False):
        residual = model["E"] @ (state - last) - 0.01 * (
            model["A"] @ state + model["B"] @ [1, 2] - cubic * state**3
        )
        jacobian = model["E"] - 0.01 * (model["A"] - 3 * cubic * np.diag(state**2))
        assert np.abs((basis if projection == "galerkin" else jacobian @ basis).T @ residual).max() < 1e-10
        np.testing.assert_allclose(basis @ basis.T @ (state - start), state - start, atol=1e-12)
    assert (result.dimensions == 4).all()


def test_hyper_reduction_follows_the_exact_rom_and_may_skip_verifying(bench):
    def run(**adaptation):
        training = {"runs": [{"steps": 60}], "basis_size": 25}
        return bench.run(
            "reaction_diffusion",
            {"steps": 60},
            {"resolution": 48},
            training=training,
            adaptation={"strategy": "fixed", **adaptation},
        )

    exact, unverified = run(), run(verify=False)
    assert all(
        len(samples.rows) < 48**2 / 5 for samples in unverified.simulation.strategy.stepper.space.companions
    )
    assert reference.relative_error(unverified.states, exact.states) < 1e-3
    assert np.isnan(unverified.residuals).all() and unverified.summary.max_residual is None
