"""Meshes of every element type, and thermal models on them."""

import itertools
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from core.specs.base import validate
from core.specs.upload import UploadSpec
from core.uploads.upload import build
from tests.support.local import Bench, read
from tests.support.meshes import CORNERS, mesh_bytes
from tests.support.programs import require

EXAMPLES = Path(__file__).parents[2] / "examples"
MODULE = json.loads((EXAMPLES / "module" / "spec.json").read_text())
STEEL = {"conductivity": 50, "density": 8000, "specific_heat": 500}

# The pieces of a square or a cube; and, in VTK's order, the corners between which the other nodes lie.
_PIECES = {
    "triangle": [(0, 1, 2), (0, 2, 3)],
    "quad": [(0, 1, 2, 3)],
    "tetra": [(0, a, b, 6) for a, b in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))],
    "wedge": [(0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7)],
    "hexahedron": [tuple(range(8))],
}
_BETWEEN = {
    "triangle6": "01 12 20",
    "quad8": "01 12 23 30",
    "quad9": "01 12 23 30 0123",
    "tetra10": "01 12 20 03 13 23",
    "hexahedron20": "01 12 23 30 45 56 67 74 04 15 26 37",
    "hexahedron27": "01 12 23 30 45 56 67 74 04 15 26 37 0374 1265 0154 3267 0123 4567 01234567",
}
KINDS = [*_PIECES, *_BETWEEN]


def is_sheet(kind):
    return kind.startswith(("triangle", "quad"))


def grid(kind, counts, sides=(1, 1, 1)):
    """The (points, cells) of a block with so many squares or cubes along each axis."""
    counts = (*counts[:2], 1 if is_sheet(kind) else counts[2])
    origins = np.array([*itertools.product(*map(range, counts))])
    corners = 2 * (origins[:, None, None] + np.array(CORNERS)[_PIECES[kind.rstrip("0123456789")],])
    corners = corners.reshape(-1, *corners.shape[2:])
    others = [
        corners[:, [*map(int, word)]].mean(axis=1, keepdims=True) for word in _BETWEEN.get(kind, "").split()
    ]
    nodes = np.concatenate([corners, *others], axis=1)
    points, cells = np.unique(nodes.reshape(-1, 3), axis=0, return_inverse=True)
    return points / counts / 2 * sides, cells.reshape(len(nodes), -1)


def vtu(kind, points, cells):
    return {"part.vtu": mesh_bytes("part.vtu", points, [(kind, cells)])}


def plane(axis, value):
    low, high = [-1e3] * 3, [1e3] * 3
    low[axis] = high[axis] = value
    return {"box": [low, high]}


def gmsh(geometry, name, *options):
    """The file that the real Gmsh writes."""
    with tempfile.TemporaryDirectory() as folder:
        command = [require("gmsh"), "-3", geometry, *map(str, options), "-o", Path(folder, name)]
        subprocess.run(command, check=True, capture_output=True)
        return Path(folder, name).read_bytes()


def module_mesh(size, *options):
    return gmsh(EXAMPLES / "module.geo", "module.msh", "-setnumber", "size", size, *options)


def built(files, heat, **spec):
    """The model, its description, and its bundle's other parts."""
    return build(read(files), validate(UploadSpec, {"initial_state": 300, "heat": heat, **spec}), "part")


class HeatBench(Bench):
    def upload(self, files, heat, **spec):
        model, info, parts = built(files, heat, **spec)
        name = self._name()
        self._infos[name] = info.model_copy(update={"id": name})
        self.library.add(name, {"model": model.to_packable(), **parts})
        return name


def run_in_full(files, heat, step, steps, inputs=(), scheme="bdf2", **spec):
    bench, time = HeatBench(), {"step": step, "steps": steps, "scheme": scheme}
    model = bench.upload(files, heat, **spec)
    return bench.run(model, time, {"inputs": list(inputs)}, adaptation={"strategy": "full"})
