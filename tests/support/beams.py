"""A steel beam of square section, as CalculiX exports it and as it solves it."""

import numpy as np

from tests.support import decks
from tests.support.meshes import CORNERS

_SIDES = (21, 4, 4)  # points along x, y and z


def _deck(is_clamped):
    points = np.indices(_SIDES).reshape(3, -1).T * [0.02, 0.01, 0.01]
    origins = np.indices([side - 1 for side in _SIDES]).reshape(3, -1).T
    bricks = 1 + np.stack([np.ravel_multi_index((origins + corner).T, _SIDES) for corner in CORNERS], axis=1)
    root = [f"{node},1,3" for node in 1 + np.flatnonzero(points[:, 0] == 0)]
    deck = [
        *("*NODE", *decks.numbered(points), "*ELEMENT,TYPE=C3D8,ELSET=ALL", *decks.numbered(bricks)),
        f"{decks.STEEL}*SOLID SECTION,ELSET=ALL,MATERIAL=S",
        *(["*BOUNDARY", *root] if is_clamped else []),
    ]
    return "\n".join([*deck, ""])


def export(folder, is_clamped):
    files = decks.run(folder, _deck(is_clamped), "*FREQUENCY,SOLVER=MATRIXSTORAGE", "beam")
    return decks.only(files, "sti mas dof")


def frequencies(folder, is_clamped, count):
    return decks.frequencies(folder, _deck(is_clamped), count)
