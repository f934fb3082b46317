"""A block of bricks, with models on it, and mesh files."""

import tempfile
from pathlib import Path

import meshio
import numpy as np
import scipy.sparse as sp

from tests.support import models

SIDES = (9, 4, 3)  # points along x, y and z
POINTS = np.indices(SIDES).reshape(3, -1).T * 0.01
CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
_ORIGINS = np.indices([side - 1 for side in SIDES]).reshape(3, -1).T
BRICKS = np.stack([np.ravel_multi_index((_ORIGINS + corner).T, SIDES) for corner in CORNERS], axis=1)
TIME = {"step": 0.5, "steps": 20}


def stiffness():
    x, y, z = (-models.second_difference(side) for side in SIDES)
    return sp.csc_array(sp.kronsum(sp.kronsum(z, y), x))


def heat():
    """Heated at the end where x is greatest."""
    return {"A": -0.1 * stiffness(), "B": 1.0 * (POINTS[:, :1] > 0.075)}


def structure():
    """Three unknowns for each point in turn, and a load along z."""
    K = sp.csc_array(sp.kron(stiffness(), np.eye(3)))
    return {
        "M": sp.eye_array(K.shape[0], format="csc"),
        "K": 0.05 * K,
        "B": np.kron(heat()["B"], np.eye(3, 1, -2)),
    }


def mesh_bytes(name, points=POINTS, cells=(("hexahedron", BRICKS),), cell_data=None, **options):
    with tempfile.TemporaryDirectory() as folder:
        meshio.Mesh(points, list(cells), cell_data=cell_data).write(path := Path(folder, name), **options)
        return path.read_bytes()


def run_on_block(api, matrices, spec=None):
    model = api.upload({"block.mat": models.mat_bytes(matrices), "block.vtu": mesh_bytes("block.vtu")}, spec)
    return api.run({"problem": {"model": model["id"], "inputs": [1], "time": TIME}, "store_states": True})
