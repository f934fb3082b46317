"""A steel beam of square section, as CalculiX exports it and as it solves it."""

import re
import subprocess

import numpy as np

from tests.support.meshes import CORNERS
from tests.support.programs import require

_SIDES = (21, 4, 4)  # points along x, y and z


def _solve(folder, is_clamped, step):
    points = np.indices(_SIDES).reshape(3, -1).T * [0.02, 0.01, 0.01]
    origins = np.indices([side - 1 for side in _SIDES]).reshape(3, -1).T
    bricks = 1 + np.stack([np.ravel_multi_index((origins + corner).T, _SIDES) for corner in CORNERS], axis=1)

    def numbered(rows):
        return [",".join(f"{value:g}" for value in (number, *row)) for number, row in enumerate(rows, 1)]

    root = [f"{node},1,3" for node in 1 + np.flatnonzero(points[:, 0] == 0)]
    deck = [
        *("*NODE", *numbered(points), "*ELEMENT,TYPE=C3D8,ELSET=ALL", *numbered(bricks)),
        *("*MATERIAL,NAME=STEEL", "*ELASTIC", "2.1e11,0.3", "*DENSITY", "7800"),
        "*SOLID SECTION,ELSET=ALL,MATERIAL=STEEL",
        *(["*BOUNDARY", *root] if is_clamped else []),
        *("*STEP", step, "*END STEP", ""),
    ]
    (folder / "beam.inp").write_text("\n".join(deck))
    subprocess.run([require("ccx"), "beam"], cwd=folder, check=True, capture_output=True)


def export(folder, is_clamped):
    _solve(folder, is_clamped, "*FREQUENCY,SOLVER=MATRIXSTORAGE")
    return {name: (folder / name).read_bytes() for name in ("beam.sti", "beam.mas", "beam.dof")}


def frequencies(folder, is_clamped, count):
    """In Hz. CalculiX finds a few more, since its last ones are rough."""
    _solve(folder, is_clamped, f"*FREQUENCY\n{count + 6}")
    table = (folder / "beam.dat").read_text().partition("P A R T I C I P")[0]
    return np.array(re.findall(r"(?m)^ +\d+ +\S+ +\S+ +(\S+) +\S+ *$", table), float)[:count]
