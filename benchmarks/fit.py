"""The hot package through the service: later runs with four sensitivities, and a fit of three parameters.

The measurements are the full model's outputs with noise, and the fit starts three times off, with no ROM.
An argument below 1 coarsens the mesh.
"""

import statistics
import sys

import numpy as np

from benchmarks.harness import Json, running, table, timed
from romsieve import Client
from tests.support.nonlinear_solids import hot_package

TRUTH = {"h": 4000.0, "k0": 148.0, "capacity": 1.0, "power": 1.3}
START = {"h": 12000.0, "k0": 148 / 3, "capacity": 3.0}
NOISE = 0.05  # kelvin


def upload(client: Client, refinement: float, is_linear: bool = False) -> Json:
    """The problem, with a model that is new to the service."""
    matrices, spec, problem = hot_package(refinement)
    spec |= {"parameters": TRUTH, "E": [{"matrix": "E", "coefficient": "capacity"}]}
    spec["terms"][0]["expression"] = "k0*(T/300)^(-power)*g"
    if is_linear:
        matrices["silicon"] = matrices.pop("F") @ matrices.pop("slope")
        del spec["terms"], matrices["value"]
        spec["A"] = [
            {"matrix": "K", "coefficient": "-power"},
            spec["A"][1],
            {"matrix": "silicon", "coefficient": "k0"},
        ]
    return {**problem, "model": client.upload(**matrices, spec=spec)["id"]}


def sensitivities(client: Client, problem: Json) -> Json:
    def run(number: int, **more: object) -> float:
        inputs = [f"{120 - 5 * number} + 80*sin(t/{4 + number / 5})", f"180*pulse(t, {5.05 + number}, 36.05)"]
        return timed(client, {"problem": {**problem, "inputs": inputs}, **more}).seconds

    first = run(0, sensitivities=list(TRUTH))
    pairs = [(run(number), run(number, sensitivities=list(TRUTH))) for number in range(1, 8)]
    plain, later = map(statistics.median, zip(*pairs, strict=True))
    return {"first run": first, "later run": later, "later plain run": plain, "ratio": later / plain}


def fit(client: Client, problem: Json) -> Json:
    full = timed(client, {"problem": problem, "adaptation": {"strategy": "full"}})
    times = problem["time"]["step"] * np.arange(1, len(full.outputs) + 1)
    noisy = full.outputs + NOISE * np.random.default_rng(0).standard_normal(full.outputs.shape)
    measured = {f"die_{k + 1}": {"times": times[4::5], "values": noisy[4::5, k]} for k in range(2)}
    ranges = {name: {"low": TRUTH[name] / 10, "high": 10 * TRUTH[name], "log": True} for name in START}
    request = {
        "problem": {**problem, "parameters": START},
        "fit": {"parameters": ranges, "measured": measured},
    }
    seconds, *_, job = timed(client, request)
    found = job["summary"]["fit"]
    misses = {name: abs(found["parameters"][name] - TRUTH[name]) for name in START}
    return {
        "fit": seconds,
        "one full run": full.seconds,
        "runs": found["runs"],
        "largest miss, %": max(100 * misses[name] / TRUTH[name] for name in START),
        "in standard errors": max(misses[name] / found["standard_errors"][name] for name in START),
        "warnings": len(job["warnings"]),
    }


def main() -> None:
    refinement = float(sys.argv[1]) if sys.argv[1:] else 1.0
    with running() as service, Client(service.url) as client:
        kinds = {"nonlinear": False, "linear": True}
        rows = [
            {"model": kind, **sensitivities(client, upload(client, refinement, kinds[kind]))}
            for kind in kinds
        ]
        table(rows[0], (row.values() for row in rows))
        figures = fit(client, upload(client, refinement))
        table(figures, [figures.values()])


if __name__ == "__main__":
    main()
