"""Default requests against `full`, by the wall at the client, with the true error beside the time.

Each case has a fresh service with one worker. Later requests have new inputs, and new parameters where a
nonlinear model has any. Name cases after the folder to run only those.
"""

import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import Json, MemoryWatch, Timed, cases_parser, running, table, timed
from romsieve import Client
from tests.support import events, nonlinear_solids, solids, suite
from tests.support.calculix import calculix
from tests.support.heat import MODULE, module_mesh
from tests.support.public import PUBLIC

LATER_JOBS = 9
SHORTEST_SECONDS = 0.2  # of `full`; below that, a ratio shows only the service's overhead
TENFOLD = 2.15  # the refinement that gives ten times the unknowns
FEW_STEPS = 10, 40  # the gap between two such runs of `full` gives a step's time, without the set-up
FEW_CALCULIX_STEPS = 2, 5  # likewise; it factorises in every iteration
MODULE_ELEMENT_SIZE = 0.78  # mm, which gives about 50,000 nodes
CONTROLLED_TIME = {"step": 0.01, "steps": 10_000}
CONTROLLERS = (
    {"thermostat": {"output": "die_1", "on_below": 8, "off_above": 10, "on": 15}},
    {"pid": {"output": "die_1", "target": "9 + 2*sin(t/5)", "p": 2, "i": 4, "low": 0, "high": 15}},
    {"thermostat": {"output": "die_1", "on_below": 9, "off_above": 12, "on": 20}},
)


class Bench(NamedTuple):
    client: Client
    memory: MemoryWatch
    folder: Path
    refinement: float
    with_sieve: bool


class Row(NamedTuple):
    label: str
    baseline: float
    seconds: float
    basis: float | None
    error: float | None = None
    peak_mb: float | None = None


class Series(NamedTuple):
    """Requests on one model, in the order in which they are run."""

    upload: Callable[[Client], str]
    problems: list[Json]
    rest: float = 0.0  # the outputs' value with no input
    tolerance: float | None = None  # for a built-in problem, whose defaults may be others

    def requests(self, client: Client) -> list[Json]:
        model, more = self.upload(client), {}
        if self.tolerance:
            more = {"tolerance": {"output": self.tolerance}, "adaptation": {"strategy": "auto"}}
        return [{"problem": {**problem, "model": model}, **more} for problem in self.problems]

    def error(self, job: Timed, true: Timed) -> float:
        """Where `full` stopped early, the job's own outputs stand in for the rest of the swing."""
        whole = np.vstack([true.outputs, job.outputs[len(true.outputs) :]])
        return error_share(job.outputs, whole, self.rest, self.tolerance or 1e-3)


def error_share(found: np.ndarray, true: np.ndarray, rest: float = 0.0, tolerance: float = 1e-3) -> float:
    """The worst output's error, over what the tolerance allows."""
    return float((np.abs(found - true).max(axis=0) / np.abs(true - rest).max(axis=0)).max() / tolerance)


def full(request: Json, steps: int | None = None) -> Json:
    problem = request["problem"]
    if steps:
        problem = {**problem, "time": {**problem["time"], "steps": steps}}
    return {**request, "problem": problem, "adaptation": {"strategy": "full"}}


def waves(random: np.random.Generator, problem: Json, size: float | tuple[float, ...]) -> list[str]:
    """For each input, a constant, a tone and a pulse."""
    end, inputs = problem["time"]["step"] * problem["time"]["steps"], []
    for own in np.broadcast_to(size, len(problem["inputs"])):
        (level, tone, pulse), rate = own * random.uniform(0, 1, 3), random.uniform(3, 40) / end
        start, stop = np.sort(random.uniform(0, end, 2))
        inputs.append(f"{level} + {tone}*(1 + sin({rate}*t)) + {pulse}*pulse(t, {start}, {stop})")
    return inputs


def tones(random: np.random.Generator, _: Json, size: float, rate: float) -> list[str]:
    """For one alternating input: a tone near this size and rate, and a weaker one above it."""
    sizes, rates = size * random.uniform([0.6, 0], [1.1, 0.3]), rate * random.uniform([0.7, 2], [1.3, 3])
    return [" + ".join(f"{a}*sin({w}*t)" for a, w in zip(sizes, rates, strict=True))]


