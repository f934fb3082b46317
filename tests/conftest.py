import os
from pathlib import Path

# Before NumPy loads: on small matrices, more threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from tests.support.local import Bench
from tests.support.service import Service

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "public_folder" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def bench():
    return Bench()


@pytest.fixture
def any_cost_is_allowed(monkeypatch):
    """Models that a test can afford are too small to repay a ROM."""
    monkeypatch.setattr("core.budget.Budget.allows", lambda *_: True)


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("service"), "--workers", "2") as running:
        yield running


@pytest.fixture
def api(service):
    return service.api


@pytest.fixture(scope="session")
def public_folder():
    folder = Path(os.environ.get("BENCHMARK_MODELS") or "absent").resolve()
    if not folder.is_dir():
        pytest.skip("BENCHMARK_MODELS does not name a folder of public models")
    return folder
