"""Time and peak memory from n to 10 n."""

from benchmarks.harness import Json, as_full, online, peak_memory_mb, running, table
from tests.support import models
from tests.support.service import Service


def sieve_training(service: Service, cells: int) -> list[object]:
    """30 snapshots, DCT leaves, a k-means tree, and one step."""
    request = {
        "problem": {"model": "burgers", "resolution": cells, "time": {"steps": 1}},
        "training": {"runs": [{"steps": 30}], "tree": {"leaves": "dct"}},
        "tolerance": {"relative": 0.9},
        "adaptation": {"strategy": "sieve"},
    }
    memory, job = peak_memory_mb(service, request)
    return [cells, job["summary"]["seconds"]["training"], memory]


def heated_plate(service: Service, side: int) -> list[object]:
    api = service.api
    model = api.upload({"plate.mat": models.mat_bytes(models.plate(side))})["id"]
    problem = {"model": model, "inputs": ["1 + sin(9*t)"], "time": {"step": 0.01, "steps": 500}}
    request: Json = {"problem": problem, "tolerance": {"relative": 1e-3}}
    memory, job = peak_memory_mb(service, {**request, "training": {"runs": [{"steps": 5}]}, "learn": True})
    seconds, later = job["summary"]["seconds"], {**problem, "inputs": ["t*cos(4*t)"]}
    learned = online(api, {**request, "problem": later, "rom": job["summary"]["learned_rom"]})
    return [side**2, online(api, as_full(request)), seconds["training"], seconds["online"], learned, memory]


def main() -> None:
    with running() as service:
        idle = service.children("worker")[0].memory_info().rss / 2**20
        print(f"An idle worker takes {idle:.0f} MB.\n")
        table(
            ["n", "Training, s", "Peak memory, MB"],
            (sieve_training(service, n) for n in (10**4, 10**5, 10**6)),
        )
        header = ["n", "`full`, s", "Training, s", "First job, s", "Learned job, s", "Peak memory, MB"]
        table(header, (heated_plate(service, side) for side in (200, 632)))


if __name__ == "__main__":
    main()