def with_later(problem: Json, inputs: Callable[..., list[str]], **ranges: tuple[float, float]) -> list[Json]:
    random, problems = np.random.default_rng(0), [problem]
    for _ in range(LATER_JOBS):
        parameters = {name: random.uniform(*span) for name, span in ranges.items()}
        problems.append({**problem, "inputs": inputs(random, problem), "parameters": parameters})
    return problems


def solid(
    model: tuple[Json, Json, Json], inputs: Callable[..., list[str]], **ranges: tuple[float, float]
) -> Series:
    matrices, spec, problem = model
    return Series(
        lambda client: client.upload(spec=spec, **matrices)["id"],
        with_later(problem, inputs, **ranges),
        spec.get("initial_state", 0.0),
    )


def repeated(bench: Bench, series: Series, is_linear: bool = False, sieve: bool = False) -> Iterator[Row]:
    """`full` runs the first two requests. The quicker of those runs is the baseline of the median."""
    requests = series.requests(bench.client)
    jobs, peak_mb = [timed(bench.client, request) for request in requests], bench.memory.peak_mb
    true = [timed(bench.client, full(request)) for request in requests[:2]]

    def row(label: str, job: Timed, index: int, peak_mb: float | None = None) -> Row:
        return Row(
            label, true[index].seconds, job.seconds, job.basis, series.error(job, true[index]), peak_mb
        )

    yield row("first", jobs[0], 0, peak_mb)
    yield row("second", jobs[1], 1)
    yield median_row(jobs[1:], min(job.seconds for job in true))
    if is_linear:
        with running(workers=2) as service, Client(service.url) as client:
            _, second = (timed(client, request) for request in series.requests(client)[:2])
        yield row("second, with two workers", second, 1)
    if sieve and bench.with_sieve:
        request = {**requests[0], "adaptation": {"strategy": "sieve"}}
        yield row("first under `sieve`, with its training", timed(bench.client, request), 0)


def median_row(later: list[Timed], baseline: float, note: str = "") -> Row:
    median = statistics.median(job.seconds for job in later)
    return Row(f"median of {len(later)} later{note}", baseline, median, later[-1].basis)


def package(bench: Bench, refinement: float = 1.0) -> Iterator[Row]:
    series = solid(solids.package(refinement * bench.refinement), partial(waves, size=10.0))
    return repeated(bench, series, is_linear=True)


def controlled_package(bench: Bench) -> Iterator[Row]:
    """10,000 steps. The error is from a further run with `compare`, as `full` may switch at other steps."""
    matrices, spec, problem = solids.package(bench.refinement)
    problem |= {"model": bench.client.upload(spec=spec, **matrices)["id"], "time": CONTROLLED_TIME}
    first, *later = (
        {"problem": {**problem, "inputs": [controller, *problem["inputs"][1:]]}} for controller in CONTROLLERS
    )
    jobs, true = (
        [timed(bench.client, request) for request in (first, *later)],
        timed(bench.client, full(first)),
    )
    errors = bench.client.run({**first, "compare": True}).summary["output_errors"]
    yield Row("first, thermostat", true.seconds, jobs[0].seconds, jobs[0].basis, max(errors.values()) / 1e-3)
    for label, job in zip(("second, PID", "third, thermostat"), jobs[1:], strict=True):
        yield Row(label, true.seconds, job.seconds, job.basis)


def large_package(bench: Bench) -> Iterator[Row]:
    return package(bench, TENFOLD)


def day_of_pulses(bench: Bench) -> Iterator[Row]:
    """The package under adaptive steps. `full` chooses them in the ROM too."""
    matrices, spec, _ = solids.package(bench.refinement)
    days = (events.load("pulses", seed, 86400.0, 1.0, 10.0).given for seed in range(1 + LATER_JOBS))
    idle, day = [0] * (matrices["B"].shape[1] - 1), {"end": 86400, "adaptive": True}
    problems = [{"inputs": [given, *idle], "time": day} for given in days]
    rest = spec.get("initial_state", 0.0)
    return repeated(bench, Series(lambda client: client.upload(spec=spec, **matrices)["id"], problems, rest))


def cantilever(bench: Bench) -> Iterator[Row]:
    series = solid(solids.cantilever(bench.refinement), partial(waves, size=1000.0))
    return repeated(bench, series, is_linear=True)


