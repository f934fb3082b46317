"""The error that an output tolerance leaves, against independent solves, on many models and inputs.

Each run is made twice: with no reuse, and with what the model's earlier runs have left. Name models after the
folder to run only those, or the groups `solids` and `thresholds`.
"""

import hashlib
import json
import math
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from benchmarks.harness import Json, cases_parser, running, table, timed
from romsieve import Client, JobFailedError
from tests.support import models, suite, thresholds
from tests.support.public import PUBLIC

TOLERANCES = (1e-2, 1e-3, 1e-4)
RINGING = ("build", "CDplayer", "peec")  # backward Euler damps away what makes them hard
# A ROM of these hardly pays, so they are also run by jobs that learn, which reduce them all the same.
DEAR_TO_REDUCE = ("floor", "melting", "ignition", "duffing")
ROUND_OFF_GAPS = 10  # times the gap between two orderings of the reference's own solver
Cases = dict[str, Callable[[], suite.Case]]
GROUPS: dict[str, Cases] = {
    # Large enough to be reduced, and small enough for SciPy's sparse solver to give the references.
    "solids": {
        "hot_package": partial(suite.hot_package, 0.6),
        "cell": partial(suite.cell, 0.6),
        "choke": partial(suite.choke, 0.5, 200),
        "strip": partial(suite.strip, 0.6),
    },
    "thresholds": {case.__name__: case for case in thresholds.CASES},
}


class Run(NamedTuple):
    tolerance: float
    error: float  # the worst output's, over the tolerance; infinite if the job failed
    estimate: float | None  # over the true error
    is_reduced: bool
    basis: float | None
    is_linear: bool
    has_warned: bool


def cases(folder: Path) -> Cases:
    own = (
        *(suite.package, suite.cantilever, suite.heat_sink),
        *(suite.fitzhugh_nagumo, suite.transmission_line, suite.burgers, suite.reaction_diffusion),
    )
    return {
        **{name: partial(suite.public_case, folder, name) for name in PUBLIC | suite.MORE_PUBLIC},
        **{
            f"{name}, Crank-Nicolson": partial(suite.public_case, folder, name, "crank_nicolson")
            for name in RINGING
        },
        **{name: partial(suite.scaled_case, name) for name in models.badly_scaled()},
        **{case.__name__: case for case in own},
        **{name: case for group in GROUPS.values() for name, case in group.items()},
    }


def references(name: str, case: suite.Case, kinds: tuple[str, ...], cache: Path | None) -> np.ndarray:
    """A cached file is named after the model and the requests, so a changed case is solved again."""
    requests = [case.request(name, kind) for kind in kinds]
    digest = hashlib.sha256(json.dumps([case.spec, requests]).encode())
    for matrix in map(sp.csr_array, (case.variables or {}).values()):
        digest.update(b"".join(part.tobytes() for part in (matrix.data, matrix.indices, matrix.indptr)))
    path = cache and cache / f"{name}-{digest.hexdigest()[:16]}.npy"
    if path and path.exists():
        return np.load(path)
    solved = case.solve([case.signals(kind)[1] for kind in kinds])
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, solved)
    return solved


def true_errors(case: suite.Case, kind: str, found: np.ndarray, true: np.ndarray, limit: float) -> np.ndarray:
    """An output that is only round-off differs between two full solves too, and is held to that."""
    errors = suite.errors_over_swing(found, true, case.rest)
    if errors.max() > limit and case.linear:
        other = case.solve([case.signals(kind)[1]], "MMD_AT_PLUS_A")[0]
        errors[errors <= ROUND_OFF_GAPS * suite.errors_over_swing(other, true, case.rest)] = 0.0
    return errors


def run(client: Client, case: suite.Case, kind: str, request: Json, true: np.ndarray) -> Run:
    """A warning excuses no error."""
    tolerance = request["tolerance"]["output"]
    try:
        job = timed(client, request)
    except JobFailedError:
        return Run(tolerance, math.inf, None, False, None, case.linear, False)
    errors, summary = true_errors(case, kind, job.outputs, true, tolerance), job.job["summary"]
    ratio, estimates = None, summary["estimated_errors"]
    if estimates and summary["reduced_steps"] and errors.max():
        ratio = max(estimates.values()) / errors.max()
    is_reduced, has_warned = summary["reduced_steps"] == case.time["steps"], bool(job.job["warnings"])
    return Run(tolerance, errors.max() / tolerance, ratio, is_reduced, job.basis, case.linear, has_warned)


def runs(client: Client, name: str, case: suite.Case, cache: Path | None) -> Iterator[Run]:
    model = case.problem.get("model") or client.upload(spec=case.spec, **case.variables)["id"]
    kinds = suite.KINDS if case.inputs else suite.KINDS[:1]
    solved = references(name, case, kinds, cache)
    ways = [{"adaptation": {"strategy": "auto"}, "reuse": reuse} for reuse in (False, True)]
    if case.problem.get("model") in ("fitzhugh_nagumo", "transmission_line"):
        ways.append({"adaptation": {"strategy": "sieve"}})
    if name in DEAR_TO_REDUCE:
        ways.append({"adaptation": {"strategy": "auto"}, "reuse": False, "learn": True})
    for tolerance in TOLERANCES:
        for kind, true in zip(kinds, solved, strict=True):
            for way in ways:
                request = case.request(model, kind, tolerance={"output": tolerance}, **way)
                yield run(client, case, kind, request, true)


def row(name: str, some: list[Run]) -> list[object]:
    default = [run for run in some if run.tolerance == 1e-3]
    sizes, ratios = (
        [value for value in values if value]
        for values in ((run.basis for run in default if run.is_reduced), (run.estimate for run in some))
    )
    return [
        name,
        len(some),
        sum(not run.error <= 1 for run in some),
        sum(run.has_warned for run in some),
        max(run.error for run in some),
        statistics.median(ratios) if ratios else "",
        100 * statistics.mean(run.is_reduced for run in default),
        f"{min(sizes):.0f} to {max(sizes):.0f}" if sizes else "",
    ]


def rows(chosen: Cases, cache: Path | None) -> Iterator[list[object]]:
    every: list[Run] = []
    with running() as service, Client(service.url) as client:
        for name, case in chosen.items():
            every += (own := list(runs(client, name, case(), cache)))
            yield row(name, own)
    for label, is_linear in (("all linear", True), ("all nonlinear", False)):
        if some := [run for run in every if run.is_linear == is_linear]:
            yield row(f"**{label}**", some)


def main() -> None:
    parser = cases_parser(__doc__)
    parser.add_argument("--references", type=Path, metavar="FOLDER", help="keep the independent solves here")
    arguments = parser.parse_intermixed_args()
    known = cases(arguments.models)
    names = [name for given in arguments.cases for name in GROUPS.get(given, [given])] or list(known)
    if unknown := [name for name in names if name not in known]:
        parser.error(f"Unknown case {unknown[0]!r}. Use one of: {', '.join([*GROUPS, *known])}.")
    header = [
        "Model",
        "Runs",
        "Past the tolerance",
        "Warned",
        "Worst error / tolerance",
        "Median estimate / error",
        "Wholly reduced, %",
        "Vectors",
    ]
    table(header, rows({name: known[name] for name in names}, arguments.references))


if __name__ == "__main__":
    main()
