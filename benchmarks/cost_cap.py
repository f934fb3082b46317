"""`auto` against the full solve, with next to no training: one step, one basis vector."""

from collections.abc import Iterator

from benchmarks.harness import Json, as_full, models_folder, online, running, side_by_side, table
from tests.support.public import PUBLIC
from tests.support.service import Api

BUILT_IN = {
    "fitzhugh_nagumo": {"time": {"steps": 2000}},
    "transmission_line": {"time": {"steps": 4000}},
    "burgers": {"resolution": 4096, "time": {"step": 0.02, "steps": 1500}},
    "reaction_diffusion": {"resolution": 192},
}
TOLERANCES = {"relative": 1e-2}, {"relative": 1e-4}, {"relative": 1e-7}
POOR = {"training": {"runs": [{"steps": 1}], "basis_size": 1}, "adaptation": {"strategy": "auto"}}


def ratio(api: Api, request: Json) -> tuple[float, float]:
    times = side_by_side(3, auto=lambda: online(api, request), full=lambda: online(api, as_full(request)))
    return times["full"], times["auto"] / times["full"]


def rows(api: Api, problems: dict[str, Json]) -> Iterator[list[object]]:
    for name, problem in problems.items():
        found = [ratio(api, {"problem": problem, "tolerance": tolerance, **POOR}) for tolerance in TOLERANCES]
        yield [name, *(f"{over:.2f} ({full:.2f} s)" for full, over in found)]


def main() -> None:
    folder = models_folder(__doc__)
    with running() as service:
        problems = {name: {"model": name, **problem} for name, problem in BUILT_IN.items()}
        for name, public in PUBLIC.items():
            problems[name] = public.problem(service.api.upload(public.files(folder), public.spec))
        table(
            ["Model", *(f"at {tolerance['relative']:.0e}" for tolerance in TOLERANCES)],
            rows(service.api, problems),
        )


if __name__ == "__main__":
    main()
