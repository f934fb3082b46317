"""Orthogonal leaf bases. The named ones are fast transforms, never n x n matrices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pywt
import scipy.fft

from core.arrays import Array
from core.models.form import Layout
from core.specs.training import TreeSpec

Transform = Callable[[Array], Array]


@dataclass(frozen=True)
class LeafBasis:
    """Both maps act on the rows of a (k, n) array."""

    to_leaves: Transform
    from_leaves: Transform


def leaf_basis(spec: TreeSpec, layout: Layout, size: int, uploaded: Array | None = None) -> LeafBasis:
    match spec.leaves:
        case "kronecker":
            return LeafBasis(lambda rows: rows, lambda rows: rows)
        case "dct":
            return _separable(layout, size, _dct, _inverse_dct)
        case "wavelet":
            wavelet = pywt.Wavelet(spec.wavelet)
            return _separable(layout, size, lambda a: _dwt(a, wavelet), lambda a: _inverse_dwt(a, wavelet))
    matrix = uploaded if spec.leaves == "uploaded" else np.array(spec.leaves)
    assert matrix is not None
    return LeafBasis(lambda rows: rows @ matrix, lambda rows: rows @ matrix.T)


def _separable(layout: Layout, size: int, forward: Transform, inverse: Transform) -> LeafBasis:
    """Applies a transform of the last axis along each axis of each field's grid."""
    fields = list(layout.fields.values()) or [np.arange(size)]
    alike = len({len(field) for field in fields}) == 1
    stacked = alike and np.array_equal(np.concatenate(fields), np.arange(size))

    def along_each_axis(transform: Transform, rows: Array, length: int) -> Array:
        grid = layout.grid or (length,)
        values = rows.reshape(-1, *grid)
        for axis in range(1, len(grid) + 1):
            values = transform(values.swapaxes(axis, -1)).swapaxes(axis, -1)
        return values.reshape(rows.shape)

    def apply(transform: Transform, rows: Array) -> Array:
        if stacked or not len(rows):
            return along_each_axis(transform, rows, len(fields[0])) if len(rows) else rows
        result = np.empty_like(rows)
        for field in fields:
            result[:, field] = along_each_axis(transform, rows[:, field], len(field))
        return result

    return LeafBasis(lambda rows: apply(forward, rows), lambda rows: apply(inverse, rows))


def _dct(values: Array) -> Array:
    transformed: Array = scipy.fft.dct(values, norm="ortho")
    return transformed


def _inverse_dct(values: Array) -> Array:
    transformed: Array = scipy.fft.idct(values, norm="ortho")
    return transformed


def _even_lengths(length: int) -> list[int]:
    """The leading entries that each level transforms. An odd one out stays as it is, for orthogonality."""
    return [] if length < 2 else [length // 2 * 2, *_even_lengths(length // 2)]


def _dwt(values: Array, wavelet: object) -> Array:
    values = values.copy()
    for length in _even_lengths(values.shape[-1]):
        values[..., :length] = np.concatenate(pywt.dwt(values[..., :length], wavelet, "periodization"), -1)
    return values


def _inverse_dwt(values: Array, wavelet: object) -> Array:
    values = values.copy()
    for length in reversed(_even_lengths(values.shape[-1])):
        values[..., :length] = pywt.idwt(*np.split(values[..., :length], 2, -1), wavelet, "periodization")
    return values
