"""The time and memory that a million tetrahedra with `heat` take to upload, in each format. Needs Gmsh."""

import argparse
import contextlib
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil

from benchmarks.harness import running, table
from romsieve import Client
from tests.support.heat import MODULE, module_mesh

FORMATS = {
    "Gmsh 4.1, text": ("part.msh", "-format", "msh41"),
    "Gmsh 4.1, binary": ("part.msh", "-format", "msh41", "-bin"),
    "Gmsh 2.2, text": ("part.msh", "-format", "msh22"),
    "Gmsh 2.2, binary": ("part.msh", "-format", "msh22", "-bin"),
    "Abaqus": ("part.inp",),
}


def resident_mb(process: psutil.Process) -> float:
    with contextlib.suppress(psutil.Error):
        return process.memory_info().rss / 2**20
    return 0.0


def rows(size: float, folder: Path) -> Iterator[list[object]]:
    """The memory is that of all the service's processes together, sampled twenty times a second."""
    (source := folder / "source.msh").write_bytes(module_mesh(size, "-bin"))
    for label, (name, *options) in FORMATS.items():
        subprocess.run(["gmsh", source, "-0", *options, "-o", folder / name], check=True, capture_output=True)
        with running() as service, Client(service.url) as client, ThreadPoolExecutor() as pool:
            peak_mb, started = 0.0, time.perf_counter()
            upload = pool.submit(client.upload, folder / name, spec=MODULE | {"mesh": name})
            while not upload.done():
                peak_mb = max(peak_mb, sum(map(resident_mb, psutil.Process().children(recursive=True))))
                time.sleep(0.05)
            seconds, mesh = time.perf_counter() - started, upload.result()["mesh"]
        yield [label, mesh["cells"], mesh["points"], (folder / name).stat().st_size / 2**20, seconds, peak_mb]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=0.46, help="of the elements, in mm")
    with tempfile.TemporaryDirectory() as folder:
        header = ["Format", "Elements", "Nodes", "File, MB", "Upload, s", "Service, MB"]
        table(header, rows(parser.parse_args().size, Path(folder)))


if __name__ == "__main__":
    main()
