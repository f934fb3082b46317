"""What the benchmarks share: a service, timers, and Markdown tables."""

import argparse
import contextlib
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import psutil

from romsieve import Client
from tests.support.service import Api, Service

Json = dict[str, Any]


def cases_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("models", type=Path, help="the folder with the public models' files")
    parser.add_argument("cases", nargs="*", metavar="case", help="by its name in the table; all by default")
    return parser


def folder_and_cases(description: str | None) -> tuple[Path, list[str]]:
    arguments = cases_parser(description).parse_args()
    return arguments.models, arguments.cases


@contextlib.contextmanager
def running(workers: int = 1, *options: str) -> Iterator[Service]:
    with (
        tempfile.TemporaryDirectory() as folder,
        Service(folder, "--workers", str(workers), "--threads", "1", *options) as service,
    ):
        yield service


def seconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def online(api: Api, request: Json) -> float:
    return api.run(request)["summary"]["seconds"]["online"]


def as_full(request: Json) -> Json:
    """Our own full model, iterating no further than the request's tolerance."""
    adaptation = {"strategy": "full", "stop_at_tolerance": True}
    return {"problem": request["problem"], "tolerance": request.get("tolerance"), "adaptation": adaptation}


def side_by_side(rounds: int, **timers: Callable[[], float]) -> dict[str, float]:
    """Each timer's median. They take turns, so that a slow spell of the machine hits them all."""
    samples = [{name: timer() for name, timer in timers.items()} for _ in range(rounds)]
    return {name: statistics.median(sample[name] for sample in samples) for name in timers}


class Timed(NamedTuple):
    seconds: float
    outputs: np.ndarray  # (steps, outputs)
    basis: float | None
    job: Json


def timed(client: Client, request: Json) -> Timed:
    """From the POST until the client holds every step."""
    started = time.perf_counter()
    result = client.run(request)
    seconds = time.perf_counter() - started
    outputs = np.column_stack(list(result.outputs.values()))
    return Timed(seconds, outputs, result.job["summary"]["mean_basis_size"], result.job)


class MemoryWatch:
    """The largest that a process which runs jobs has been, sampled ten times a second."""

    def __init__(self, service: Service) -> None:
        self.peak_mb, self._workers, self._done = 0.0, service.children("worker"), threading.Event()
        self._thread = threading.Thread(target=self._watch)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()

    def _watch(self) -> None:
        while not self._done.wait(0.1):
            with contextlib.suppress(psutil.Error):
                sizes = [horse.memory_info().rss for worker in self._workers for horse in worker.children()]
                self.peak_mb = max([self.peak_mb, *(size / 2**20 for size in sizes)])


def table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    def text(cell: object) -> str:
        return format(cell, ".0f" if cell >= 1000 else ".3g") if isinstance(cell, float) else str(cell)

    def line(cells: Iterable[object]) -> None:
        print(f"| {' | '.join(map(text, cells))} |", flush=True)

    line(header := list(header))
    line(["---"] * len(header))
    for row in rows:
        line(row)
    print()
