"""A romsieve plug-in. Install it beside the service with `pip install ./examples/allen_cahn`."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Parameters = Mapping[str, float]


class AllenCahn:
    """Two phases in a rod, whose fronts a field moves: x' = width^2 x_ss + x - x^3 + field."""

    size = 400
    input_names = ("field",)
    output_names = ("mean", "energy")
    parameters: ClassVar[dict[str, float]] = {"width": 0.03}
    defaults: ClassVar[dict[str, Any]] = {
        "problem": {"inputs": ["0.2*sin(t)"], "time": {"step": 0.05, "steps": 200}},
        "tolerance": {"relative": 1e-3},
    }

    def __init__(self) -> None:
        shape = self.size - 1, self.size
        self._gradient = self.size * sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=shape, format="csr")
        self._laplacian = sp.csr_array(-self._gradient.T @ self._gradient)

    def initial_state(self, parameters: Parameters) -> Vector:
        return np.cos(3 * np.pi * (np.arange(self.size) + 0.5) / self.size)

    def residual(self, state: Vector, time: float, inputs: Vector, parameters: Parameters) -> Vector:
        return parameters["width"] ** 2 * (self._laplacian @ state) + state - state**3 + inputs[0]

    def jacobian(self, state: Vector, time: float, inputs: Vector, parameters: Parameters) -> sp.csr_array:
        return parameters["width"] ** 2 * self._laplacian + sp.diags_array(1 - 3 * state**2)

    def outputs(self, state: Vector, time: float, inputs: Vector, parameters: Parameters) -> Vector:
        """The energy is not linear in the state, so the model form could not give it."""
        slopes = parameters["width"] * (self._gradient @ state)
        return np.array([state.mean(), (slopes**2).mean() / 2 + ((1 - state**2) ** 2).mean() / 4])
