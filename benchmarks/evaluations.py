"""UM-Bridge evaluations of the example plate, with and without learning. It needs `make install-dev`."""

import time

import numpy as np
import umbridge

from benchmarks.harness import running, table
from romsieve import Client
from tests.support import reference
from tests.support.requests import ROOT

PLATE = ROOT / "examples" / "plate"
BASE = {
    "problem": {"inputs": [1, "sin(3*t)"], "time": {"step": 0.01, "steps": 1000}},
    "tolerance": {"relative": 1e-3},
}
CONFIGS = {
    "`full`": {**BASE, "adaptation": {"strategy": "full", "stop_at_tolerance": True}},
    "`auto`": BASE,
    "`auto` with `learn`": {**BASE, "learn": True},
}


def main() -> None:
    seconds, errors = dict.fromkeys(CONFIGS, 0.0), dict.fromkeys(CONFIGS, 0.0)
    with running() as service:
        with Client(service.url) as client:
            model = umbridge.HTTPModel(f"{service.url}/umbridge", client.upload(PLATE)["id"])
        for conductivity in 10 ** np.random.default_rng(0).uniform(-1, 1, 50):
            outputs = {}
            for name, config in CONFIGS.items():
                started = time.perf_counter()
                outputs[name] = np.array(model([[float(conductivity)]], config))
                seconds[name] += time.perf_counter() - started
                errors[name] = max(errors[name], reference.relative_error(outputs[name], outputs["`full`"]))
    rows = ([name, seconds[name], seconds["`full`"] / seconds[name], errors[name]] for name in CONFIGS)
    table(["Configuration", "Seconds for all", "Speed-up", "Worst output error"], rows)


if __name__ == "__main__":
    main()
