"""Records what jobs leave for later ones: `python -m tests.slow.make_reuse_fixture`.

Run it once for each new format version. The fixture of a released version is never made again.
"""

import gzip
import json
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from core.packing import FORMAT_VERSION
from tests.slow.make_format_fixture import encoded, rebuilding_commands
from tests.support import meshes, models, traps
from tests.support.service import Service

FULL = {"adaptation": {"strategy": "full"}}


def cooled_rod():
    rod = models.heat(120)
    spec = {"A": [{"matrix": "K"}, {"matrix": "S", "coefficient": "-h"}], "E": "E", "parameters": {"h": 1.0}}
    variables = {"E": rod["E"], "K": rod["A"], "S": rod["E"], "B": rod["B"], "C": rod["C"]}
    return variables, spec, {"inputs": ["1 + sin(9*t)", "t"], "time": {"step": 0.01, "steps": 80}}


def structure():
    time = {"step": 0.01, "steps": 80, "scheme": "crank_nicolson"}
    chain = {name: sp.csc_array(matrix) for name, matrix in traps.spring_chain(150).items()}
    return chain, None, {"inputs": ["sin(3*t)"], "time": time}


def cubic_block():
    spec = {"terms": [{"expression": "-40*z^3", "arguments": {"z": "identity"}}]}
    time = {"step": 0.01, "steps": 300, "scheme": "bdf2"}
    return models.plate(13, 3), spec, {"inputs": ["4 + 3*sin(5*t)"], "time": time}


class Recorder:
    def __init__(self, api):
        self.api, self.paths, self.files, self.reused, self.series = api, [], [], [], []

    def problem(self, variables, spec, problem):
        model = self.api.upload({"model.mat": models.mat_bytes(variables)}, spec)["id"]
        self.paths.append(f"models/{model}")
        return {**problem, "model": model}

    def run(self, problem, **request):
        job = self.api.run({"problem": problem, **request})
        self.paths.append(f"simulations/{job['id']}")
        self.files.append(f"simulations/{job['id']}/steps.csv")
        return job

    def full_outputs(self, problem):
        job = self.api.run({"problem": problem, **FULL})
        outputs = self.api.outputs(job["id"]).tolist()
        self.api.delete(f"/v1/simulations/{job['id']}")
        return outputs

    def will_go_on_from(self, job, problem, parts=1):
        """With the full model's outputs over the series, and over as many steps again as one job has."""
        time = {**problem["time"], "steps": (parts + 1) * problem["time"]["steps"]}
        self.series.append([job["id"], self.full_outputs({**problem, "time": time})])

    def will_reuse(self, problem):
        self.reused.append([problem, self.full_outputs(problem)])


def record(recorder):
    api = recorder.api
    for build in (cooled_rod, structure, cubic_block):
        problem = recorder.problem(*build())
        first, *_, second = (recorder.run(problem) for _ in range(4))
        assert second["rom_cached"] and second["summary"]["reduced_steps"]
        for job, parts in ((first, 1), (second, 1), (recorder.run({"start_from": second["id"]}), 2)):
            recorder.will_go_on_from(job, problem, parts)
        recorder.will_reuse(problem)
        learned = recorder.run(problem, learn=True)["summary"]["learned_rom"]
        recorder.paths.append(f"roms/{learned}")
        recorder.reused.append([problem, recorder.reused[-1][1], learned])

    problem = recorder.problem(*cooled_rod())
    random, pooled = np.random.default_rng(0), 0
    while pooled < 8:  # enough for the pool to be copied out of the cache
        job = recorder.run(point := {**problem, "parameters": {"h": random.uniform(1, 16)}})
        pooled += job["summary"]["full_solves"] == 0
    recorder.will_go_on_from(job, point)
    recorder.will_reuse(point)
    recorder.files.append(f"simulations/{job['id']}/rom.npz")

    response = api.run({"problem": {"model": problem["model"], "frequencies": [0.1, 1, 10]}})
    recorder.paths.append(f"simulations/{response['id']}")
    recorder.files.append(f"simulations/{response['id']}/response.csv")

    meshed = meshes.run_on_block(api, meshes.heat())
    recorder.paths += [f"models/{meshed['model']}", f"simulations/{meshed['id']}/surface?step=3"]
    recorder.files.append(f"simulations/{meshed['id']}/states.npy")

    sample = {"runs": 4, "ranges": {"problem.parameters.h": {"low": 1, "high": 16, "log": True}}}
    study = api.study({"base": {"problem": problem}, "sample": sample})
    recorder.paths.append(f"studies/{study['id']}")
    recorder.files.append(f"studies/{study['id']}/rows.csv")


def main():
    folder = tempfile.mkdtemp()
    with Service(folder, "--workers", "1") as service:
        record(recorder := Recorder(service.api))
        files = {f"/v1/{path}": service.api.get(f"/v1/{path}").raise_for_status() for path in recorder.files}
        fixture = {
            "files": {path: encoded(answer.content) for path, answer in files.items()},
            "json": {f"/v1/{path}": service.api.get(f"/v1/{path}").json() for path in recorder.paths},
            "reused": recorder.reused,
            "series": recorder.series,
        }
    with Service(folder, "--workers", "0") as service:
        commands = rebuilding_commands(service.redis())
        fixture["commands"] = [list(map(encoded, command)) for command in commands]
    target = Path(__file__).with_name(f"format-{FORMAT_VERSION}-reuse.json.gz")
    target.write_bytes(gzip.compress(json.dumps(fixture).encode(), mtime=0))


if __name__ == "__main__":
    main()
