"""The steel rail with 79,841 unknowns: a first job, and new inputs after learning from four."""

import statistics
import time
from collections.abc import Callable

import numpy as np
import scipy.io
import scipy.sparse as sp
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.analyticalproblems.functions import GenericFunction
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.basic import LTIPGReductor

from benchmarks.harness import (
    Json,
    as_full,
    models_folder,
    online,
    peak_memory_mb,
    running,
    seconds,
    side_by_side,
    table,
)
from tests.support import reference
from tests.support.service import Api

DT, STEPS = 10, 450
FIRST_WAVES = np.array([np.ones(7), np.full(7, 0.5), np.arange(1, 8), np.zeros(7)])


def random_waves(random: np.random.Generator) -> np.ndarray:
    """Each input's mean, amplitude, frequency and phase."""
    return random.uniform([[0.5], [0.2], [1], [0]], [[1.5], [1], [8], [6]], (4, 7))


def signal(waves: np.ndarray) -> Callable[[float], np.ndarray]:
    return lambda t: waves[0] + waves[1] * np.sin(waves[2] * t / 200 + waves[3])


def request(model: str, waves: np.ndarray, rom: str | None = None) -> Json:
    inputs = [f"{a} + {b}*sin({c}*t/200 + {d})" for a, b, c, d in waves.T]
    origin = (
        {"rom": rom} if rom else {"training": {"runs": [{"inputs": [1] * 7, "steps": 100}], "basis_size": 8}}
    )
    problem = {"model": model, "inputs": inputs, "time": {"step": DT, "steps": STEPS}}
    return {"problem": problem, "tolerance": {"relative": 1e-2}, **origin}


def post_to_last_step(api: Api, body: Json) -> float:
    time.sleep(0.1)  # for the worker to be idle again
    started = time.perf_counter()
    next(number for _, number, _ in api.events(api.submit(body)) if number == str(STEPS))
    return time.perf_counter() - started


def pymor_rom(matrices: Json, size: int) -> Callable[[np.ndarray], object]:
    """A Galerkin ROM of this size. Its time does not depend on which basis it has."""
    set_log_levels({"pymor": "ERROR"})
    full = LTIModel.from_matrices(
        *(matrices[name].astype(float) for name in "ABC"),
        E=matrices["E"],
        T=DT * STEPS,
        time_stepper=ImplicitEulerTimeStepper(STEPS),
    )
    basis = full.solution_space.from_numpy(
        np.linalg.qr(np.random.default_rng(0).random((full.order, size)))[0]
    )
    rom = LTIPGReductor(full, basis, basis).reduce()

    def inputs(waves: np.ndarray) -> GenericFunction:
        return GenericFunction(signal(waves), dim_domain=1, shape_range=(7,))

    return lambda waves: rom.output(input=inputs(waves))


def main() -> None:
    path, random = models_folder(__doc__) / "rail_79841.mat", np.random.default_rng(0)
    matrices = {name: value for name, value in scipy.io.loadmat(path).items() if name in "EABC"}
    sparse = {name: sp.csr_array(value, dtype=float) for name, value in matrices.items()}

    def plain(waves: np.ndarray) -> np.ndarray:
        return reference.backward_euler(**sparse, inputs=signal(waves), dt=DT, steps=STEPS)

    with running() as service:
        api = service.api
        model = api.upload({path.name: path.read_bytes()})["id"]
        first = request(model, FIRST_WAVES)
        memory, job = peak_memory_mb(service, first)
        training = api.run(
            {**first, "training": {"runs": [{"inputs": [2] * 7, "steps": 100}], "basis_size": 8}}
        )
        error = reference.relative_error(api.outputs(job["id"]), plain(FIRST_WAVES))

        rom, invested = None, training["summary"]["seconds"]["training"]
        for _ in range(4):
            summary = api.run({**request(model, random_waves(random), rom), "learn": True})["summary"]
            rom = summary["learned_rom"]
            invested += summary["seconds"]["online"] + summary["seconds"]["learning"]
        size = api.get(f"/v1/roms/{rom}").json()["dimension"]
        unseen = [random_waves(random) for _ in range(20)]
        later = [api.run(request(model, waves, rom)) for waves in unseen]
        later_error = reference.relative_error(api.outputs(later[0]["id"]), plain(unseen[0]))
        pymor_outputs = pymor_rom(matrices, size)

        def median(timer: Callable[[np.ndarray], float]) -> Callable[[], float]:
            return lambda: statistics.median(timer(waves) for waves in unseen[:7])

        times = side_by_side(
            3,
            plain=lambda: seconds(lambda: plain(FIRST_WAVES)),
            full=lambda: online(api, as_full(first)),
            first=lambda: online(api, first),
            learned=median(lambda waves: online(api, request(model, waves, rom))),
            posted=median(lambda waves: post_to_last_step(api, request(model, waves, rom))),
            pymor=median(lambda waves: seconds(lambda: pymor_outputs(waves))),
        )
    best = min(times["plain"], times["full"])
    labels = {
        "plain": "one `splu` and 450 solves",
        "full": "`full`",
        "first": "`auto`, first job, online",
        "learned": "`auto`, learned, online",
        "posted": "`auto`, learned, from POST to the last step",
        "pymor": "pyMOR at the learned size, unchecked",
    }
    rows = ([labels[name], value, times["plain"] / value, best / value] for name, value in times.items())
    table(["Run", "Seconds", "Speed-up over `splu`", "Over the faster full solver"], rows)
    figures = {
        "first job: output error, %": 100 * error,
        "first job: mean dimension": job["summary"]["mean_dimension"],
        "first job: full solves": job["summary"]["full_solves"],
        "first job: peak memory with training, MB": memory,
        "training, seconds": training["summary"]["seconds"]["training"],
        "training and four learning jobs, seconds": invested,
        "queries to break even": invested / best,
        "learned dimension": size,
        "later jobs with no full solve, of 20": sum(job["summary"]["full_solves"] == 0 for job in later),
        "a later job: output error, %": 100 * later_error,
        "pyMOR's time over ours": times["pymor"] / times["learned"],
    }
    table(["Figure", "Value"], figures.items())


if __name__ == "__main__":
    main()
