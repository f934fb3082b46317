"""Step records and study rows as JSON, Server-Sent Events, CSV and NPY."""

import csv
import io
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import IO, Any

import numpy as np
from fastapi.responses import Response, StreamingResponse
from pydantic_core import to_json

from core.arrays import Array
from core.discrete import records
from core.packing import CHUNK_BYTES
from core.specs.study import StudyRow

VALUES_AT_ONCE = 20_000  # turned into text together, which takes a few milliseconds
_BY_OUTPUT = ("output_ranges", "output_errors", "estimated_errors")  # a column for each output, at the end
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def step_objects(
    page: records.Page, outputs: Sequence[str], controlled: Sequence[str]
) -> list[dict[str, Any]]:
    def step_object(row: list[float], detail: list[float], inputs: list[float]) -> dict[str, Any]:
        step, time, dimension, residual, tolerance, *values = row
        refinements, compressions, *by_output, checked = detail
        full, errors = by_output[: len(outputs)], by_output[len(outputs) :]
        is_counted, is_compared = not math.isnan(refinements), not math.isnan(full[0])
        return {
            "step": int(step),
            "time": time,
            "dimension": int(dimension),
            "residual": residual,
            "checked": bool(checked),
            "tolerance": tolerance,
            "outputs": dict(zip(outputs, values, strict=True)),
            "inputs": dict(zip(controlled, inputs, strict=True)) if inputs else None,
            "refinements": int(refinements) if is_counted else None,
            "compressions": int(compressions) if is_counted else None,
            "full_outputs": dict(zip(outputs, full, strict=True)) if is_compared else None,
            "errors": None if math.isnan(errors[0]) else dict(zip(outputs, errors, strict=True)),
        }

    return list(map(step_object, *(part.tolist() for part in page)))


def step_arrays(pages: Iterable[records.Page], outputs: Sequence[str], controlled: Sequence[str]) -> bytes:
    """An NPZ file. It leaves out the full model's outputs and the errors where no step has any."""
    empty = (
        np.zeros((0, records.OUTPUTS + len(outputs))),
        np.zeros((0, records.FULL_OUTPUTS + 2 * len(outputs) + 1)),
        np.zeros((0, len(controlled))),
    )
    rows, details, inputs = map(np.concatenate, zip(empty, *pages, strict=True))
    arrays: dict[str, Any] = {"records": rows[:, : records.OUTPUTS], "outputs": rows[:, records.OUTPUTS :]}
    arrays["checked"] = details[:, records.CHECKED].astype(bool)
    for name, values in zip(("full_outputs", "errors"), records.by_output(details), strict=True):
        arrays |= {} if np.isnan(values).all() else {name: values}
    if controlled:
        arrays |= {"inputs": inputs, "input_names": np.array(controlled, str)}
    np.savez(file := io.BytesIO(), names=np.array(outputs, str), **arrays)
    return file.getvalue()


# How a route that answers with a binary file is declared.
FILE: dict[str, Any] = {
    "response_class": StreamingResponse,
    "responses": {200: {"content": {"application/octet-stream": {}}}},
}


def dumps(value: Any) -> bytes:
    """A NaN in a record is a residual that was not computed, and becomes null."""
    return to_json(value, inf_nan_mode="null")


def json_pieces(value: Any) -> Iterator[bytes]:
    """As `dumps`, with arrays in dicts as nested lists.

    No other thread runs while a list is made or written, so that is done for a few values at a time.
    """
    if isinstance(value, dict):
        yield b"{"
        for position, (name, item) in enumerate(value.items()):
            yield b"," * bool(position) + dumps(name) + b":"
            yield from json_pieces(item)
        yield b"}"
    elif isinstance(value, np.ndarray):
        yield b"["
        count = VALUES_AT_ONCE // max(1, value[:1].size)
        for start in range(0, len(value), count or 1):
            yield b"," * bool(start)
            if count:
                yield dumps(value[start : start + count].tolist())[1:-1]
            else:
                yield from json_pieces(value[start])
        yield b"]"
    else:
        yield dumps(value)


def arrays_response(value: dict[str, Any]) -> Response:
    return json_response(json_pieces(value))


def json_response(pieces: Iterable[bytes], created: str | None = None) -> Response:
    """With `created`, a 202 for that path."""
    return response(
        pieces, 202 if created else 200, {"Location": created} if created else {}, "application/json"
    )


def response(pieces: Iterable[bytes], status: int, headers: dict[str, str], media_type: str) -> Response:
    """A short answer at once, and a long one as a stream, which is never in memory whole."""
    blocks = _joined(pieces)
    first = list(islice(blocks, 2))
    if len(first) < 2:
        return Response(b"".join(first), status, headers, media_type)
    return StreamingResponse(chain(first, blocks), status, headers, media_type)