def rail(bench: Bench) -> Iterator[Row]:
    inputs = [f"1 + sin({rate}*t/200)/2" for rate in range(1, 8)]
    problems = with_later({"inputs": inputs, "time": {"step": 10, "steps": 450}}, partial(waves, size=1.0))
    series = Series(lambda client: client.upload(bench.folder / "rail_79841.mat")["id"], problems)
    return repeated(bench, series, is_linear=True)


def hot_package_series(refinement: float) -> Series:
    return solid(nonlinear_solids.hot_package(refinement), partial(waves, size=100.0), h=(2500, 6000))


def hot_package(bench: Bench) -> Iterator[Row]:
    return repeated(bench, hot_package_series(bench.refinement), sieve=True)


def large_hot_package(bench: Bench) -> Iterator[Row]:
    """A whole run of `full` takes too long here, so its time is extrapolated from its first steps."""
    series, (fewer, more) = hot_package_series(TENFOLD * bench.refinement), FEW_STEPS
    requests = series.requests(bench.client)
    jobs, peak_mb = [timed(bench.client, request) for request in requests], bench.memory.peak_mb
    true = [timed(bench.client, full(request, more)) for request in requests[:2]]
    # The shorter run comes last, when the worker is warmest, and so is compared with the second.
    step_seconds = (true[1].seconds - timed(bench.client, full(requests[1], fewer)).seconds) / (more - fewer)
    steps = len(jobs[0].outputs)
    baseline, note = true[1].seconds + step_seconds * (steps - more), f"; `full` ran {more} of {steps} steps"
    for label, job, known, mb in zip(("first", "second"), jobs, true, (peak_mb, None), strict=False):
        yield Row(label + note, baseline, job.seconds, job.basis, series.error(job, known), mb)
    yield median_row(jobs[1:], baseline, note)


def cell(bench: Bench) -> Iterator[Row]:
    series = solid(nonlinear_solids.cell(bench.refinement), partial(waves, size=(32.0, 8.0)), h=(11, 20))
    return repeated(bench, series, sieve=True)


def heat_sink(bench: Bench) -> Iterator[Row]:
    return repeated(bench, solid(solids.heat_sink(bench.refinement), partial(waves, size=20.0), h=(5, 40)))


def module(bench: Bench) -> Iterator[Row]:
    """The example power module, from its mesh. CalculiX's time is extrapolated from its first steps."""
    mesh, (fewer, more) = module_mesh(MODULE_ELEMENT_SIZE / bench.refinement), FEW_CALCULIX_STEPS
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, MODULE["mesh"])).write_bytes(mesh)
        model = bench.client.upload(path, spec=MODULE)
    power = {"times": [0, 2, 100, 102, 200, 202, 300], "values": [0, 150, 150, 0, 0, 80, 80]}
    problem = {"inputs": [power], "time": {"step": 1, "steps": 300}}
    problems = with_later(problem, partial(waves, size=40.0), h=(15, 50))
    rows = list(repeated(bench, Series(lambda _: model["id"], problems, MODULE["initial_state"])))
    yield from rows
    [area] = [region["area"] for region in model["regions"] if region["name"] == "junction"]
    short, long = (calculix(mesh, power, area, 1, steps)[1] for steps in (fewer, more))
    whole = long + (long - short) / (more - fewer) * (problem["time"]["steps"] - more)
    label = f"first, with CalculiX in place of `full`; it ran {more} steps"
    yield rows[0]._replace(label=label, baseline=whole, error=None)


def strip(bench: Bench) -> Iterator[Row]:
    inputs = partial(tones, size=1.5e6, rate=1500.0)
    return repeated(bench, solid(nonlinear_solids.strip(bench.refinement), inputs))


def choke(bench: Bench) -> Iterator[Row]:
    inputs = partial(tones, size=4.0, rate=100 * np.pi)
    return repeated(bench, solid(nonlinear_solids.choke(bench.refinement), inputs))


def reaction_diffusion(bench: Bench) -> Iterator[Row]:
    radii = np.random.default_rng(0).permutation(np.linspace(0.1, 0.35, 20))[: 1 + LATER_JOBS]
    side = round(256 * bench.refinement)
    problems = [{"resolution": side, "parameters": {"radius": radius}} for radius in radii]
    return repeated(bench, Series(lambda _: "reaction_diffusion", problems, tolerance=1e-2))


