"""Public benchmark models, read from their published files with SciPy and h5py alone."""

from dataclasses import dataclass

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from tests.support.reference import backward_euler

CAVITY_SPEC = {
    "parameters": {"Re": 100},
    "E": "M",
    "A": [
        {"matrix": "A", "coefficient": "-1/Re"},
        {"matrix": "L1", "coefficient": -1},
        {"matrix": "L2", "coefficient": -1},
    ],
    "H": [{"matrix": "H", "coefficient": -1}],
    "C": "Cv",
}


@dataclass(frozen=True)
class PublicModel:
    pattern: str
    step: float
    steps: int
    spec: dict | None = None

    def files(self, folder):
        return {path.name: path.read_bytes() for path in sorted(folder.glob(self.pattern))}

    def problem(self, info):
        inputs = [f"1 + sin({rate}*t)/2" for rate in self._rates(len(info["inputs"]))]
        return {"model": info["id"], "inputs": inputs, "time": {"step": self.step, "steps": self.steps}}

    def _rates(self, count):
        return np.arange(1, count + 1) * 20 / (self.step * self.steps)

    def matrices(self, folder):
        paths = sorted(folder.glob(self.pattern))
        if len(paths) > 1:
            return {path.suffix[1:]: scipy.io.mmread(path.open("rb")) for path in paths}
        if h5py.is_hdf5(paths[0]):
            with h5py.File(paths[0]) as file:
                return {name: file[name][()].T for name in file}
        return scipy.io.loadmat(paths[0])

    def scipy_outputs(self, folder):
        m = self.matrices(folder)
        rates = self._rates(m["B"].shape[1])

        def inputs(t):
            return 1 + np.sin(rates * t) / 2

        if self.spec:
            return self._cavity(m, inputs)
        A = m["A"] if "A" in m else sum(m[f"A{i}"] for i in range(5))
        E = m.get("E", sp.eye_array(A.shape[0]))
        return backward_euler(E, A, m["B"], m.get("C", m["B"].T), inputs, self.step, self.steps)

    def _cavity(self, m, inputs):
        """Fixed-point iteration on the quadratic term, to round-off."""
        n, dt, H = m["M"].shape[0], self.step, m["H"].tocoo()
        solve = splu(sp.csc_array(m["M"] + dt * (m["A"] / 100 + m["L1"] + m["L2"]))).solve
        x, outputs, (first, second) = np.zeros(n), [], np.divmod(H.col, n)
        for k in range(1, self.steps + 1):
            known = m["M"] @ x + dt * (m["B"] @ inputs(k * dt))
            for _ in range(200):
                x, old = solve(known - dt * np.bincount(H.row, H.data * x[first] * x[second], n)), x
                if np.linalg.norm(x - old) <= 1e-10 * np.linalg.norm(x):
                    break
            else:
                raise ArithmeticError("the reference did not converge")
            outputs.append(m["Cv"] @ x)
        return np.array(outputs)


PUBLIC = {
    "rail_371": PublicModel("rail_371_c60.*", 10, 450),
    "rail_5177": PublicModel("rail_5177.mat", 10, 450),
    "rail_79841": PublicModel("rail_79841.mat", 10, 450),
    "thermal_block": PublicModel("thermal_block.mat", 0.01, 200),
    "build": PublicModel("build.mat", 0.002, 10000),
    "CDplayer": PublicModel("CDplayer.mat", 0.002, 5000),
    "heat-cont": PublicModel("heat-cont.mat", 0.1, 500),
    "MNA_5": PublicModel("MNA_5.mat", 0.2, 500),
    "heli": PublicModel("heli.mat", 0.01, 3000),
    "cavity": PublicModel("drivencavity__mats_NV722_Re1.mat", 0.012, 500, CAVITY_SPEC),
}
