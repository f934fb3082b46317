"""Models that the operator installs. `romsieve.ModelPlugin` is their public Protocol."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse, is_identity, norm
from core.errors import RomsieveError
from core.expressions import Tables
from core.linalg.products import applier
from core.models.form import Layout, csr, identity
from core.models.inputs import Moment
from core.models.system import System


class PluginModel:
    """A plug-in, with the attributes that all models have."""

    def __init__(self, name: str, plugin: Any) -> None:
        self.name, self.plugin = name, plugin
        self.size = int(plugin.size)
        self.parameters = {key: float(value) for key, value in plugin.parameters.items()}
        self.input_names = tuple(plugin.input_names)
        self.output_names = tuple(plugin.output_names)
        grid = getattr(plugin, "grid", None)
        self.layout = Layout(grid=tuple(grid) if grid else None)
        self.uploaded: Mapping[str, Array] = {}
        self.tables: Tables = {}


class PluginSystem(System):
    linear = False
    autonomous = False

    def __init__(self, model: PluginModel, parameters: Mapping[str, float]) -> None:
        self._model, self._parameters = model, dict(parameters)
        plugin, size = model.plugin, model.size
        self.mass = csr(plugin.mass(self._parameters)) if hasattr(plugin, "mass") else identity(size)
        self._mass_times = applier(self.mass)
        self.initial_state = np.zeros(size)
        if hasattr(plugin, "initial_state"):
            self.initial_state = self._vector("initial_state", plugin.initial_state(self._parameters), size)
        self.residual_operations = 8.0 * size + (0 if is_identity(self.mass) else self.mass.nnz)
        self.residual_calls = 20

    def mass_times(self, state: Array) -> Array:
        return self._mass_times(state)

    def load(self, moment: Moment) -> Array:
        return np.zeros(self._model.size)

    def implicit(self, state: Array, moment: Moment, a: float, b: float) -> Array:
        return a * self.mass_times(state) - b * self._rate(state, moment)

    def step_matrix(self, state: Array, moment: Moment, a: float, b: float) -> Sparse:
        return a * self.mass - b * self._jacobian(state, moment)

    def outputs(self, state: Array, moment: Moment) -> Array:
        return self._vector("outputs", self._call("outputs", state, moment), len(self._model.output_names))

    def output_slopes(self, state: Array, moment: Moment, index: int, directions: Array) -> Array:
        step = 1e-7 * (1 + norm(state))
        shifted = [self.outputs(state + step * direction, moment)[index] for direction in directions]
        slopes: Array = (np.array(shifted) - self.outputs(state, moment)[index]) / step
        return slopes

    def check_jacobian(self, moment: Moment) -> None:
        """Compares the Jacobian with central differences, near the initial state.

        The state is perturbed, as a nonlinear term's slope is often zero at the initial one.
        """
        random = np.random.default_rng(0)
        scale = np.abs(self.initial_state) + (0.0 if self.initial_state.all() else 1.0)
        state = self.initial_state + 0.1 * scale * random.random(self._model.size)
        direction = scale * random.standard_normal(self._model.size)
        claimed = self._jacobian(state, moment) @ direction
        best, worst_row = np.inf, 0
        for step in (1e-4, 1e-6, 1e-8):
            ahead, behind = (self._rate(state + sign * step * direction, moment) for sign in (1, -1))
            gap = np.abs((ahead - behind) / (2 * step) - claimed)
            if not np.isfinite(gap).all():
                return  # the probe left the model's domain, which says nothing of the Jacobian
            if (error := norm(gap) / (norm(claimed) or 1.0)) < best:
                best, worst_row = error, int(gap.argmax())
        if best > 1e-6:
            raise self._error(
                f"its jacobian differs from finite differences of its residual by {best:.1e} (relative), "
                f"most in row {worst_row}. Correct the jacobian"
            )

    def _rate(self, state: Array, moment: Moment) -> Array:
        return self._vector("residual", self._call("residual", state, moment), self._model.size)

    def _jacobian(self, state: Array, moment: Moment) -> Sparse:
        matrix = sp.csr_array(self._call("jacobian", state, moment), dtype=float)
        if matrix.shape != self.mass.shape:
            raise self._error(f"its jacobian has shape {matrix.shape}. Return {self.mass.shape}")
        return matrix

    def _call(self, method: str, state: Array, moment: Moment) -> Any:
        try:
            return getattr(self._model.plugin, method)(state, moment.time, moment.inputs, self._parameters)
        except MemoryError:
            raise
        except Exception as error:
            raise self._error(f"its {method} raised {error!r} at t = {moment.time:g}. Correct it") from error

    def _vector(self, method: str, value: Any, length: int) -> Array:
        vector = np.array(value, dtype=float)
        if vector.shape != (length,):
            raise self._error(f"its {method} has shape {vector.shape}. Return ({length},)")
        return vector

    def _error(self, cause: str) -> RomsieveError:
        return RomsieveError("plugin_error", f"The plug-in {self._model.name!r} is faulty: {cause}.")
