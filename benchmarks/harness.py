"""What the benchmarks share: a service, timers, and Markdown tables."""

import argparse
import contextlib
import statistics
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import psutil

from tests.support.service import Api, Service

Json = dict[str, Any]


def models_folder(description: str | None) -> Path:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("models", type=Path, help="the folder with the public models' files")
    return parser.parse_args().models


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


def peak_memory_mb(service: Service, request: Json) -> tuple[float, Json]:
    """The job's process at its largest, sampled every few milliseconds; and the job."""
    job_id, peak = service.api.submit(request), 0
    while (job := service.api.job(job_id))["status"] in ("queued", "running"):
        with contextlib.suppress(psutil.Error):
            peak = max([peak, *(horse.memory_info().rss for horse in service.horses())])
        time.sleep(0.002)
    assert job["status"] == "succeeded", job["error"]
    return peak / 2**20, job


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
