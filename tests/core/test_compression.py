import numpy as np
import pytest

from core.sieve.compression import Compressor
from core.sieve.frontiers import Meet
from core.sieve.metrics import ProjectedMetrics
from tests.core.sieving import explicit_columns, random_sieve, random_splits


def run_window(random, basis, compressor, rounds):
    """Snapshots in ever finer bases. Returns them explicitly, in leaf order."""
    snapshots = []
    for _ in range(rounds):
        compressor.prolongate(basis.split(random_splits(random, basis)))
        weights = random.standard_normal(basis.dimension)
        compressor.record(basis.active, weights)
        snapshots.append(weights @ explicit_columns(basis)[basis.active])
    return np.array(snapshots)


def start(seed, memory=0, size=120):
    random = np.random.default_rng(seed)
    prepared, basis = random_sieve(random, size)
    metrics = ProjectedMetrics(prepared.tree, prepared.metrics)
    return random, prepared.original, basis, Compressor(prepared.tree, metrics, 3, 1e-6, memory)


def modes_of(snapshots, original):
    _, values, vectors = np.linalg.svd(snapshots - snapshots @ original.T @ original, full_matrices=False)
    return vectors[values > 1e-6 * np.linalg.norm(snapshots, 2)]


@pytest.mark.parametrize("seed", range(10))
def test_many_compressions_match_the_explicit_metric_and_svd(seed):
    """Deep and shallow windows alternate at random, so the meet moves both down and up."""
    random, original, basis, compressor = start(seed)
    inactive = 0
    for _ in range(15):
        snapshots = run_window(random, basis, compressor, int(random.integers(1, 7)))
        columns = explicit_columns(basis)
        inactive += len(columns) - basis.dimension
        corrector = compressor.metrics.corrector(Meet(basis.tree, basis.columns, len(basis.sources)))
        np.testing.assert_allclose(corrector.T @ corrector, columns @ columns.T, atol=1e-9)

        compressed = basis.combine(compressor.compress(basis.columns).T)
        expected = modes_of(snapshots, original)
        np.testing.assert_allclose(compressed[:3], original, atol=1e-14)
        np.testing.assert_allclose(np.abs(compressed[3:] @ expected.T), np.eye(len(expected)), atol=1e-7)
        assert compressor.metrics.drift() < 1e-9
        basis.reset(compressed)
    assert inactive, "the metric was never singular"


def test_a_long_memory_is_the_pod_of_all_snapshots():
    random, original, basis, compressor = start(0, memory=2**31)
    windows = []
    for _ in range(4):
        windows.append(run_window(random, basis, compressor, 3))
        basis.reset(basis.combine(compressor.compress(basis.columns).T))
    expected = modes_of(np.vstack(windows), original)
    np.testing.assert_allclose(np.abs(basis.sources[3:] @ expected.T), np.eye(len(expected)), atol=1e-6)


def test_compression_reads_no_long_vector():
    random, original, basis, compressor = start(1, size=5000)
    run_window(random, basis, compressor, 2)
    original[:] = np.nan
    assert np.isfinite(compressor.compress(basis.columns)).all()


def test_metrics_can_restart_from_explicit_vectors():
    random, _, basis, compressor = start(2)
    run_window(random, basis, compressor, 4)
    basis.reset(basis.combine(compressor.compress(basis.columns).T) + 1e-3 * random.random(120))
    compressor.metrics.reset(basis.sources)
    run_window(random, basis, compressor, 3)
    corrector = compressor.metrics.corrector(Meet(basis.tree, basis.columns, len(basis.sources)))
    np.testing.assert_allclose(
        corrector.T @ corrector, explicit_columns(basis) @ explicit_columns(basis).T, atol=1e-12
    )
