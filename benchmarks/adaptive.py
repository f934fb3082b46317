"""The error of adaptive steps under short events at random times, against SciPy's Radau method."""

import argparse
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import running, table
from romsieve import Client, JobFailedError
from tests.support import events


def runs(client: Client, case: events.Case, tolerance: float, seeds: int) -> Iterator[tuple[float, ...]]:
    """The errors at the steps and of the peaks, over the tolerance; and the steps. Infinite for a failure."""
    model = client.upload(spec=case.spec, **case.variables)["id"]
    for load in (case.load(kind, seed) for kind in events.KINDS for seed in range(seeds)):
        problem = {"model": model, "inputs": [load.given], "time": {"end": case.end, "adaptive": True}}
        try:
            result = client.run({"problem": problem, "tolerance": {"output": tolerance}})
        except JobFailedError:
            yield np.inf, np.inf, np.inf
            continue
        outputs = np.column_stack(list(result.outputs.values()))
        errors = case.errors(load, result.time, outputs, accuracy=tolerance / 1000)
        yield *(error / tolerance for error in errors), len(outputs)


def rows(names: list[str], tolerances: list[float], seeds: int) -> Iterator[list[object]]:
    with running() as service, Client(service.url) as client:
        for name in names:
            for tolerance in tolerances:
                errors, peaks, steps = np.transpose(
                    list(runs(client, events.CASES[name](), tolerance, seeds))
                )
                missed, counts = (
                    (np.maximum(errors, peaks) > 1).sum(),
                    f"{steps.min():.0f} to {steps.max():.0f}",
                )
                yield [name, tolerance, len(steps), missed, errors.max(), peaks.max(), counts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help="by its name in the table; all by default")
    parser.add_argument("--tolerances", type=float, nargs="+", default=[1e-2, 1e-3, 1e-4])
    parser.add_argument("--seeds", type=int, default=1, help="runs for each kind of event")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.cases if name not in events.CASES]:
        parser.error(f"Unknown case {unknown[0]!r}. Use one of: {', '.join(events.CASES)}.")
    header = ["Model", "Tolerance", "Runs", "Past it", "Worst error / tolerance", "Of a peak", "Steps"]
    table(header, rows(arguments.cases or list(events.CASES), arguments.tolerances, arguments.seeds))


if __name__ == "__main__":
    main()
