"""Arrays as an .npz download that is sent from where they lie: it needs no copy in memory, and no disk."""

import io
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
from fastapi.responses import StreamingResponse

from app.web.formats import download
from core.packing import CHUNK_BYTES


class _Pieces(io.RawIOBase):
    """A file that only refers to what is written. `zipfile` goes back solely to replace a header whole."""

    def __init__(self) -> None:
        self.by_position: dict[int, memoryview] = {}
        self._position = 0

    def write(self, data: Any) -> int:
        piece = self.by_position[self._position] = memoryview(data)
        self._position += len(piece)
        return len(piece)

    def seek(self, position: int, whence: int = io.SEEK_SET) -> int:
        self._position = position + (self._position if whence == io.SEEK_CUR else 0)
        return self._position


def npz_response(arrays: Mapping[str, Any], name: str) -> StreamingResponse:
    with zipfile.ZipFile(file := _Pieces(), "w") as archive:
        for key, value in arrays.items():
            array = np.asarray(value)
            header = np.lib.format.header_data_from_array_1_0(array)
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                member.write(array.ravel("F" if header["fortran_order"] else "C").view(np.uint8).data)
    pieces = file.by_position.values()
    chunks = (piece[at : at + CHUNK_BYTES] for piece in pieces for at in range(0, len(piece), CHUNK_BYTES))
    headers = {**download(name), "Content-Length": str(sum(map(len, pieces)))}
    return StreamingResponse(chunks, 200, headers, "application/octet-stream")
