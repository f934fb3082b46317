import cProfile
import pstats

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from core.linalg.orthogonal import GrowingBasis
from core.stepping.stability import amplifies
from tests.support import models, reference
from tests.support.local import finish

TIME = {"step": 0.01, "steps": 200}
CAREFUL = {"relative": 1e-5, "scale_aware": True}


def test_a_learned_linear_rom_loads_nothing_of_size_n(bench):
    name = bench.add(models.plate(40))
    first = bench.run(
        name,
        TIME,
        {"inputs": ["sin(20*t)"]},
        training={"basis_size": 1},
        tolerance={"relative": 1e-4},
        learn=True,
    )
    rom = bench.learn(first)
    stored = bench.library._bundles
    del stored[name]["model"], stored[rom]["basis"], stored[rom]["auxiliary"]
    simulation = bench.start(name, TIME, {"inputs": ["1 + t"]}, rom=rom, tolerance={"relative": 1e-3})
    outputs = np.vstack([batch.records for batch in simulation.batches()])[:, 5:]
    true = reference.backward_euler(**models.plate(40), inputs=lambda t: 1 + t, dt=0.01, steps=200)
    assert first.summary.full_solves > 0 == simulation.summary().full_solves
    assert reference.relative_error(outputs, true) < 1e-4


def test_tiny_residual_norms_keep_their_digits(bench):
    """A Gram matrix would lose them below 1e-8 of the terms."""
    model = models.heat(100)
    result = bench.run(
        bench.add(model), {"step": 0.01, "steps": 40}, {"inputs": [1, "t"]}, tolerance={"residual": 1e-11}
    )
    reduced = result.dimensions < 100
    true = reference.residual_norms(
        lambda x, t: model["A"] @ x + model["B"] @ [1, t], result.states, 0.01, E=model["E"]
    )
    assert reduced.sum() > 20
    np.testing.assert_allclose(result.residuals[reduced], true[reduced], atol=2e-15)


def test_a_learned_basis_stays_bounded_and_keeps_the_promise(bench):
    size, random = 150, np.random.default_rng(0)
    model = {**models.heat(size), "B": np.eye(size)[:, ::3]}
    name, origin, sizes = bench.add(model), {}, []
    for _ in range(200):
        heater = int(random.integers(50))
        inputs = [float(index == heater) for index in range(50)]
        request = {
            "tolerance": {"relative": 1e-3},
            "adaptation": {"max_learned_size": 30},
            "learn": True,
            **origin,
        }
        result = bench.run(name, {"step": 0.01, "steps": 20}, {"inputs": inputs}, **request)
        origin = {"rom": bench.learn(result)}
        stored = bench.library.open(origin["rom"])
        sizes.append((len(stored.load("basis")), len(stored.load("auxiliary")[0])))
    true = reference.residual_norms(
        lambda x, t: model["A"] @ x + model["B"] @ inputs, result.states, 0.01, E=model["E"]
    )
    np.testing.assert_allclose(result.residuals, true, atol=1e-13)
    assert (true <= result.tolerances).all()
    assert (np.max(sizes, axis=0) <= [30, 50 + 2 * 30]).all()
    assert result.summary.max_dimension > 30


@pytest.mark.parametrize("strategy", ["auto", "sieve", "full"])
def test_a_nonlinear_model_learns_what_its_training_lacked(bench, strategy):
    arguments = "reaction_diffusion", {"steps": 60}, {"resolution": 36}
    training = {"runs": [{"steps": 5}], "basis_size": 3, "tree": {"leaves": "dct"}}
    first = bench.run(
        *arguments,
        training=training,
        tolerance={"relative": 0.01},
        adaptation={"strategy": strategy},
        learn=True,
    )
    rom = bench.learn(first)
    for later in ("auto", "sieve"):
        again = bench.run(*arguments, rom=rom, tolerance={"relative": 0.05}, adaptation={"strategy": later})
        assert again.summary.full_solves == again.summary.refinements == 0
        assert (
            reference.residual_norms(reference.reaction_diffusion, again.states, 0.01) <= again.tolerances
        ).all()