def _joined(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Each block of a stream costs a change of thread, so small pieces go together."""
    pending: list[bytes] = []
    held = 0
    for piece in pieces:
        pending.append(piece)
        if (held := held + len(piece)) >= CHUNK_BYTES:
            yield b"".join(pending)
            pending, held = [], 0
    if held:
        yield b"".join(pending)


def event(name: str, data: bytes) -> bytes:
    return b"event: %s\ndata: %s\n\n" % (name.encode(), data)


def step_events(steps: Iterable[dict[str, Any]]) -> bytes:
    return b"".join(b"id: %d\n%s" % (step["step"], event("step", dumps(step))) for step in steps)


def csv_lines(rows: Iterable[Iterable[Any]]) -> bytes:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        return (
            f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS) else value
        )

    text = io.StringIO()
    csv.writer(text).writerows(map(cell, row) for row in rows)
    return text.getvalue().encode()


def long_csv_line(groups: Iterable[Iterable[Any]]) -> Iterator[bytes]:
    """One line in pieces, from groups of its cells."""
    for position, cells in enumerate(groups):
        yield b"," * bool(position) + csv_lines([cells]).removesuffix(b"\r\n")
    yield b"\r\n"


def step_columns(
    outputs: Sequence[str],
    compared: bool,
    estimated: bool = False,
    checked: bool = False,
    controlled: Sequence[str] = (),
) -> list[str]:
    """No two are the same: an output named like another column, such as `time`, is `time (output)`."""
    kinds = ["full"] * compared + ["error"] * estimated
    wanted = [*records.COLUMNS, *outputs, *(f"{name} (input)" for name in controlled)]
    wanted += [f"{name} ({kind})" for kind in kinds for name in outputs]
    last = ["checked"] * checked
    names, reserved = dict[str, None](), set(wanted)
    for name in wanted:
        unique = name
        while unique in names or unique in last or (unique != name and unique in reserved):
            unique += " (output)"
        names[unique] = None
    return [*names, *last]


def step_csv(rows: Array, ends_with_checked: bool = False) -> bytes:
    lines = []
    for row in rows.tolist():
        row[records.STEP], row[records.DIMENSION] = int(row[records.STEP]), int(row[records.DIMENSION])
        if ends_with_checked:
            row[-1] = int(row[-1])
        lines.append(",".join(map(repr, row)).replace("nan", "") + "\r\n")
    return "".join(lines).encode()


def study_csv(rows: Sequence[StudyRow], fronts: dict[str, Sequence[StudyRow]]) -> bytes:
    paths = list(dict.fromkeys(path for row in rows for path in row.overrides))
    figures = [
        name for name in StudyRow.model_fields if name not in ("overrides", "error", "warnings", *_BY_OUTPUT)
    ]
    by_output = [_output_cells(row) for row in rows]
    columns = list(dict.fromkeys(column for cells in by_output for column in cells))
    on_front = [{row.index for row in front} for front in fronts.values()]
    table: list[list[Any]] = [
        [*figures, *paths, *(f"pareto_{name}" for name in fronts), "error", "warnings", *columns]
    ]
    for row, cells in zip(rows, by_output, strict=True):
        varied = [row.overrides.get(path) for path in paths]
        table.append(
            [
                *(getattr(row, name) for name in figures),
                *(json.dumps(value) if isinstance(value, bool | list | dict) else value for value in varied),
                *(json.dumps(row.index in front) for front in on_front),
                row.error and row.error.message,
                " ".join(row.warnings),
                *map(cells.get, columns),
            ]
        )
    return csv_lines(table)


def _output_cells(row: StudyRow) -> dict[str, float]:
    cells: dict[str, float] = {}
    for name, span in (row.output_ranges or {}).items():
        cells |= {f"{name} ({figure})": value for figure, value in span}
    for figure, errors in (("error", row.output_errors), ("estimated error", row.estimated_errors)):
        cells |= {f"{name} ({figure})": value for name, value in (errors or {}).items()}
    return cells


def download(name: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{name}"'}


def chunks(stream: IO[bytes]) -> Iterator[bytes]:
    """Reads the stream to its end, and closes it."""
    with stream:
        while chunk := stream.read(CHUNK_BYTES):
            yield chunk


def file_response(stream: IO[bytes], name: str) -> StreamingResponse:
    headers = {**download(name), "Content-Length": str(stream.seek(0, io.SEEK_END))}
    stream.seek(0)
    return StreamingResponse(chunks(stream), 200, headers, "application/octet-stream")


def npy_header(size: int, steps: int) -> bytes:
    """In Fortran order, so that the states follow one after another."""
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": True, "shape": (size, steps)}
    )
    return header.getvalue()
