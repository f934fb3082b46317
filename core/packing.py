"""The stored form of models, ROMs and checkpoints: a JSON header, then raw arrays. No pickle.

Layout: `MAGIC`, the format version (uint32), the header's length (uint64), the header, and each
array's bytes at a multiple of 64. All numbers are little-endian.
"""

import json
import struct
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from core.arrays import Array
from core.errors import RomsieveError

FORMAT_VERSION = 1
CHUNK_BYTES = 2**20 - 64  # with its header, a chunk then fills a block of Redis's allocator
MAGIC = b"RSVE"
_PREFIX = struct.Struct("<4sIQ")
_ALIGNMENT = 64  # bytes: a cache line, so that BLAS can work on the arrays in place

Packable = Any  # arrays, sparse arrays and JSON scalars, nested in dicts, lists and tuples


def check_version(version: int, what: str) -> None:
    if version != FORMAT_VERSION:
        raise RomsieveError(
            "unknown_format",
            f"{what} is stored in format {version}, but this romsieve reads format {FORMAT_VERSION}. "
            "Upgrade romsieve; the data is untouched.",
        )


def pack(value: Packable, chunk_bytes: int = CHUNK_BYTES) -> Iterator[bytes]:
    """The value as chunks of at most `chunk_bytes`, without copying it whole."""
    pending = bytearray()
    for piece in _pieces(value):
        for start in range(0, len(piece), chunk_bytes):
            pending += piece[start : start + chunk_bytes]
            if len(pending) >= chunk_bytes:
                yield bytes(memoryview(pending)[:chunk_bytes])
                pending = pending[chunk_bytes:]
    for start in range(0, len(pending), chunk_bytes):
        yield bytes(memoryview(pending)[start : start + chunk_bytes])


def packed(value: Packable) -> memoryview:
    """The value in one new buffer."""
    return np.concatenate([np.frombuffer(piece, np.uint8) for piece in _pieces(value)]).data


def packed_size(value: Packable) -> int:
    return sum(map(len, _pieces(value)))


def _pieces(value: Packable) -> Iterator[memoryview]:
    arrays: list[Array] = []
    tree = _encode(value, arrays)
    header = json.dumps({"value": tree, "bytes": [array.nbytes for array in arrays]}).encode()
    start = memoryview(_PREFIX.pack(MAGIC, FORMAT_VERSION, len(header)) + header)
    for piece in (start, *(array.reshape(-1).view(np.uint8).data for array in arrays)):
        yield from (piece, memoryview(bytes(-len(piece) % _ALIGNMENT)))


def unpack(buffer: bytearray | memoryview) -> Packable:
    """The value that `pack` was given. Its arrays are views of `buffer`."""
    magic, version, length = _PREFIX.unpack_from(buffer)
    if magic != MAGIC:
        raise RomsieveError("unknown_format", "Stored data is damaged. Delete it and create it again.")
    check_version(version, "An array")
    position = _PREFIX.size + length
    header = json.loads(bytes(buffer[_PREFIX.size : position]))
    spans = []
    for size in header["bytes"]:
        position += -position % _ALIGNMENT
        spans.append(memoryview(buffer)[position : position + size])
        position += size
    return _decode(header["value"], spans)


def _encode(value: Packable, arrays: list[Array]) -> Any:
    if isinstance(value, np.ndarray):
        # The memory order is kept: BLAS rounds differently in each, and a resumed job must not.
        transposed = value.ndim > 1 and value.flags.f_contiguous and not value.flags.c_contiguous
        stored = value.T if transposed else value
        arrays.append(np.ascontiguousarray(stored))
        return {"array": [len(arrays) - 1, value.dtype.str, stored.shape, transposed]}
    if sp.issparse(value):
        parts = (value.data, value.indices, value.indptr)
        return {"csr": [[_encode(part, arrays) for part in parts], [int(n) for n in value.shape]]}
    if isinstance(value, dict):
        return {"dict": [[_encode(key, arrays), _encode(item, arrays)] for key, item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": [_encode(item, arrays) for item in value]}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(node: Any, spans: list[memoryview]) -> Packable:
    match node:
        case {"array": [index, dtype, shape, transposed]}:
            array = np.frombuffer(spans[index], dtype=dtype).reshape(shape)
            return array.T if transposed else array
        case {"csr": [parts, shape]}:
            return sp.csr_array(tuple(_decode(parts, spans)), shape=tuple(shape))
        case {"dict": pairs}:
            return {_decode(key, spans): _decode(item, spans) for key, item in pairs}
        case {"tuple": items}:
            return tuple(_decode(items, spans))
        case list():
            return [_decode(item, spans) for item in node]
    return node


class Resumable:
    """An object whose changing state is the attributes named in `saved`.

    `restore` on a newly built twin makes it go on exactly as the original would have.
    """

    saved: ClassVar[tuple[str, ...]] = ()

    def snapshot(self) -> dict[str, Packable]:
        values = {name: getattr(self, name) for name in self.saved}
        return {name: v.snapshot() if isinstance(v, Resumable) else v for name, v in values.items()}

    def restore(self, snapshot: dict[str, Packable]) -> None:
        for name in self.saved:
            current = getattr(self, name, None)
            if isinstance(current, Resumable):
                current.restore(snapshot[name])
            else:
                setattr(self, name, snapshot[name])
