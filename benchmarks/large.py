"""A first default request on a million unknowns, against the first ten steps of `full`.

The error is against a solve by separation of variables. Name cases after the folder to run only those.
"""

from collections.abc import Iterator
from functools import partial

from benchmarks.harness import MemoryWatch, folder_and_cases, running, table, timed
from romsieve import Client
from tests.support import blocks, suite

CASES = {
    "cube": partial(blocks.cube, 100, {"step": 0.01, "steps": 200}),
    "slab": partial(blocks.slab, 100, {"step": 0.1, "steps": 600}),
}
KINDS = ("pulse", "step", "chirp")


def rows(names: list[str]) -> Iterator[list[object]]:
    for name in names:
        case = CASES[name]()
        references = case.solve([case.signals(kind)[1] for kind in KINDS])
        with running() as service, Client(service.url) as client:
            model = client.upload(**case.variables)["id"]
            with MemoryWatch(service) as memory:
                jobs = [timed(client, case.request(model, kind)) for kind in KINDS]
            ten = case.request(model, KINDS[1], adaptation={"strategy": "full"})
            ten["problem"]["time"] = {**case.time, "steps": 10}
            baseline = timed(client, ten).seconds
        for kind, job, true in zip(KINDS, jobs, references, strict=True):
            error = suite.errors_over_swing(job.outputs, true, 0.0).max() / 1e-3
            yield [name, kind, baseline, job.seconds, job.basis, float(error), memory.peak_mb]


def main() -> None:
    header = ["Case", "Input", "Ten steps of `full`, s", "Default, s", "Vectors", "Error / tolerance", "MB"]
    table(header, rows(folder_and_cases(__doc__)[1] or list(CASES)))


if __name__ == "__main__":
    main()
