"""Integrals of shape functions over a body's cells. Lengths are in the unit of its points."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse
from core.uploads.heat.body import Body
from core.uploads.heat.elements import (
    Mapped,
    Rule,
    clamped,
    mapped,
    product_rule,
    reference_nodes,
    shape_functions,
    stiffness_rule,
)
from core.uploads.meshes.mesh import Block

_NEAR = 0.1  # of an element's size: so far may a point on a curved surface lie off the element's flat face
_NEWTON_STEPS = 8  # an element's map is nearly linear


def mass(points: Array, blocks: Sequence[Block]) -> Sparse:
    """The integrals of N_i N_j."""

    def local(cells: Mapped) -> Array:
        return np.tensordot(cells.weights, cells.rule.values[:, :, None] * cells.rule.values[:, None], 1)

    return _assembled(points, blocks, product_rule, local)


def stiffness(points: Array, blocks: Sequence[Block], axes: Sequence[int]) -> Sparse:
    """The integrals of grad N_i . grad N_j, with only these components of the gradients."""

    def local(cells: Mapped) -> Array:
        gradients, shape = cells.gradients[:, :, axes], (len(cells.nodes), -1, cells.nodes.shape[1])
        products: Array = (gradients * cells.weights[..., None, None]).reshape(shape).mT @ gradients.reshape(
            shape
        )
        return products

    return _assembled(points, blocks, stiffness_rule, local)


def shares(points: Array, blocks: Sequence[Block]) -> Array:
    """The integral of each N_i. They sum to the cells' measure. A single node counts as 1."""
    total = np.zeros(len(points))
    for kind, nodes in blocks:
        if kind == "vertex":
            total[nodes] = 1
            continue
        for cells in mapped(points, nodes, product_rule(kind)):
            total += np.bincount(
                cells.nodes.ravel(), (cells.weights @ cells.rule.values).ravel(), len(points)
            )
    return total


def interpolation(body: Body, point: Array) -> Array | None:
    """The weight of each node in the value at a point. None if that lies outside the body."""
    best, weights = _NEAR, None
    for kind, nodes in body.elements.blocks:
        sizes = np.max([np.ptp(along[nodes], axis=1) for along in body.points.T], axis=0)
        is_near = abs(body.points[nodes[:, 0]] - point).max(axis=1) <= (1 + 2 * _NEAR) * sizes
        if not is_near.any():
            continue
        nodes, offsets = nodes[is_near], body.points[nodes[is_near]] - point
        places = np.tile(reference_nodes(kind).mean(axis=0), (len(nodes), 1))
        for _ in range(_NEWTON_STEPS):
            values, slopes = shape_functions(kind, places)
            places = clamped(
                kind, places - (values[:, None] @ offsets @ np.linalg.pinv(slopes @ offsets))[:, 0]
            )
        values = shape_functions(kind, places)[0]
        distances = np.linalg.norm((values[:, None] @ offsets)[:, 0], axis=1) / sizes[is_near]
        if distances[nearest := distances.argmin()] <= best:
            best, weights = distances[nearest], np.bincount(nodes[nearest], values[nearest], body.size)
    return weights


def _assembled(
    points: Array, blocks: Sequence[Block], rule: Callable[[str], Rule], local: Callable[[Mapped], Array]
) -> Sparse:
    total = sp.csr_array((len(points), len(points)))
    for kind, nodes in blocks:
        for cells in mapped(points, nodes, rule(kind)):
            rows, columns = np.broadcast_arrays(cells.nodes[:, :, None], cells.nodes[:, None])
            total += sp.csr_array((local(cells).ravel(), (rows.ravel(), columns.ravel())), total.shape)
    return total
