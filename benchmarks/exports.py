"""The FMUs of two studies in FMPy, at a fresh point: their speed against `full`, and their errors.

An FMU follows the exact solution in time. So its error is taken against `full` under the inputs as the FMU
holds them, extrapolated from three runs in finer steps of backward Euler. BDF2 would not do, as they jump.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import fmpy
import numpy as np

from benchmarks.harness import Json, cases_parser, running, seconds, side_by_side, table, timed
from core.expressions import Expression
from romsieve import Client
from tests.support import nonlinear_solids

CHECKED_STEPS = 100  # of the run, after which the finer ones would take long and show little more
FINER = 2, 4, 8


class Case(NamedTuple):
    problem: Json
    ranges: dict[str, tuple[float, float]]
    fresh: dict[str, float]


def hot_package(client: Client, _: Path, refinement: float) -> Case:
    matrices, spec, problem = nonlinear_solids.hot_package(refinement)
    model = client.upload(**matrices, spec=spec)["id"]
    return Case({"model": model, **problem}, {"h": (1000, 10_000)}, {"h": 2700})


def thermal_block(client: Client, folder: Path, _: float) -> Case:
    model, names = client.upload(folder / "thermal_block.mat")["id"], ["mu1", "mu2", "mu3", "mu4"]
    problem = {"model": model, "inputs": ["0.5 + 0.5*sin(9*t)"], "time": {"step": 0.01, "steps": 200}}
    return Case(problem, dict.fromkeys(names, (0.01, 100)), dict(zip(names, (0.03, 40, 0.7, 6), strict=True)))


CASES: dict[str, Callable[[Client, Path, float], Case]] = {
    c.__name__: c for c in (hot_package, thermal_block)
}


def measured(client: Client, case: Case, path: Path) -> dict[str, object]:
    vary = [{f"problem.parameters.{name}": ends[end] for name, ends in case.ranges.items()} for end in (0, 1)]
    study = client.submit_study({"base": {"problem": case.problem, "compare": False}, "vary": vary})["id"]
    client.wait(study)
    building, about = seconds(lambda: client.export(study, path)), client.export(study, path)
    model, (step, steps) = client.model(case.problem["model"]), case.problem["time"].values()
    times = step * np.arange(steps + 1)
    inputs = [Expression(text)({"t": times + step / 2}) for text in case.problem["inputs"]]
    signals, folder = (
        np.rec.fromarrays([times, *inputs], names=["time", *model["inputs"]]),
        fmpy.extract(path, path.parent / path.stem),
    )

    def in_fmpy() -> np.ndarray:
        return fmpy.simulate_fmu(folder, input=signals, output_interval=step, start_values=case.fresh)

    def full(**changes: object) -> Json:
        problem = {**case.problem, "parameters": case.fresh, **changes}
        return {"problem": problem, "adaptation": {"strategy": "full"}}

    def finer(parts: int) -> np.ndarray:
        held = [{"times": times + step / parts / 2, "values": values, "hold": True} for values in inputs]
        time = {"step": step / parts, "steps": parts * CHECKED_STEPS}
        return timed(client, full(inputs=held, time=time)).outputs[parts - 1 :: parts]

    found, (coarse, middle, fine) = in_fmpy(), map(finer, FINER)
    outputs = np.column_stack([found[name] for name in model["outputs"]])[: CHECKED_STEPS + 1]
    true = (coarse - 6 * middle + 8 * fine) / 3
    unit, baseline = side_by_side(9, unit=lambda: seconds(in_fmpy))["unit"], timed(client, full()).seconds
    return {
        "export, s": building,
        "states": about["states"],
        "full, s": baseline,
        "FMU, s": unit,
        "times faster": baseline / unit,
        "stated error": about["error"],
        "true error": float(
            (np.abs(outputs[1:] - true).max(axis=0) / np.abs(true - outputs[0]).max(axis=0)).max()
        ),
        "extrapolation": float(found["extrapolation"].max()),
    }


def main() -> None:
    parser = cases_parser(__doc__)
    parser.add_argument("--refinement", type=float, default=1.0, help="of the hot package's mesh")
    arguments = parser.parse_args()
    with running() as service, Client(service.url) as client, tempfile.TemporaryDirectory() as folder:
        for name in arguments.cases or CASES:
            case = CASES[name](client, arguments.models, arguments.refinement)
            figures = {"case": name, **measured(client, case, Path(folder, f"{name}.fmu"))}
            table(figures, [figures.values()])


if __name__ == "__main__":
    main()
