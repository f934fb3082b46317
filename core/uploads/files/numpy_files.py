"""NumPy's .npy and .npz, and SciPy's sparse .npz. Pickled objects are never loaded."""

import math
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from core.errors import InputError
from core.uploads.files.variables import Allowance, Variable, damaged

MAGIC = b"\x93NUMPY"


def _header(stream: IO[bytes], size: int, file: str, allowance: Allowance) -> Any:
    """Checks the declared array against the limits and the bytes present, and returns its dtype."""
    try:
        newer = np.lib.format.read_magic(stream) != (1, 0)
        read = np.lib.format.read_array_header_2_0 if newer else np.lib.format.read_array_header_1_0
        shape, _, dtype = read(stream)
    except Exception as error:
        raise damaged(file, "NumPy file", error) from None
    if dtype.hasobject:
        raise InputError(
            f"{file}: It holds pickled Python objects, which are never loaded. Save dense arrays with "
            "numpy.save, and each sparse matrix with scipy.sparse.save_npz.",
            "pickle",
        )
    allowance.take_matrix(file, shape)
    if min(shape, default=0) < 0 or stream.tell() + math.prod(shape) * dtype.itemsize > size:
        raise damaged(file, "NumPy file", "it ends before its last entry")
    stream.seek(0)
    return dtype


def read_npy(
    stream: IO[bytes], size: int, file: str, name: str | None, allowance: Allowance
) -> Iterator[Variable]:
    if _header(stream, size, f"{file}: {name}" if name else file, allowance).kind in "biufc":
        yield Variable(file, name, np.lib.format.read_array(stream, allow_pickle=False))


def is_sparse_npz(archive: zipfile.ZipFile) -> bool:
    return {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist())


def read_sparse_npz(archive: zipfile.ZipFile, file: str, allowance: Allowance) -> Variable:
    for member in archive.infolist():
        with archive.open(member) as stream:
            _header(stream, member.file_size, file, allowance)
    with archive.open("shape.npy") as stream:
        allowance.take_matrix(file, np.lib.format.read_array(stream).tolist(), 0)
    try:
        matrix = sp.load_npz(archive.filename)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    except (ValueError, KeyError, TypeError, NotImplementedError) as error:
        raise damaged(file, "SciPy sparse file", error) from None
    return Variable(file, None, matrix)
