"""Hyper-reduction with every step verified, on 65,536 unknowns."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from benchmarks.harness import as_full, online, peak_memory_mb, running, seconds, side_by_side, table
from tests.support import reference

SIDE, RADIUS, DT, STEPS, TOLERANCE = 256, 0.317, 0.01, 300, 0.045
REQUEST = {
    "problem": {"model": "reaction_diffusion", "resolution": SIDE, "parameters": {"radius": RADIUS}},
    "training": {
        "runs": [{"parameters": {"radius": r}, "steps": 150} for r in (0.26, 0.30, 0.34)],
        "basis_size": 70,
    },
    "tolerance": {"residual": TOLERANCE},
}


def plain_scipy() -> None:
    """One frozen `splu`, an extrapolated guess, and iterations to the tolerance."""
    difference = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(SIDE - 1, SIDE)) * SIDE
    stiffness = sp.kronsum(difference.T @ difference, difference.T @ difference)
    matrix = sp.csr_array((1 + DT) * sp.eye_array(SIDE**2) + DT * 0.02 * stiffness)
    solve, centres = splu(sp.csc_array(matrix)).solve, (np.arange(SIDE) + 0.5) / SIDE
    last = before = np.zeros(SIDE**2)
    for step in range(1, STEPS + 1):
        angle = 2 * np.pi * step * DT
        bumps = (np.exp(-((centres - 0.5 - RADIUS * f(angle)) ** 2) / 0.02) for f in (np.cos, np.sin))
        known, x = last + 10 * DT * np.outer(*bumps).ravel(), 2 * last - before
        while np.linalg.norm(residual := matrix @ x + 5 * DT * x * x * x - known) > TOLERANCE:
            x = x - solve(residual)
        last, before = x, last


def main() -> None:
    with running() as service:
        api = service.api
        memory, trained = peak_memory_mb(service, REQUEST)
        job = api.run({**REQUEST, "store_states": True, "compare": True})
        true = reference.residual_norms(
            lambda x, t: reference.reaction_diffusion(x, t, RADIUS), api.states(job["id"]), DT
        )
        assert true.max() <= TOLERANCE
        times = side_by_side(
            5,
            **{
                "frozen `splu`": lambda: seconds(plain_scipy),
                "`full`": lambda: online(api, as_full(REQUEST)),
                "`auto`, verified": lambda: online(api, REQUEST),
                "`fixed`, unverified": lambda: online(
                    api, {**REQUEST, "adaptation": {"strategy": "fixed", "verify": False}}
                ),
            },
        )
    best, training = min(times["frozen `splu`"], times["`full`"]), trained["summary"]["seconds"]["training"]
    rows = ([name, value, times["frozen `splu`"] / value, best / value] for name, value in times.items())
    table(["Run", "Seconds", "Speed-up over `splu`", "Over the faster full solver"], rows)
    figures = {
        "state error, %": 100 * job["summary"]["state_error"],
        "full solves": job["summary"]["full_solves"],
        "training, seconds": training,
        "queries to break even": training / (best - times["`auto`, verified"]),
        "peak memory with training, MB": memory,
    }
    table(["Figure", "Value"], figures.items())


if __name__ == "__main__":
    main()