def test_adapting_is_capped_where_it_cannot_pay(bench, monkeypatch):
    """A shock leaves every basis behind. The work is counted from outside, as calls and as vectors."""
    entries, extend = [], GrowingBasis.extend

    def counted_extend(basis, vectors, drop):
        entries.append(vectors.size * (basis.size + len(vectors)))
        return extend(basis, vectors, drop)

    def work(strategy):
        arguments = "burgers", {"step": 0.02, "steps": 1000}, {"resolution": 4000}
        adaptation = {"strategy": strategy, "stop_at_tolerance": True}
        simulation = bench.start(*arguments, tolerance={"relative": 1e-5}, adaptation=adaptation)
        entries.clear()
        with cProfile.Profile() as profile:
            list(simulation.batches())
        return pstats.Stats(profile).total_calls, sum(entries) / (4000 * 1000), simulation.summary()

    monkeypatch.setattr(GrowingBasis, "extend", counted_extend)
    (full_calls, _, _), (calls, passes, summary) = work("full"), work("auto")
    assert summary.reduced_steps < 200 and summary.refinements > 0
    assert calls < 1.25 * full_calls and passes < 20  # over the state, in each step: less than one solve's


def test_a_long_run_compresses_its_basis_on_the_way(bench, monkeypatch):
    monkeypatch.setattr("core.strategies.auto.strategy._ROOM_TO_GROW", 16)
    model = {**models.heat(300), "B": np.eye(300)[:, ::30]}
    inputs = [f"pulse(t, {index}, {index + 1})" for index in range(10)]
    result = bench.run(
        bench.add(model),
        {"step": 0.01, "steps": 1000},
        {"inputs": inputs},
        tolerance={"relative": 1e-3},
        learn=True,
    )

    def rate(x, t):
        return model["A"] @ x + model["B"] @ (np.floor(t) == np.arange(10))

    assert result.summary.compressions > 0
    np.testing.assert_allclose(
        result.residuals, reference.residual_norms(rate, result.states, 0.01, E=model["E"]), atol=1e-13
    )


@pytest.mark.parametrize("strategy", ["auto", "sieve"])
def test_training_on_zeros_gives_an_empty_basis_that_grows(bench, strategy):
    model = models.heat(50)
    result = bench.run(
        bench.add(model),
        TIME,
        {"inputs": ["step(t - 1)", 0]},
        tolerance=CAREFUL,
        adaptation={"strategy": strategy},
    )
    true = reference.backward_euler(**model, inputs=lambda t: [t >= 1, 0.0], dt=0.01, steps=200)
    assert result.dimensions[0] == 0 and "rank 0" in result.simulation.notes[0]
    assert reference.relative_error(result.outputs, true) < 1e-4


@pytest.mark.parametrize("strategy", ["auto", "sieve", "full"])
def test_a_model_at_rest_is_held_to_round_off(bench, strategy):
    model = models.heat(50)
    rest = np.linalg.solve(model["A"].toarray(), -model["B"] @ [1, 1])
    result = bench.run(
        bench.add({**model, "x0": rest}),
        TIME,
        {"inputs": [1, 1]},
        tolerance=CAREFUL,
        adaptation={"strategy": strategy},
    )
    assert 0 < result.tolerances.min() <= result.tolerances.max() < 1e-12
    assert (result.residuals <= result.tolerances).all()


