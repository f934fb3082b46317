import signal
import subprocess
import sys

import psutil
import pytest

from romsieve import _sizing
from tests.support.requests import ENDLESS
from tests.support.service import ROMSIEVE, Service, clean_environment, gone, until

pytestmark = pytest.mark.slow


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_stopping_leaves_no_process_behind(tmp_path, how):
    with Service(tmp_path, "--workers", "1") as service:
        events = service.api.events(service.api.submit(ENDLESS))
        until(lambda: next(events)[0] == "step", pause=0)
        family = psutil.Process(service.process.pid).children(recursive=True)
        assert len(family) == 4  # Valkey, the API, a worker and its horse
        service.process.send_signal(how)
        assert service.process.wait(60) == (-how if how == signal.SIGKILL else 0)
        if how == signal.SIGKILL:
            until(lambda: gone(family))
        assert gone(family)


@pytest.mark.slow
def test_a_users_own_packages_do_not_shadow_ours(tmp_path):
    for name in ("app", "core", "worker"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("raise SystemExit('shadowed')")
    with Service(tmp_path, "--workers", "1", "--demo", command=(sys.executable, "-m", "romsieve")) as service:
        until(lambda: '"state_error"' in service.log)
        assert "step 1000 " in service.log
        assert service.api.post("/v1/tables", content="0,1\n1,2").status_code == 200


def test_a_script_beside_the_clone_imports_the_package(tmp_path):
    (tmp_path / "romsieve").mkdir()
    script = "from romsieve import Client; print(Client.__name__)"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True) == "Client\n"


@pytest.mark.parametrize("clash", ["port", "data-dir", "max-queue"])
def test_a_start_that_cannot_work_says_why(service, tmp_path, clash):
    options = {"port": "0", "data-dir": str(tmp_path)}
    options[clash] = {
        "port": service.url.rsplit(":", 1)[1],
        "data-dir": str(service.folder / "data"),
        "max-queue": "0",
    }[clash]
    environment = clean_environment(
        **{f"ROMSIEVE_{k.upper().replace('-', '_')}": v for k, v in options.items()}
    )
    result = subprocess.run([ROMSIEVE, "serve"], env=environment, capture_output=True, text=True, timeout=60)
    assert result.returncode == 1 and len(result.stderr.splitlines()) == 1
    assert clash in result.stderr.lower().replace("_", "-")


@pytest.mark.parametrize(
    ("module", "forbidden"),
    [
        ("romsieve", {"app", "worker", "core", "numpy"}),
        ("core.analyses.simulation", {"romsieve", "app", "worker", "redis", "fastapi"}),
        ("worker.supervised", {"romsieve", "app"}),
        ("app.factory", {"romsieve", "core.analyses.simulation"}),
    ],
)
def test_imports_go_one_way(module, forbidden):
    loaded = subprocess.check_output(
        [sys.executable, "-c", f"import sys, {module}; print(*sys.modules)"], text=True
    )
    assert not forbidden & set(loaded.split())


@pytest.mark.parametrize(("memory_mb", "cores"), [(1024, 8), (4096, 2), (16_384, 4), (262_144, 64)])
def test_the_default_sizes_add_up(monkeypatch, memory_mb, cores):
    monkeypatch.setattr(_sizing, "memory_bytes", lambda: memory_mb * 2**20)
    monkeypatch.setattr(_sizing, "cores", lambda: cores)
    monkeypatch.setattr(_sizing, "threads_in_environment", lambda: None)
    size = _sizing.sizes(None, None, None, has_api=True)
    assert size.storage_mb + size.workers * size.job_memory_mb * 1.25 + 300 < memory_mb
    assert size.job_memory_mb > 300 and size.workers * size.threads <= cores
