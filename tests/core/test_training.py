import tracemalloc

import numpy as np
import pytest

from tests.support import models, reference

TIME = {"step": 0.01, "steps": 30}
FIXED = {"strategy": "fixed"}


def test_more_modes_than_the_rank_gives_the_rank_and_a_note(bench):
    result = bench.run(
        "transmission_line", TIME, training={"runs": [{"steps": 3}], "basis_size": 9}, adaptation=FIXED
    )
    assert (result.dimensions == 3).all() and "rank 3" in result.simulation.notes[0]


def test_energy_chooses_the_size_over_many_runs(bench):
    runs = [{"parameters": {"mu1": mu1}, "steps": 20} for mu1 in (2, 3, 4)]
    full = {"strategy": "full"}
    snapshots = np.hstack(
        [
            bench.run("burgers", {"steps": 20}, {"parameters": run["parameters"]}, adaptation=full).states
            for run in runs
        ]
    )
    squares = np.linalg.svd(snapshots, compute_uv=False) ** 2
    result = bench.run(
        "burgers",
        {"steps": 2},
        training={"runs": runs, "energy": 0.99999, "reference": "zero"},
        adaptation=FIXED,
    )
    assert result.dimensions[0] == np.searchsorted(np.cumsum(squares) / squares.sum(), 0.99999) + 1


@pytest.mark.parametrize("source", ["snapshots", "basis"])
@pytest.mark.parametrize("by_rows", [True, False])
def test_a_users_snapshots_or_basis_replace_training(bench, source, by_rows):
    model = models.heat(50)
    true = reference.backward_euler(**{**model, "C": np.eye(50)}, inputs=lambda t: [1.0, t], dt=0.01, steps=6)
    name = bench.add({**model, source: true if by_rows else true.T})
    result = bench.run(name, {"step": 0.01, "steps": 6}, {"inputs": [1, "t"]}, adaptation=FIXED)
    assert result.simulation.request.training.runs is None and (result.dimensions == 6).all()
    np.testing.assert_allclose(result.states.T, true, atol=1e-9)


@pytest.mark.parametrize("uploaded", [True, False])
def test_a_users_leaf_basis(bench, uploaded):
    """In its eigenvectors, a model driven by one mode needs only that leaf."""
    A = models.second_difference(30).toarray()
    modes = np.linalg.eigh(A)[1]
    name = bench.add({"A": A, "B": modes[:, 7], "Q": modes}, {"leaves": "Q"})
    tree = {
        "leaves": "uploaded" if uploaded else modes.tolist(),
        "sets": [7, [i for i in range(30) if i != 7]],
    }
    training = {"basis": [np.arange(30.0).tolist()], "tree": tree}
    result = bench.run(
        name,
        TIME,
        {"inputs": [1]},
        training=training,
        tolerance={"residual": 1e-12},
        adaptation={"strategy": "sieve"},
    )
    assert result.summary.max_dimension == 2


def test_a_rom_is_shared_by_requests_with_the_same_training(bench):
    def rom(steps, strategy, **training):
        simulation = bench.start(
            "fitzhugh_nagumo", {"steps": steps}, training=training, adaptation={"strategy": strategy}
        )
        return simulation.rom.bundle.cached, sum(key.startswith("tree") for key in bench.library._bundles)

    assert rom(10, "auto") == (False, 0)
    assert rom(20, "sieve") == (True, 1)
    assert rom(20, "sieve", basis_size=4) == (False, 2)


@pytest.mark.parametrize("leaves", ["dct", "wavelet"])
def test_training_memory_is_linear_in_n(bench, leaves):
    def peak(cells):
        training = {"runs": [{"steps": 8}], "tree": {"leaves": leaves, "method": "partition"}}
        tracemalloc.start()
        bench.start(
            "burgers", problem={"resolution": cells}, training=training, adaptation={"strategy": "sieve"}
        )
        traced = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return traced

    assert peak(20_000) < 12 * peak(2_000) < 8 * 20_000**2 / 10
