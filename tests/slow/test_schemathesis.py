import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.service import Service

pytestmark = pytest.mark.slow

# Real ids take generated requests past the 404s and the check of the model's name.
HOOKS = """
import re
import schemathesis

@schemathesis.hook
def before_call(context, case, kwargs):
    odd = len(str(case.query) + str(case.body)) % 3
    for name, real in {ids!r}.items():
        if name in (case.path_parameters or {{}}) and odd and case.method.upper() != "DELETE":
            case.path_parameters[name] = real
    # An export waits for the one worker, so all but a few name a job or study that does not exist.
    if re.search(r"_id}}/rom", case.path) and len(str(case.query) + str(case.path_parameters)) % 20:
        case.path_parameters = dict.fromkeys(case.path_parameters or (), "none")
    # Ids that were learned from earlier answers may name unfinished jobs, on which these would rightly block.
    if case.path.endswith("/events") and str((case.path_parameters or {{}}).get("job_id")).startswith("job-"):
        case.path_parameters["job_id"] = {ids[job_id]!r}
    if re.fullmatch(r"[1-9][0-9]{{0,4}}([.][0-9]*)?", str((case.query or {{}}).get("wait"))):
        case.query["wait"] = 0.01
    if case.path.startswith("/umbridge") and odd and isinstance(case.body, dict):
        case.body["name"] = "burgers"
    body = case.body.get("base", case.body) if isinstance(case.body, dict) else None
    if odd and isinstance(body, dict) and isinstance(body.get("problem"), dict):
        body["problem"]["model"] = "transmission_line"
"""


def test_schemathesis_finds_no_server_error(tmp_path):
    request = {"problem": {"model": "transmission_line", "time": {"steps": 20}}, "store_states": True}
    with Service(tmp_path, "--workers", "1", "--job-seconds", "1", "--job-memory-mb", "1000") as service:
        job, study = service.api.run(request), service.api.study({"base": request, "vary": [{}]})
        ids = {"job_id": job["id"], "study_id": study["id"], "rom_id": job["rom"], "model_id": "burgers"}
        (tmp_path / "hooks.py").write_text(HOOKS.format(ids=ids))
        command = [Path(sys.executable).with_name("schemathesis"), "run", f"{service.url}/openapi.json"]
        options = [
            "--checks",
            "not_a_server_error",
            "--seed",
            "1",
            "--max-examples",
            "60",
            "--phases",
            "coverage,fuzzing",
        ]
        result = subprocess.run(
            [*command, *options, "--suppress-health-check", "all"],
            cwd=tmp_path,
            env={"SCHEMATHESIS_HOOKS": "hooks"},
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stdout[-5000:] + service.log[-3000:]
        assert len(service.api.get("/v1/simulations").json()["simulations"]) > 5
        assert "traceback" not in service.log
