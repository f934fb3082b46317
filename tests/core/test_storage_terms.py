"""Terms under d/dt, held to a plain solve, to the balance of energy and to Neumann's melting front."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erf, erfc

from core.errors import InputError
from core.packing import pack, unpack
from tests.support import conduction
from tests.support.conduction import FULL, GRID, H_OF_T, K_OF_T, LOADS, SCHEMES, TIME, Body, Grid, melting
from tests.support.local import finish, model_of
from tests.support.reference import swing_errors

BODY = Body(GRID, LOADS, None, K_OF_T, H_OF_T)
SMALL = Grid(8)
pytestmark = pytest.mark.usefixtures("any_cost_is_allowed")


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("E", [None, SMALL.consistent], ids=["alone", "beside E"])
def test_every_scheme_differences_the_storage(bench, scheme, E):
    body = Body(SMALL, [100 * SMALL.spot(0.3, 0.3)], E, K_OF_T, H_OF_T, wall=320)
    result = conduction.run(bench, body, scheme, **FULL)
    np.testing.assert_allclose(result.states.T, conduction.true_states(body, scheme), atol=1e-6)


@pytest.mark.parametrize(
    ("strategy", "scheme"), [*(("auto", scheme) for scheme in SCHEMES), ("sieve", "bdf2")]
)
def test_a_rom_holds_the_storage(bench, strategy, scheme):
    result = conduction.run(bench, BODY, scheme, adaptation={"strategy": strategy})
    errors = swing_errors(result.outputs, conduction.probed(conduction.true_states(BODY, scheme)), 300)
    assert errors.max() < 1e-3 and conduction.is_reduced(result)


def test_a_long_storage_term_is_sampled(bench):
    grid = Grid(70)
    body = Body(grid, [300 * grid.spot(0.3, 0.3)], None, None, H_OF_T)
    result = conduction.run(bench, body, compare=True)
    assert max(result.summary.output_errors.values()) < 1e-3 and conduction.is_reduced(result)
    assert result.simulation.strategy.rom.space.points < grid.size / 3 and result.checked.sum() <= 12


def test_a_rom_checks_every_step_of_a_melting(bench):
    body = Body(GRID, LOADS, enthalpy=melting(310, 20, 30))
    result = conduction.run(bench, body, compare=True, tolerance={"output": 1e-2})
    assert max(result.summary.output_errors.values()) < 1e-2 and conduction.is_reduced(result)
    assert result.checked.all() and result.states.max() > 330


@pytest.mark.parametrize("strategy", ["auto", "sieve"])
def test_reported_residuals_are_true(bench, strategy):
    body, inputs = Body(SMALL, [100 * SMALL.spot(0.3, 0.3)], None, K_OF_T, H_OF_T), conduction.input_values
    result = conduction.run(bench, body, adaptation={"strategy": strategy}, tolerance={"residual": 1e-3})
    states = [body.start(inputs), *result.states.T]
    true = [body.residual(states[:end], inputs, TIME["step"], "backward_euler") for end in range(2, 62)]
    assert result.residuals == pytest.approx(np.linalg.norm(true, axis=1), abs=1e-9)
    assert result.residuals.max() <= 1e-3 and result.summary.reduced_steps > 40


def test_a_fixed_rom_knows_its_error(bench):
    result = conduction.run(bench, BODY, adaptation={"strategy": "fixed"}, compare=True)
    for name, true in result.summary.output_errors.items():
        assert 1e-3 < true < result.summary.estimated_errors[name] < 3 * true


def test_a_stored_rom_serves_a_series_of_jobs(bench):
    model, half = bench.add(*BODY.upload()), {**TIME, "steps": 30}
    conduction.run(bench, BODY, "bdf2", model, tolerance={"output": 1e-4})
    first = conduction.run(bench, BODY, "bdf2", model, half)
    second = conduction.run(bench, BODY, "bdf2", model, half, after=first)
    true = conduction.probed(conduction.true_states(BODY, "bdf2"))
    assert swing_errors(np.vstack([first.outputs, second.outputs]), true, 300).max() < 1e-3
    assert first.summary.full_solves == 0 and conduction.is_reduced(second)


@pytest.mark.parametrize("strategy", ["full", "auto"])
@pytest.mark.parametrize(
    ("scheme", "power"), [("backward_euler", 3000), ("bdf2", -3000), ("crank_nicolson", 3000)]
)
def test_energy_is_conserved_across_a_range_narrower_than_a_step(bench, monkeypatch, strategy, scheme, power):
    monkeypatch.undo()  # a front is not worth reducing, and `auto` has to find that out
    grid = Grid(21)
    body = Body(
        grid, [power * grid.spot(0.3, 0.3, radius=0.4)], enthalpy=melting(300 + power / 150, 1e-3, 100)
    )
    time = {"step": 0.004, "steps": 16, "scheme": scheme}
    result = bench.run(bench.add(*body.upload()), time, {"inputs": [1]}, adaptation={"strategy": strategy})
    gains = [(body.stored(x) - body.stored(300 + 0 * x)).sum() for x in result.states.T]
    assert gains == pytest.approx(power * 0.004 * np.arange(1, 17), rel=1e-8)
    assert (np.abs(result.states[:, -1] - 300) > 20.001).mean() > 0.6


@pytest.mark.parametrize("sign", [1, -1], ids=["melting", "freezing"])
def test_a_front_may_cross_dozens_of_cells_in_a_step(bench, sign):
    body = Body(Grid(201, 1), enthalpy=melting(300 + 20 * sign, 1e-3, 100), wall=300 + 100 * sign)
    result = bench.run(bench.add(*body.upload()), {"step": 0.03, "steps": 12}, **FULL)
    states = [body.start(lambda _: []), *result.states.T]
    residuals = [body.residual(states[:end], lambda _: [], 0.03, "backward_euler") for end in range(2, 14)]
    assert np.abs(residuals).max() < 1e-9 and result.summary.full_solves < 500


def test_the_sieve_gets_across_a_narrow_range(bench):
    body = Body(SMALL, [1500 * SMALL.spot(0.3, 0.3, radius=0.3)], enthalpy=melting(320, 0.01, 100))
    more = {"adaptation": {"strategy": "sieve"}, "compare": True}
    result = bench.run(bench.add(*body.upload()), {"step": 0.004, "steps": 16}, {"inputs": [1]}, **more)
    assert max(result.summary.output_errors.values()) < 1e-3 and (result.states[:, -1] > 321).mean() > 0.3


@pytest.mark.parametrize(("strategy", "width"), [("full", 0.01), ("sieve", 30)])
def test_a_checkpoint_reproduces_the_run(bench, monkeypatch, strategy, width):
    monkeypatch.setattr("core.analyses.simulation._BATCH_SECONDS", 0.0)
    spec = {"probes": {"hot": "max all"}, "tables": {"k": {"at": [300, 320], "values": [1, 0.9]}}}
    body = Body(SMALL, [1500 * SMALL.spot(0.3, 0.3)], None, K_OF_T, melting(320, width, 100), "wall", spec)
    request = bench.add(*body.upload()), {"step": 0.002, "steps": 40}, {"inputs": ["pulse(t, 0, 0.02)", 310]}
    original, resumed = (bench.start(*request, adaptation={"strategy": strategy}) for _ in range(2))
    rows = []
    for batch in original.batches():
        rows.append(batch.records)
        if not resumed.step and original.step >= 8:
            resumed.restore(unpack(bytearray().join(pack(original.snapshot()))))
    first = resumed.step
    assert (finish(resumed).records == np.vstack(rows)[first:]).all() and first < 40
    assert resumed.warnings == original.warnings and "leaves the range" in resumed.warnings[-1]


def test_neumanns_melting_front(bench):
    grid, latent, end = Grid(401, 1), 100, 0.02
    body = Body(grid, enthalpy=melting(320, 0.01, latent), wall=400)
    found = bench.run(bench.add(*body.upload()), {"end": end, "steps": 100, "scheme": "bdf2"}, **FULL).states
    rate = brentq(lambda s: np.exp(-s * s) * (80 / erf(s) - 20 / erfc(s)) - latent * s * np.pi**0.5, 0.01, 3)
    scaled = grid.points[:, 0] / (2 * end**0.5)
    true = np.where(scaled < rate, 400 - 80 * erf(scaled) / erf(rate), 300 + 20 * erfc(scaled) / erfc(rate))
    assert np.abs(found[:, -1] - true).max() < 0.5
    assert (found[:, -1] > 320).sum() == pytest.approx((scaled < rate).sum(), abs=1)


def test_a_steady_state_ignores_the_storage(bench):
    body = Body(SMALL, [100 * SMALL.spot(0.3, 0.3)], None, K_OF_T, H_OF_T, wall=320)
    steady = bench.run(bench.add(*body.upload()), {"scheme": "steady"}, {"inputs": [1]}, **FULL).states[:, 0]
    assert steady == pytest.approx(body.solve(lambda _: [1], 1e6, 2)[-1], abs=1e-6)


@pytest.mark.parametrize(
    ("variables", "term", "says"),
    [
        ({"A": [[-1.0]]}, {"expression": "t*z"}, "cannot read the time or an input"),
        ({"A": [[-1.0]]}, {"expression": "u1*z"}, "as 'u1' is"),
        ({"A": [[-1.0]]}, {"expression": "2"}, "must read the state"),
        ({"M": [[1.0]], "K": [[1.0]]}, {"expression": "z"}, "second-order model has no storage"),
    ],
)
def test_refusals(variables, term, says):
    with pytest.raises(InputError, match=says):
        model_of(
            {**variables, "B": [[1.0]]},
            {"terms": [{"arguments": {"z": "identity"}, "storage": True, **term}]},
        )


def test_an_e_that_is_left_out_is_doubted():
    spec = {"terms": [{"expression": "z^3", "arguments": {"z": "identity"}, "storage": True}]}
    (_, implied), (_, declined) = (
        model_of({"A": [[-1.0]], "B": [[1.0]]}, s) for s in (spec, {**spec, "E": None})
    )
    assert '"E": null' in implied.warnings[0] and not any(" E" in note for note in declined.notes)
