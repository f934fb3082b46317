"""The thermal block at 100 parameter points from 0.01 to 100, as a chained study."""

import time

import numpy as np
import scipy.io

from benchmarks.harness import Json, as_full, models_folder, running, seconds, table
from tests.support import reference
from tests.support.service import Api

PHASES = "training_seconds", "online_seconds", "learning_seconds"


def study(api: Api, base: Json, points: np.ndarray, chain: bool) -> tuple[Json, float]:
    vary = [
        {f"problem.parameters.mu{i}": value for i, value in enumerate(point, 1)} for point in points.tolist()
    ]
    started = time.perf_counter()
    result = api.study({"base": {**base, "compare": False}, "vary": vary, "chain": chain})
    assert all(row["status"] == "succeeded" for row in result["rows"])
    return result, time.perf_counter() - started


def total(result: Json, *phases: str) -> float:
    return sum(row[phase] or 0 for row in result["rows"] for phase in phases)


def main() -> None:
    path = models_folder(__doc__) / "thermal_block.mat"
    points, further = 10 ** np.random.default_rng(0).uniform(-2, 2, (2, 100, 4))
    m, true = scipy.io.loadmat(path), []

    def plain() -> None:
        for point in points:
            A = m["A0"] + sum(value * m[f"A{i}"] for i, value in enumerate(point, 1))
            true.append(reference.backward_euler(m["E"], A, m["B"], m["C"], lambda _: 1.0, 0.01, 200))

    with running() as service:
        api = service.api
        model = api.upload({path.name: path.read_bytes()})["id"]
        problem = {"model": model, "inputs": [1], "time": {"step": 0.01, "steps": 200}}
        full, full_wall = study(
            api, as_full({"problem": problem, "tolerance": {"relative": 1e-2}}), points, chain=False
        )
        plain_seconds, full_seconds = seconds(plain), total(full, "online_seconds")
        table(
            ["Baseline", "Seconds"],
            [["`splu`", plain_seconds], ["`full`", full_seconds], ["its study, by the wall", full_wall]],
        )
        best, rows = min(plain_seconds, full_seconds), []
        for relative in (1e-2, 1e-1):
            base = {"problem": problem, "tolerance": {"relative": relative}}
            first, wall = study(api, base, points, chain=True)
            second, _ = study(api, {**base, "rom": first["learned_rom"]}, further, chain=True)
            errors = [
                reference.relative_error(api.outputs(row["id"]), y)
                for row, y in zip(first["rows"], true, strict=True)
            ]
            repaired = [row for row in first["rows"] if row["full_solves"]]
            rows.append(
                {
                    "relative tolerance": relative,
                    **{phase.replace("_", " "): total(first, phase) for phase in PHASES},
                    "runs that repaired the basis": len(repaired),
                    "their share of the time, %": 100
                    * total({"rows": repaired}, *PHASES)
                    / total(first, *PHASES),
                    "final dimension": first["rows"][-1]["max_dimension"],
                    "worst output error": max(errors),
                    "speed-up, all phases": best / total(first, *PHASES),
                    "speed-up by the wall": min(full_wall, plain_seconds) / wall,
                    "speed-up on 100 more points": best / total(second, *PHASES),
                }
            )
    table(["Figure", "", ""], ([name, *(row[name] for row in rows)] for name in rows[0]))


if __name__ == "__main__":
    main()
