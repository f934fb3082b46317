"""The error that each tolerance leaves, on the public models and on badly scaled ones of our own."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import Json, models_folder, running, table
from tests.support import models, reference
from tests.support.public import PUBLIC
from tests.support.service import Api

TOLERANCES = {
    "1e-2": {"relative": 1e-2},
    "1e-4": {"relative": 1e-4},
    "1e-6": {"relative": 1e-6},
    "1e-3, scale-aware": {"relative": 1e-3, "scale_aware": True},
    "default": None,
}


def cases(api: Api, folder: Path) -> Iterator[tuple[str, Json, np.ndarray]]:
    for name, public in PUBLIC.items():
        yield (
            name,
            public.problem(api.upload(public.files(folder), public.spec)),
            public.scipy_outputs(folder),
        )
    for name, (model, dt, steps) in models.badly_scaled().items():
        rate = 30 / (dt * steps)
        uploaded = api.upload({"model.mat": models.mat_bytes(model)})
        problem = {
            "model": uploaded["id"],
            "inputs": [f"1 + sin({rate}*t)"],
            "time": {"step": dt, "steps": steps},
        }
        true = reference.backward_euler(
            **model, inputs=lambda t, rate=rate: 1 + np.sin(rate * t), dt=dt, steps=steps
        )
        yield name, problem, true


def rows(api: Api, folder: Path) -> Iterator[list[object]]:
    for name, problem, true in cases(api, folder):
        jobs = [api.run({"problem": problem, "tolerance": tolerance}) for tolerance in TOLERANCES.values()]
        size = api.get(f"/v1/models/{problem['model']}").json()["size"]
        reduced = np.mean([step["dimension"] < size for step in api.steps(jobs[-1]["id"])])
        errors = (reference.worst_output_error(api.outputs(job["id"]), true) for job in jobs)
        yield [name, *(f"{error:.0e}" for error in errors), f"{100 * reduced:.0f}"]


def main() -> None:
    folder = models_folder(__doc__)
    with running() as service:
        table(["Model", *TOLERANCES, "Reduced steps by default, %"], rows(service.api, folder))


if __name__ == "__main__":
    main()
