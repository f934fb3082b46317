"""How long one key's largest requests hold up another key, which polls a job of its own all the while."""

import argparse
import contextlib
import gc
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection

import numpy as np
import scipy.sparse as sp

from benchmarks.harness import table
from core import limits
from tests.support import meshes, models
from tests.support.requests import short
from tests.support.service import Api, Service

KEYS = "heavy", "light"
_DOWNLOAD_SECONDS = 3  # after which a stream has shown how it behaves
Actions = Iterator[tuple[str, Callable[[], object]]]


def poll(url: str, orders: Connection) -> None:
    """In a process of its own. It answers each order with the longest wait since the last."""
    gc.freeze()  # collecting all that it has inherited would look like a wait of 0.1 s or more
    with Api(url, KEYS[1]) as api:
        job_id, longest = api.run(short())["id"], 0.0
        while True:
            started = time.perf_counter()
            api.job(job_id)
            longest = max(longest, time.perf_counter() - started)
            if orders.poll(0.005):
                orders.recv()
                orders.send(longest)
                longest = 0.0


def downloads(api: Api, job_id: str, *names: str) -> Actions:
    def download(name: str) -> None:
        with api.stream("GET", f"/v1/simulations/{job_id}/{name}") as response:
            response.raise_for_status()
            deadline = time.monotonic() + _DOWNLOAD_SECONDS
            any(time.monotonic() > deadline for _ in response.iter_raw())

    return ((name, lambda name=name: download(name)) for name in names)


def study(api: Api, share: float) -> Actions:
    runs, made = int(share * limits.STUDY_RUNS), []
    body = {"base": short(), "vary": {"label": list(map(str, range(runs)))}}
    yield f"submitting {runs:,} runs", lambda: made.append(api.submit(body, "studies"))
    yield "reading them", lambda: api.job(made[0], path="studies")
    yield "deleting them", lambda: api.delete(f"/v1/studies/{made[0]}").raise_for_status()


def response(api: Api, share: float) -> Actions:
    """With 25 outputs, so that the Bode plot's data is at its largest too."""
    random, points, made = np.random.default_rng(0), int(share * limits.FREQUENCIES), []
    rod = {**models.heat(8), "B": random.random((8, 8)), "C": random.random((25, 8))}
    model = api.upload({"rod.mat": models.mat_bytes(rod)})["id"]
    body = {"problem": {"model": model, "frequencies": {"start": 0.01, "end": 10, "points": points}}}
    yield f"a response of {200 * points:,} values", lambda: made.append(api.run(body)["id"])
    yield from downloads(api, made[0], "response.npz", "response.csv", "response", "plot.png")
    yield "deleting it", lambda: api.delete(f"/v1/simulations/{made[0]}").raise_for_status()


def surface(api: Api, share: float) -> Actions:
    side, made = int((share * limits.SURFACE_TRIANGLES / 2) ** 0.5), []
    at = np.arange(side**2).reshape(side, side)
    quads = np.stack([at[:-1, :-1], at[1:, :-1], at[1:, 1:], at[:-1, 1:]], axis=2).reshape(-1, 4)
    points = np.indices((side, side, 1)).reshape(3, -1).T / 7
    rates = sp.diags_array(-np.linspace(1, 2, side**2), format="csc")
    files = {
        "sheet.mat": models.mat_bytes({"A": rates, "B": np.ones((side**2, 1))}),
        "sheet.vtu": meshes.mesh_bytes("sheet.vtu", points, [("quad", quads)], compression=None),
    }
    yield f"uploading {2 * len(quads):,} triangles", lambda: made.append(api.upload(files)["id"])
    problem = {"model": made[0], "inputs": [1], "time": {"step": 0.1, "steps": 2}}
    job = api.run({"problem": problem, "adaptation": {"strategy": "full"}, "store_states": True})
    yield from downloads(api, job["id"], "surface", "states.vtu", "states/2?points=1048576")


CASES = {case.__name__: case for case in (study, response, surface)}


def rows(folder: str, names: list[str], share: float) -> Iterator[list[object]]:
    with (
        Service(folder, "--workers", "1", key=KEYS[0], ROMSIEVE_API_KEYS=",".join(KEYS)) as service,
        contextlib.ExitStack() as stack,
    ):
        orders, theirs = multiprocessing.Pipe()
        (poller := multiprocessing.Process(target=poll, args=(service.url, theirs))).start()
        stack.callback(poller.kill)

        def longest_wait() -> float:
            orders.send(None)
            return orders.recv()

        for name in names:
            for label, action in CASES[name](service.api, share):
                longest_wait()
                started = time.perf_counter()
                action()
                yield [label, time.perf_counter() - started, longest_wait()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; all by default")
    parser.add_argument("--share", type=float, default=1.0, help="of the largest size that is allowed")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        header = ["One key's request", "Takes, s", "Another key's longest wait, s"]
        table(header, rows(folder, arguments.cases or list(CASES), arguments.share))


if __name__ == "__main__":
    main()
