"""The Protocol of a model that is installed as a package."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

Vector = Any  # a one-dimensional NumPy array of floats


class ModelPlugin(Protocol):
    """The model E x' = residual(x, t, u, mu), y = outputs(x, t, u, mu).

    Register a class that takes no arguments in the entry point group `romsieve.models`; the entry's
    name is the model's id. Methods must not change the arrays that they are given. Optional members:

    - `mass(parameters)`: the matrix E, sparse or dense. The identity by default.
    - `initial_state(parameters)`: zero by default.
    - `grid`: the state's shape, for DCT and wavelet leaves.
    - `defaults`: a partial request, with any of `problem`, `training`, `tolerance` and `adaptation`.
    """

    @property
    def size(self) -> int: ...

    @property
    def parameters(self) -> Mapping[str, float]:
        """Each parameter's default."""

    @property
    def input_names(self) -> Sequence[str]: ...

    @property
    def output_names(self) -> Sequence[str]: ...

    def residual(
        self, state: Vector, time: float, inputs: Vector, parameters: Mapping[str, float], /
    ) -> Vector:
        """The right-hand side f of E x' = f."""

    def jacobian(self, state: Vector, time: float, inputs: Vector, parameters: Mapping[str, float], /) -> Any:
        """The derivative of `residual` by the state, sparse or dense. It is checked by finite differences."""

    def outputs(
        self, state: Vector, time: float, inputs: Vector, parameters: Mapping[str, float], /
    ) -> Vector:
        """One value for each of `output_names`."""
