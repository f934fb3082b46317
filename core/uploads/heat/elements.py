"""scikit-fem's shape functions and quadrature rules, for cells whose nodes are in meshio's order.

Cells are mapped by their own shape functions. So they may be curved, and may have fewer dimensions than the
space, as a solid's faces do.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import skfem
from skfem.quadrature import get_quadrature

from core.arrays import Array
from core.uploads.meshes.mesh import corner_count, dimension_of, node_count, shape_of
from core.uploads.meshes.surface import FACES

ELEMENTS = {
    "line": skfem.ElementLineP1,
    "line3": skfem.ElementLineP2,
    "triangle": skfem.ElementTriP1,
    "triangle6": skfem.ElementTriP2,
    "quad": skfem.ElementQuad1,
    "quad8": skfem.ElementQuadS2,
    "quad9": skfem.ElementQuad2,
    "tetra": skfem.ElementTetP1,
    "tetra10": skfem.ElementTetP2,
    "wedge": skfem.ElementWedge1,
    "hexahedron": skfem.ElementHex1,
    "hexahedron20": skfem.ElementHexS2,
    "hexahedron27": skfem.ElementHex2,
}
# On the reference cell: the corners, the middles of the edges, of the faces, and of the cell. A word has the
# coordinates of one node, in halves.
_NODES = {
    "line": "0 2 1",
    "triangle": "00 20 02 10 11 01",
    "quad": "00 20 22 02 10 21 12 01 11",
    "tetra": "000 200 020 002 100 110 010 001 101 011",
    "wedge": "000 200 020 002 202 022",
    "hexahedron": "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021 "
    "011 211 101 121 110 112 111",
}
_SIDES = FACES | {"triangle": [(0, 1), (1, 2), (2, 0)], "quad": [(0, 1), (1, 2), (2, 3), (3, 0)]}
_SIMPLEX_AXES = {"triangle": 2, "wedge": 2, "tetra": 3}  # whose coordinates sum to at most 1
_CHUNK = 2**21  # shape functions times quadrature points, over all cells that are mapped at once


class Rule(NamedTuple):
    """Quadrature on the reference cell, with the shape functions at its points."""

    weights: Array  # (q,)
    values: Array  # (q, nodes)
    slopes: Array  # (q, dimension, nodes)


class Mapped(NamedTuple):
    """Some cells of one type, at the points of a rule."""

    nodes: Array  # (cells, nodes)
    rule: Rule
    tangents: Array  # (cells, q, dimension, 3)

    @property
    def determinants(self) -> Array:
        """(cells, q). Only a solid's have a sign."""
        first, *others = np.moveaxis(self.tangents, 2, 0)
        spanned = np.cross(first, others[0]) if others else first
        found: Array = (spanned * others[1]).sum(-1) if len(others) == 2 else np.linalg.norm(spanned, axis=-1)
        return found

    @property
    def weights(self) -> Array:
        weights: Array = abs(self.determinants) * self.rule.weights
        return weights

    @property
    def gradients(self) -> Array:
        """(cells, q, 3, nodes)."""
        T = self.tangents
        inverse = np.linalg.inv(T) if T.shape[2] == 3 else T.mT @ np.linalg.inv(T @ T.mT)
        gradients: Array = inverse @ self.rule.slopes
        return gradients


def mapped(points: Array, nodes: Array, rule: Rule) -> Iterator[Mapped]:
    """In chunks, which bound the memory."""
    size = max(1, _CHUNK // rule.values.size)
    for start in range(0, len(nodes), size):
        own = nodes[start : start + size]
        yield Mapped(own, rule, rule.slopes @ (points[own] - points[own[:, :1]])[:, None])


def degree_of(kind: str) -> int:
    return 1 if node_count(kind) == corner_count(kind) else 2


def reference_nodes(kind: str) -> Array:
    """(nodes, dimension)."""
    words = _NODES[shape_of(kind) or ""].split()[: node_count(kind)]
    return np.array([[int(digit) / 2 for digit in word] for word in words])


def shape_functions(kind: str, places: Array) -> tuple[Array, Array]:
    """At (q, dimension) places on the reference cell: the (q, nodes) values, and their slopes."""
    element = ELEMENTS[kind]()
    found = [element.lbasis(places.T, index) for index in _matching(reference_nodes(kind), element.doflocs)]
    return np.array([value for value, _ in found]).T, np.array([slope for _, slope in found]).T


@cache
def rule(kind: str, degree: int) -> Rule:
    """Exact for polynomials of this degree."""
    if kind == "wedge":  # scikit-fem's own rule misses half of it
        (base, areas), (height, lengths) = (get_quadrature(ELEMENTS[k], degree) for k in ("triangle", "line"))
        places = np.r_[base.repeat(len(lengths), axis=1), np.tile(height, len(areas))]
        weights = np.outer(areas, lengths).ravel()
    else:
        places, weights = get_quadrature(ELEMENTS[kind], degree)
    return Rule(weights, *shape_functions(kind, places.T))


def product_rule(kind: str) -> Rule:
    """For the product of two shape functions."""
    return rule(kind, 2 * degree_of(kind))


def stiffness_rule(kind: str) -> Rule:
    """For the product of two gradients, which on a simplex are of one degree less."""
    is_simplex = corner_count(kind) == dimension_of(kind) + 1
    return rule(kind, 2 * (degree_of(kind) - is_simplex))


@cache
def sides_of(kind: str) -> list[tuple[str, Array]]:
    """Each side's type, and its nodes among the element's."""
    nodes, sides = reference_nodes(kind), []
    for corners in _SIDES[shape_of(kind) or ""]:
        shape = {2: "line", 3: "triangle", 4: "quad"}[len(corners)]
        for side in sorted((k for k in ELEMENTS if shape_of(k) == shape), key=node_count, reverse=True):
            places = shape_functions(shape, reference_nodes(side))[0] @ nodes[list(corners)]
            if np.allclose(nodes[found := _matching(places, nodes)], places):
                sides.append((side, found))
                break
    return sides


def clamped(kind: str, places: Array) -> Array:
    """The (q, dimension) places, moved onto the reference cell."""
    places, axes = places.clip(0, 1), _SIMPLEX_AXES.get(shape_of(kind) or "", 0)
    places[:, :axes] /= np.maximum(1, places[:, :axes].sum(axis=1, keepdims=True))
    return places


def _matching(places: Array, among: Array) -> Array:
    nearest: Array = np.linalg.norm(places[:, None] - among, axis=2).argmin(axis=1)
    return nearest