@pytest.mark.parametrize("strategy", ["auto", "sieve"])
def test_an_unstable_rom_of_a_stable_model_loosens_nothing(bench, strategy):
    """Along the basis the model seems to grow, with a residual of only 5 % of the motion."""
    A = scipy.linalg.block_diag([[1, 100], [-0.05, -2]], -np.eye(3))
    model = {"E": np.eye(5), "A": A, "B": np.eye(5)[:, :1], "C": np.eye(5)[:1]}
    result = bench.run(
        bench.add(model),
        {"step": 0.05, "steps": 600},
        {"inputs": [1]},
        training={"basis": [[1, 0, 0, 0, 0]]},
        tolerance={"relative": 0.1},
        adaptation={"strategy": strategy},
    )
    true = reference.backward_euler(**model, inputs=lambda t: 1.0, dt=0.05, steps=600)
    # Over the whole run, the error is no more than a tenth of the load could cause in the true model.
    responses = [np.linalg.matrix_power(np.linalg.inv(np.eye(5) - 0.05 * A), k)[0] for k in range(1, 601)]
    reach = 0.1 * 0.05 * np.cumsum(np.linalg.norm(responses, axis=1))
    assert (np.abs(result.outputs - true)[:, 0] <= reach * (0.001 if strategy == "auto" else 1)).all()
    assert result.outputs[-1] == pytest.approx(true[-1], rel=0.05)
    assert (result.dimensions > 1).all() and result.tolerances.max() <= 0.1 * 0.05 * (1 + 1e-9)


def test_growth_is_told_from_transients_and_integrators():
    assert amplifies(np.array([[1.01]]), None, 500)
    assert amplifies(np.array([[1.5]]), np.array([[-0.49]]), 500)
    assert not amplifies(np.array([[0.9, 1e4], [0, 0.9]]), None, 500)
    assert not amplifies(np.array([[1, 0.1], [0, 1]]), None, 500)


@pytest.mark.parametrize("tolerance", [None, CAREFUL])
@pytest.mark.parametrize("name", models.badly_scaled())
def test_badly_scaled_models_are_right(bench, name, tolerance):
    """By default every step is reduced, unless a basis would lose an output's digits, as a tiny current's."""
    model, dt, steps = models.badly_scaled()[name]
    rate = 30 / (dt * steps)
    arguments = bench.add(model), {"step": dt, "steps": steps}, {"inputs": [f"1 + sin({rate}*t)"]}
    result = bench.run(*arguments, tolerance=tolerance)
    true = reference.backward_euler(**model, inputs=lambda t: 1 + np.sin(rate * t), dt=dt, steps=steps)
    assert (reference.swing_errors(result.outputs, true) < 1e-3).all()
    assert tolerance or "high impedance" in name or (result.dimensions < 60).all()


def test_results_do_not_depend_on_the_clock(bench, monkeypatch):
    def run():
        return finish(bench.start("fitzhugh_nagumo", {"steps": 300}, adaptation={"strategy": "auto"})).records

    usual = run()
    monkeypatch.setattr("core.analyses.simulation._BATCH_SECONDS", 0.0)
    assert (run() == usual).all()


def test_parameters_that_act_on_regions_keep_the_residual_exact(bench):
    """Their rows have residual factors of their own. A small cap makes learning compress those."""
    model, random = models.plate(20), np.random.default_rng(0)
    regions = {f"A{i + 1}": sp.diags_array(-30.0 * (np.arange(400) // 20 == 4 * i + 3)) for i in range(4)}
    name, origin = bench.add({"A0": model["A"], "B": model["B"], **regions}), {}
    for weights in 10 ** random.uniform(-1, 1, (8, 4)):
        problem = {"inputs": [1], "parameters": {f"mu{i + 1}": weight for i, weight in enumerate(weights)}}
        request = {"tolerance": {"relative": 1e-3}, "adaptation": {"max_learned_size": 24}, "learn": True}
        result = bench.run(name, {"step": 0.01, "steps": 60}, problem, **request, **origin)
        origin = {"rom": bench.learn(result)}
        A = model["A"] + sum(
            weight * region for weight, region in zip(weights, regions.values(), strict=True)
        )
        true = reference.residual_norms(lambda x, t, A=A: A @ x + model["B"][:, 0], result.states, 0.01)
        np.testing.assert_allclose(result.residuals, true, atol=1e-14)
        assert (result.dimensions < 400).all()
    assert len(result.simulation.strategy.inner.space.companions) == 5 and result.summary.max_dimension > 24