def thermal_block(bench: Bench) -> Iterator[Row]:
    client = bench.client
    model = client.upload(bench.folder / "thermal_block.mat")["id"]
    problem = {"model": model, "inputs": [1], "time": {"step": 0.01, "steps": 200}}
    base = {"problem": problem, "tolerance": {"output": 1e-2}, "compare": False}

    def study(request: Json, points: np.ndarray) -> tuple[float, np.ndarray, float]:
        vary = [
            {f"problem.parameters.mu{i}": mu for i, mu in enumerate(point, 1)} for point in points.tolist()
        ]
        started = time.perf_counter()
        study_id = client.submit_study({"base": request, "vary": vary}, brief=True)["id"]
        outputs = client.study_outputs(study_id)["outputs"]
        return time.perf_counter() - started, outputs, client.wait(study_id)["rows"][-1]["max_dimension"]

    hundreds = 10 ** np.random.default_rng(0).uniform(-2, 2, (2, 100, 4))
    found = [study(base, points) for points in hundreds]
    peak_mb = bench.memory.peak_mb
    for label, points, (seconds, outputs, basis) in zip(("first", "second"), hundreds, found, strict=True):
        baseline, true, _ = study(full(base), points)
        error = max(error_share(a, b, tolerance=1e-2) for a, b in zip(outputs, true, strict=True))
        yield Row(f"{label} study of 100", baseline, seconds, basis, error, peak_mb)


def small_models(bench: Bench) -> Iterator[Row]:
    """The other public models and the built-in problems, where `full` takes long enough to compare."""
    public = {name: partial(suite.public_case, bench.folder, name) for name in PUBLIC | suite.MORE_PUBLIC}
    del public["rail_79841"]
    client = bench.client
    built_in = (suite.fitzhugh_nagumo, suite.transmission_line, suite.burgers, suite.reaction_diffusion)
    for name, build in (public | {build.__name__: build for build in built_in}).items():
        case, pairs = build(), []
        for kind in suite.KINDS[1:4]:
            model = case.problem.get("model") or client.upload(spec=case.spec, **case.variables)["id"]
            request = case.request(model, kind, tolerance={"output": 1e-3}, adaptation={"strategy": "auto"})
            pairs.append((timed(client, full(request)), timed(client, {**request, "reuse": False})))
        true, job = sorted(pairs, key=lambda pair: pair[0].seconds / pair[1].seconds)[1]
        if true.seconds >= SHORTEST_SECONDS:
            yield Row(
                name, true.seconds, job.seconds, job.basis, error_share(job.outputs, true.outputs, case.rest)
            )


CASES: dict[str, Callable[[Bench], Iterator[Row]]] = {
    case.__name__: case
    for case in (
        *(hot_package, module, cell, heat_sink, strip, choke, reaction_diffusion, large_hot_package),
        *(
            package,
            controlled_package,
            day_of_pulses,
            cantilever,
            rail,
            thermal_block,
            large_package,
            small_models,
        ),
    )
}


def rows(names: list[str], folder: Path, refinement: float, with_sieve: bool) -> Iterator[list[object]]:
    for name in names:
        with running() as service, Client(service.url) as client, MemoryWatch(service) as memory:
            for row in CASES[name](Bench(client, memory, folder, refinement, with_sieve)):
                figures = ("" if figure is None else figure for figure in (row.basis, row.error, row.peak_mb))
                yield [name, row.label, row.baseline, row.seconds, row.baseline / row.seconds, *figures]


def main() -> None:
    parser = cases_parser(__doc__)
    parser.add_argument("--refinement", type=float, default=1.0, help="times the cells along a mesh's sides")
    parser.add_argument("--no-sieve", action="store_true", help="leave out the rows of `sieve`")
    arguments = parser.parse_intermixed_args()
    if unknown := [name for name in arguments.cases if name not in CASES]:
        parser.error(f"Unknown case {unknown[0]!r}. Use one of: {', '.join(CASES)}.")
    header = ["Case", "Request", "`full`, s", "Default, s", "Speed-up", "Vectors", "Error / tolerance", "MB"]
    names = arguments.cases or list(CASES)
    table(header, rows(names, arguments.models, arguments.refinement, not arguments.no_sieve))


if __name__ == "__main__":
    main()
