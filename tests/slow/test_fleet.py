"""Jobs under the default tolerance move to a worker with another solver, processor and thread count."""

import contextlib
import os
import signal
import subprocess

import psutil
import pytest

from tests.support import models, reference, solids
from tests.support.service import ROMSIEVE, Service, clean_environment, until

pytestmark = pytest.mark.slow
UNLIKE = {"ROMSIEVE_PARDISO": "0", "OPENBLAS_CORETYPE": "Nehalem", "OPENBLAS_NUM_THREADS": "2"}
SIEVE = {"adaptation": {"strategy": "sieve"}, "compare": True}
# A model, its refinement, steps and settings. `compare` slows a job, so that it can be caught midway.
CASES = {
    "linear": (solids.package, 0.6, 200, {"compare": True}),
    "nonlinear": (solids.heat_sink, 0.6, 600, {"compare": True}),
    "linear sieve": (solids.package, 0.2, 600, SIEVE),
    "nonlinear sieve": (solids.heat_sink, 0.3, 600, SIEVE),
}


@contextlib.contextmanager
def workers(service, count, **environment):
    command = [ROMSIEVE, "worker", "--redis-url", f"unix://{service.folder}/data/valkey.sock"]
    with (service.folder / "workers.log").open("a") as log:
        options = {"env": clean_environment(**environment), "stdout": log, "stderr": log}
        with subprocess.Popen([*command, "--workers", str(count)], **options) as launcher:
            try:
                yield
            finally:
                for process in [launcher, *psutil.Process(launcher.pid).children(recursive=True)]:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        process.kill()


def test_each_goes_on_from_the_steps_that_clients_saw_and_keeps_its_tolerance(tmp_path):
    with Service(tmp_path, "--workers", "0") as service:
        api, jobs, seen = service.api, {}, {}
        for name, (solid, refinement, count, settings) in CASES.items():
            matrices, spec, problem = solid(refinement)
            problem["time"]["steps"] = count
            problem["model"] = api.upload({"solid.mat": models.mat_bytes(matrices)}, spec)["id"]
            jobs[name] = api.submit({"problem": problem, **settings}), problem, spec.get("initial_state", 0)

        def stop_those_under_way():
            for name, (job_id, *_) in jobs.items():
                if name not in seen and api.job(job_id)["progress"]["step"] > 10:
                    os.kill(int(service.redis().hget(f"romsieve:job:{job_id}", "pid")), signal.SIGSTOP)
                    seen[name] = api.steps(job_id)
            return len(seen) == len(jobs)

        with workers(service, len(jobs)):
            until(stop_those_under_way, seconds=300)
        with workers(service, 1, **UNLIKE):
            for name, (job_id, problem, rest) in jobs.items():
                job, steps = api.job(job_id, wait=300), api.steps(job_id)
                assert (job["status"], job["attempts"]) == ("succeeded", 2), (name, job["error"])
                assert steps[: len(seen[name])] == seen[name]
                assert [step["step"] for step in steps] == list(range(1, problem["time"]["steps"] + 1))
                full = api.run({"problem": problem, "adaptation": {"strategy": "full"}})
                assert reference.swing_errors(api.outputs(job_id), api.outputs(full["id"]), rest).max() < 1e-3
