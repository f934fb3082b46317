"""The heat balance at each node, in watts: capacity T' + d/dt enthalpy = conduction + exchange + sources.

A law that does not depend on T is a matrix with a coefficient. One that does is evaluated at the nodes and
interpolated like T itself, which keeps each element's order with the fewest points. For that, a
conductivity becomes Kirchhoff's potential: within one material, k(T) grad T is the gradient of k's integral.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse
from core.models.form import Affine, Part, Term, csr, selection
from core.specs.heat import LatentHeat
from core.uploads.equations import Equations
from core.uploads.heat.antiderivative import at_temperature
from core.uploads.heat.properties import Properties

STEFAN_BOLTZMANN = 5.670374419e-8


class Balance:
    """`mass` matrices are in m^3 or m^2, and `stiffness` matrices in m."""

    def __init__(self, size: int, inputs: Sequence[str], properties: Properties) -> None:
        self._size, self._inputs, self._properties = size, inputs, properties
        self._parts: dict[str, dict[str, Sparse]] = {role: {} for role in "EABc"}
        self._terms: list[Term] = []

    def store(self, mass: Sparse, capacity: str, path: str) -> None:
        """`capacity` is per volume."""
        if self._properties.varies(capacity):
            self._add_nodal(mass, self._properties.integral(capacity, path), storage=True)
        else:
            self._add("E", mass, capacity)

    def melt(self, mass: Sparse, density: str, latent: LatentHeat) -> None:
        """The mass is lumped, since a node that melts would else draw heat from its neighbours' stores."""
        lumped = sp.diags_array(mass.diagonal() * (mass.sum() / mass.trace()))
        start, end = f"({latent.start})", f"({latent.to})"
        heat = f"{at_temperature(density, f'({start} + {end})/2')}*({latent.value})"
        self._add_nodal(lumped, f"{heat}*min(max((T - {start})/({end} - {start}), 0), 1)", storage=True)

    def conduct(self, stiffness: Sparse, conductivity: str, path: str) -> None:
        if self._properties.varies(conductivity):
            self._add_nodal(-stiffness, self._properties.integral(conductivity, path))
        else:
            self._add("A", -stiffness, conductivity)

    def heat(self, shares: Array, name: str) -> None:
        self._add("B", self._column(shares / shares.sum(), name), "1")

    def convect(self, mass: Sparse, coefficient: str, ambient: float | str) -> None:
        """`ambient` is a temperature, or an input's name."""
        if self._properties.varies(coefficient):
            self._add_nodal(-mass, f"({coefficient})*(T - ({ambient}))")
            return
        self._add("A", -mass, coefficient)
        if isinstance(ambient, str):
            self._add("B", self._column(mass.sum(axis=1), ambient), coefficient)
        else:
            self._add("c", csr(ambient * mass.sum(axis=1)[:, None]), coefficient)

    def radiate(self, mass: Sparse, emissivity: str, ambient: float | str) -> None:
        self._add_nodal(-mass, f"{STEFAN_BOLTZMANN}*({emissivity})*(T^4 - ({ambient})^4)")

    def equations(self, initial_state: Array) -> Equations:
        n = self._size

        def summed(role: str, columns: int) -> Affine:
            parts = self._parts[role] or ({"1": sp.csr_array((n, columns))} if columns else {})
            return tuple(
                Part(csr(matrix), self._properties.expression(text)) for text, matrix in parts.items()
            )

        return Equations(
            size=n,
            second_order=False,
            mass=summed("E", n),
            damping=(),
            A=summed("A", n),
            B=summed("B", len(self._inputs)),
            c=summed("c", 0),
            terms=tuple(self._terms),
            initial_state=initial_state,
            parameters=self._properties.parameters,
        )

    def _add(self, role: str, matrix: Sparse, coefficient: str) -> None:
        if not self._properties.expression(coefficient).names:
            matrix, coefficient = self._properties.value(coefficient) * matrix, "1"
        parts = self._parts[role]
        parts[coefficient] = parts[coefficient] + matrix if coefficient in parts else matrix

    def _add_nodal(self, matrix: Sparse, law: str, storage: bool = False) -> None:
        nodes = selection(np.flatnonzero(matrix.diagonal()), self._size)
        if nodes.nnz:
            expression = self._properties.expression(law)
            self._terms.append(Term(csr(matrix @ nodes.T), expression, {"T": nodes}, storage=storage))

    def _column(self, values: Array, name: str) -> Sparse:
        return csr(csr(values[:, None]) @ selection([self._inputs.index(name)], len(self._inputs)))
