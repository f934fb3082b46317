"""Writes plate/plate.mat: x' = A x + B u, y = C x, for a square plate with two heaters and three probes.

The plate is the unit square, with its edges held at zero. Point (i, j) is entry i * SIDE + j of the state.
"""

from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

SIDE = 80
DIFFUSIVITY = 0.05
HEATERS = [(0.3, 0.35), (0.72, 0.62)]
PROBES = [(0.2, 0.5), (0.5, 0.5), (0.8, 0.8)]


def plate() -> dict[str, sp.csc_array]:
    second_difference = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
    points = (np.indices((SIDE, SIDE)).reshape(2, -1).T + 1) / (SIDE + 1)

    def discs(centres: list[tuple[float, float]], radius: float) -> np.ndarray:
        """For each centre, a row of weights that average over a disc."""
        inside = np.linalg.norm(points - np.array(centres)[:, None], axis=2) < radius
        return inside / inside.sum(axis=1, keepdims=True)

    return {
        "A": sp.csc_array(DIFFUSIVITY * (SIDE + 1) ** 2 * sp.kronsum(second_difference, second_difference)),
        "B": sp.csc_array(SIDE**2 * discs(HEATERS, 0.1).T),
        "C": sp.csc_array(discs(PROBES, 0.03)),
    }


if __name__ == "__main__":
    scipy.io.savemat(Path(__file__).parent / "plate" / "plate.mat", plate(), do_compression=True)
