"""A run that is restored from a checkpoint goes on exactly as it would have."""

import numpy as np
import pytest

from core.accuracy.acceptance import Acceptance
from core.packing import pack, unpack
from tests.core.test_promise import ADAPTATIONS
from tests.support import models, reference, traps
from tests.support.local import finish

pytestmark = pytest.mark.slow


def arguments(bench, kind):
    training = {"runs": [{"steps": 12}], "basis_size": 5, "tree": {"leaves": "dct"}}
    if kind == "nonlinear":
        return ("reaction_diffusion", {"steps": 36, "scheme": "bdf2"}, {"resolution": 33}), training
    if kind == "banded":
        return ("fitzhugh_nagumo", {"steps": 70}, {"resolution": 100}), training
    problem = {"inputs": ["sin(9*t)", "step(t - 0.3)"]}
    return (
        bench.add(models.heat(150)),
        {"step": 0.01, "steps": 70, "scheme": "crank_nicolson"},
        problem,
    ), training


RUNS = [
    (kind, name, {"relative": 0.05}) for kind in ("linear", "nonlinear", "banded") for name in ADAPTATIONS
]
RUNS += [
    (kind, name, {"output": 1e-2}) for kind in ("linear", "banded") for name in ("auto", "sieve", "fixed")
]


@pytest.mark.parametrize(("kind", "adaptation", "tolerance"), RUNS)
def test_checkpoints_reproduce_the_run(bench, monkeypatch, kind, adaptation, tolerance):
    monkeypatch.setattr("core.analyses.simulation._BATCH_SECONDS", 0.0)
    positional, training = arguments(bench, kind)
    request = {
        "training": training,
        "tolerance": tolerance,
        "adaptation": {**ADAPTATIONS[adaptation], "compress_every": 8},
        "compare": True,
        "learn": "fixed" not in adaptation,
    }
    original, rows, checkpoints = bench.start(*positional, **request), [], []
    for batch in original.batches():
        rows.append(batch.records)
        checkpoints.append((original.step, bytearray().join(pack(original.snapshot()))))
    rows, expected = np.vstack(rows), original.summary().model_dump(exclude={"seconds"})
    for step, packed in checkpoints[:: max(1, len(checkpoints) // 3)]:
        resumed = bench.start(*positional, **request)
        resumed.restore(unpack(packed))
        if step < len(rows):
            assert (finish(resumed).records == rows[step:]).all()
        assert resumed.summary().model_dump(exclude={"seconds"}) == expected


@pytest.mark.parametrize("forgotten", ["peak", "state_peak", "output_peaks"])
def test_all_that_a_threshold_rests_on_is_in_the_checkpoint(bench, monkeypatch, forgotten):
    """After a pulse the standstill, the state and a faint output all fall below their peaks."""
    monkeypatch.setattr("core.analyses.simulation._BATCH_SECONDS", 0.0)
    model = {**traps.spring_chain(8), "damping": 0.5 * np.eye(8), "C": [[1.0, 0, 0, 0, 0, 0, 0, -0.999]]}
    model["B"], model["x0"] = np.ones((8, 1)), np.zeros(8)
    positional = (
        bench.add(model),
        {"step": 0.02, "steps": 300},
        {"inputs": ["pulse(t, 0, 0.1) + 0.2*sin(3*t)"]},
    )
    request = {"tolerance": {"relative": 0.01, "scale_aware": True}, "adaptation": {"strategy": "sieve"}}
    original, rows, snapshots = bench.start(*positional, **request), [], []
    for batch in original.batches():
        rows.append(batch.records)
        snapshots.append(bytearray().join(pack(original.snapshot())))

    def goes_on_alike(step):
        resumed = bench.start(*positional, **request)
        resumed.restore(unpack(snapshots[step - 1]))
        return (finish(resumed).records == np.vstack(rows[step:])).all()

    assert all(goes_on_alike(step) for step in (6, 60, 200))
    changing = {name for name in vars(original.strategy.acceptance) if not name.startswith("_")}
    assert changing - {"spec", "enforced"} == set(Acceptance.saved)
    monkeypatch.setattr(Acceptance, "saved", tuple(set(Acceptance.saved) - {forgotten}))
    assert not all(goes_on_alike(step) for step in (6, 60, 200))


@pytest.mark.parametrize("shared", [False, True])
def test_a_comparison_holds_up_neither_progress_nor_checkpoints(bench, monkeypatch, shared):
    """The ROM takes all its steps at once. With no time for a batch, each holds one step."""
    monkeypatch.setattr("core.analyses.simulation._BATCH_SECONDS", 0.0)
    monkeypatch.setattr("core.accuracy.comparison._STRETCH_STEPS", 7)
    positional = bench.add(models.heat(60)), {"step": 0.01, "steps": 40}, {"inputs": [1, "t"]}, shared
    original, resumed = (bench.start(*positional, compare=True) for _ in range(2))
    batches = original.batches()
    assert [len(next(batches).records) for _ in range(10)] == [1] * 10
    assert original.comparison.solved <= 14 and original.can_resume
    resumed.restore(unpack(bytearray().join(pack(original.snapshot()))))
    ahead = [next(resumed.batches()) for _ in range(15)]  # which the original then finds solved
    details = np.vstack([batch.details for batch in batches])
    true = reference.backward_euler(**models.heat(60), inputs=lambda t: [1, t], dt=0.01, steps=40)
    np.testing.assert_allclose(details[:, 2:], true[10:], rtol=1e-10, atol=1e-15)
    assert (np.vstack([batch.details for batch in ahead]) == details[:15]).all()


def test_a_krylov_run_resumes_too(bench, monkeypatch):
    monkeypatch.setattr("core.analyses.simulation._BATCH_SECONDS", 0.0)
    positional = bench.add(models.plate(26, 3)), {"step": 0.01, "steps": 8}, {"inputs": ["t"]}
    original, resumed = (bench.start(*positional, adaptation={"strategy": "full"}) for _ in range(2))
    batches = original.batches()
    for _ in range(4):
        next(batches)
    resumed.restore(unpack(bytearray().join(pack(original.snapshot()))))
    assert (finish(resumed).records == np.vstack([batch.records for batch in batches])).all()
    assert resumed.strategy.solver.jacobian.solver.iterative
