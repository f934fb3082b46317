"""A run goes on from the states that another worker reported, though it would not have come to them."""

import numpy as np
import pytest

from core.discrete import records
from core.packing import packed, unpack
from tests.core.test_promise import ADAPTATIONS
from tests.support import models, reference

STEPS, DT = 90, 0.01
ROD = models.heat(150)


def loads(t):
    return np.array([np.sin(9 * t), t])


def arguments(bench, kind):
    """Those of `Bench.start`, and those of `reference.residual_norms` but for the states."""
    if kind == "nonlinear":
        time = {"step": DT, "steps": STEPS, "scheme": "bdf2"}
        return ("transmission_line", time, {"resolution": 300}), (
            reference.transmission_line,
            DT,
            0.0,
            "bdf2",
        )
    time = {"step": DT, "steps": STEPS, "scheme": "crank_nicolson"}
    return (bench.add(ROD), time, {"inputs": ["sin(9*t)", "t"]}), (
        *(lambda x, t: ROD["A"] @ x + ROD["B"] @ loads(t), DT, 0.0, "crank_nicolson", ROD["E"]),
    )


def relay(simulations, seam):
    """The batches of the first up to the seam, and then those of the second."""
    (first, second), batches = simulations, []
    for batch in first.batches():
        batches.append(batch)
        if first.step >= seam:
            break
    second.take_over(unpack(packed(first.handover())))
    return batches + list(second.batches())


def check(bench, positional, equation, simulations, seam):
    """Returns the records, and each output's largest error over its swing."""
    batches = relay(simulations, seam)
    rows = np.vstack([batch.records for batch in batches])
    states = np.array([state for batch in batches for _, state in batch.states()]).T
    assert rows[:, records.STEP].tolist() == list(range(1, STEPS + 1))
    true = reference.residual_norms(equation[0], states, *equation[1:])
    np.testing.assert_allclose(rows[:, records.RESIDUAL], true, rtol=1e-5, atol=1e-11)
    full, summary = bench.run(*positional, adaptation={"strategy": "full"}), simulations[1].summary()
    errors = reference.swing_errors(
        rows[:, records.OUTPUTS :], full.outputs, full.simulation.problem.resting_outputs
    )
    np.testing.assert_allclose(list(summary.output_errors.values()), errors, rtol=1e-3, atol=1e-8)
    assert summary.max_residual == rows[:, records.RESIDUAL].max()
    assert summary.mean_dimension == pytest.approx(rows[:, records.DIMENSION].mean())
    return rows, errors


@pytest.fixture(autouse=True)
def one_step_to_a_batch(monkeypatch):
    monkeypatch.setattr("core.analyses.simulation._BATCH_SECONDS", 0.0)


@pytest.mark.parametrize("adaptation", ADAPTATIONS)
@pytest.mark.parametrize(("kind", "seam"), [("linear", 1), ("linear", 40), ("nonlinear", 40)])
@pytest.mark.parametrize("tolerance", [{"relative": 0.02}, {"output": 1e-2}])
def test_residuals_stay_true_and_the_tolerance_holds_across_the_seam(
    bench, tolerance, kind, seam, adaptation
):
    positional, equation = arguments(bench, kind)
    is_fixed, request = (
        "fixed" in adaptation,
        {"tolerance": tolerance, "adaptation": {**ADAPTATIONS[adaptation], "verify": True}},
    )
    simulations = [
        bench.start(
            *positional, **request, compare=True, training={"runs": [{"steps": 20}], "basis_size": size}
        )
        for size in (4, 4 if is_fixed else 6)
    ]
    rows, errors = check(bench, positional, equation, simulations, seam)
    assert is_fixed or (rows[:, records.RESIDUAL] <= rows[:, records.TOLERANCE]).all()
    assert is_fixed or errors.max() <= tolerance.get("output", 1)


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_a_job_with_nothing_set_is_taken_over_too(bench, kind):
    positional, equation = arguments(bench, kind)
    request = {
        "tolerance": {"output": 1e-3},
        "adaptation": {"strategy": "auto", "verify": True},
        "compare": True,
    }
    simulations = [bench.start(*positional, **request) for _ in range(2)]
    assert check(bench, positional, equation, simulations, 40)[1].max() <= 1e-3
