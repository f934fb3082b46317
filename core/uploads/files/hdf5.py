"""MAT files of version 7.3, and plain HDF5, by h5py."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse as sp

from core.errors import InputError
from core.uploads.files.exports.unread import octave_hdf5
from core.uploads.files.matlab_objects import read_objects
from core.uploads.files.variables import Allowance, Contents, Variable, damaged

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DEEPEST, _MOST_ITEMS = 8, 10_000


def is_hdf5(head: bytes) -> bool:
    return head.startswith((_SIGNATURE, b"MATLAB 7.3 MAT-file")) or head[512:520] == _SIGNATURE


def read_hdf5(path: Path, file: str, allowance: Allowance, found: Contents) -> None:
    try:
        with h5py.File(path, "r", locking=False) as root:
            reader = _Reader(file, allowance, root.userblock_size > 0)
            found.variables += reader.group(root, "", 0)
            if reader.objects:
                reader.check_all(root)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise damaged(file, "MAT v7.3 (HDF5) file", error) from None
    read_objects(path, file, reader.objects, allowance, found)


class _Reader:
    def __init__(self, file: str, allowance: Allowance, from_matlab: bool) -> None:
        self._file, self._allowance, self._from_matlab = file, allowance, from_matlab
        self._items = 0
        self.objects: dict[str, str] = {}  # the class of each

    def check_all(self, root: Any) -> None:
        """An object's data may lie anywhere in the file, and mat-io reads it without these checks."""
        names: list[str] = []
        root.visit_links(names.append)
        for name in names:
            if isinstance(item := self._member(root, name), h5py.Dataset):
                self._allowance.take(self._local(item, name).nbytes, f"{self._file}: {name}")

    def group(self, group: Any, prefix: str, depth: int) -> Iterator[Variable]:
        for key in group:
            self._items += 1
            if self._items > _MOST_ITEMS:
                raise InputError(f"{self._file}: It has over {_MOST_ITEMS} variables. Save only the model's.")
            if not key.startswith("#"):
                yield from self._item(self._member(group, key), prefix + key, depth)

    def _item(self, item: Any, name: str, depth: int) -> Iterator[Variable]:
        kind = item.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if "OCTAVE_NEW_FORMAT" in item.attrs:
            raise octave_hdf5(self._file)
        if "MATLAB_object_decode" in item.attrs:
            self.objects[name] = kind
        if kind == "char" or name in self.objects or depth > _DEEPEST:
            return
        if isinstance(item, h5py.Group):
            if "MATLAB_sparse" in item.attrs:
                yield Variable(self._file, name, self._sparse(item, name))
            else:
                yield from self.group(item, f"{name}.", depth + 1)
        elif item.attrs.get("MATLAB_empty"):
            yield Variable(self._file, name, np.zeros((0, 0)))
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            if h5py.check_dtype(ref=item.dtype) is h5py.Reference and item.size <= 100:
                for index, reference in enumerate(np.ravel(self._local(item, name)[()]), 1):
                    yield from self._item(item.file[reference], f"{name}{{{index}}}", depth + 4)
            elif item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag"):
                values = self._values(item, name)
                # MATLAB stores by columns, so HDF5 sees its matrices transposed.
                yield Variable(self._file, name, values.T if self._from_matlab or kind else values)

    def _sparse(self, group: Any, name: str) -> Any:
        starts = self._values(self._member(group, "jc"), name).ravel().astype(np.int64)
        shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
        self._allowance.take_matrix(f"{self._file}: {name}", shape, 0)
        if "data" not in group:
            return sp.csc_array(shape)
        data, rows = (self._values(self._member(group, key), name).ravel() for key in ("data", "ir"))
        matrix = sp.csc_array((data, rows.astype(np.int64), starts), shape=shape)
        matrix.check_format(full_check=True)
        return matrix

    def _values(self, dataset: Any, name: str) -> Any:
        self._allowance.take_matrix(f"{self._file}: {name}", dataset.shape)
        values = np.asarray(self._local(dataset, name)[()])
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def _member(self, group: Any, key: str) -> Any:
        """A soft link can lead through an external one, so only hard links are followed."""
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            raise self._not_self_contained(key)
        return group[key]

    def _local(self, dataset: Any, name: str) -> Any:
        if dataset.external or dataset.is_virtual:
            raise self._not_self_contained(name)
        return dataset

    def _not_self_contained(self, name: str) -> InputError:
        return InputError(
            f"{self._file}: {name!r} is a link, or has external storage, and those are never followed. "
            "Save the data itself in the file."
        )
